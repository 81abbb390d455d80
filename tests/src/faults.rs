//! The server's fault hooks, which debug builds and the feature `faults` have.

use std::time::Duration;

use plait_client::NodeId;
use serde::Serialize;

use crate::{Cluster, Node};

/// Everything that is wrong with one node. A restart clears it.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Faults {
    /// Its messages to these nodes vanish.
    pub cut: Vec<NodeId>,
    pub delay_ms: u64,
    pub drop_rate: f64,
    pub clock_offset_ms: i64,
    pub disk_full: bool,
    pub crash_at: Option<Step>,
    pub bug: Option<Bug>,
}

/// A step of a commit or a split, at which a node can be made to kill itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    PartlyPrepared,
    Prepared,
    Stamped,
    Validated,
    Decided,
    PartlyResolved,
    BeforePropose,
    BeforeReply,
    SplitApplied,
    SplitFlushed,
    SplitPublished,
}

impl Step {
    pub const AT_COORDINATOR: [Self; 6] = [
        Self::PartlyPrepared,
        Self::Prepared,
        Self::Stamped,
        Self::Validated,
        Self::Decided,
        Self::PartlyResolved,
    ];
    pub const AT_PRIMARY: [Self; 2] = [Self::BeforePropose, Self::BeforeReply];
    pub const OF_SPLIT: [Self; 3] = [Self::SplitApplied, Self::SplitFlushed, Self::SplitPublished];
}

/// A bug to plant, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bug {
    SkipValidation,
    SkipReadIndex,
    ReplyBeforeQuorum,
    SkipReadRepair,
    SkipChanges,
}

impl Node {
    /// Replaces the node's faults.
    pub async fn set_faults(&self, faults: Faults) {
        assert!(self.try_set_faults(&faults, crate::PATIENCE).await, "the node does not answer");
    }

    /// False if the node does not answer.
    pub async fn try_set_faults(&self, faults: &Faults, patience: Duration) -> bool {
        let call = self.api().put("/debug/faults", serde_json::json!(faults));
        let Ok(reply) = call.patience(patience).try_send().await else { return false };
        assert!(reply.status != 404, "no fault hooks: use a debug build or `--features faults`");
        reply.ok();
        true
    }
}

impl Cluster {
    /// Gives the same faults to every running node.
    pub async fn set_faults(&self, faults: Faults) {
        for node in self.nodes().iter().filter(|node| node.is_running()) {
            node.set_faults(faults.clone()).await;
        }
    }

    /// Cuts one node off from its peers, both ways. Clients still reach it.
    pub async fn isolate(&self, id: NodeId) {
        self.isolate_with(id, Faults::default()).await;
    }

    /// The same, with further faults at every node.
    pub async fn isolate_with(&self, id: NodeId, faults: Faults) {
        let cut = self.all_but(id).iter().map(|other| other.id()).collect();
        self.node_with_id(id).set_faults(Faults { cut, ..faults.clone() }).await;
        for other in self.all_but(id).into_iter().filter(|node| node.is_running()) {
            other.set_faults(Faults { cut: vec![id], ..faults.clone() }).await;
        }
    }

    pub fn all_but(&self, id: NodeId) -> Vec<&Node> {
        self.nodes().iter().filter(|node| node.id() != id).collect()
    }

    /// Ends all faults, starts what is not running, and waits until the cluster has settled.
    pub async fn heal(&self) -> plait_client::ClusterStatus {
        self.nodes().iter().for_each(Node::resume);
        self.set_faults(Faults::default()).await;
        self.start_stopped().await;
        self.settled().await
    }
}
