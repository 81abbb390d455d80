//! The metrics of the disk and of compaction.

use plait_cluster::readings::{DatabaseReadings, Readings};

use crate::metrics::{Metric, Sheet};

pub fn describe(sheet: &mut Sheet, Readings { disk, takes_writes, .. }: &Readings) {
    if let Some(free_bytes) = disk.free_bytes {
        let help = "Free space where the data directory lies";
        sheet.gauge("plait_disk_free_bytes", help).set(free_bytes as f64);
    }
    let help = "Whether min_free_disk_bytes makes this node refuse writes";
    sheet.gauge("plait_disk_full", help).set(!takes_writes);
    sheet
        .gauge("plait_cache_bytes", "The caches of blocks and rows in use")
        .set(disk.cache_bytes as f64);

    let each = |metric: &mut Metric, value: fn(&DatabaseReadings) -> f64| {
        for (name, database) in &disk.databases {
            metric.add(&[("database", name)], value(database));
        }
    };
    each(sheet.gauge("plait_storage_file_bytes", "Live table files"), |it| it.file_bytes as f64);
    let help = "Writes held in memory";
    each(sheet.gauge("plait_storage_memtable_bytes", help), |it| it.memtable_bytes as f64);
    let help = "Files that await their first compaction";
    each(sheet.gauge("plait_storage_level0_files", help), |it| it.level0_files as f64);
    let help = "Whether writes are slowed or stopped until compaction catches up";
    each(sheet.gauge("plait_storage_write_stalled", help), |it| it.is_stalled.into());
    let help = "What compaction has yet to rewrite, by estimate";
    each(sheet.gauge("plait_compaction_pending_bytes", help), |it| {
        it.compaction_pending_bytes as f64
    });
    let help = "Compactions under way";
    each(sheet.gauge("plait_compactions_running", help), |it| it.compactions_running as f64);
    let help = "Time spent on compactions and flushes";
    each(sheet.counter("plait_compaction_seconds", help), |it| it.compaction_seconds);
}
