//! Versioned keys, and reads of them at a timestamp.
//!
//! `current` holds the newest version of each key, so a read of the present is one lookup behind
//! a Bloom filter and a scan steps over no old versions. A write moves the version that it
//! replaces to `history`, filed under the time at which it was superseded:
//!
//! ```text
//! put a=1 at 10, put a=2 at 20, delete a at 30, put a=3 at 40
//!
//! current   a      -> (40, "3")
//! history   a @ 20 -> (10, "1")
//!           a @ 30 -> (20, "2")
//! ```
//!
//! A read at 25 finds `current` too new and takes the first history entry superseded after 25.
//! A read at 35 finds none, so the key was absent. A delete leaves a version in `current`, because
//! validation must see that the key changed.
//!
//! The store does not know whether more commits at or before a timestamp are still to come. That
//! is for the caller to rule out before it reads.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use plait_core::{Error, Result, Timestamp};
use rocksdb::{
    Cache, ColumnFamily, ColumnFamilyDescriptor, CompactionDecision, DB, DBCompressionType,
    FlushOptions, Options, ReadOptions, ReadTier,
};
use serde::{Deserialize, Serialize};

use crate::directory::Directory;
use crate::layout::{
    Family, PREFIX_BYTES, SHARD_PREFIX_BYTES, decode_version, history_key, trailing_number,
};
use crate::retention::Retention;
use crate::rocks::{self, failure};
use crate::rows::Rows;
use crate::{Key, KeyRef, Position, ShardId, ShardRecord, Span};

const WRITE_BUFFER_BYTES: usize = 48 << 20;
const ALL_WRITE_BUFFERS_BYTES: usize = 192 << 20;
/// A quiet database has no other reason to compact, and so to drop its history.
const HISTORY_COMPACTION_SECONDS: u64 = 3600;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub committed: Timestamp,
    pub value: Bytes,
}

/// A version that is borrowed, as from a cursor.
#[derive(Clone, Copy)]
pub struct VersionRef<'a> {
    pub committed: Timestamp,
    pub value: &'a [u8],
}

pub struct Store {
    pub(crate) rows: Rows,
    pub(crate) database: DB,
    pub(crate) retention: Arc<Retention>,
}

impl Store {
    pub(crate) fn open(
        directory: &Directory,
        cache: &Cache,
        rows: Rows,
        retention: Retention,
    ) -> Result<Self> {
        let retention = Arc::new(retention);
        let mut options = rocks::base_options(directory.is_new);
        // With no journal of its own, the families agree after a crash only if flushed together.
        options.set_atomic_flush(true);
        options.set_db_write_buffer_size(ALL_WRITE_BUFFERS_BYTES);
        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        options.set_max_background_jobs(cores.clamp(2, 8) as i32);
        let families = Family::ALL.map(|family| {
            ColumnFamilyDescriptor::new(family.name(), family_options(family, cache, &retention))
        });
        let path = directory.data();
        let database = DB::open_cf_descriptors(&options, &path, families).map_err(|error| {
            rocks::open_failure(error).at(format!("cannot open the data in {}", path.display()))
        })?;
        Ok(Self { database, rows, retention })
    }

    pub(crate) fn family(&self, family: Family) -> &ColumnFamily {
        self.database.cf_handle(family.name()).expect("every family is opened with the store")
    }

    /// Reads before this timestamp are refused as expired.
    pub fn horizon(&self) -> Timestamp {
        self.retention.horizon()
    }

    pub fn raise_horizon(&self, horizon: Timestamp) {
        self.retention.raise_horizon(horizon);
    }

    pub fn check_horizon(&self, read_at: Timestamp) -> Result<()> {
        self.retention.check(read_at)
    }

    pub fn get(&self, key: &Key, at: Timestamp) -> Result<Option<Version>> {
        let version = match self.rows.get_or_load(key, || self.current(key))? {
            Some(stored) => self.visible(key, stored, at)?,
            None => None,
        };
        self.check_horizon(at)?;
        Ok(version)
    }

    /// Whether [`Self::get`] would most likely find the key in memory.
    pub fn has_at_hand(&self, key: &Key) -> bool {
        self.rows.has(key)
    }

    /// Whether the key was put or deleted after `since`.
    pub fn key_changed(&self, key: &Key, since: Timestamp) -> Result<bool> {
        let changed = match self.rows.get_or_load(key, || self.current(key))? {
            Some(stored) => decode_version(&stored)?.0 > since,
            None => false,
        };
        self.check_horizon(since)?;
        Ok(changed)
    }

    pub(crate) fn current(&self, key: &Key) -> Result<Option<rocksdb::DBPinnableSlice<'_>>> {
        self.database.get_pinned_cf(self.family(Family::Current), key.as_bytes()).map_err(failure)
    }

    /// The version that a read at `at` sees, given what `current` holds for the key.
    pub(crate) fn visible(
        &self,
        key: &Key,
        mut current: Bytes,
        at: Timestamp,
    ) -> Result<Option<Version>> {
        match decode_version(&current)? {
            (committed, _) if committed > at => self.former(key.borrowed(), at),
            (_, None) => Ok(None),
            (committed, Some(value)) => {
                current.advance(current.len() - value.len());
                Ok(Some(Version { committed, value: current }))
            }
        }
    }

    /// The version that a read at `at` sees of a key that has been written since.
    pub(crate) fn former(&self, key: KeyRef<'_>, at: Timestamp) -> Result<Option<Version>> {
        let bounds =
            rocks::between(history_key(key, Timestamp(at.0 + 1)), history_key(key, Timestamp::MAX));
        let mut cursor = self.database.raw_iterator_cf_opt(self.family(Family::History), bounds);
        cursor.seek_to_first();
        cursor.status().map_err(failure)?;
        Ok(match cursor.value().map(decode_version).transpose()? {
            Some((committed, Some(value))) if committed <= at => {
                Some(Version { committed, value: Bytes::copy_from_slice(value) })
            }
            _ => None,
        })
    }

    pub fn record(&self, shard: ShardId, record: ShardRecord) -> Result<Option<Vec<u8>>> {
        self.database.get_cf(self.family(Family::Shards), record.key(shard)).map_err(failure)
    }

    /// What this store holds of a shard. The spans of two shards never overlap.
    pub fn span(&self, shard: ShardId) -> Result<Option<Span>> {
        let span = |end: Vec<u8>| {
            let end =
                end.try_into().map_err(|_| Error::corruption("a stored span is malformed"))?;
            Ok(Span { shard, end: Position(u16::from_be_bytes(end)) })
        };
        self.record(shard, ShardRecord::End)?.map(span).transpose()
    }

    /// The record as it would be found after a crash.
    pub fn flushed_record(&self, shard: ShardId, record: ShardRecord) -> Result<Option<Vec<u8>>> {
        let mut options = ReadOptions::default();
        options.set_read_tier(ReadTier::Persisted);
        let family = self.family(Family::Shards);
        self.database.get_cf_opt(family, record.key(shard), &options).map_err(failure)
    }

    /// All of a shard's records of one kind, such as `ShardRecord::Intents`, by transaction.
    pub fn records(
        &self,
        shard: ShardId,
        kind: fn(Timestamp) -> ShardRecord,
    ) -> Result<Vec<(Timestamp, Bytes)>> {
        let bounds =
            rocks::between(kind(Timestamp::ZERO).key(shard), kind(Timestamp::MAX).key(shard));
        let family = self.family(Family::Shards);
        let pairs = self.database.iterator_cf_opt(family, bounds, rocksdb::IteratorMode::Start);
        pairs
            .map(|pair| {
                let (key, value) = pair.map_err(failure)?;
                Ok((Timestamp(trailing_number(&key)?), value.into()))
            })
            .collect()
    }

    /// Makes everything written so far durable without the log.
    pub fn flush(&self) -> Result<()> {
        let families = Family::ALL.map(|family| self.family(family));
        self.database.flush_cfs_opt(&families, &FlushOptions::default()).map_err(failure)
    }

    /// Rewrites all files, dropping now what compaction would drop in time.
    pub fn compact(&self) -> Result<()> {
        self.flush()?;
        for family in Family::ALL {
            self.database.compact_range_cf(self.family(family), None::<&[u8]>, None::<&[u8]>);
        }
        Ok(())
    }

    pub(crate) fn unflushed_bytes(&self) -> u64 {
        let size = |family| {
            let property = "rocksdb.cur-size-all-mem-tables";
            self.database.property_int_value_cf(self.family(family), property).ok().flatten()
        };
        Family::ALL.into_iter().filter_map(size).sum()
    }
}

fn family_options(family: Family, cache: &Cache, retention: &Arc<Retention>) -> Options {
    let mut table = rocks::cached_table(cache);
    table.set_block_size(8 << 10);

    // A commit's keys come in order, and most keys of `shards` and `changes` follow the last one of
    // their partition. So an insert starts from where the last one with its prefix ended.
    let prefix_bytes = if family == Family::Shards { SHARD_PREFIX_BYTES } else { PREFIX_BYTES };
    let hint = format!("memtable_insert_with_hint_prefix_extractor=capped:{prefix_bytes}");
    let mut options = match family {
        Family::History => Options::default(),
        _ => Options::default().get_options_from_string(hint).expect("RocksDB knows the option"),
    };
    if matches!(family, Family::Current | Family::Shards) {
        table.set_bloom_filter(10.0, false);
        // Every write first looks its key up, mostly in vain.
        options.set_memtable_whole_key_filtering(true);
        options.set_memtable_prefix_bloom_ratio(0.02);
    }
    if family != Family::Current {
        options.set_periodic_compaction_seconds(HISTORY_COMPACTION_SECONDS);
    }
    options.set_block_based_table_factory(&table);
    options.set_write_buffer_size(WRITE_BUFFER_BYTES);
    options.set_max_write_buffer_number(4);
    options.set_compression_type(DBCompressionType::Lz4);
    let retention = retention.clone();
    options.set_compaction_filter("plait-retention", move |_level, key: &[u8], value: &[u8]| {
        match retention.is_obsolete(family, key, value) {
            true => CompactionDecision::Remove,
            false => CompactionDecision::Keep,
        }
    });
    options
}
