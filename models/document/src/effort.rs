//! Keeps the work on one document within the deadline, and long work off the async threads.
//!
//! A filter of N conditions on an array of M items takes N × M steps, and both may be millions.
//! Nearly all work is short, though, and moving it to another thread would cost more than doing
//! it. So work starts in place with a small allowance, and starts over as blocking work if it
//! uses that up.

use std::cell::Cell;
use std::time::Instant;

use plait_core::{Error, Result};
use tokio::runtime::{Handle, RuntimeFlavor};

/// About a millisecond's work, in bytes parsed or written, and in steps.
const SHORT_BYTES: usize = 128 * 1024;
const SHORT_STEPS: usize = 64 * 1024;

/// Runs work that takes time in proportion to `size_bytes`.
pub(crate) fn sized<T>(size_bytes: usize, work: impl FnOnce() -> T) -> T {
    if size_bytes <= SHORT_BYTES { work() } else { blocking(work) }
}

/// Runs work that counts its own steps, perhaps twice.
pub(crate) fn metered<T>(deadline: Instant, work: impl Fn(&Meter) -> T) -> Result<T> {
    let attempt = |deadline| {
        let meter = Meter { steps_left: Cell::new(Some(SHORT_STEPS)), deadline };
        let outcome = work(&meter);
        meter.steps_left.get().map(|_| outcome)
    };
    attempt(None).or_else(|| blocking(|| attempt(Some(deadline)))).ok_or_else(|| {
        Error::limit_exceeded("the query ran past its deadline: ask for less, or raise timeout_ms")
    })
}

/// The task stays on its thread, so unlike a spawned one it cannot outlive a cancelled request
/// and write to a transaction that has moved on.
fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

pub(crate) struct Meter {
    /// `None` once the work has been told to stop; its outcome is then thrown away.
    steps_left: Cell<Option<usize>>,
    /// Until then the allowance is renewed.
    deadline: Option<Instant>,
}

impl Meter {
    /// Counts steps, and says whether to go on.
    pub fn spend(&self, steps: usize) -> bool {
        let Some(steps_left) = self.steps_left.get() else { return false };
        let renewed = || self.deadline.filter(|&end| Instant::now() < end).map(|_| SHORT_STEPS);
        self.steps_left.set(steps_left.checked_sub(steps).or_else(renewed));
        self.steps_left.get().is_some()
    }
}
