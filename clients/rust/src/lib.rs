//! A typed, asynchronous client for Plait.
//!
//! A [`Client`] knows several nodes and moves on when one fails. Both it and a [`Transaction`]
//! dereference to a [`Database`], which has the data models, so the same code runs inside and
//! outside a transaction.
//!
//! Every write ends in one of three ways: `Ok`, it happened; [`ErrorKind::OutcomeUnknown`], no node
//! could say in time; any other error, it did not happen. Imports, which commit in batches, say in
//! their error how far they came.

mod backup;
mod batch;
mod catalog;
mod changes;
mod client;
pub mod documents;
mod error;
mod events;
pub mod graphs;
mod import;
mod locks;
mod members;
mod nodes;
mod options;
mod pages;
mod pool;
pub mod rdf;
mod reply;
mod request;
mod retry;
mod routes;
mod splits;
mod status;
pub mod tables;
mod tls;
pub mod tokens;
mod transaction;
pub mod triggers;
pub mod views;

pub use batch::{Operation, OperationResult};
pub use catalog::Model;
pub use changes::{Change, ChangeKind, Changes, Follow, Position};
pub use client::{Client, ClientBuilder, Database};
pub use error::{Error, ErrorKind, Result};
pub use http::Method;
pub use import::{FileFormat, ImportOptions};
pub use locks::{Activity, LockMode, Locking, OpenTransaction, OpenTransactions};
pub use members::{RecoveredGroup, Recovery};
pub use options::{Consistency, ETag, Options, Precondition, Tagged, Timestamp};
pub use pages::{Page, Pages};
pub use reply::{Download, Reply};
pub use request::{Request, Upload};
pub use splits::{Splitting, SplittingChange};
pub use status::{
    ClusterStatus, MoveState, MoveStatus, NodeId, NodeState, NodeStatus, ShardStatus,
};
pub use transaction::{Isolation, Transaction, TransactionOptions, TransactionState};
