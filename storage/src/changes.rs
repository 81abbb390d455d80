//! Which records each commit wrote, so that what changed between two timestamps is found without a
//! scan. The values are not copied: they are the versions that the store keeps anyway.
//!
//! ```text
//! put a and b at 10, delete a at 20
//!
//! changes   10, b -> [a]
//!           20, a -> []
//! ```
//!
//! An entry lists keys of one partition, so it moves with that partition, and a large commit costs
//! one entry for many keys. It is filed under its last key, where a seek for any of them arrives.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use bytes::Bytes;
use plait_core::{Result, Timestamp};
use rocksdb::DBRawIterator;
use serde::{Deserialize, Serialize};

use crate::layout::{self, Family, PREFIX_BYTES};
use crate::rocks::{self, failure};
use crate::{Batch, Key, PageSize, Place, Position, Space, Span, Store, Version};

/// A reader holds one entry for each partition.
const ENTRY_BYTES: usize = 4096;

/// One write to one record. It has a `before`, an `after`, or both.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub key: Key,
    pub committed: Timestamp,
    pub before: Option<Version>,
    pub after: Option<Bytes>,
}

impl Change {
    pub fn place(&self) -> Place {
        Place::of(self.committed, self.key.slot(), self.key.suffix())
    }

    pub fn size_bytes(&self) -> usize {
        let before = self.before.as_ref().map(|version| &version.value);
        self.key.as_bytes().len()
            + before.into_iter().chain(&self.after).map(Bytes::len).sum::<usize>()
    }
}

/// In the order of their places.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Changes {
    pub changes: Vec<Change>,
    /// The first write that was left out, unless there is none.
    pub next: Option<Place>,
}

impl Batch<'_> {
    /// Notes that a commit writes these keys, which are in order. Repeating it is harmless.
    pub fn record_changes<'k>(
        &mut self,
        keys: impl Iterator<Item = &'k Key>,
        committed: Timestamp,
    ) {
        let mut keys = keys.filter(|key| key.is_record()).peekable();
        let mut earlier = Vec::new();
        while let Some(key) = keys.next() {
            let partition = &key.as_bytes()[..PREFIX_BYTES];
            let goes_on = keys.peek().is_some_and(|next| next.as_bytes().starts_with(partition));
            if goes_on && earlier.len() < ENTRY_BYTES {
                layout::push_suffix(&mut earlier, key.suffix());
            } else {
                let entry = layout::changes_key(partition, committed, key.suffix());
                self.writes.put_cf(self.store.family(Family::Changes), entry, &earlier);
                earlier.clear();
            }
        }
    }
}

/// Where the reader of one partition stands.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    place: Place,
    /// An index into the spaces that are read.
    space: usize,
    position: Position,
    /// The rest of the entry, last first.
    later: Vec<Vec<u8>>,
}

struct Reader<'a> {
    spaces: &'a [Space],
    /// One for each space.
    cursors: Vec<DBRawIterator<'a>>,
    through: Timestamp,
}

impl Reader<'_> {
    /// The first write to a partition at or after `from`.
    fn seek(&mut self, space: usize, position: Position, from: &Place) -> Result<Option<Head>> {
        let (cursor, slot) = (&mut self.cursors[space], self.spaces[space].slot());
        let partition = layout::current_key(self.spaces[space], position, &[]);
        let (start, first_suffix) = from.bound_in(slot);
        cursor.seek(layout::changes_key(&partition, start, first_suffix));
        cursor.status().map_err(failure)?;
        let Some((key, earlier)) = cursor.item().filter(|(key, _)| key.starts_with(&partition))
        else {
            return Ok(None);
        };
        let (committed, last) = layout::decode_changes_key(key)?;
        if committed > self.through {
            return Ok(None);
        }
        let earlier = layout::decode_suffixes(earlier)?.into_iter().rev();
        let wanted = earlier.take_while(|&suffix| (committed, suffix) >= (start, first_suffix));
        let mut later: Vec<_> = [last].into_iter().chain(wanted).map(<[u8]>::to_vec).collect();
        let first = later.pop().map(|suffix| Place::of(committed, slot, &suffix));
        Ok(first.map(|place| Head { place, space, position, later }))
    }

    fn step(&mut self, mut head: Head) -> Result<Option<Head>> {
        let Some(suffix) = head.later.pop() else {
            return self.seek(head.space, head.position, &head.place.successor());
        };
        let place = Place::of(head.place.committed(), self.spaces[head.space].slot(), &suffix);
        Ok(Some(Head { place, ..head }))
    }
}

impl Store {
    /// The first page of the changes to these spaces of one object, as far as they lie in `span`.
    ///
    /// A page keeps within `size.bytes`, unless its first change lies exactly at `from`. So a caller
    /// that merges many shards is sent a huge record only when it is that record's turn.
    pub fn changes(
        &self,
        spaces: &[Space],
        span: Span,
        from: &Place,
        through: Timestamp,
        size: PageSize,
    ) -> Result<Changes> {
        let cursor = |&space: &Space| {
            let [start, end] =
                [span.start(), span.end].map(|at| layout::current_key(space, at, &[]));
            self.database
                .raw_iterator_cf_opt(self.family(Family::Changes), rocks::between(start, end))
        };
        let mut reader = Reader { spaces, cursors: spaces.iter().map(cursor).collect(), through };
        let mut heads = BinaryHeap::new();
        for (index, space) in spaces.iter().enumerate() {
            for position in space.all().positions(span) {
                heads.extend(reader.seek(index, position, from)?.map(Reverse));
            }
        }
        let (mut page, mut keys, mut bytes) = (Changes::default(), 0, 0);
        while let Some(Reverse(head)) = heads.pop() {
            let key = layout::current_key(spaces[head.space], head.position, head.place.suffix());
            let change = self.change(Key(key.into()), head.place.committed())?;
            keys += 1;
            bytes += change.as_ref().map_or(0, Change::size_bytes);
            if (keys > size.keys || bytes > size.bytes) && head.place != *from {
                page.next = Some(head.place);
                break;
            }
            page.changes.extend(change);
            heads.extend(reader.step(head)?.map(Reverse));
        }
        self.check_horizon(from.settled())?;
        Ok(page)
    }

    /// `None` for a delete of what was not there, or an ensure of what was.
    fn change(&self, key: Key, committed: Timestamp) -> Result<Option<Change>> {
        let Some(current) = self.current(&key)? else { return Ok(None) };
        let current = Bytes::copy_from_slice(&current);
        let before = self.visible(&key, current.clone(), Timestamp(committed.0 - 1))?;
        let after = self.visible(&key, current, committed)?;
        let has_changed = before != after;
        let after = after.map(|version| version.value);
        Ok(has_changed.then_some(Change { key, committed, before, after }))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use plait_core::ErrorKind;
    use proptest::prelude::*;

    use super::*;
    use crate::tests::{count, fresh};
    use crate::{Disk, ObjectId, ShardId};

    const WHOLE: PageSize = PageSize { keys: usize::MAX, bytes: usize::MAX };

    fn commit(disk: &Disk, writes: &BTreeMap<Key, Option<Bytes>>, committed: Timestamp) {
        let mut batch = disk.store.batch();
        for (key, value) in writes {
            batch.set(key, value.as_deref(), committed).unwrap();
        }
        batch.record_changes(writes.keys(), committed);
        batch.commit().unwrap();
    }

    #[test]
    fn the_bytes_on_disk_never_change() {
        let entry = layout::changes_key(b"space and position", Timestamp(9), b"k");
        assert_eq!(entry, b"space and position\0\0\0\0\0\0\0\x09k");
        assert_eq!(layout::decode_suffixes(b"\0\0\0\x01a\0\0\0\0").unwrap(), [&b"a"[..], b""]);
        assert!(layout::decode_suffixes(b"\0\0\0\x02a").is_err());
    }

    #[test]
    fn pages_of_any_size_from_any_place_agree_with_a_model() {
        let (_folder, disk) = fresh();
        // Long suffixes fill several entries.
        let suffix = (0..6u8, prop::sample::select(vec![0, 1, 3000]))
            .prop_map(|(byte, length)| vec![byte; length]);
        let write = (prop::sample::select(vec![0u16, 1, 3]), suffix);
        let commits = prop::collection::vec(
            prop::collection::btree_map(write, any::<Option<u8>>(), 0..12),
            0..6,
        );
        let case = std::cell::Cell::new(0u32);
        proptest!(ProptestConfig::with_cases(64), |(commits in commits, start: prop::sample::Index,
                through in 0..7u64, keys in 1..5usize, bytes in 0..8000usize, end in 1..=4096u16)| {
            let object = ObjectId::of(&case.replace(case.get() + 1).to_be_bytes());
            let (span, through) = (Span { shard: ShardId(0), end: Position(end) }, Timestamp(through));
            let (mut state, mut expected) = (BTreeMap::new(), Vec::new());
            for (writes, committed) in commits.iter().zip((1..).map(Timestamp)) {
                let mut stored = BTreeMap::new();
                for ((slot, suffix), value) in writes {
                    let key = object.space(0, *slot, 2).key(suffix, suffix);
                    let after = value.map(|value| Bytes::from(vec![value]));
                    let version = after.clone().map(|value| Version { committed, value });
                    let before = state.insert(key.clone(), version).flatten();
                    stored.insert(key.clone(), after.clone());
                    let is_wanted = *slot != 1 && span.contains(key.position()) && committed <= through;
                    if is_wanted && (before.is_some() || after.is_some()) {
                        expected.push(Change { key, committed, before, after });
                    }
                }
                // As after a restart.
                (0..2).for_each(|_| commit(&disk, &stored, committed));
            }
            let seen: Vec<_> = expected.drain(..start.index(expected.len() + 1)).collect();
            let mut from = Some(seen.last().map_or(Place::after(Timestamp::ZERO), |last| last.place().successor()));
            let (spaces, mut found) = ([0, 1, 3].map(|slot| object.space(0, slot, 2)), Vec::new());
            while let Some(place) = from {
                let page = disk.store.changes(&spaces, span, &place, through, PageSize { keys, bytes }).unwrap();
                let size_bytes: usize = page.changes.iter().map(Change::size_bytes).sum();
                prop_assert!(size_bytes <= bytes || page.changes.len() == 1 && page.changes[0].place() == place);
                found.extend(page.changes);
                from = page.next;
            }
            prop_assert_eq!(found, expected);
        });
    }

    #[test]
    fn they_move_with_their_shard_and_go_with_the_history_or_a_drop() {
        let ((_from_folder, from), (_to_folder, to)) = (fresh(), fresh());
        let space = |generation| ObjectId::of(b"followed").space(generation, 0, 16);
        for time in [10, 20, 30] {
            let write = (space(0).key(b"k", b"k"), Some(time.to_string().into()));
            commit(&from, &[write].into(), Timestamp(time));
        }
        let mut incoming = to.receive(1).unwrap();
        from.store.export(Span::RING).send(|chunk| to.append(&mut incoming, &chunk)).unwrap();
        to.install(incoming, Span::RING.end).unwrap();
        let read = |disk: &Disk, after| {
            let after = Place::after(Timestamp(after));
            Ok::<_, plait_core::Error>(
                disk.store.changes(&[space(0)], Span::RING, &after, Timestamp(40), WHOLE)?.changes,
            )
        };
        assert_eq!(read(&to, 0).unwrap().len(), 3);

        to.reclaim_before(Timestamp(29)).unwrap();
        to.store.compact().unwrap();
        assert_eq!(count(&to, Family::Changes), 1);
        assert_eq!(read(&to, 29).unwrap(), read(&from, 29).unwrap());
        assert_eq!(read(&to, 28).unwrap_err().kind, ErrorKind::Expired);

        from.store.erase_spaces(space(0), space(1)).unwrap();
        assert_eq!(count(&from, Family::Changes), 0);
    }
}
