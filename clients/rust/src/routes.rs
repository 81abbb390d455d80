//! Which node leads the shard of a document or a row, as replies have said.
//!
//! Any node serves any request, so a wrong guess costs only messages.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::xxh3_64;

const SECTOR_BITS: u32 = 6;
const UNKNOWN: usize = usize::MAX;
/// The other nodes may well reach one that this client cannot, and go on naming it.
const SHUNNED_FOR: Duration = Duration::from_secs(30);

/// An arc of the ring. The server places a record by the top bits of the same hash.
#[derive(Clone, Copy)]
pub(crate) struct Sector(usize);

impl Sector {
    /// For the segments of a path that names one record.
    pub fn of(segments: &[&str]) -> Option<Self> {
        let (["collections", _, "docs", key] | ["tables", _, "rows", key, ..]) = segments else {
            return None;
        };
        Some(Self((xxh3_64(key.as_bytes()) >> (u64::BITS - SECTOR_BITS)) as usize))
    }
}

pub(crate) struct Routes {
    sectors: [AtomicUsize; 1 << SECTOR_BITS],
    /// When each node last failed.
    failures: Mutex<Vec<Option<Instant>>>,
}

impl Routes {
    pub fn new(nodes: usize) -> Self {
        Self {
            sectors: std::array::from_fn(|_| UNKNOWN.into()),
            failures: vec![None; nodes].into(),
        }
    }

    pub fn node_for(&self, sector: Sector) -> Option<usize> {
        Some(self.sectors[sector.0].load(Relaxed)).filter(|&node| node != UNKNOWN)
    }

    pub fn learn(&self, sector: Sector, node: usize) {
        let failures = self.failures.lock().unwrap_or_else(PoisonError::into_inner);
        let is_sound = failures[node].is_none_or(|failed| failed.elapsed() > SHUNNED_FOR);
        self.sectors[sector.0].store(if is_sound { node } else { UNKNOWN }, Relaxed);
    }

    pub fn shun(&self, node: usize) {
        let mut failures = self.failures.lock().unwrap_or_else(PoisonError::into_inner);
        failures[node] = Some(Instant::now());
        for route in &self.sectors {
            _ = route.compare_exchange(node, UNKNOWN, Relaxed, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_has_failed_is_not_taken_on_again_at_once() {
        let (routes, sector) = (Routes::new(3), Sector::of(&["tables", "t", "rows", "a"]).unwrap());
        routes.learn(sector, 2);
        assert_eq!(routes.node_for(sector), Some(2));
        routes.shun(2);
        assert_eq!(routes.node_for(sector), None);
        routes.learn(sector, 2);
        assert_eq!(routes.node_for(sector), None);
        routes.learn(sector, 1);
        assert_eq!(routes.node_for(sector), Some(1));
    }
}
