//! Keeps the bulk data that a node sends below a rate, and counts it for each move.
//!
//! Snapshots are paced, and so is the log that a new replica lacked when its move began. Later
//! entries never are: however fast the shard is written, the replica can catch up.

use std::collections::HashMap;
use std::num::NonZeroU64;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plait_storage::ShardId;

use crate::NodeId;

#[derive(Default)]
pub struct Transfers {
    bytes_per_second: OnceLock<NonZeroU64>,
    /// When all that has been let through will have had its time.
    busy_until: Mutex<Option<Instant>>,
    moves: Mutex<HashMap<ShardId, Move>>,
}

#[derive(Clone, Copy)]
pub struct Move {
    pub to: NodeId,
    /// The last entry that the new replica lacked at the start.
    pub backlog_end: u64,
    pub sent_bytes: u64,
}

impl Transfers {
    pub fn limit(&self, bytes_per_second: NonZeroU64) {
        let _ = self.bytes_per_second.set(bytes_per_second);
    }

    pub fn begin(&self, shard: ShardId, to: NodeId, backlog_end: u64) {
        self.moves.lock().insert(shard, Move { to, backlog_end, sent_bytes: 0 });
    }

    pub fn end(&self, shard: ShardId) {
        self.moves.lock().remove(&shard);
    }

    pub fn of(&self, shard: ShardId) -> Option<Move> {
        self.moves.lock().get(&shard).copied()
    }

    /// Waits until this much may be sent. The meta group is small, and must not wait behind data.
    pub async fn pace(&self, shard: ShardId, to: NodeId, size_bytes: usize) {
        if shard == ShardId::META {
            return;
        }
        tokio::time::sleep_until(self.reserve(Instant::now(), size_bytes).into()).await;
        if let Some(current) = self.moves.lock().get_mut(&shard).filter(|known| known.to == to) {
            current.sent_bytes += size_bytes as u64;
        }
    }

    /// [`Self::pace`], for entries from `index` on if they are the backlog of a move.
    pub async fn pace_log(&self, shard: ShardId, to: NodeId, index: u64, size_bytes: usize) {
        let is_backlog = |known: Move| known.to == to && index <= known.backlog_end;
        if size_bytes > 0 && self.of(shard).is_some_and(is_backlog) {
            self.pace(shard, to, size_bytes).await;
        }
    }

    fn reserve(&self, now: Instant, size_bytes: usize) -> Instant {
        let Some(rate) = self.bytes_per_second.get() else { return now };
        let mut busy_until = self.busy_until.lock();
        let start = busy_until.map_or(now, |until| until.max(now));
        *busy_until.insert(start + Duration::from_secs_f64(size_bytes as f64 / rate.get() as f64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn senders_share_one_rate_and_idleness_earns_no_burst() {
        let (transfers, start) = (Transfers::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        transfers.limit(NonZeroU64::new(1000).unwrap());
        assert_eq!(transfers.reserve(at(0), 2000), at(2));
        assert_eq!(transfers.reserve(at(1), 1000), at(3));
        assert_eq!(transfers.reserve(at(60), 1000), at(61));
    }
}
