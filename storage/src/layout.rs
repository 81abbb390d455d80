//! Every key and value on disk, format version 1. Numbers are big-endian.
//!
//! The store, in `data/`:
//!
//! | Column family | Key | Value |
//! |---|---|---|
//! | `current` | space (16), position (2), suffix | committed (8), then `01` and the bytes, or `00` if deleted |
//! | `history` | space, position, suffix length (4), suffix, superseded (8) | as in `current`, never deleted |
//! | `shards` | shard (2), a [`ShardRecord`] | the cluster layer's bytes |
//! | `changes` | space, position, committed (8), suffix | earlier suffixes that the commit wrote there, each after its length (4) |
//!
//! A space is an object id (10), a generation (4) and a slot (2).
//!
//! The commit log, in `log/`:
//!
//! | Key | Value |
//! |---|---|
//! | `e`, shard (2), index (8) | one entry of that shard's log |
//! | `r`, a [`LogRecord`] | the cluster layer's bytes |

use plait_core::{Error, Result, Timestamp};

use crate::{KeyRef, Position, ShardId, Space};

pub const FORMAT_VERSION: u32 = 1;

pub const SPACE_BYTES: usize = 16;
pub const PREFIX_BYTES: usize = SPACE_BYTES + 2;
/// The shard and the kind of a [`ShardRecord`].
pub const SHARD_PREFIX_BYTES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Current = 0,
    History = 1,
    Shards = 2,
    Changes = 3,
}

impl Family {
    pub const ALL: [Self; 4] = [Self::Current, Self::History, Self::Shards, Self::Changes];

    pub fn name(self) -> &'static str {
        match self {
            Self::Current => "current",
            Self::History => "history",
            Self::Shards => "shards",
            Self::Changes => "changes",
        }
    }
}

/// Replicated state of a shard other than its data. A transaction is named by when it began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShardRecord {
    /// `a`: how far the shard's log has been applied.
    Applied,
    /// `e`: the position (2) at which the span that this replica holds ends.
    End,
    /// `i`, transaction (8): its intents on this shard.
    Intents(Timestamp),
    /// `d`, transaction (8): it committed, and other shards may still hold its intents.
    Decision(Timestamp),
    /// `o`, transaction (8): how it ended. Dropped with the history of its time.
    Outcome(Timestamp),
}

impl ShardRecord {
    pub(crate) fn key(self, shard: ShardId) -> Vec<u8> {
        let (tag, transaction) = match self {
            Self::Applied => (b'a', None),
            Self::End => (b'e', None),
            Self::Intents(transaction) => (b'i', Some(transaction)),
            Self::Decision(transaction) => (b'd', Some(transaction)),
            Self::Outcome(transaction) => (b'o', Some(transaction)),
        };
        let mut key = Vec::with_capacity(11);
        key.extend(shard.0.to_be_bytes());
        key.push(tag);
        key.extend(transaction.into_iter().flat_map(|transaction| transaction.0.to_be_bytes()));
        key
    }

    pub(crate) fn is_outcome(key: &[u8]) -> bool {
        key.get(2) == Some(&b'o')
    }
}

/// State of this node alone, which must be durable before it is acted upon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogRecord {
    /// `n`: which node of which cluster this is.
    Identity,
    /// `t`: the newest members and shard map that it has seen.
    Topology,
    /// `h`: versions before this timestamp (8) may be gone.
    Horizon,
    /// `v`, shard (2): its latest vote.
    Vote(ShardId),
    /// `p`, shard (2): the last entry cut from the front of the log.
    Purged(ShardId),
    /// `c`, shard (2): an entry known to be committed.
    Committed(ShardId),
    /// `f`, shard (2): the last entry that it held when it gave its replica up.
    Forgotten(ShardId),
    /// `b`: the directory was filled from a backup, and no cluster has been founded on it yet.
    Seed,
    /// `l`: the node's latest runs, and whether it has been expelled.
    Papers,
    /// `w`: how far it has seen the disk of each other node get.
    Sightings,
}

impl LogRecord {
    pub(crate) fn key(self) -> Vec<u8> {
        let (tag, shard) = match self {
            Self::Seed => (b'b', None),
            Self::Identity => (b'n', None),
            Self::Topology => (b't', None),
            Self::Horizon => (b'h', None),
            Self::Vote(shard) => (b'v', Some(shard)),
            Self::Purged(shard) => (b'p', Some(shard)),
            Self::Committed(shard) => (b'c', Some(shard)),
            Self::Forgotten(shard) => (b'f', Some(shard)),
            Self::Papers => (b'l', None),
            Self::Sightings => (b'w', None),
        };
        [b'r', tag].into_iter().chain(shard.into_iter().flat_map(|id| id.0.to_be_bytes())).collect()
    }
}

pub fn entry_key(shard: ShardId, index: u64) -> Vec<u8> {
    [&b"e"[..], &shard.0.to_be_bytes(), &index.to_be_bytes()].concat()
}

pub const fn space_id(object: [u8; 10], generation: u32, slot: u16) -> [u8; SPACE_BYTES] {
    let mut id = [0; SPACE_BYTES];
    let (object_bytes, rest) = id.split_at_mut(10);
    let (generation_bytes, slot_bytes) = rest.split_at_mut(4);
    object_bytes.copy_from_slice(&object);
    generation_bytes.copy_from_slice(&generation.to_be_bytes());
    slot_bytes.copy_from_slice(&slot.to_be_bytes());
    id
}

pub fn current_key(space: Space, position: Position, suffix: &[u8]) -> Vec<u8> {
    joined_key(space, position, [suffix].into_iter())
}

pub fn joined_key<'a>(
    space: Space,
    position: Position,
    suffix: impl Iterator<Item = &'a [u8]> + Clone,
) -> Vec<u8> {
    let mut key = Vec::with_capacity(PREFIX_BYTES + suffix.clone().map(<[u8]>::len).sum::<usize>());
    key.extend(space.id);
    key.extend(position.0.to_be_bytes());
    suffix.for_each(|piece| key.extend_from_slice(piece));
    key
}

/// The length keeps the versions of `a` apart from those of `ab`.
pub fn history_key(key: KeyRef<'_>, superseded: Timestamp) -> Vec<u8> {
    let (prefix, suffix) = key.0.split_at(PREFIX_BYTES);
    [prefix, &(suffix.len() as u32).to_be_bytes(), suffix, &superseded.0.to_be_bytes()].concat()
}

pub fn slot(space: &[u8; SPACE_BYTES]) -> u16 {
    u16::from_be_bytes([space[SPACE_BYTES - 2], space[SPACE_BYTES - 1]])
}

/// `partition` is a space and a position.
pub fn changes_key(partition: &[u8], committed: Timestamp, suffix: &[u8]) -> Vec<u8> {
    [partition, &committed.0.to_be_bytes(), suffix].concat()
}

pub fn decode_changes_key(key: &[u8]) -> Result<(Timestamp, &[u8])> {
    let parts = key.get(PREFIX_BYTES..).and_then(<[u8]>::split_first_chunk);
    let (committed, suffix) =
        parts.ok_or_else(|| Error::corruption("a stored key is too short"))?;
    Ok((Timestamp(u64::from_be_bytes(*committed)), suffix))
}

pub fn push_suffix(suffixes: &mut Vec<u8>, suffix: &[u8]) {
    suffixes.extend((suffix.len() as u32).to_be_bytes());
    suffixes.extend_from_slice(suffix);
}

pub fn decode_suffixes(mut stored: &[u8]) -> Result<Vec<&[u8]>> {
    let mut suffixes = Vec::new();
    while !stored.is_empty() {
        let parts = stored
            .split_first_chunk()
            .and_then(|(length, rest)| rest.split_at_checked(u32::from_be_bytes(*length) as usize));
        let (suffix, rest) =
            parts.ok_or_else(|| Error::corruption("a stored list of changes is malformed"))?;
        suffixes.push(suffix);
        stored = rest;
    }
    Ok(suffixes)
}

/// The number that ends a history key, a transaction's record or a log entry's key.
pub fn trailing_number(key: &[u8]) -> Result<u64> {
    let bytes = key.last_chunk().ok_or_else(|| Error::corruption("a stored key is too short"))?;
    Ok(u64::from_be_bytes(*bytes))
}

pub fn encode_version(committed: Timestamp, value: Option<&[u8]>, stored: &mut Vec<u8>) {
    stored.clear();
    stored.extend(committed.0.to_be_bytes());
    stored.push(value.is_some().into());
    stored.extend_from_slice(value.unwrap_or_default());
}

#[inline]
pub fn decode_version(stored: &[u8]) -> Result<(Timestamp, Option<&[u8]>)> {
    match stored.split_first_chunk() {
        Some((committed, [0])) => Ok((Timestamp(u64::from_be_bytes(*committed)), None)),
        Some((committed, [1, value @ ..])) => {
            Ok((Timestamp(u64::from_be_bytes(*committed)), Some(value)))
        }
        _ => Err(Error::corruption("a stored version is malformed")),
    }
}
