//! The cluster as one node sees it.

use std::fmt;

use http::Method;
use serde::{Deserialize, Serialize};

use crate::{Client, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The node that answered.
    pub node: NodeId,
    /// Every shard has a primary and its intended replicas, and nothing is moving.
    pub settled: bool,
    pub meta_primary: Option<NodeId>,
    /// Rises with every election in the meta group.
    #[serde(default)]
    pub meta_term: u64,
    /// The replication factor.
    #[serde(default)]
    pub replicas: u32,
    pub nodes: Vec<NodeStatus>,
    pub shards: Vec<ShardStatus>,
    #[serde(default)]
    pub moves: Vec<MoveStatus>,
}

/// A group whose replicas are changing.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MoveStatus {
    /// `None` for the meta group.
    pub shard: Option<u32>,
    /// The nodes that are giving it up.
    pub from: Vec<NodeId>,
    /// The nodes that do not vote in it yet.
    pub to: Vec<NodeId>,
    pub state: MoveState,
    /// Of the copy that is under way.
    pub sent_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MoveState {
    /// For its turn, for a node that is down or full, or for a primary.
    Waiting,
    Copying,
    /// The copies are made, and the voters are changing.
    Switching,
    /// Only leaderless records are left to pass on.
    HandingOver,
    /// A state that this version of the client does not know.
    #[serde(other)]
    Other,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeStatus {
    pub id: NodeId,
    pub url: String,
    /// Where other nodes reach it.
    #[serde(default)]
    pub peer_address: String,
    pub zone: Option<String>,
    pub state: NodeState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NodeState {
    Up,
    Down,
    Joining,
    Leaving,
    /// A state that this version of the client does not know.
    #[serde(other)]
    Other,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShardStatus {
    pub id: u32,
    /// It holds the positions of the ring from `id` up to, and without, this one.
    #[serde(default)]
    pub end: u32,
    pub primary: Option<NodeId>,
    /// Rises with every election.
    #[serde(default)]
    pub term: u64,
    pub replicas: Vec<NodeId>,
}

impl Client {
    pub async fn cluster_status(&self) -> Result<ClusterStatus> {
        self.without_read_options().request(Method::GET, &["cluster"]).send().await?.json()
    }
}
