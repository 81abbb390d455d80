//! Ordered reads of a range: a merge of one cursor for each of its partitions.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::ControlFlow;

use bytes::{Bytes, BytesMut};
use plait_core::{Result, Timestamp};
use rocksdb::DBRawIterator;
use serde::{Deserialize, Serialize};

use crate::layout::{Family, PREFIX_BYTES, decode_version};
use crate::rocks::{self, failure};
use crate::{Key, KeyRef, Position, Range, Span, Store, Version, VersionRef};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Direction {
    Forward,
    Reverse,
}

impl Direction {
    /// `Less` if a scan meets `left` first.
    pub fn order(self, left: &[u8], right: &[u8]) -> Ordering {
        match self {
            Self::Forward => left.cmp(right),
            Self::Reverse => right.cmp(left),
        }
    }

    /// What is left of `range` for a scan that has passed `suffix`.
    pub fn beyond(self, range: Range, suffix: &[u8]) -> Range {
        match self {
            Self::Forward => range.after(suffix),
            Self::Reverse => range.end(suffix),
        }
    }

    /// What a scan has covered of `range` once it has passed `suffix`.
    pub fn through(self, range: Range, suffix: &[u8]) -> Range {
        match self {
            Self::Forward => range.end(&plait_core::ordered::successor(suffix)),
            Self::Reverse => range.start(suffix),
        }
    }
}

/// A page ends when it reaches either bound.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PageSize {
    /// Keys looked at, deleted ones included, so that the work is bounded and not just the reply.
    pub keys: usize,
    pub bytes: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Page {
    pub entries: Vec<(Key, Version)>,
    /// The last key looked at, unless the range is exhausted.
    pub stopped_at: Option<Key>,
}

type Visitor<'a> = dyn FnMut(KeyRef<'_>, Option<VersionRef<'_>>) -> Result<ControlFlow<()>> + 'a;

/// Copies small records into shared blocks, since an allocation for each would be most of a
/// scan's cost. A record that is kept keeps its block, so the blocks are small too.
#[derive(Default)]
pub struct Copier {
    keys: Block,
    values: Block,
}

impl Copier {
    pub fn copy(&mut self, key: KeyRef<'_>, version: VersionRef<'_>) -> (Key, Version) {
        let value = self.values.copy(version.value);
        (Key(self.keys.copy(key.0)), Version { committed: version.committed, value })
    }
}

#[derive(Default)]
struct Block(BytesMut);

impl Block {
    const SIZE_BYTES: usize = 512;

    fn copy(&mut self, bytes: &[u8]) -> Bytes {
        if bytes.is_empty() || bytes.len() > Self::SIZE_BYTES / 2 {
            return Bytes::copy_from_slice(bytes);
        }
        if !self.0.try_reclaim(bytes.len()) {
            self.0 = BytesMut::with_capacity(Self::SIZE_BYTES);
        }
        self.0.extend_from_slice(bytes);
        self.0.split().freeze()
    }
}

/// A cursor that stands on a key. The greatest is the one that the scan meets first.
struct Head<'a> {
    cursor: DBRawIterator<'a>,
    direction: Direction,
}

impl Head<'_> {
    fn suffix(&self) -> &[u8] {
        self.cursor.key().and_then(|key| key.get(PREFIX_BYTES..)).unwrap_or_default()
    }
}

impl Ord for Head<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.direction.order(other.suffix(), self.suffix())
    }
}

impl PartialOrd for Head<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Head<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Head<'_> {}

impl Store {
    /// The first page of the part of `range` that lies in `span`, as of `at`.
    pub fn scan(
        &self,
        range: &Range,
        span: Span,
        direction: Direction,
        at: Timestamp,
        size: PageSize,
    ) -> Result<Page> {
        let (mut entries, mut keys, mut bytes) = (Vec::new(), 0, 0);
        let mut copier = Copier::default();
        let stopped_at = self.visit(range, span, direction, at, &mut |key, version| {
            keys += 1;
            if let Some(version) = version {
                bytes += key.0.len() + version.value.len();
                entries.push(copier.copy(key, version));
            }
            let is_full = keys >= size.keys || bytes >= size.bytes.max(1);
            Ok(if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(Page { entries, stopped_at })
    }

    /// Shows `visitor` each key in turn, with its version as of `at` if it has one. Returns the key
    /// at which the visitor stopped, unless the range is exhausted.
    pub fn visit(
        &self,
        range: &Range,
        span: Span,
        direction: Direction,
        at: Timestamp,
        visitor: &mut Visitor<'_>,
    ) -> Result<Option<Key>> {
        let mut heads = BinaryHeap::new();
        for position in range.positions(span) {
            let cursor = self.cursor(range, position, direction)?;
            heads.extend(cursor.valid().then_some(Head { cursor, direction }));
        }
        let mut stopped_at = None;
        while stopped_at.is_none() {
            let Some(mut head) = heads.peek_mut() else { break };
            let (key, stored) = head.cursor.item().expect("only valid cursors are kept");
            let (key, former) = (KeyRef::new(key)?, &mut None);
            let version = match decode_version(stored)? {
                (committed, value) if committed <= at => value.map(|value| (committed, value)),
                _ => {
                    *former = self.former(key, at)?;
                    former.as_ref().map(|version| (version.committed, &version.value[..]))
                }
            };
            let version = version.map(|(committed, value)| VersionRef { committed, value });
            if visitor(key, version)?.is_break() {
                stopped_at = Some(key.to_key());
            }
            match direction {
                Direction::Forward => head.cursor.next(),
                Direction::Reverse => head.cursor.prev(),
            }
            if !head.cursor.valid() {
                PeekMut::pop(head).cursor.status().map_err(failure)?;
            }
        }
        self.check_horizon(at)?;
        Ok(stopped_at.filter(|_| !heads.is_empty()))
    }

    /// Whether any key of `range` in `span` was put or deleted after `since`.
    pub fn range_changed(&self, range: &Range, span: Span, since: Timestamp) -> Result<bool> {
        for position in range.positions(span) {
            let mut cursor = self.cursor(range, position, Direction::Forward)?;
            while let Some(stored) = cursor.value() {
                if decode_version(stored)?.0 > since {
                    return Ok(true);
                }
                cursor.next();
            }
            cursor.status().map_err(failure)?;
        }
        self.check_horizon(since)?;
        Ok(false)
    }

    fn cursor(
        &self,
        range: &Range,
        position: Position,
        direction: Direction,
    ) -> Result<DBRawIterator<'_>> {
        let keys = range.bounds(position);
        let bounds = rocks::between(keys.start.0, keys.end.0);
        let mut cursor = self.database.raw_iterator_cf_opt(self.family(Family::Current), bounds);
        match direction {
            Direction::Forward => cursor.seek_to_first(),
            Direction::Reverse => cursor.seek_to_last(),
        }
        cursor.status().map_err(failure)?;
        Ok(cursor)
    }
}
