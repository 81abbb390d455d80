//! What a transaction has written and read so far.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use bytes::Bytes;
use plait_core::{Error, Limits, Result, Timestamp};
use plait_storage::{Direction, Key, Position, Range, ShardId, Span};

use crate::Program;
use crate::membership::Topology;
use crate::shard::{Footprint, Mutation, Reads, Write};

/// What a remembered read costs beyond its bytes.
pub const READ_OVERHEAD_BYTES: usize = 96;

#[derive(Default)]
pub struct Buffer {
    writes: BTreeMap<Key, Pending>,
    written_bytes: usize,
    /// While a request runs: what its writes replaced, oldest first.
    undo: Option<Vec<(Key, Option<Pending>)>>,
    /// The rewrites in the order made. Those of a key count only while it `is_rewritten`.
    rewrites: Vec<(Key, Program)>,
    rewrites_before_request: usize,
    read_keys: BTreeMap<Key, Timestamp>,
    read_ranges: Vec<(Range, Timestamp)>,
    read_bytes: usize,
    catalog: CatalogReads,
    is_finished: bool,
}

#[derive(Clone)]
struct Pending {
    mutation: Mutation,
    /// The snapshot of the first request that wrote the key.
    since: Timestamp,
    /// Only rewrites have made the value, so the primary can make it again from a newer one.
    is_rewritten: bool,
}

/// Which version of the meta group's keys the reads saw.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CatalogReads {
    #[default]
    None,
    Version(u64),
    Unknown,
}

/// A finished transaction, shard by shard.
pub struct Plan {
    pub shards: Vec<(Span, Footprint)>,
    pub catalog: CatalogReads,
}

impl Buffer {
    pub fn written(&self, key: &Key) -> Option<&Mutation> {
        self.writes.get(key).map(|pending| &pending.mutation)
    }

    pub fn is_rewritten(&self, key: &Key) -> bool {
        self.writes.get(key).is_some_and(|pending| pending.is_rewritten)
    }

    pub fn written_bytes(&self) -> usize {
        self.written_bytes
    }

    pub fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    /// The keys that the running request has put or deleted, perhaps more than once each.
    pub fn changed_by_request(&self) -> impl Iterator<Item = &Key> {
        let keys = self.undo.iter().flatten().map(|(key, _)| key);
        keys.filter(|key| self.written(key).is_some_and(|mutation| !mutation.is_ensure()))
    }

    pub fn catalog(&self) -> CatalogReads {
        self.catalog
    }

    pub fn reads_in(&self, span: Span) -> Reads {
        let keys = self.read_keys.iter().filter(|(key, _)| span.contains(key.position()));
        let ranges = self.read_ranges.iter().filter(|(range, _)| range.touches(span));
        let keys = keys.map(|(key, &since)| (key.clone(), since)).collect();
        Reads { keys, ranges: ranges.cloned().collect() }
    }

    /// The first `count` writes that a scan of `range` meets.
    pub fn written_in(
        &self,
        range: &Range,
        direction: Direction,
        count: usize,
    ) -> Vec<(&Key, &Mutation)> {
        let mut found = Vec::new();
        for position in range.positions(Span::RING).chain(range.positions(Span::META)) {
            let writes = self
                .writes
                .range(range.bounds(position))
                .map(|(key, pending)| (key, &pending.mutation));
            match direction {
                Direction::Forward => found.extend(writes.take(count)),
                Direction::Reverse => found.extend(writes.rev().take(count)),
            }
        }
        found.sort_by(|(left, _), (right, _)| direction.order(left.suffix(), right.suffix()));
        found.truncate(count);
        found
    }

    pub fn write(
        &mut self,
        key: Key,
        mutation: Mutation,
        snapshot: Timestamp,
        limits: &Limits,
    ) -> Result<()> {
        self.set(key, Pending { mutation, since: snapshot, is_rewritten: false }, limits)
    }

    pub fn put_all(
        &mut self,
        mut puts: Vec<(Key, Bytes)>,
        snapshot: Timestamp,
        limits: &Limits,
    ) -> Result<()> {
        puts.sort_unstable_by(|(left, _), (right, _)| left.cmp(right));
        puts.dedup_by(|(key, _), (kept, _)| key == kept);
        let pending = |value| Pending {
            mutation: Mutation::Put(value),
            since: snapshot,
            is_rewritten: false,
        };
        if self.has_writes() || self.undo.is_some() {
            return puts.into_iter().try_for_each(|(key, it)| self.set(key, pending(it), limits));
        }
        self.check_open()?;
        let written_bytes =
            puts.iter().map(|(key, value)| key.as_bytes().len() + value.len()).sum();
        limits.check_transaction(written_bytes)?;
        self.written_bytes = written_bytes;
        self.writes = puts.into_iter().map(|(key, value)| (key, pending(value))).collect();
        Ok(())
    }

    /// `value` is what `program` has made of the key's value in this transaction.
    pub fn rewrite(
        &mut self,
        key: Key,
        value: Bytes,
        program: &Program,
        snapshot: Timestamp,
        limits: &Limits,
    ) -> Result<()> {
        let is_rewritten = self.writes.get(&key).is_none_or(|pending| pending.is_rewritten);
        let pending = Pending { mutation: Mutation::Put(value), since: snapshot, is_rewritten };
        self.count_read(key.as_bytes().len() + program.size_bytes(), limits)?;
        self.set(key.clone(), pending, limits)?;
        self.rewrites.push((key, program.clone()));
        Ok(())
    }

    fn set(&mut self, key: Key, mut pending: Pending, limits: &Limits) -> Result<()> {
        self.check_open()?;
        let key_bytes = key.as_bytes().len();
        let entry = self.writes.entry(key);
        let previous = match &entry {
            Entry::Occupied(entry) => Some(entry.get().clone()),
            Entry::Vacant(_) => None,
        };
        pending.since = previous.as_ref().map_or(pending.since, |previous| previous.since);
        let written_bytes = self.written_bytes - size(key_bytes, previous.as_ref())
            + size(key_bytes, Some(&pending));
        limits.check_transaction(written_bytes)?;
        self.written_bytes = written_bytes;
        if let Some(undo) = &mut self.undo {
            undo.push((entry.key().clone(), previous));
        }
        entry.insert_entry(pending);
        Ok(())
    }

    pub fn start_request(&mut self) {
        self.undo = Some(Vec::new());
        self.rewrites_before_request = self.rewrites.len();
    }

    /// The reads of a failed request stay: its failure told the client something.
    pub fn end_request(&mut self, keep: bool) {
        let undo = self.undo.take().filter(|_| !keep);
        if undo.is_some() {
            self.rewrites.truncate(self.rewrites_before_request);
        }
        for (key, previous) in undo.into_iter().flatten().rev() {
            let key_bytes = key.as_bytes().len();
            self.written_bytes += size(key_bytes, previous.as_ref());
            let undone = match previous {
                Some(previous) => self.writes.insert(key, previous),
                None => self.writes.remove(&key),
            };
            self.written_bytes -= size(key_bytes, undone.as_ref());
        }
    }

    pub fn read_key(
        &mut self,
        key: &Key,
        snapshot: Timestamp,
        catalog: Option<u64>,
        limits: &Limits,
    ) -> Result<()> {
        if key.position() == Position::META {
            self.read_catalog(catalog);
        }
        if let Some(since) = self.read_keys.get_mut(key) {
            *since = snapshot.min(*since);
            return Ok(());
        }
        self.count_read(key.as_bytes().len(), limits)?;
        self.read_keys.insert(key.clone(), snapshot);
        Ok(())
    }

    /// Returns a slot for [`Self::narrow_range`].
    pub fn read_range(
        &mut self,
        range: &Range,
        snapshot: Timestamp,
        catalog: Option<u64>,
        limits: &Limits,
    ) -> Result<usize> {
        if range.touches(Span::META) {
            self.read_catalog(catalog);
        }
        self.count_read(range.size_bytes(), limits)?;
        self.read_ranges.push((range.clone(), snapshot));
        Ok(self.read_ranges.len() - 1)
    }

    pub fn narrow_range(&mut self, slot: usize, narrow: impl FnOnce(Range) -> Range) {
        if let Some((range, _)) = self.read_ranges.get_mut(slot) {
            *range = narrow(range.clone());
        }
    }

    fn read_catalog(&mut self, version: Option<u64>) {
        self.catalog = match version.map(CatalogReads::Version) {
            Some(version) if self.catalog == CatalogReads::None || self.catalog == version => {
                version
            }
            _ => CatalogReads::Unknown,
        };
    }

    fn count_read(&mut self, size_bytes: usize, limits: &Limits) -> Result<()> {
        let read_bytes = self.read_bytes + size_bytes + READ_OVERHEAD_BYTES;
        limits
            .check_query_memory(read_bytes)
            .map_err(|error| error.at("to remember what it has read"))?;
        self.read_bytes = read_bytes;
        Ok(())
    }

    fn check_open(&self) -> Result<()> {
        if self.is_finished { Err(Error::expired("the transaction has ended")) } else { Ok(()) }
    }

    /// Ends the transaction, and sorts what it did by shard.
    pub fn finish(&mut self, topology: &Topology) -> Result<Plan> {
        self.check_open()?;
        let Self { writes, rewrites, mut read_keys, read_ranges, catalog, .. } =
            std::mem::replace(self, Self { is_finished: true, ..Self::default() });
        let mut shards: BTreeMap<ShardId, (Span, Footprint)> = BTreeMap::new();
        fn on(shards: &mut BTreeMap<ShardId, (Span, Footprint)>, span: Span) -> &mut Footprint {
            &mut shards.entry(span.shard).or_insert_with(|| (span, Footprint::default())).1
        }
        let mut programs: BTreeMap<Key, Vec<Program>> = BTreeMap::new();
        for (key, program) in rewrites {
            programs.entry(key).or_default().push(program);
        }
        let mut writes = writes.into_iter().peekable();
        while let Some((first, _)) = writes.peek() {
            let span = topology.span_at(first.position());
            let footprint = on(&mut shards, span);
            let written = Arc::make_mut(&mut footprint.writes);
            while let Some((key, pending)) =
                writes.next_if(|(key, _)| span.contains(key.position()))
            {
                let Pending { mutation, mut since, is_rewritten } = pending;
                // The check of a write covers a read of the same key, which spares a round trip.
                if !mutation.is_ensure()
                    && let Some(read) = read_keys.remove(&key)
                {
                    since = since.min(read);
                } else if is_rewritten {
                    footprint.rewrites.extend(programs.remove_entry(&key));
                    since = Timestamp::MAX;
                }
                footprint.unchanged_since.push(since);
                written.push(Write { key, mutation });
            }
        }
        if !shards.is_empty() {
            for (key, since) in read_keys {
                on(&mut shards, topology.span_at(key.position())).reads.keys.push((key, since));
            }
            for (range, since) in read_ranges {
                for span in topology.spans().filter(|&span| range.touches(span)) {
                    on(&mut shards, span).reads.ranges.push((range.clone(), since));
                }
            }
        }
        Ok(Plan { shards: shards.into_values().collect(), catalog })
    }
}

fn size(key_bytes: usize, pending: Option<&Pending>) -> usize {
    pending.map_or(0, |pending| key_bytes + pending.mutation.value().map_or(0, |value| value.len()))
}

#[cfg(test)]
mod tests {
    use plait_storage::Space;
    use proptest::prelude::*;

    use super::*;

    fn write_all(buffer: &mut Buffer, writes: &[(u8, Option<u8>)]) {
        for &(key, length) in writes {
            let mutation = length
                .map_or(Mutation::Delete, |length| Mutation::Put(vec![0; length.into()].into()));
            buffer
                .write(
                    Space::REPLIES.key(&[key], &[key]),
                    mutation,
                    Timestamp(1),
                    &Limits::default(),
                )
                .unwrap();
        }
    }

    proptest! {
        #[test]
        fn putting_all_at_once_is_as_one_by_one(
            before in prop::collection::vec((0..6u8, any::<Option<u8>>()), 0..2),
            keys in prop::collection::vec(0..9u8, 0..12),
        ) {
            let (mut expected, mut buffer) = (Buffer::default(), Buffer::default());
            write_all(&mut expected, &before);
            write_all(&mut expected, &Vec::from_iter(keys.iter().map(|&key| (key, Some(key)))));
            write_all(&mut buffer, &before);
            let put = |&key: &u8| (Space::REPLIES.key(&[key], &[key]), vec![0; key.into()].into());
            buffer.put_all(keys.iter().map(put).collect(), Timestamp(1), &Limits::default()).unwrap();
            let all = Space::REPLIES.all();
            prop_assert_eq!(buffer.written_in(&all, Direction::Forward, 99), expected.written_in(&all, Direction::Forward, 99));
            prop_assert_eq!(buffer.written_bytes(), expected.written_bytes());
        }

        #[test]
        fn a_failed_request_leaves_no_trace(
            kept in prop::collection::vec((0..6u8, any::<Option<u8>>()), 0..8),
            failed in prop::collection::vec((0..6u8, any::<Option<u8>>()), 0..8),
        ) {
            let (mut expected, mut buffer) = (Buffer::default(), Buffer::default());
            write_all(&mut expected, &kept);
            for (writes, keep) in [(&kept, true), (&failed, false)] {
                buffer.start_request();
                write_all(&mut buffer, writes);
                buffer.end_request(keep);
            }
            let all = Space::REPLIES.all();
            prop_assert_eq!(buffer.written_in(&all, Direction::Forward, 9), expected.written_in(&all, Direction::Forward, 9));
            prop_assert_eq!(buffer.written_bytes(), expected.written_bytes());
        }
    }
}
