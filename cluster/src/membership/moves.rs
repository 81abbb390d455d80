//! Limits how many replicas a node sends and takes in at once.
//!
//! A primary needs a [`Turn`] to add a learner: one of its own node's slots, and one of the
//! learner's. It waits for neither, so nothing deadlocks. Slots live in memory and only spare the
//! machines. After a crash, the next primary finds in the topology what is left to do.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plait_storage::ShardId;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::NodeId;
use crate::local::Local;
use crate::service::{self, Request};
use crate::shard::Replica;
use crate::tasks;

/// A slot for a replica on its way in is free again this long after its primary last asked for it.
const LEASE: Duration = Duration::from_secs(3);
const RENEWAL: Duration = Duration::from_secs(1);

pub struct Slots {
    outgoing: Arc<Semaphore>,
    incoming: Mutex<HashMap<ShardId, Instant>>,
    most: usize,
}

impl Slots {
    pub fn new(most: usize) -> Self {
        let outgoing = Semaphore::new(most.min(Semaphore::MAX_PERMITS)).into();
        Self { outgoing, incoming: Mutex::default(), most }
    }

    /// Grants, renews or ends a shard's lease on an incoming slot. Returns whether it has one.
    pub fn lease(&self, shard: ShardId, is_wanted: bool) -> bool {
        let (mut incoming, now) = (self.incoming.lock(), Instant::now());
        incoming.retain(|&other, until| other != shard && now < *until);
        let is_granted = is_wanted && incoming.len() < self.most;
        if is_granted {
            incoming.insert(shard, now + LEASE);
        }
        is_granted
    }
}

pub struct Turn {
    pub node: NodeId,
    /// The last entry that the node lacked when the turn began.
    pub backlog_end: u64,
    local: Arc<Local>,
    shard: ShardId,
    renew_at: Instant,
    _slot: OwnedSemaphorePermit,
}

impl Turn {
    /// For the first of `nodes` that has a slot free.
    pub async fn take(local: &Arc<Local>, replica: &Replica, nodes: &[NodeId]) -> Option<Self> {
        let slot = local.slots.outgoing.clone().try_acquire_owned().ok()?;
        let shard = replica.span().shard;
        for &node in nodes.iter().filter(|&&node| local.gossip.is_fit(node)) {
            if service::affirms(local, node, Request::Lease { shard, is_wanted: true }).await {
                let (backlog_end, renew_at) =
                    (replica.state.applied_index(), tasks::within(RENEWAL));
                local.network.transfers.begin(shard, node, backlog_end);
                let local = local.clone();
                return Some(Self { node, backlog_end, local, shard, renew_at, _slot: slot });
            }
        }
        None
    }

    pub async fn keep(&mut self) {
        if Instant::now() >= self.renew_at {
            self.renew_at = tasks::within(RENEWAL);
            let renewal = Request::Lease { shard: self.shard, is_wanted: true };
            service::affirms(&self.local, self.node, renewal).await;
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let (local, node, shard) = (self.local.clone(), self.node, self.shard);
        local.network.transfers.end(shard);
        self.local.tasks.requests.spawn(async move {
            service::affirms(&local, node, Request::Lease { shard, is_wanted: false }).await
        });
    }
}
