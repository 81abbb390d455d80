//! Refuses writes while the disk is nearly full.
//!
//! A sync that fails leaves the log in doubt and stops the node. Refusing early instead keeps it
//! serving reads, and it takes writes again as soon as there is room.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plait_core::{Error, Result};

const MEASURE_EVERY: Duration = Duration::from_millis(50);

pub struct FreeSpace {
    path: PathBuf,
    min_free_bytes: u64,
    room: Mutex<Option<Room>>,
}

struct Room {
    measured: Instant,
    left_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// Must leave `min_free_bytes`.
    New,
    /// For what a primary has already taken on, and which holds readers up until it is stored.
    /// May use half of that reserve.
    Promised,
}

impl FreeSpace {
    pub fn new(path: &Path, min_free_bytes: u64) -> Self {
        Self { path: path.to_owned(), min_free_bytes, room: Mutex::new(None) }
    }

    /// `unflushed_bytes` tells how much of the free space earlier writes are still going to take.
    pub fn claim(
        &self,
        claim: Claim,
        size_bytes: u64,
        unflushed_bytes: impl FnOnce() -> u64,
    ) -> Result<()> {
        let mut guard = self.room.lock();
        guard.take_if(|room| room.measured.elapsed() > MEASURE_EVERY);
        let room = guard.get_or_insert_with(|| Room {
            measured: Instant::now(),
            left_bytes: self.free_bytes().saturating_sub(unflushed_bytes()),
        });
        let reserve_bytes = match claim {
            Claim::New => self.min_free_bytes,
            Claim::Promised => self.min_free_bytes / 2,
        };
        let left_bytes = room.left_bytes.checked_sub(size_bytes);
        room.left_bytes =
            left_bytes.filter(|&left| left > reserve_bytes).ok_or_else(|| self.full())?;
        Ok(())
    }

    /// Whether there is room now, without holding any back.
    pub fn check(&self, size_bytes: u64) -> Result<()> {
        let has_room = self.free_bytes().saturating_sub(size_bytes) > self.min_free_bytes;
        if has_room { Ok(()) } else { Err(self.full()) }
    }

    fn full(&self) -> Error {
        Error::unavailable(format!(
            "the disk is full: this write would leave less free space than min_free_disk_bytes ({})",
            self.min_free_bytes
        ))
    }

    pub fn free_bytes(&self) -> u64 {
        // A file system that cannot say is not taken for full; a failed write is still safe.
        rustix::fs::statvfs(&self.path)
            .map_or(u64::MAX, |stats| stats.f_bavail.saturating_mul(stats.f_frsize))
    }
}
