//! Changes to the cluster itself.

use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{Client, NodeId, Result, Timestamp};

/// What going on without some nodes loses.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Recovery {
    /// False if this is only what would happen.
    pub recovered: bool,
    pub survivors: Vec<NodeId>,
    /// The groups that have lost their majority. All others have lost nothing.
    pub groups: Vec<RecoveredGroup>,
    /// The shards in which leaderless tables have lost theirs.
    pub leaderless_shards: Vec<u32>,
    /// Prepared on a survivor, and decided in one of `groups`.
    pub transactions_in_doubt: u64,
    /// What may have been lost, in sentences.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RecoveredGroup {
    /// `None` for the meta group.
    pub shard: Option<u32>,
    /// The node whose replica it goes on from. With none, it starts empty.
    pub source: Option<NodeId>,
    /// No commit through this is lost. `None` if that is not known.
    pub complete_through: Option<Timestamp>,
}

impl Client {
    /// Starts to drain a node, be it up or down. It has been removed once
    /// [`cluster_status`](Self::cluster_status) no longer lists it.
    pub async fn remove_node(&self, node: NodeId) -> Result<()> {
        let path = ["cluster", "nodes", &node.to_string()];
        self.without_read_options().request(Method::DELETE, &path).send().await.map(drop)
    }

    /// Starts to change how many copies of each shard are kept.
    pub async fn set_replicas(&self, replicas: u32) -> Result<()> {
        let request = self.without_read_options().request(Method::PUT, &["cluster", "replicas"]);
        request.json(&json!({"replicas": replicas})).send().await.map(drop)
    }

    /// Says what [`recover`](Self::recover) would lose, and changes nothing.
    pub async fn plan_recovery(&self, lost: &[NodeId]) -> Result<Recovery> {
        let request = self.without_read_options().request(Method::POST, &["cluster", "recover"]);
        request.json(&json!({"lost": lost})).read_only().send().await?.json()
    }

    /// Goes on without nodes that are gone for good, even if they were a majority. **This can
    /// lose acknowledged writes.** After `outcome_unknown`, call it again.
    pub async fn recover(&self, lost: &[NodeId]) -> Result<Recovery> {
        let request = self.without_read_options().request(Method::POST, &["cluster", "recover"]);
        // One attempt: the report of a second would lack the losses of the first.
        let body = json!({"lost": lost, "confirm": true}).to_string();
        request.upload(crate::Upload::from_bytes(body)).await?.json()
    }
}
