//! Every key and value in the synced store. Numbers are big-endian.
//!
//! A *partition* is the start of a [`Key`]: space (16), position (2).
//!
//! | Key | Value |
//! |---|---|
//! | `r`, partition, suffix | `01`, then a [`Record`] in postcard |
//! | `d`, partition, hash of the suffix (8), suffix | the record's digest (16) |
//! | `l`, partition, first byte of that hash | the [`Sum`] of those digests |
//! | `p`, partition | the [`Sum`] of all its digests |
//! | `g`, partition, time (8), suffix | nothing: from then on the record holds something dead |
//! | `m`, shard (2) | the copy's [`Marks`] |
//! | `h`, node (8), number (8) | a hint: the call that the node missed |
//!
//! `p`, `l` and `d` are the levels of a Merkle tree, and change in the same batch as the record.

use std::ops::Range;

use bytes::Bytes;
use plait_cluster::{Key, NodeId, ShardId};
use plait_core::{Error, Result, Timestamp, ordered};
use plait_peers::codec;
use plait_storage::Position;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use crate::record::Record;

const RECORD_FORMAT: u8 = 1;
const PARTITION_BYTES: usize = 18;

pub const RECORDS: u8 = b'r';
const DIGESTS: u8 = b'd';
const LEAVES: u8 = b'l';
const PARTITIONS: u8 = b'p';
const GRAVES: u8 = b'g';
const MARKS: u8 = b'm';
const HINTS: u8 = b'h';

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Partition([u8; PARTITION_BYTES]);

/// Stands for a set of records. Adding and removing one costs the same whatever the set's size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sum {
    pub count: u64,
    /// The exclusive or of their digests.
    pub digest: u128,
}

/// What a copy of a shard knows of purges: see `upkeep::purge`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purges {
    /// Labels what is read from this copy, and the writes that it stamps.
    pub era: u64,
    /// Data with a lower label is refused.
    pub fence: u64,
    /// No tombstone that was purged is later than this.
    pub through: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    /// The tenure under which the copy was begun.
    pub tenure: u64,
    pub purges: Purges,
}

impl Purges {
    pub fn join(self, other: Self) -> Self {
        Self {
            era: self.era.max(other.era),
            fence: self.fence.max(other.fence),
            through: self.through.max(other.through),
        }
    }
}

impl Sum {
    pub fn of(digest: u128) -> Self {
        Self { count: 1, digest }
    }

    pub fn plus(self, other: Self) -> Self {
        Self { count: self.count.wrapping_add(other.count), digest: self.digest ^ other.digest }
    }

    pub fn minus(self, other: Self) -> Self {
        Self { count: self.count.wrapping_sub(other.count), digest: self.digest ^ other.digest }
    }
}

impl Partition {
    pub fn of(key: &Key) -> Self {
        Self(*key.as_bytes().first_chunk().expect("a key starts with its partition"))
    }

    pub fn space_id(&self) -> &[u8] {
        &self.0[..PARTITION_BYTES - 2]
    }

    pub fn position(self) -> Position {
        Position(u16::from_be_bytes([self.0[PARTITION_BYTES - 2], self.0[PARTITION_BYTES - 1]]))
    }

    pub fn key(self, suffix: &[u8]) -> Key {
        Key::try_from(Bytes::from([&self.0, suffix].concat())).expect("it has a partition")
    }

    fn stored(self, tag: u8, parts: &[&[u8]]) -> Vec<u8> {
        [&[&[tag][..], &self.0], parts].concat().concat()
    }

    pub fn sum_key(self) -> Vec<u8> {
        self.stored(PARTITIONS, &[])
    }

    /// The leaves whose byte lies in this run of hashes.
    pub fn leaves(self, first: u64, last: u64) -> Range<Vec<u8>> {
        let leaf = |hash: u64| self.stored(LEAVES, &[&hash.to_be_bytes()[..1]]);
        leaf(first)..under(leaf(last)).end
    }

    pub fn digests(self, first: u64, last: u64) -> Range<Vec<u8>> {
        let digest = |hash: u64| self.stored(DIGESTS, &[&hash.to_be_bytes()]);
        digest(first)..under(digest(last)).end
    }

    pub fn graves_before(self, cutoff: Timestamp) -> Range<Vec<u8>> {
        self.stored(GRAVES, &[])..self.stored(GRAVES, &[&cutoff.0.to_be_bytes()])
    }

    /// All that is stored about its records.
    pub fn everything(self) -> [Range<Vec<u8>>; 5] {
        [RECORDS, DIGESTS, LEAVES, PARTITIONS, GRAVES].map(|tag| under(self.stored(tag, &[])))
    }
}

fn under(prefix: Vec<u8>) -> Range<Vec<u8>> {
    let end = ordered::prefix_end(&prefix).expect("no tag is 0xFF");
    prefix..end
}

/// The key of the row that `key` lies in, which holds the row's range tombstones.
pub fn row_of(key: &Key) -> Option<Key> {
    let end = key.suffix().windows(2).position(|pair| pair == [0, 1])? + 2;
    Some(Partition::of(key).key(&key.suffix()[..end]))
}

pub fn record_key(key: &Key) -> Vec<u8> {
    [&[RECORDS], key.as_bytes()].concat()
}

pub fn records(keys: &Range<Key>) -> Range<Vec<u8>> {
    record_key(&keys.start)..record_key(&keys.end)
}

pub fn key_of_record(stored: &Bytes) -> Result<Key> {
    Key::try_from(stored.slice(1..))
}

pub fn digest_key(key: &Key) -> Vec<u8> {
    Partition::of(key).stored(DIGESTS, &[&xxh3_64(key.suffix()).to_be_bytes(), key.suffix()])
}

pub fn leaf_key(key: &Key) -> Vec<u8> {
    Partition::of(key).stored(LEAVES, &[&xxh3_64(key.suffix()).to_be_bytes()[..1]])
}

pub fn grave_key(key: &Key, dead_from: Timestamp) -> Vec<u8> {
    Partition::of(key).stored(GRAVES, &[&dead_from.0.to_be_bytes(), key.suffix()])
}

/// The partition of a stored key, and what follows it.
pub fn split(stored: &[u8]) -> Result<(Partition, &[u8])> {
    let parts = stored.get(1..).and_then(<[u8]>::split_first_chunk);
    parts.map(|(partition, rest)| (Partition(*partition), rest)).ok_or_else(malformed)
}

/// The hash or the time in the key of a digest or a grave, and the key of its record.
pub fn split_numbered(stored: &[u8]) -> Result<(u64, Key)> {
    let (partition, rest) = split(stored)?;
    let (number, suffix) = rest.split_first_chunk().ok_or_else(malformed)?;
    Ok((u64::from_be_bytes(*number), partition.key(suffix)))
}

pub fn partitions() -> Range<Vec<u8>> {
    under(vec![PARTITIONS])
}

pub fn marks_key(shard: ShardId) -> Vec<u8> {
    [&[MARKS][..], &shard.0.to_be_bytes()].concat()
}

pub fn all_marks() -> Range<Vec<u8>> {
    under(vec![MARKS])
}

pub fn shard_of_marks(stored: &[u8]) -> Result<ShardId> {
    stored.last_chunk().map(|id| ShardId(u16::from_be_bytes(*id))).ok_or_else(malformed)
}

pub fn hint_key(node: NodeId, number: u64) -> Vec<u8> {
    [&[HINTS][..], &node.0.to_be_bytes(), &number.to_be_bytes()].concat()
}

pub fn all_hints() -> Range<Vec<u8>> {
    under(vec![HINTS])
}

pub fn split_hint(stored: &[u8]) -> Result<(NodeId, u64)> {
    let numbers = stored.last_chunk().map(|bytes| u128::from_be_bytes(*bytes));
    numbers.map(|both| (NodeId((both >> 64) as u64), both as u64)).ok_or_else(malformed)
}

pub fn encode_record(record: &Record) -> Vec<u8> {
    codec::encode(&(RECORD_FORMAT, record))
}

pub fn decode_record(stored: &[u8]) -> Result<Record> {
    codec::decode(stored.strip_prefix(&[RECORD_FORMAT]).ok_or_else(malformed)?)
}

/// Covers the key and every stored byte, so no difference between two copies can hide from it.
pub fn digest(key: &Key, stored: &[u8]) -> u128 {
    let mut hasher = Xxh3::new();
    hasher.update(&(key.as_bytes().len() as u64).to_be_bytes());
    hasher.update(key.as_bytes());
    hasher.update(stored);
    hasher.digest128()
}

pub fn decode_digest(stored: &[u8]) -> Result<u128> {
    stored.try_into().map(u128::from_be_bytes).map_err(|_| malformed())
}

fn malformed() -> Error {
    Error::corruption("a leaderless record is malformed, or from a newer version of Plait")
}
