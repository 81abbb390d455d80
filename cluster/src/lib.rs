//! Shards, consensus, timestamps and transactions.
//!
//! A model sees one thing here, the [`Transaction`]: reads and writes of ordered keys. Whatever
//! is written against it is distributed and serializable with no more work. From the top down:
//!
//! | Module | Its job |
//! |---|---|
//! | `transaction` | the coordinator: buffers writes, records reads, drives a commit |
//! | `clock`, `router` | get a timestamp; take a step to a shard's primary |
//! | `shard` | one replica, and each step of the protocol as its primary runs it |
//! | `consensus` | Raft, and the only module that knows `openraft` |
//! | `net` | calls between nodes |
//! | `membership` | who is in the cluster, and who holds which shard |
//! | `upkeep` | background work: recovery, and the clean-up of logs and history |
//!
//! The futures that other crates await are boxed. An `async fn` is compiled again wherever it is
//! awaited, with all that it calls, and here that is the whole protocol.

mod clock;
mod codec;
mod config;
mod consensus;
#[cfg(any(debug_assertions, feature = "faults"))]
pub mod faults;
#[cfg(not(any(debug_assertions, feature = "faults")))]
#[path = "faults/absent.rs"]
mod faults;
mod local;
mod membership;
mod net;
mod node;
mod router;
mod service;
mod shard;
mod status;
mod tasks;
mod timeline;
mod transaction;
mod upkeep;

pub use config::Config;
pub use membership::NodeId;
pub use node::Node;
pub use plait_storage::{Direction, Key, Range, ShardId, Space};
pub use status::{NodeState, NodeStatus, ShardStatus, Status};
pub use transaction::{
    Consistency, Entry, Isolation, Kind, Object, Options, Scan, State, Statement, Transaction,
    TransactionId,
};

#[cfg(test)]
mod tests;
