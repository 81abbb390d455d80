//! What the databases of a directory say about themselves, for monitoring.
//!
//! All of it is bookkeeping that RocksDB does anyway. Its optional statistics stay off, because
//! they would slow every read.

use rocksdb::{ColumnFamily, DB};

use crate::Disk;
use crate::layout::Family;

pub struct DiskReadings {
    /// By the name of each database's folder.
    pub databases: [(&'static str, DatabaseReadings); 3],
    pub cache_bytes: u64,
    /// `None` if the file system cannot say.
    pub free_bytes: Option<u64>,
}

pub struct DatabaseReadings {
    pub file_bytes: u64,
    pub memtable_bytes: u64,
    pub level0_files: u64,
    pub compaction_pending_bytes: u64,
    pub compactions_running: u64,
    /// Since the start, flushes included.
    pub compaction_seconds: f64,
    /// Writes are slowed or stopped until compaction catches up.
    pub is_stalled: bool,
}

impl Disk {
    pub fn readings(&self) -> DiskReadings {
        let (data, families) = (&self.store.database, Family::ALL.map(|it| self.store.family(it)));
        DiskReadings {
            databases: [
                ("data", read(data, &families.map(Some))),
                ("log", read(&self.log.database, &[None])),
                ("leaderless", read(&self.synced.database, &[None])),
            ],
            cache_bytes: number(data, Some(families[0]), "rocksdb.block-cache-usage")
                + self.store.rows.size_bytes(),
            free_bytes: Some(self.free_space.free_bytes()).filter(|&bytes| bytes < u64::MAX),
        }
    }
}

/// `None` stands for the default column family.
fn read(database: &DB, families: &[Option<&ColumnFamily>]) -> DatabaseReadings {
    let sum = |name| families.iter().map(|&family| number(database, family, name)).sum();
    let whole = |name| number(database, None, name);
    let report = |&family| property(database, family, "rocksdb.cfstats-no-file-histogram");
    DatabaseReadings {
        file_bytes: sum("rocksdb.live-sst-files-size"),
        memtable_bytes: sum("rocksdb.size-all-mem-tables"),
        level0_files: sum("rocksdb.num-files-at-level0"),
        compaction_pending_bytes: sum("rocksdb.estimate-pending-compaction-bytes"),
        compactions_running: whole("rocksdb.num-running-compactions"),
        compaction_seconds: families.iter().filter_map(|it| compaction_seconds(&report(it)?)).sum(),
        is_stalled: whole("rocksdb.is-write-stopped") > 0
            || whole("rocksdb.actual-delayed-write-rate") > 0,
    }
}

fn property(database: &DB, family: Option<&ColumnFamily>, name: &str) -> Option<String> {
    let value = match family {
        Some(family) => database.property_value_cf(family, name),
        None => database.property_value(name),
    };
    value.ok().flatten()
}

fn number(database: &DB, family: Option<&ColumnFamily>, name: &str) -> u64 {
    property(database, family, name).and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// From the line `Cumulative compaction: 0.10 GB write, ..., 1.5 seconds`.
fn compaction_seconds(report: &str) -> Option<f64> {
    let line = report.lines().find(|line| line.starts_with("Cumulative compaction:"))?;
    line.strip_suffix(" seconds")?.rsplit(' ').next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Settings;

    #[test]
    fn rocksdb_reports_its_files_and_its_time_in_compaction() {
        let folder = tempfile::tempdir().unwrap();
        let settings =
            Settings { block_cache_bytes: 1 << 20, row_cache_bytes: 0, min_free_disk_bytes: 0 };
        let disk = Disk::open(folder.path(), settings).unwrap();
        let database = &disk.synced.database;
        database.put(b"key", b"value").unwrap();
        database.flush().unwrap();

        let [.., (_, readings)] = disk.readings().databases;
        assert!(readings.file_bytes > 0 && readings.level0_files == 1 && !readings.is_stalled);
        let report = property(database, None, "rocksdb.cfstats-no-file-histogram").unwrap();
        assert!(compaction_seconds(&report).is_some(), "{report}");
    }
}
