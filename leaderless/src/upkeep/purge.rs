//! Frees tombstones and expired versions, once nothing can bring back what they hide.
//!
//! Age alone would not do: a replica can be away, and a message late, for any time. So all data on
//! its way carries the *era* of the replicas that it was read from or stamped by, and a shard's
//! first replica takes three steps, each of which needs every replica:
//!
//! 1. It makes sure that each has the tombstones.
//! 2. It begins a new era at each. Whatever is read or stamped in it knows of the tombstones.
//! 3. A while later, each removes them, and from then on refuses data of an earlier era.
//!
//! ```text
//! era 1   a put is held up in the network; a later delete reaches all; steps 1 and 2
//! era 2   step 3; the put arrives, labelled 1, and is refused
//! ```
//!
//! The wait only lets writes that are under way finish. No step runs while the replicas change.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use plait_cluster::NodeId;
use plait_cluster::host::{Placement, wall_clock};
use plait_core::{Result, Timestamp};
use plait_peers::tasks;

use super::note;
use super::push::{self, Push};
use crate::layout::Purges;
use crate::member::{Member, placements};
use crate::message::{Address, Ask, Change, Compare, Outcome, Refusal};
use crate::record::Records;
use crate::replica::Reader;

/// What one round remembers between its second step and its third, of all shards together.
const ROUND_BYTES: usize = 64 << 20;
const RECORDS_PER_CALL: usize = 4096;

/// A purge that has taken its first two steps.
pub struct Prepared {
    placement: Placement,
    purges: Purges,
    dead: Records,
    /// More was dead than it had room for.
    is_full: bool,
}

pub async fn purge(member: Arc<Member>) -> Result<()> {
    let limits = member.host.config().limits;
    let interval = (limits.history / 10).clamp(Duration::from_secs(1), Duration::from_secs(60));
    let mut prepared: Vec<Prepared> = Vec::new();
    loop {
        let is_behind = prepared.iter().any(|purge| purge.is_full);
        tokio::time::sleep(if is_behind { interval.min(limits.write_timeout) } else { interval })
            .await;
        let member = member.clone();
        prepared = tasks::blocking(move || Ok(round(&member, prepared, limits.history))).await?;
    }
}

fn round(member: &Arc<Member>, prepared: Vec<Prepared>, age: Duration) -> Vec<Prepared> {
    let failed = |refusal: Refusal| note("the purge of tombstones", &refusal.into());
    prepared.into_iter().for_each(|purge| finish(member, purge).unwrap_or_else(failed));
    let (topology, host) = (member.host.topology(), &member.host);
    let is_own_to_purge = |placement: &&Placement| {
        placement.replicas.first() == Some(&host.id())
            && placement.replicas.iter().all(|&node| host.is_up(node))
    };
    let own: Vec<&Placement> = placements(&topology).filter(is_own_to_purge).collect();
    let room_bytes = ROUND_BYTES / own.len().max(1);
    own.into_iter()
        .filter_map(|placement| prepare(member, placement, age, room_bytes).map_err(failed).ok()?)
        .collect()
}

/// Steps 1 and 2, for what has been dead for `age`.
pub fn prepare(
    member: &Arc<Member>,
    placement: &Placement,
    age: Duration,
    room_bytes: usize,
) -> Outcome<Option<Prepared>> {
    let address = Address::of(placement);
    let copy = Reader::open(&member.host, address)?;
    let (any, _) = dead_before(&copy, wall_clock().minus(age), 0)?;
    if any.is_empty() || !placement.custody.is_at_rest() {
        return Ok(None);
    }
    let describe =
        |node: &NodeId| push::call(member, *node, address, &Ask::Compare(Compare::Describe));
    let describe_all =
        || placement.replicas.iter().map(describe).collect::<Outcome<Vec<(Purges, Timestamp)>>>();
    // By the slowest clock, so that one that runs ahead expires nothing early.
    let cutoff = describe_all()?.iter().map(|(_, now)| *now).min().unwrap_or_default().minus(age);
    let (dead, is_full) = dead_before(&copy, cutoff, room_bytes)?;
    if dead.is_empty() {
        return Ok(None);
    }
    for &peer in placement.replicas.iter().filter(|&&peer| peer != member.host.id()) {
        Push::new(member, &copy, address, peer).records(dead.keys())?;
    }
    // Asked only now: the new era must be above any that a replica had without the tombstones.
    let era = describe_all()?.iter().map(|(purges, _)| purges.era).max().unwrap_or_default() + 1;
    for &node in &placement.replicas {
        push::change(member, node, address, Change::Raise(Purges { era, ..Purges::default() }))?;
    }
    let purges = Purges { era, fence: era, through: cutoff };
    Ok(Some(Prepared { placement: placement.clone(), purges, dead, is_full }))
}

/// Step 3. If it reaches only some replicas, anti-entropy brings the tombstones back to those, and
/// a later round tries again.
pub fn finish(
    member: &Arc<Member>,
    Prepared { placement, purges, dead, .. }: Prepared,
) -> Outcome<()> {
    let mut dead = dead.into_iter().peekable();
    while dead.peek().is_some() {
        let batch: Records = dead.by_ref().take(RECORDS_PER_CALL).collect();
        for &node in &placement.replicas {
            push::change(
                member,
                node,
                Address::of(&placement),
                Change::Purge { purges, dead: batch.clone() },
            )?;
        }
        member.counters.records_purged.fetch_add(batch.len() as u64, Relaxed);
    }
    Ok(())
}

/// Also says whether it stopped for lack of room.
fn dead_before(copy: &Reader, cutoff: Timestamp, room_bytes: usize) -> Result<(Records, bool)> {
    let (mut dead, mut size_bytes) = (Records::new(), 0);
    for (partition, _) in copy.partitions()? {
        for key in copy.graves(partition, cutoff) {
            let key = key?;
            let record = copy.record(&key)?.unwrap_or_default().dead_before(cutoff);
            size_bytes += key.as_bytes().len() + record.size_bytes();
            dead.insert(key, record);
            if size_bytes > room_bytes {
                return Ok((dead, true));
            }
        }
    }
    Ok((dead, false))
}
