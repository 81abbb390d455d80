//! Questions about how far a shard and its replicas have got.

use std::sync::Arc;

use plait_core::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Outcome, Replica, Step};
use crate::NodeId;
use crate::consensus::Members;
use crate::local::Local;
use crate::net::Lane;

/// Waits at the primary for every commit at or before a timestamp.
#[derive(Clone, Serialize, Deserialize)]
pub struct Barrier(pub Timestamp);

#[derive(Serialize, Deserialize)]
pub struct Reached {
    /// A replica that has applied this entry has all those commits.
    pub index: u64,
    pub voters: Vec<NodeId>,
}

impl Step for Barrier {
    type Reply = Reached;

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<Reached> {
        let reign = replica.confirm_for(local, self.0).await?;
        replica.state.locks.await_writes(self.0, |_| true).await;
        replica.check_reign(reign)?;
        let voters = replica.group.standing().members.all_voters().into_iter().collect();
        // Intents can be resolved by an entry that is not yet applied to its end.
        let changed_index = replica.state.summary.borrow().changed_index;
        let index = changed_index.max(replica.state.applied_index());
        Ok(Reached { index, voters })
    }
}

/// Waits at any replica until it has applied an entry, and has it on its own disk.
#[derive(Clone, Serialize, Deserialize)]
pub struct Hold {
    pub index: u64,
}

impl Step for Hold {
    type Reply = ();

    async fn run(&self, _: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<()> {
        replica.state.await_applied(self.index).await;
        Ok(replica.group.sync().await?)
    }
}

/// Asks the primary, confirmed by a quorum, about its group.
#[derive(Clone, Serialize, Deserialize)]
pub struct Describe;

#[derive(Serialize, Deserialize)]
pub struct Description {
    pub primary: NodeId,
    pub term: u64,
    pub members: Members,
    /// Of the topology that the primary goes by.
    pub epoch: u64,
    /// It is not the preferred primary, and is in touch with the one that is.
    pub is_yielding: bool,
    /// The bytes sent so far, while a new replica is being copied.
    pub copied_bytes: Option<u64>,
}

impl Step for Describe {
    type Reply = Description;

    const LANE: Lane = Lane::Clock;

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<Description> {
        let term = replica.confirm().await?.0;
        let members = replica.group.standing().members;
        let topology = local.topology();
        let preferred =
            topology.placement(replica.span().shard).map(|placement| placement.preferred);
        let is_yielding =
            preferred.is_some_and(|node| node != local.id && replica.group.hears(node));
        let copied_bytes =
            local.network.transfers.of(replica.span().shard).map(|copy| copy.sent_bytes);
        Ok(Description {
            primary: local.id,
            term,
            members,
            epoch: topology.epoch,
            is_yielding,
            copied_bytes,
        })
    }
}
