//! How much data lies at each position of the ring, estimated from the indexes of the files.
//!
//! What is still in memory does not count, and neither do old versions.

use std::collections::BTreeMap;

use plait_core::{Result, ordered};
use rocksdb::DBRawIterator;

use crate::layout::{Family, PREFIX_BYTES};
use crate::rocks::failure;
use crate::{Disk, Position, Store, SyncedStore};

/// Bytes on disk, for the positions that have any key.
pub type Sizes = BTreeMap<Position, u64>;

impl Disk {
    /// A bound on the sum of all sizes, which costs nothing to find.
    pub fn stored_bytes(&self) -> u64 {
        const PROPERTY: &str = "rocksdb.live-sst-files-size";
        let current = self.store.family(Family::Current);
        let files = [
            self.store.database.property_int_value_cf(current, PROPERTY),
            self.synced.database.property_int_value(PROPERTY),
        ];
        files.into_iter().flatten().flatten().sum()
    }
}

impl Store {
    pub fn sizes(&self) -> Result<Sizes> {
        let (database, current) = (&self.database, self.family(Family::Current));
        let cursor = database.raw_iterator_cf(current);
        by_position(cursor, &[], &|keys| database.get_approximate_sizes_cf(current, keys))
    }
}

impl SyncedStore {
    /// Of the keys that consist of `tag` and then a [`crate::Key`].
    pub fn sizes(&self, tag: u8) -> Result<Sizes> {
        let database = &self.database;
        by_position(database.raw_iterator(), &[tag], &|keys| database.get_approximate_sizes(keys))
    }
}

/// Takes one seek and one estimate for each partition of each space.
fn by_position(
    mut cursor: DBRawIterator,
    tag: &[u8],
    estimate: &dyn Fn(&[rocksdb::Range]) -> Vec<u64>,
) -> Result<Sizes> {
    let mut sizes = Sizes::new();
    cursor.seek(tag);
    while let Some(key) = cursor.key().filter(|key| key.starts_with(tag))
        && let Some(partition @ [.., high, low]) = key.get(..tag.len() + PREFIX_BYTES)
        && let Some(end) = ordered::prefix_end(partition)
    {
        let size_bytes: u64 = estimate(&[rocksdb::Range::new(partition, &end)]).iter().sum();
        *sizes.entry(Position(u16::from_be_bytes([*high, *low]))).or_default() += size_bytes;
        cursor.seek(end);
    }
    cursor.status().map_err(failure)?;
    Ok(sizes)
}
