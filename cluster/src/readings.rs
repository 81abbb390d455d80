//! What a node counts as it works, and what it can say about itself without asking another.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use plait_core::{ErrorKind, Result, Timestamp};
pub use plait_storage::{DatabaseReadings, DiskReadings};

pub use crate::consensus::GroupReadings;
use crate::local::Local;
use crate::shard::Replica;
use crate::{Node, NodeId, ShardId};

/// Since the node started. A commit counts on its coordinator, once for each attempt.
#[derive(Default)]
pub struct Counters {
    pub commits: AtomicU64,
    pub conflicts: AtomicU64,
    pub commits_refused: AtomicU64,
    pub commits_in_doubt: AtomicU64,
    pub two_phase_attempts: AtomicU64,
    pub elections_won: AtomicU64,
}

impl Counters {
    pub(crate) fn count_commit(&self, outcome: Result<Timestamp>) -> Result<Timestamp> {
        let counter = match outcome.as_ref().map_err(|error| error.kind) {
            Ok(_) => &self.commits,
            Err(ErrorKind::Conflict) => &self.conflicts,
            Err(ErrorKind::OutcomeUnknown) => &self.commits_in_doubt,
            Err(_) => &self.commits_refused,
        };
        counter.fetch_add(1, Relaxed);
        outcome
    }
}

pub struct Readings {
    /// Every member, and whether gossip has it up.
    pub members: Vec<(NodeId, bool)>,
    pub replicas: Vec<(ShardId, GroupReadings)>,
    /// Two-phase commits that hold keys on this node's replicas.
    pub intents: usize,
    pub open_transactions: usize,
    pub takes_writes: bool,
    pub disk: DiskReadings,
}

impl Node {
    pub fn counters(&self) -> &Counters {
        &self.local.counters
    }

    /// Blocks.
    pub fn readings(&self) -> Readings {
        let local = &self.local;
        let (topology, replicas) = (local.topology(), local.all_replicas());
        let is_up = |node| node == local.id || local.gossip.is_up(node);
        Readings {
            members: topology.members.keys().map(|&node| (node, is_up(node))).collect(),
            replicas: replicas.iter().map(|it| (it.span().shard, it.group.readings())).collect(),
            intents: replicas.iter().map(|replica| replica.state.locks.intents().len()).sum(),
            open_transactions: self.sessions.open_count(),
            takes_writes: local.has_room(0).is_ok(),
            disk: local.disk.readings(),
        }
    }
}

pub(crate) async fn count_elections(local: &Local, replica: &Replica) -> Infallible {
    let mut term = 0;
    loop {
        term = replica.group.elected_after(term).await;
        local.counters.elections_won.fetch_add(1, Relaxed);
        let shard = replica.span().shard;
        tracing::info!(target: "plait::election", term, "this node is the primary of {shard}");
    }
}
