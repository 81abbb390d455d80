//! Leaderless replication: records that any node reads and writes by counting replicas.
//!
//! A shard's replicas are those that the ring gives it, but nobody leads them. Each holds a
//! [`record::Record`] for each key, and records *merge*: in any order and however often, to the
//! same result. So every path by which data moves is the same harmless step, be it a write, a
//! hint, a read repair, anti-entropy or the hand-over to a new replica.
//!
//! ```text
//! write at quorum   ask 2 of 3 for their newest stamp; send a later one to all 3; wait for 2 syncs
//! read at quorum    ask 2 of 3; merge; if they differed, wait until 2 have the merged record
//! ```
//!
//! Both end with a majority holding what the client was told, and both begin by asking one. That
//! makes a cell a linearizable register, whatever the clocks say (Attiya, Bar-Noy and Dolev).
//!
//! | Module | Its job |
//! |---|---|
//! | `coordinator` | a request, on the node that the client reached |
//! | `upkeep` | hints, anti-entropy, hand-over and the purge of tombstones |
//! | `member`, `message` | this node among its peers, and the calls between them |
//! | `replica` | this node's copy |
//! | `record`, `gap`, `layout` | what is stored, how it merges, and its bytes |
//!
//! A key's suffix is a row, which is one [`plait_core::ordered`] part and the partition key, and
//! then at least one more byte.

mod coordinator;
mod gap;
mod layout;
mod member;
mod message;
mod record;
mod replica;
mod status;
mod upkeep;

pub use coordinator::{
    Cell, Check, Counter, Dump, Leaderless, Scan, StoredRecords, Version, Write,
};
pub use member::{Settings, start};
pub use replica::Seedlings;
pub use status::{ShardStatus, Status, status};

#[cfg(test)]
mod tests;
