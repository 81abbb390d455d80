//! The slow-query log.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plait_core::ErrorKind;

use crate::{Visit, shape};

/// Under overload every request is slow, and logging them all would add to it.
const MAX_LINES_PER_SECOND: u32 = 100;
const MAX_NAME_BYTES: usize = 200;

static THRESHOLD: OnceLock<Duration> = OnceLock::new();
static RATION: Mutex<Ration> = Mutex::new(Ration { since: None, lines: 0, skipped: 0 });

pub fn set_threshold(threshold: Duration) {
    _ = THRESHOLD.set(threshold);
}

pub fn is_slow(duration: Duration) -> bool {
    THRESHOLD.get().is_some_and(|&threshold| duration >= threshold)
}

pub fn log(visit: &Visit, duration: Duration, status: u16, error: Option<ErrorKind>) {
    let logs_all = is_slow(Duration::ZERO);
    let turn = if logs_all { Some(0) } else { RATION.lock().take(Instant::now()) };
    let Some(skipped) = turn else { return };
    // In a text that does not parse, there is no telling the values from the rest.
    let body = visit.body.get().filter(|_| status != 400);
    tracing::warn!(
        target: "plait::slow",
        duration_ms = duration.as_micros() as f64 / 1000.0,
        method = visit.method,
        route = visit.route(),
        name = object_name(visit),
        status,
        code = error.map(ErrorKind::code),
        query = body.and_then(|body| shape::of(visit.route(), visit.uri.query(), body)),
        skipped = (skipped > 0).then_some(skipped),
        "slow query"
    );
}

/// As the URL has it, percent-encoded.
fn object_name(visit: &Visit) -> Option<&str> {
    let place = visit.route().split('/').position(|segment| segment == "{name}")?;
    let name = visit.uri.path().split('/').nth(place)?;
    Some(&name[..name.floor_char_boundary(MAX_NAME_BYTES)])
}

struct Ration {
    since: Option<Instant>,
    lines: u32,
    skipped: u64,
}

impl Ration {
    /// If a line may be written: how many were skipped since the last.
    fn take(&mut self, now: Instant) -> Option<u64> {
        if self.since.is_none_or(|since| now - since >= Duration::from_secs(1)) {
            (self.since, self.lines) = (Some(now), 0);
        }
        if self.lines == MAX_LINES_PER_SECOND {
            self.skipped += 1;
            return None;
        }
        self.lines += 1;
        Some(std::mem::take(&mut self.skipped))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_and_the_next_line_says_by_how_much() {
        let (mut ration, start) = (Ration { since: None, lines: 0, skipped: 0 }, Instant::now());
        assert_eq!((0..130).filter_map(|_| ration.take(start)).collect::<Vec<_>>(), [0; 100]);
        let later = start + Duration::from_secs(1);
        assert_eq!([ration.take(later), ration.take(later)], [Some(30), Some(0)]);
    }
}
