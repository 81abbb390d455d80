//! Atomic writes to the store.

use std::collections::HashMap;

use plait_core::{Result, Timestamp};
use rocksdb::{WriteBatch, WriteOptions};

use crate::layout::{Family, decode_version, encode_version, history_key};
use crate::rocks::{self, failure};
use crate::rows::Row;
use crate::{Key, ShardId, ShardRecord, Space, Span, Store};

/// Past this many writes, a commit counts as bulk: its keys are looked up together, and its values
/// stay out of the cache.
const FEW_WRITES: usize = 32;
const LOOKUPS_AT_ONCE: usize = 256;

/// Writes that become visible together, and survive a crash together or not at all.
///
/// A write looks at the key's stored version, so a batch may write each key only once: check
/// [`Self::has_written`] and start another batch if need be.
pub struct Batch<'a> {
    pub(crate) store: &'a Store,
    pub(crate) writes: WriteBatch,
    /// The keys' fingerprints, each with what the cache is to have instead of its row.
    written: HashMap<u64, Option<Row>, foldhash::fast::RandomState>,
    /// Kept for its allocation.
    version: Vec<u8>,
}

impl Store {
    pub fn batch(&self) -> Batch<'_> {
        Batch {
            store: self,
            writes: WriteBatch::default(),
            written: HashMap::default(),
            version: Vec::new(),
        }
    }

    /// Frees the spaces from `first` up to, and without, `end`. No read may need them any more.
    pub fn erase_spaces(&self, first: Space, end: Space) -> Result<()> {
        const FAMILIES: [Family; 3] = [Family::Current, Family::History, Family::Changes];
        let (start, end) = (first.id, end.id);
        let mut writes = WriteBatch::default();
        for family in FAMILIES.map(|family| self.family(family)) {
            let mut cursor = self.database.raw_iterator_cf_opt(family, rocks::between(start, end));
            cursor.seek_to_first();
            cursor.status().map_err(failure)?;
            if cursor.valid() {
                writes.delete_range_cf(family, start, end);
            }
        }
        if writes.is_empty() {
            return Ok(());
        }
        self.erase(writes)?;
        self.flush()?;
        for family in FAMILIES {
            self.database.compact_range_cf(self.family(family), Some(start), Some(end));
        }
        Ok(())
    }

    pub(crate) fn erase(&self, ranges: WriteBatch) -> Result<()> {
        self.write(ranges).map(|()| self.rows.clear())
    }

    /// The caller sees to the cached rows of keys that it replaces.
    pub(crate) fn write(&self, writes: WriteBatch) -> Result<()> {
        let mut options = WriteOptions::default();
        options.disable_wal(true);
        self.database.write_opt(writes, &options).map_err(failure)
    }
}

impl Batch<'_> {
    /// In rare cases also true of a key that it has not written.
    pub fn has_written(&self, key: &Key) -> bool {
        !self.written.is_empty() && self.written.contains_key(&key.fingerprint())
    }

    /// Puts or deletes. Repeating it is harmless: a version at or after `committed` stays.
    pub fn set(&mut self, key: &Key, value: Option<&[u8]>, committed: Timestamp) -> Result<()> {
        let store = self.store;
        match store.rows.get(key) {
            Some(stored) => self.replace(key, Some(&stored), value, committed, true),
            None => self.replace(key, store.current(key)?.as_deref(), value, committed, true),
        }
    }

    /// [`Self::set`] for each of these keys, which are in order.
    pub fn set_all(
        &mut self,
        writes: &[(&Key, Option<&[u8]>)],
        committed: Timestamp,
    ) -> Result<()> {
        if writes.len() <= FEW_WRITES {
            return writes.iter().try_for_each(|&(key, value)| self.set(key, value, committed));
        }
        debug_assert!(writes.is_sorted());
        let store = self.store;
        self.written.reserve(writes.len());
        for writes in writes.chunks(LOOKUPS_AT_ONCE) {
            let keys = writes.iter().map(|(key, _)| key.as_bytes());
            let stored =
                store.database.batched_multi_get_cf(store.family(Family::Current), keys, true);
            for (&(key, value), stored) in writes.iter().zip(stored) {
                self.replace(key, stored.map_err(failure)?.as_deref(), value, committed, false)?;
            }
        }
        Ok(())
    }

    fn replace(
        &mut self,
        key: &Key,
        stored: Option<&[u8]>,
        value: Option<&[u8]>,
        committed: Timestamp,
        may_cache: bool,
    ) -> Result<()> {
        if let Some(stored) = stored {
            let (previous, previous_value) = decode_version(stored)?;
            if previous >= committed {
                return Ok(());
            }
            if previous_value.is_some() {
                let history = self.store.family(Family::History);
                self.writes.put_cf(history, history_key(key.borrowed(), committed), stored);
            }
        }
        // What has been written twice will most likely be wanted again.
        self.put_current(key, value, committed, may_cache && stored.and(value).is_some());
        Ok(())
    }

    /// Makes the key exist from `committed` on.
    ///
    /// Transactions that ensure one key do not exclude each other, so they can arrive out of
    /// order. The earliest wins, whenever it arrives.
    pub fn ensure(&mut self, key: &Key, value: &[u8], committed: Timestamp) -> Result<()> {
        if let Some(stored) = self.store.current(key)? {
            let (previous, previous_value) = decode_version(&stored)?;
            let exists_already = previous_value.is_some() && previous <= committed;
            let deleted_later = previous_value.is_none() && previous >= committed;
            if exists_already || deleted_later {
                return Ok(());
            }
        }
        self.put_current(key, Some(value), committed, false);
        Ok(())
    }

    fn put_current(&mut self, key: &Key, value: Option<&[u8]>, committed: Timestamp, caches: bool) {
        encode_version(committed, value, &mut self.version);
        let row = caches.then(|| Row::new(key, &self.version)).flatten();
        let earlier = self.written.insert(key.fingerprint(), row);
        debug_assert!(earlier.is_none(), "a batch writes a key twice");
        let current = self.store.family(Family::Current);
        self.writes.put_cf(current, key.as_bytes(), &self.version);
    }

    pub fn set_record(&mut self, shard: ShardId, record: ShardRecord, value: &[u8]) {
        self.writes.put_cf(self.store.family(Family::Shards), record.key(shard), value);
    }

    pub fn set_span(&mut self, span: Span) {
        self.set_record(span.shard, ShardRecord::End, &span.end.0.to_be_bytes());
    }

    pub fn remove_record(&mut self, shard: ShardId, record: ShardRecord) {
        self.writes.delete_cf(self.store.family(Family::Shards), record.key(shard));
    }

    pub fn commit(self) -> Result<()> {
        self.store.write(self.writes)?;
        self.written.into_iter().for_each(|(key, row)| self.store.rows.replace(key, row));
        Ok(())
    }
}
