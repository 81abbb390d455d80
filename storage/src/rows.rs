//! What `current` holds for the keys that were lately read or replaced. A hit costs a fraction of
//! a lookup in RocksDB, even of one whose blocks are all in memory.
//!
//! A row never outlasts the write that replaces it. A reader reserves its slot before it asks
//! RocksDB, and a writer takes the slot over after it has written. So a reader that may have seen
//! the old version finds its reservation gone.

use std::time::Duration;

use bytes::Bytes;
use plait_core::Result;
use quick_cache::Weighter;
use quick_cache::sync::{Cache, GuardResult};

use crate::{Key, Space};

/// For a larger record, the lookup is little beside the copying.
const LARGEST_ROW_BYTES: usize = 16 << 10;
const OVERHEAD_BYTES: usize = 160;
const USUAL_ROW_BYTES: usize = 1024;

/// By the fingerprints of their keys.
pub(crate) struct Rows(Cache<u64, Row, Scale>);

#[derive(Clone)]
pub(crate) struct Row {
    /// The stored version, and then the key, since two keys may share a fingerprint.
    bytes: Bytes,
    stored_bytes: usize,
}

#[derive(Clone)]
struct Scale;

impl Weighter<u64, Row> for Scale {
    fn weight(&self, _: &u64, row: &Row) -> u64 {
        (row.bytes.len() + OVERHEAD_BYTES) as u64
    }
}

/// A reply is mostly looked for in vain, and compaction drops it behind the cache's back.
fn is_kept(key: &Key) -> bool {
    *key.space_id() != Space::REPLIES.id
}

impl Row {
    /// `None` if it is not to be kept.
    pub fn new(key: &Key, stored: &[u8]) -> Option<Self> {
        let bytes = || [stored, key.as_bytes()].concat().into();
        (stored.len() <= LARGEST_ROW_BYTES && is_kept(key))
            .then(|| Self { bytes: bytes(), stored_bytes: stored.len() })
    }

    fn stored_for(mut self, key: &Key) -> Option<Bytes> {
        let is_its_own = self.bytes[self.stored_bytes..] == *key.as_bytes();
        self.bytes.truncate(self.stored_bytes);
        is_its_own.then_some(self.bytes)
    }
}

impl Rows {
    pub fn new(capacity_bytes: usize) -> Self {
        Self(Cache::with_weighter(capacity_bytes / USUAL_ROW_BYTES, capacity_bytes as u64, Scale))
    }

    pub fn size_bytes(&self) -> u64 {
        self.0.weight()
    }

    /// In rare cases also true of a key that it lacks.
    pub fn has(&self, key: &Key) -> bool {
        self.0.contains_key(&key.fingerprint())
    }

    pub fn get(&self, key: &Key) -> Option<Bytes> {
        self.0.get(&key.fingerprint())?.stored_for(key)
    }

    /// The row, or else what `load` finds, which is kept.
    pub fn get_or_load<Stored: AsRef<[u8]>>(
        &self,
        key: &Key,
        load: impl FnOnce() -> Result<Option<Stored>>,
    ) -> Result<Option<Bytes>> {
        let slot = is_kept(key)
            .then(|| self.0.get_value_or_guard(&key.fingerprint(), Some(Duration::ZERO)));
        let reservation = match slot {
            Some(GuardResult::Value(row)) => match row.stored_for(key) {
                Some(stored) => return Ok(Some(stored)),
                None => None,
            },
            Some(GuardResult::Guard(reservation)) => Some(reservation),
            Some(GuardResult::Timeout) | None => None,
        };
        let Some(stored) = load()? else { return Ok(None) };
        if let Some(reservation) = reservation
            && let Some(row) = Row::new(key, stored.as_ref())
        {
            _ = reservation.insert(row.clone());
            return Ok(row.stored_for(key));
        }
        Ok(Some(Bytes::copy_from_slice(stored.as_ref())))
    }

    /// Call for every key that has been written, before anyone is told of the write.
    pub fn replace(&self, fingerprint: u64, row: Option<Row>) {
        match row {
            Some(row) => self.0.insert(fingerprint, row),
            None => drop(self.0.remove(&fingerprint)),
        }
    }

    /// The same for a write whose keys are not known.
    pub fn clear(&self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(suffix: &[u8]) -> Key {
        Space::NAMES.key(&[], suffix)
    }

    #[test]
    fn what_was_read_before_a_write_is_not_kept_after_it() {
        let a = key(b"a");
        for (is_known, kept) in [(true, None), (true, Some("new")), (false, None)] {
            let rows = Rows::new(1 << 20);
            let overtaken = || {
                let row = kept.and_then(|kept: &str| Row::new(&a, kept.as_bytes()));
                if is_known {
                    rows.replace(a.fingerprint(), row)
                } else {
                    rows.clear()
                }
                Ok(Some("old"))
            };
            assert_eq!(rows.get_or_load(&a, overtaken).unwrap().unwrap(), "old");
            assert_eq!(rows.get(&a), kept.map(Bytes::from));
        }
    }

    #[test]
    fn a_row_answers_only_for_its_own_key() {
        let (rows, a, b) = (Rows::new(1 << 20), key(b"a"), key(b"b"));
        rows.get_or_load(&a, || Ok(Some("first"))).unwrap();
        assert_eq!(rows.get_or_load(&a, || Ok(Some("unread"))).unwrap().unwrap(), "first");
        rows.replace(a.fingerprint(), Row::new(&b, b"another's"));
        assert_eq!(rows.get(&a), None);
        assert_eq!(rows.get_or_load(&a, || Ok(Some("second"))).unwrap().unwrap(), "second");
    }
}
