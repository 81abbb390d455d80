//! One node's disk: the commit log, versioned data and the key layout.
//!
//! The [`Log`] is synced, and the [`Store`] is not. It is what the log's entries add up to: it takes
//! each entry's writes together with the entry's index, into memory, and flushes when it likes.
//! After a crash it is at some earlier index, whole, and the log brings it forward again. So the
//! log may be cut only behind what the store has flushed.
//!
//! Leaderless tables have no such log, and live in the [`SyncedStore`].
//!
//! Every call here blocks, except [`Log::submit`].

mod batch;
mod changes;
mod directory;
mod dump;
mod free_space;
mod journal;
mod key;
mod layout;
mod log;
mod place;
mod readings;
mod retention;
mod rocks;
mod rows;
mod scan;
mod sizes;
mod store;
mod synced;
mod transfer;

use std::path::Path;
use std::sync::Arc;

use plait_core::{Result, Timestamp};

pub use batch::Batch;
pub use changes::{Change, Changes};
use directory::Directory;
pub use free_space::Claim;
use free_space::FreeSpace;
pub use key::{Key, KeyRef, ObjectId, Position, Range, ShardId, Space, Span};
pub use layout::{LogRecord, ShardRecord};
pub use log::{Log, LogWrite};
pub use place::Place;
pub use readings::{DatabaseReadings, DiskReadings};
pub use scan::{Copier, Direction, Page, PageSize};
pub use sizes::Sizes;
pub use store::{Store, Version, VersionRef};
pub use synced::{SyncedBatch, SyncedStore, SyncedView};
pub use transfer::{Export, Incoming};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub block_cache_bytes: usize,
    pub row_cache_bytes: usize,
    pub min_free_disk_bytes: u64,
}

/// An open data directory, locked against other processes.
pub struct Disk {
    pub log: Log,
    pub store: Store,
    pub synced: SyncedStore,
    free_space: FreeSpace,
    /// Last, so that the lock outlives the files that it guards.
    directory: Directory,
}

impl Disk {
    pub fn open(path: &Path, settings: Settings) -> Result<Arc<Self>> {
        let directory = Directory::lock(path)?;
        let log = Log::open(&directory)?;
        let cache = rocksdb::Cache::new_lru_cache(settings.block_cache_bytes);
        let rows = rows::Rows::new(settings.row_cache_bytes);
        let synced = SyncedStore::open(&directory, &cache)?;
        let store = Store::open(&directory, &cache, rows, retention::load(&log)?)?;
        directory.finish_creating()?;
        let free_space = FreeSpace::new(path, settings.min_free_disk_bytes);
        let disk = Self { log, store, synced, free_space, directory };
        disk.resume_installs()?;
        Ok(Arc::new(disk))
    }

    /// Refuses a write that the disk has no room for, before any of it is done.
    pub fn claim_space(&self, claim: Claim, size_bytes: usize) -> Result<()> {
        /// A write goes to the log's journal, to the log's tables and to the store.
        const COPIES: u64 = 3;
        let size_bytes = (size_bytes as u64).saturating_mul(COPIES);
        let unflushed_bytes = || {
            self.log.unflushed_bytes()
                + self.store.unflushed_bytes()
                + rocks::unflushed_bytes(&self.synced.database)
        };
        self.free_space.claim(claim, size_bytes, unflushed_bytes)
    }

    /// The writes that the log and the leaderless tables have ever synced. It does not block.
    pub fn synced_writes(&self) -> [u64; 2] {
        [self.log.synced_writes(), self.synced.database.latest_sequence_number()]
    }

    /// Stays the same while the directory is moved or renamed, and differs in a copy of its files.
    pub fn fingerprint(&self) -> Result<u64> {
        self.directory.fingerprint()
    }

    /// Ends RocksDB's background work, which must not still run while the process exits.
    pub fn quiesce(&self) {
        self.log.quiesce();
        self.store.database.cancel_all_background_work(true);
        self.synced.database.cancel_all_background_work(true);
    }

    /// Lets compaction drop the versions that no read at `horizon` or later can see.
    pub fn reclaim_before(&self, horizon: Timestamp) -> Result<()> {
        self.store.retention.reclaim_before(horizon, &self.log)
    }
}

#[cfg(test)]
mod tests;
