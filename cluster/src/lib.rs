//! Shards, timestamps and transactions.
//!
//! A model sees one thing here, the [`Transaction`]: reads and writes of ordered keys. Whatever
//! is written against it is distributed and serializable with no more work. From the top down:
//!
//! | Module | Its job |
//! |---|---|
//! | `transaction` | the coordinator: buffers writes, records reads, drives a commit |
//! | `access` | tokens and their grants |
//! | `clock`, `router` | get a timestamp; take a step to a shard's primary |
//! | `shard` | one replica, and each step of the protocol as its primary runs it |
//! | `locking` | the table of locks that pessimistic transactions queue in |
//! | `fragment` | a model's code that runs next to the data |
//! | `host` | what leaderless replication, a crate above this one, needs of a node |
//! | `listener`, `service` | answer the calls of other nodes |
//! | `membership` | who is in the cluster, and who holds which shard |
//! | `upkeep` | background work: recovery, splits, and the clean-up of logs and history |
//!
//! The futures that other crates await are boxed. An `async fn` is compiled again wherever it is
//! awaited, with all that it calls, and here that is the whole protocol.

mod access;
mod clock;
mod config;
mod fragment;
pub mod host;
mod listener;
mod local;
mod locking;
mod membership;
mod node;
pub mod readings;
mod router;
mod service;
mod shard;
mod status;
mod timeline;
mod transaction;
mod upkeep;

pub use access::{Caller, Digest, FIRST_TOKEN, Grant, Level, Names, Token};
pub use config::Config;
pub use fragment::{Fold, Fragment, Loader, Map, Program, Record, Rewrite};
pub use locking::LockMode;
pub use membership::Splitting;
pub use membership::seed::Seed;
pub use membership::{Recovery, Revival};
pub use node::Node;
pub use plait_peers::net::{Acceptor, PeerTls, Stream, crypto};
pub use plait_peers::{NodeId, faults};
use plait_peers::{codec, consensus, net, tasks};
pub use plait_storage::{Change, Direction, Key, Place, Position, Range, ShardId, Space};
pub use status::{MoveState, MoveStatus, NodeState, NodeStatus, ShardStatus, Status};
pub use transaction::{Activity, Aim, Listed, Listing, Wanted};
pub use transaction::{
    Consistency, Dump, Entry, Feed, FeedPage, Isolation, Kind, Object, Options, Partials, Scan,
    State, Statement, Traffic, Transaction, TransactionId,
};
pub use transaction::{CopyRead, Edition, Editions, Moment, Reactor, RecordChange};

#[cfg(test)]
mod tests;
