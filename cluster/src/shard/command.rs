//! What a shard's log says, and the records that it leaves in the store. All of it is on disk.
//!
//! The body of a log entry is one or more commands, back to back. A command only states what the
//! primary has already checked, so applying it cannot fail or depend on anything but the log.
//! A transaction is named by the timestamp at which it began, which is unique.

use std::sync::Arc;

use bytes::Bytes;
use plait_core::Timestamp;
use plait_storage::{Key, Position, ShardId};
use serde::{Deserialize, Serialize};

use crate::NodeId;
use crate::consensus::Progress;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mutation {
    Put(Bytes),
    Delete,
    /// Put, unless the key is there.
    Ensure(Bytes),
}

impl Mutation {
    pub fn value(&self) -> Option<&Bytes> {
        match self {
            Self::Put(value) | Self::Ensure(value) => Some(value),
            Self::Delete => None,
        }
    }

    pub fn is_ensure(&self) -> bool {
        matches!(self, Self::Ensure(_))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    pub key: Key,
    pub mutation: Mutation,
}

/// In key order.
pub type Writes = Arc<Vec<Write>>;

#[derive(Debug, Serialize, Deserialize)]
pub enum Command {
    /// A whole transaction, in one round.
    Commit {
        transaction: Timestamp,
        committed: Timestamp,
        writes: Writes,
    },
    Prepare {
        transaction: Timestamp,
        intents: Intents,
    },
    /// The one record that ends a transaction: `None` aborts it. At its anchor, this resolves its
    /// intents too. `others` are the shards that hold the rest of them.
    Decide {
        transaction: Timestamp,
        committed: Option<Timestamp>,
        others: Vec<ShardId>,
    },
    /// An abort is also recorded, which turns down a prepare that is still on its way.
    Resolve {
        transaction: Timestamp,
        committed: Option<Timestamp>,
    },
    /// No shard holds intents of these committed transactions any more.
    Forget {
        transactions: Vec<Timestamp>,
    },
    /// The oracle may hand out timestamps up to here.
    Reserve {
        through: Timestamp,
    },
    /// No transaction that began up to here may prepare or commit any more.
    Seal {
        through: Timestamp,
    },
    /// The positions from each cut on become a shard of their own, at the end of this entry.
    Split {
        cuts: Vec<Position>,
    },
}

/// `ShardRecord::Intents`: a prepared transaction's writes on one shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Intents {
    pub coordinator: NodeId,
    /// The shard whose log decides the transaction.
    pub anchor: ShardId,
    /// Its newest snapshot. It commits after this, and it waits only for older transactions.
    pub age: Timestamp,
    pub writes: Writes,
}

/// `ShardRecord::Decision`. Unlike the outcome it never expires: intents may lie on a shard that
/// is down for longer than history is kept.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Decision {
    pub committed: Timestamp,
    pub others: Vec<ShardId>,
}

/// `ShardRecord::Outcome`: the commit timestamp, or `None` if aborted.
pub type Ending = Option<Timestamp>;

/// `ShardRecord::Applied`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Applied {
    pub progress: Progress,
    pub newest_commit: Timestamp,
    pub reserved: Timestamp,
    pub sealed: Timestamp,
    /// The youngest transaction that someone had aborted here to be sure of its outcome.
    pub aborted: Timestamp,
    /// What `aborted` was when this shard split off from another.
    pub doubted: Timestamp,
}
