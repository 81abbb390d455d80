//! Keeps the line of writes short enough that they end before their deadlines.
//!
//! No fixed limit can. If a node does 20 writes a second, 1,024 of them each wait for 50 seconds,
//! and all run out of time with their work half done. So once most writes are late, the line is cut
//! to the length at which they would have been on time, and it grows again with each one that is.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plait_core::{Error, Result};

/// A write is late past this share of its time, and a cut aims at half of that.
const LATE_SHARE: f64 = 0.25;
/// Fewer would leave the commit log too little to batch.
const SHORTEST: f64 = 64.0;
/// The effect of a longer line shows only a whole wait later, so it must grow slowly.
const GROWTH_PER_WRITE: f64 = 0.25;
/// About this many recent writes decide whether most are late, so that a few slow ones do not.
const SAMPLE: f64 = 32.0;
/// After this long without a cut or a refusal, the overload is over.
const CALM: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Backlog(Mutex<Line>);

#[derive(Default)]
struct Line {
    length: usize,
    late_share: f64,
    /// The longest allowed, and when that last mattered.
    limit: Option<(f64, Instant)>,
}

/// A place in the line, until it is dropped.
pub struct Place<'a> {
    backlog: &'a Backlog,
    /// The length of the line with it.
    position: usize,
    since: Instant,
    timeout: Duration,
}

impl Backlog {
    pub fn join(&self, timeout: Duration) -> Result<Place<'_>> {
        let since = Instant::now();
        let position = self.0.lock().join(since).ok_or_else(|| {
            Error::unavailable(
                "this node is overloaded: more writes would not end within write_timeout_ms",
            )
        })?;
        Ok(Place { backlog: self, position, since, timeout })
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let now = Instant::now();
        let time_used = (now - self.since).div_duration_f64(self.timeout);
        self.backlog.0.lock().leave(self.position, time_used, now);
    }
}

impl Line {
    fn join(&mut self, now: Instant) -> Option<usize> {
        self.limit.take_if(|(_, mattered)| now - *mattered > CALM);
        if let Some((limit, mattered)) = &mut self.limit
            && self.length as f64 >= *limit
        {
            *mattered = now;
            return None;
        }
        self.length += 1;
        Some(self.length)
    }

    fn leave(&mut self, position: usize, time_used: f64, now: Instant) {
        self.length -= 1;
        let is_late = time_used > LATE_SHARE;
        self.late_share += (f64::from(u8::from(is_late)) - self.late_share) / SAMPLE;
        match &mut self.limit {
            Some((limit, _)) if !is_late => *limit += GROWTH_PER_WRITE,
            limit if is_late && self.late_share > 0.5 => {
                let fitting = (position as f64 * LATE_SHARE / 2.0 / time_used).max(SHORTEST);
                *limit = Some((limit.map_or(fitting, |(limit, _)| limit.min(fitting)), now));
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT_SECONDS: f64 = 10.0;
    const TICKS_PER_SECOND: u32 = 10;

    /// A node that shares its capacity among all writes in progress. Returns, for the second minute
    /// of this load, how many were done, refused, and out of time.
    fn simulate(line: &mut Line, start: Instant, capacity: u32, offered: u32) -> [u32; 3] {
        let (mut running, mut counts) = (Vec::<(usize, Instant, f64)>::new(), [0; 3]);
        for tick in 0..120 * TICKS_PER_SECOND {
            let now = start + Duration::from_secs(1) * tick / TICKS_PER_SECOND;
            if tick == 60 * TICKS_PER_SECOND {
                counts = [0; 3];
            }
            for _ in 0..offered / TICKS_PER_SECOND {
                match (running.len() < 1024).then(|| line.join(now)).flatten() {
                    Some(position) => running.push((position, now, 0.0)),
                    None => counts[1] += 1,
                }
            }
            let share = f64::from(capacity / TICKS_PER_SECOND) / running.len() as f64;
            running.retain_mut(|(position, since, work)| {
                *work += share;
                let time_used = (now - *since).as_secs_f64() / TIMEOUT_SECONDS;
                let ends = *work >= 1.0 || time_used >= 1.0;
                if ends {
                    counts[if *work >= 1.0 { 0 } else { 2 }] += 1;
                    line.leave(*position, time_used, now);
                }
                !ends
            });
        }
        running.into_iter().for_each(|(position, ..)| line.leave(position, 0.0, start));
        counts
    }

    #[test]
    fn ten_times_the_capacity_is_shed_and_not_left_to_time_out() {
        for capacity in [20, 50, 200] {
            let (mut line, start) = (Line::default(), Instant::now());
            let [done, _, timed_out] = simulate(&mut line, start, capacity, 10 * capacity);
            assert!(done >= 54 * capacity && timed_out == 0, "{capacity}: {done}, {timed_out}");

            let later = start + Duration::from_secs(140);
            assert!((0..1000).all(|_| line.join(later).is_some()), "the limit has lapsed");
        }
    }

    #[test]
    fn a_few_slow_writes_among_many_limit_nothing() {
        let (mut line, now) = (Line::default(), Instant::now());
        for _ in 0..20 {
            let positions: Vec<_> = (0..500).map(|_| line.join(now).expect("a place")).collect();
            for position in positions {
                line.leave(position, if position % 4 == 0 { 1.0 } else { 0.01 }, now);
            }
        }
    }
}
