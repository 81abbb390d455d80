//! What this node holds, and how much repair it has done since it started.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures::future::BoxFuture;
use plait_cluster::{Node, ShardId};
use plait_core::Result;
use plait_peers::tasks;

use crate::member::{Member, placements};
use crate::message::Address;
use crate::replica::{Reader, total};

#[derive(Default)]
pub struct Counters {
    pub hints_delivered: AtomicU64,
    pub hints_dropped: AtomicU64,
    pub read_repairs: AtomicU64,
    pub hedges: AtomicU64,
    pub records_sent: AtomicU64,
    pub repair_bytes: AtomicU64,
    pub records_purged: AtomicU64,
}

#[derive(Clone, Debug)]
pub struct Status {
    /// This node's copies.
    pub shards: Vec<ShardStatus>,
    pub hint_bytes: u64,
    pub hints_delivered: u64,
    pub hints_dropped: u64,
    pub read_repairs: u64,
    pub hedges: u64,
    /// By anti-entropy and hand-over.
    pub records_sent: u64,
    /// Of the background calls that this node made, and of their replies.
    pub repair_bytes: u64,
    pub records_purged: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShardStatus {
    pub id: ShardId,
    /// Tombstones included.
    pub records: u64,
    /// The same on two nodes exactly if their copies are.
    pub digest: u128,
}

pub fn status(node: &Node) -> BoxFuture<'static, Result<Status>> {
    let host = node.host();
    Box::pin(tasks::blocking(move || {
        let member = Member::of(&host)?;
        let mut shards = Vec::new();
        for placement in placements(&host.topology()) {
            if let Ok(copy) = Reader::open(&host, Address::of(placement)) {
                let sum = total(&copy.partitions()?);
                let id = placement.span.shard;
                shards.push(ShardStatus { id, records: sum.count, digest: sum.digest });
            }
        }
        let counters = &member.counters;
        Ok(Status {
            shards,
            hint_bytes: member.hints.size_bytes(),
            hints_delivered: counters.hints_delivered.load(Relaxed),
            hints_dropped: counters.hints_dropped.load(Relaxed),
            read_repairs: counters.read_repairs.load(Relaxed),
            hedges: counters.hedges.load(Relaxed),
            records_sent: counters.records_sent.load(Relaxed),
            repair_bytes: counters.repair_bytes.load(Relaxed),
            records_purged: counters.records_purged.load(Relaxed),
        })
    }))
}
