//! The calls between nodes. Each is about one shard, under one placement of it.

use bytes::Bytes;
use plait_cluster::host::{Incarnation, Placement, Topology};
use plait_cluster::{Direction, Key, Range, ShardId};
use plait_core::{Error, Timestamp};
use plait_peers::codec;
use serde::{Deserialize, Serialize};

use crate::layout::{Purges, Sum};
use crate::record::Records;
use crate::replica::Branch;

/// A reply or a batch of records stops growing here.
pub const BATCH_BYTES: usize = 1 << 20;

/// A replica answers only if it goes by the same placement.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Address {
    pub shard: ShardId,
    pub epoch: u64,
}

impl Address {
    pub fn of(placement: &Placement) -> Self {
        Self { shard: placement.span.shard, epoch: placement.changed_epoch }
    }

    pub fn call(self, ask: &Ask) -> Bytes {
        codec::encode(&(self, ask)).into()
    }
}

/// Hints are stored calls, so `Change` and its `Merge` keep their places.
#[derive(Debug, Serialize, Deserialize)]
pub enum Ask {
    /// Replies with [`Found`], once the change is synced.
    Change(Change),
    Read(Incarnation, Read),
    Compare(Compare),
    /// Replies with `()`.
    Learn(Topology),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Change {
    /// `era` is that of the replicas that the records were read from, or stamped by.
    Merge {
        era: u64,
        records: Records,
    },
    /// Merges `known`, then adds to a counter. The only call that must not be repeated.
    Add {
        era: u64,
        known: Records,
        key: Key,
        by: i64,
        now: Timestamp,
    },
    Raise(Purges),
    Purge {
        purges: Purges,
        dead: Records,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Read {
    /// Replies with [`Found`]. The keys are in the order of [`place`].
    Get(Vec<Key>),
    /// Replies with [`Found`].
    Scan { range: Range, direction: Direction, count: usize },
    /// Announces a write. Replies with [`Probed`].
    Probe { keys: Vec<Key>, ranges: Vec<std::ops::Range<Key>>, size_bytes: usize },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Compare {
    /// Replies with the replica's [`Purges`] and wall clock.
    Describe,
    /// Replies with its [`Purges`], and the sum of each partition unless they add up to this.
    Root(Sum),
    /// Replies with the sums of each one's children.
    Children(Vec<Branch>),
    /// Replies whether it has each key with exactly this digest.
    Has(Vec<(Key, u128)>),
}

/// Records, tombstones included, with those of their rows.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Found {
    pub era: u64,
    pub records: Records,
    /// The last key looked at, unless all that was asked for has been.
    pub stopped_at: Option<Key>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Probed {
    pub era: u64,
    /// Of all that the write could replace.
    pub latest: Timestamp,
}

/// The order of keys across partitions.
pub fn place(key: &Key) -> (&[u8], &Key) {
    (key.suffix(), key)
}

/// Nothing was changed, unless it is `Lost`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Refusal {
    /// The shard has been placed anew, as this topology says.
    Moved(Box<Topology>),
    /// The replica has not heard of the caller's placement.
    Behind,
    /// The data was read or stamped before a purge, and might undo a delete.
    Fenced,
    /// Asking again may help.
    Away(String),
    /// The call may have arrived, but no reply did.
    Lost(String),
    Failed(Error),
}

pub type Outcome<T> = Result<T, Refusal>;

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Moved(_) | Refusal::Behind => Self::unavailable("the replicas are changing"),
            Refusal::Fenced => Self::unavailable("it was overtaken by a purge of tombstones"),
            Refusal::Away(cause) | Refusal::Lost(cause) => Self::unavailable(cause),
            Refusal::Failed(error) => error,
        }
    }
}
