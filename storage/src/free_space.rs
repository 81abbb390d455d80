//! Refuses writes while the disk is nearly full.
//!
//! A sync that fails leaves the log in doubt and stops the node. Refusing early instead keeps it
//! serving reads, and it takes writes again as soon as there is room.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plait_core::{Error, Result};

const MEASURE_EVERY: Duration = Duration::from_millis(50);

/// A write goes to the log's journal, to the log's tables and to the store.
const COPIES_PER_WRITE: u64 = 3;

pub struct FreeSpace {
    path: PathBuf,
    min_free_bytes: u64,
    room: Mutex<Option<Room>>,
}

struct Room {
    measured: Instant,
    left_bytes: u64,
}

impl FreeSpace {
    pub fn new(path: &Path, min_free_bytes: u64) -> Self {
        Self { path: path.to_owned(), min_free_bytes, room: Mutex::new(None) }
    }

    /// `unflushed_bytes` tells how much of the free space earlier writes are still going to take.
    pub fn claim(&self, size_bytes: u64, unflushed_bytes: impl FnOnce() -> u64) -> Result<()> {
        let mut guard = self.room.lock();
        guard.take_if(|room| room.measured.elapsed() > MEASURE_EVERY);
        let room = guard.get_or_insert_with(|| {
            let spoken_for = self.min_free_bytes.saturating_add(unflushed_bytes());
            let left_bytes = self.free_bytes().saturating_sub(spoken_for);
            Room { measured: Instant::now(), left_bytes }
        });
        let needed_bytes = size_bytes.saturating_mul(COPIES_PER_WRITE);
        if needed_bytes >= room.left_bytes {
            return Err(Error::unavailable(format!(
                "the disk is full: this write would leave less free space than \
                 min_free_disk_bytes ({})",
                self.min_free_bytes
            )));
        }
        room.left_bytes -= needed_bytes;
        Ok(())
    }

    fn free_bytes(&self) -> u64 {
        // A file system that cannot say is not taken for full; a failed write is still safe.
        rustix::fs::statvfs(&self.path)
            .map_or(u64::MAX, |stats| stats.f_bavail.saturating_mul(stats.f_frsize))
    }
}
