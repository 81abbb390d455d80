//! Plain ordered keys whose every write is synced: where leaderless tables live.
//!
//! They have no Raft log to replay, so this database keeps a journal of its own. A write becomes
//! visible only after its sync, so nothing that was read here can be lost in a crash. One caller
//! writes at a time, and gathers what is waiting into one [`SyncedBatch`].

use std::ops::Range;

use bytes::Bytes;
use plait_core::Result;
use rocksdb::{Cache, DB, DBCompressionType, Snapshot, WriteBatch, WriteOptions};

use crate::Direction;
use crate::directory::Directory;
use crate::journal::{self, Mark};
use crate::rocks::{self, failure};

const WRITE_BUFFER_BYTES: usize = 32 << 20;

pub struct SyncedStore {
    pub(crate) database: DB,
    mark: Mark,
}

/// Changes that take effect in order, and all or none.
#[derive(Default)]
pub struct SyncedBatch(WriteBatch);

/// The store as it was at one moment.
pub struct SyncedView<'a>(Snapshot<'a>);

impl SyncedStore {
    pub(crate) fn open(directory: &Directory, cache: &Cache) -> Result<Self> {
        let mut table = rocks::cached_table(cache);
        table.set_bloom_filter(10.0, false);
        let mut options = journal::options(directory.is_new);
        options.set_block_based_table_factory(&table);
        options.set_memtable_whole_key_filtering(true);
        options.set_memtable_prefix_bloom_ratio(0.02);
        options.set_write_buffer_size(WRITE_BUFFER_BYTES);
        options.set_max_write_buffer_number(3);
        options.set_compression_type(DBCompressionType::Lz4);
        let (path, mark) = (directory.leaderless(), directory.leaderless_mark());
        let (database, mark) =
            journal::open(&options, &path, &mark, directory.is_new).map_err(|error| {
                error.at(format!("cannot open the leaderless tables in {}", path.display()))
            })?;
        Ok(Self { database, mark })
    }

    pub fn view(&self) -> SyncedView<'_> {
        SyncedView(self.database.snapshot())
    }

    /// After an error nothing is known about the journal, and the node must stop.
    pub fn write(&self, batch: SyncedBatch) -> Result<()> {
        if batch.0.is_empty() {
            return Ok(());
        }
        let mut synced = WriteOptions::default();
        synced.set_sync(true);
        self.database.write_opt(batch.0, &synced).map_err(failure)?;
        self.mark.set(self.database.latest_sequence_number())
    }

    /// Gives the space of deleted keys back now.
    pub fn compact(&self, keys: Range<Vec<u8>>) {
        self.database.compact_range(Some(keys.start), Some(keys.end));
    }
}

impl SyncedBatch {
    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.0.put(key, value);
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.0.delete(key);
    }

    pub fn delete_range(&mut self, keys: Range<Vec<u8>>) {
        self.0.delete_range(keys.start, keys.end);
    }
}

impl SyncedView<'_> {
    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.0.get(key).map_err(failure)?.map(Bytes::from))
    }

    pub fn scan(
        &self,
        keys: Range<Vec<u8>>,
        direction: Direction,
    ) -> impl Iterator<Item = Result<(Bytes, Bytes)>> {
        let mode = match direction {
            Direction::Forward => rocksdb::IteratorMode::Start,
            Direction::Reverse => rocksdb::IteratorMode::End,
        };
        let pairs = self.0.iterator_opt(mode, rocks::between(keys.start, keys.end));
        pairs.map(|pair| pair.map(|(key, value)| (key.into(), value.into())).map_err(failure))
    }
}
