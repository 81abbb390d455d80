//! Which timestamp the cluster had reached how long ago, by this node's monotonic clock.
//!
//! History is counted back along this, and not by subtracting from the newest timestamp: after the
//! oracle's clock has jumped ahead, that would make what is seconds old look expired.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plait_core::Timestamp;

const SAMPLES_PER_WINDOW: u32 = 1000;

#[derive(Default)]
pub struct Timeline(Mutex<VecDeque<(Instant, Timestamp)>>);

impl Timeline {
    /// Notes that `reached` had been issued by `now`, and forgets what lies before `window`.
    pub fn note(&self, now: Instant, reached: Timestamp, window: Duration) {
        let mut samples = self.0.lock();
        let is_due =
            samples.back().is_none_or(|&(last, _)| now - last >= window / SAMPLES_PER_WINDOW);
        if is_due && reached > Timestamp::ZERO {
            samples.push_back((now, reached));
        }
        while samples.get(1).is_some_and(|&(second, _)| now - second >= window) {
            samples.pop_front();
        }
    }

    /// A timestamp that had been issued `age` before `now`, if this node was running then.
    pub fn reached(&self, now: Instant, age: Duration) -> Option<Timestamp> {
        let samples = self.0.lock();
        let older = samples.partition_point(|&(noted, _)| now - noted >= age);
        Some(samples[older.checked_sub(1)?].1)
    }

    pub fn first(&self) -> Option<Timestamp> {
        self.0.lock().front().map(|&(_, reached)| reached)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_ahead_does_not_age_what_came_before_it() {
        let (timeline, start, window) =
            (Timeline::default(), Instant::now(), Duration::from_secs(10));
        let jumps_at_12 = |second: u64| Timestamp(second + if second >= 12 { 1000 } else { 0 });
        for second in 1..30 {
            let now = start + Duration::from_secs(second);
            timeline.note(now, jumps_at_12(second), window);
            assert_eq!(
                timeline.reached(now, window),
                (second > 10).then(|| jumps_at_12(second - 10))
            );
            assert!(timeline.0.lock().len() <= 11);
        }
    }
}
