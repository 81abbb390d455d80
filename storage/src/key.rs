//! Spaces, keys, ranges, and their places on the ring.
//!
//! A [`Space`] is one ordered set of keys, cut into partitions. A key's partition comes from a
//! hash of its partition key, and is named by the [`Position`] on the ring at which it starts.
//! A shard owns a [`Span`] of positions across all spaces, so a key alone says where it lives.

use std::fmt;

use bytes::Bytes;
use plait_core::ordered;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use xxhash_rust::xxh3::xxh3_64;

use crate::layout::{self, PREFIX_BYTES, SPACE_BYTES};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position(pub u16);

impl Position {
    pub const RING_BITS: u32 = 12;
    pub const RING_SIZE: u16 = 1 << Self::RING_BITS;
    /// Just past the ring: the one position of the meta group.
    pub const META: Self = Self(Self::RING_SIZE);
}

/// A shard is named by its first position, which a split leaves as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId(pub u16);

impl ShardId {
    pub const META: Self = Self(Position::META.0);
}

impl fmt::Display for ShardId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::META => formatter.write_str("the meta group"),
            Self(id) => write!(formatter, "shard {id}"),
        }
    }
}

/// The positions that one shard owns: from its id up to, and without, `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub shard: ShardId,
    pub end: Position,
}

impl Span {
    pub const META: Self = Self { shard: ShardId::META, end: Position(Position::META.0 + 1) };
    pub const RING: Self = Self { shard: ShardId(0), end: Position(Position::RING_SIZE) };

    pub fn start(self) -> Position {
        Position(self.shard.0)
    }

    pub fn contains(self, position: Position) -> bool {
        self.start() <= position && position < self.end
    }

    /// Its parts, given positions in order. Those that do not lie inside it cut nothing.
    pub fn cut(self, cuts: &[Position]) -> Vec<Self> {
        let inside = cuts.iter().copied().filter(|&cut| self.start() < cut && cut < self.end);
        let starts = [self.start()].into_iter().chain(inside.clone());
        let part = |(start, end): (Position, _)| Self { shard: ShardId(start.0), end };
        starts.zip(inside.chain([self.end])).map(part).collect()
    }
}

/// Stands for the name of a collection or its kin in all its spaces.
///
/// It is a hash, not a counter, so that a transaction can read and write an object that does not
/// exist yet without first agreeing with anyone on its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId([u8; 10]);

impl ObjectId {
    pub const SYSTEM: Self = Self([0; 10]);

    fn owning(space_id: &[u8; SPACE_BYTES]) -> Self {
        Self(std::array::from_fn(|index| space_id[index]))
    }

    pub fn of(name: &[u8]) -> Self {
        let digest = Sha256::digest(name);
        Self(std::array::from_fn(|index| digest[index]))
    }

    /// `generation` counts the drops of this name; `slot` is the model's number for the space.
    pub const fn space(self, generation: u32, slot: u16, partitions: u16) -> Space {
        Space { id: layout::space_id(self.0, generation, slot), partitions }
    }
}

/// One ordered set of keys, split into partitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub(crate) id: [u8; SPACE_BYTES],
    /// A power of two, or zero for a space of the meta group.
    partitions: u16,
}

impl Space {
    pub const DEFAULT_PARTITIONS: u16 = 16;
    /// The slots in which a model keeps the records that its change feed reports. The store lists
    /// the writes to these, and spends nothing on indexes and other copies.
    pub const RECORD_SLOTS: [u16; 2] = [0, 3];

    /// The members and the shard map.
    pub const TOPOLOGY: Self = ObjectId::SYSTEM.space(0, 1, 0);
    /// The generation, partitions and schema of each object that was ever declared or dropped.
    pub const DEFINITIONS: Self = ObjectId::SYSTEM.space(0, 2, 0);
    /// The tokens that clients prove themselves with.
    pub const TOKENS: Self = ObjectId::SYSTEM.space(0, 9, 0);
    /// A marker for each object that exists.
    pub const NAMES: Self = ObjectId::SYSTEM.space(0, 3, 0);
    /// Replies kept for `Idempotency-Key`. Its entries vanish once older than the history kept.
    pub const REPLIES: Self = ObjectId::SYSTEM.space(0, 4, Self::DEFAULT_PARTITIONS);

    /// `partition_key` picks the partition and must follow from `suffix`, so that a suffix is
    /// unique in its space. Equal partition keys share a shard, whatever the space.
    pub fn key(self, partition_key: &[u8], suffix: &[u8]) -> Key {
        Key(layout::current_key(self, self.position(partition_key), suffix).into())
    }

    /// [`Self::key`] for a suffix that comes in pieces.
    pub fn joined_key<'a>(
        self,
        partition_key: &[u8],
        pieces: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> Key {
        Key(layout::joined_key(self, self.position(partition_key), pieces).into())
    }

    pub fn id(&self) -> &[u8; SPACE_BYTES] {
        &self.id
    }

    pub(crate) fn slot(self) -> u16 {
        layout::slot(&self.id)
    }

    /// Every key of the space, in suffix order across all partitions.
    pub fn all(self) -> Range {
        Range { space: self, partition: None, start: Vec::new(), end: None }
    }

    /// Only the partition of `partition_key`. Other partition keys hash there too: narrow it.
    pub fn partition(self, partition_key: &[u8]) -> Range {
        self.at(self.position(partition_key))
    }

    /// Only the partition that starts at `position`.
    pub fn at(self, position: Position) -> Range {
        Range { partition: Some(position), ..self.all() }
    }

    pub fn position(self, partition_key: &[u8]) -> Position {
        if self.partitions == 0 {
            return Position::META;
        }
        let point = (xxh3_64(partition_key) >> (u64::BITS - Position::RING_BITS)) as u16;
        Position(point - point % self.partition_width())
    }

    fn partition_width(self) -> u16 {
        Position::RING_SIZE / self.partitions.max(1)
    }
}

/// A key as it is stored: space, partition, suffix.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct Key(pub(crate) Bytes);

impl Key {
    pub fn suffix(&self) -> &[u8] {
        &self.0[PREFIX_BYTES..]
    }

    pub fn position(&self) -> Position {
        Position(u16::from_be_bytes([self.0[SPACE_BYTES], self.0[SPACE_BYTES + 1]]))
    }

    pub fn space_id(&self) -> &[u8; SPACE_BYTES] {
        self.0.first_chunk().expect("a key is never shorter than its prefix")
    }

    /// For tables in memory. Nothing on disk depends on it.
    pub fn fingerprint(&self) -> u64 {
        xxh3_64(&self.0)
    }

    pub fn slot(&self) -> u16 {
        layout::slot(self.space_id())
    }

    pub(crate) fn is_record(&self) -> bool {
        Space::RECORD_SLOTS.contains(&self.slot()) && self.position() != Position::META
    }

    pub fn object(&self) -> ObjectId {
        ObjectId::owning(self.space_id())
    }

    pub fn borrowed(&self) -> KeyRef<'_> {
        KeyRef(&self.0)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl TryFrom<Bytes> for Key {
    type Error = plait_core::Error;

    fn try_from(bytes: Bytes) -> Result<Self, Self::Error> {
        KeyRef::new(&bytes)?;
        Ok(Self(bytes))
    }
}

/// A key that is borrowed, as from a cursor. It orders as [`Key`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyRef<'a>(pub(crate) &'a [u8]);

impl<'a> KeyRef<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8]) -> plait_core::Result<Self> {
        if bytes.len() < PREFIX_BYTES {
            return Err(plait_core::Error::corruption("a stored key is too short"));
        }
        Ok(Self(bytes))
    }

    #[inline]
    pub fn suffix(self) -> &'a [u8] {
        &self.0[PREFIX_BYTES..]
    }

    pub fn to_key(self) -> Key {
        Key(Bytes::copy_from_slice(self.0))
    }
}

/// A range of suffixes, in one partition of a space or in all. Each builder narrows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Range {
    space: Space,
    partition: Option<Position>,
    start: Vec<u8>,
    end: Option<Vec<u8>>,
}

impl Range {
    pub fn prefix(self, prefix: &[u8]) -> Self {
        match ordered::prefix_end(prefix) {
            Some(end) => self.start(prefix).end(&end),
            None => self.start(prefix),
        }
    }

    /// Inclusive.
    pub fn start(mut self, start: &[u8]) -> Self {
        if start > self.start.as_slice() {
            self.start = start.to_vec();
        }
        self
    }

    /// Exclusive lower bound.
    pub fn after(self, suffix: &[u8]) -> Self {
        self.start(&ordered::successor(suffix))
    }

    /// Exclusive.
    pub fn end(mut self, end: &[u8]) -> Self {
        if self.end.as_deref().is_none_or(|present| end < present) {
            self.end = Some(end.to_vec());
        }
        self
    }

    pub fn space_id(&self) -> &[u8; SPACE_BYTES] {
        &self.space.id
    }

    pub fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }

    pub fn size_bytes(&self) -> usize {
        PREFIX_BYTES + self.start.len() + self.end.as_ref().map_or(0, Vec::len)
    }

    /// The partitions of this range that lie in `span`; none if the range is empty.
    pub fn positions(&self, span: Span) -> impl Iterator<Item = Position> + use<> {
        let width = self.space.partition_width();
        let (first, end) = match self.partition {
            _ if self.is_empty() => (0, 0),
            Some(Position(only)) => (only, only + 1),
            None if self.space.partitions == 0 => (Span::META.shard.0, Span::META.end.0),
            None => (span.shard.0.next_multiple_of(width), span.end.0.min(Position::RING_SIZE)),
        };
        let positions = (first..end).step_by(width.into()).map(Position);
        positions.filter(move |&position| span.contains(position))
    }

    /// Its part in one of its [`Self::positions`].
    pub fn narrowed_to(&self, position: Position) -> Self {
        Self { partition: Some(position), ..self.clone() }
    }

    pub fn touches(&self, span: Span) -> bool {
        self.positions(span).next().is_some()
    }

    /// The stored keys from which, and up to which, the range runs in one partition.
    pub fn bounds(&self, position: Position) -> std::ops::Range<Key> {
        let key = |position, suffix| Key(layout::current_key(self.space, position, suffix).into());
        let end = match &self.end {
            Some(end) => key(position, end),
            None => key(Position(position.0 + 1), &[]),
        };
        key(position, &self.start)..end
    }

    pub fn contains(&self, key: &Key) -> bool {
        key.0.starts_with(&self.space.id)
            && self.partition.is_none_or(|partition| partition == key.position())
            && key.suffix() >= self.start.as_slice()
            && self.end.as_deref().is_none_or(|end| key.suffix() < end)
    }

    pub fn object(&self) -> ObjectId {
        ObjectId::owning(&self.space.id)
    }

    /// Whether a key could lie in both.
    pub fn overlaps(&self, other: &Self) -> bool {
        let start = (&self.start).max(&other.start);
        self.space.id == other.space.id
            && self.partition.zip(other.partition).is_none_or(|(own, other)| own == other)
            && self.end.iter().chain(&other.end).all(|end| start < end)
    }

    /// Whether the bounds of `other` lie within these.
    pub fn covers(&self, other: &Self) -> bool {
        self.space.id == other.space.id
            && self.partition.is_none_or(|own| other.partition == Some(own))
            && self.start <= other.start
            && self.end.as_ref().is_none_or(|own| other.end.as_ref().is_some_and(|end| end <= own))
    }

    /// Those of `sorted` that may lie in the range, found without looking at the others.
    pub fn candidates<'a, T>(&self, sorted: &'a [T], key: impl Fn(&T) -> &Key) -> &'a [T] {
        let Some(position) = self.partition else {
            let space = |item: &T| key(item).space_id().cmp(&self.space.id);
            let sorted = &sorted[sorted.partition_point(|item| space(item).is_lt())..];
            return &sorted[..sorted.partition_point(|item| space(item).is_eq())];
        };
        let start = (&self.space.id, position, &self.start[..]);
        let sorted = &sorted[sorted.partition_point(|item| {
            let key = key(item);
            (key.space_id(), key.position(), key.suffix()) < start
        })..];
        &sorted[..sorted.partition_point(|item| self.contains(key(item)))]
    }
}
