//! Keeps the work on one document within the deadline and the memory limit, and long work off the
//! async threads.
//!
//! A filter of N conditions on an array of M items takes N × M steps, and both may be millions.
//! Nearly all work is short, though, and moving it to another thread would cost more than doing
//! it. So work starts in place with a small allowance, and starts over as blocking work if it
//! uses that up.

use std::borrow::Cow;
use std::cell::Cell;
use std::cmp::Ordering;
use std::time::Instant;

use plait_core::{Error, Result};
use plait_value::Value;
use tokio::runtime::{Handle, RuntimeFlavor};

use crate::Context;

/// About a millisecond's work, in bytes parsed or written, and in steps.
const SHORT_BYTES: usize = 128 * 1024;
const SHORT_STEPS: usize = 64 * 1024;
const BYTES_PER_STEP: usize = 16;

/// Runs work that takes time in proportion to `size_bytes`.
pub fn sized<T>(size_bytes: usize, job: impl FnOnce() -> T) -> T {
    if size_bytes <= SHORT_BYTES { job() } else { blocking(job) }
}

/// Runs a job that counts its own steps, perhaps twice.
pub(crate) fn metered<'a, T>(
    context: &'a Context,
    job: impl Fn(&Work<'a>) -> Result<T>,
) -> Result<T> {
    let hasty = Work { is_patient: false, ..Work::new(context) };
    let outcome = job(&hasty);
    if hasty.steps_left.get().is_some() { outcome } else { blocking(|| once(context, job)) }
}

/// Runs a job that cannot start over, on this thread.
pub(crate) fn once<'a, T>(
    context: &'a Context,
    job: impl FnOnce(&Work<'a>) -> Result<T>,
) -> Result<T> {
    let work = Work::new(context);
    let outcome = job(&work);
    if work.steps_left.get().is_some() { outcome } else { Err(past_deadline()) }
}

/// The task stays on its thread, so unlike a spawned one it cannot outlive a cancelled request
/// and write to a transaction that has moved on.
pub(crate) fn blocking<T>(job: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(job),
        _ => job(),
    }
}

pub(crate) fn past_deadline() -> Error {
    Error::limit_exceeded("the query ran past its deadline: ask for less, or raise timeout_ms")
}

/// One attempt at a job.
pub(crate) struct Work<'a> {
    pub context: &'a Context,
    /// `None` once the job has been told to stop; its outcome is then thrown away.
    steps_left: Cell<Option<usize>>,
    /// Whether the allowance is renewed until the deadline.
    is_patient: bool,
    /// The values that the job has built and still holds.
    held_bytes: Cell<usize>,
}

impl<'a> Work<'a> {
    fn new(context: &'a Context) -> Self {
        let steps_left = Cell::new(Some(SHORT_STEPS));
        Self { context, steps_left, is_patient: true, held_bytes: Cell::new(0) }
    }

    /// Counts steps, and says whether to go on.
    pub fn spend(&self, steps: usize) -> bool {
        let Some(steps_left) = self.steps_left.get() else { return false };
        let has_time = || self.is_patient && Instant::now() < self.context.deadline();
        let renewed = || has_time().then_some(SHORT_STEPS);
        self.steps_left.set(steps_left.checked_sub(steps).or_else(renewed));
        self.steps_left.get().is_some()
    }

    /// Counts the steps of one pass over some bytes.
    pub fn spend_bytes(&self, size_bytes: usize) -> bool {
        self.spend(1 + size_bytes / BYTES_PER_STEP)
    }

    pub fn charge(&self, steps: usize) -> Result<()> {
        if self.spend(steps) { Ok(()) } else { Err(past_deadline()) }
    }

    pub fn charge_bytes(&self, size_bytes: usize) -> Result<()> {
        if self.spend_bytes(size_bytes) { Ok(()) } else { Err(past_deadline()) }
    }

    /// [`Value::compare`], counted where it can be long.
    pub fn compare(&self, left: &Value, right: &Value) -> Ordering {
        let can_be_long = matches!(
            right,
            Value::String(_) | Value::Array(_) | Value::Object(_) | Value::Binary(_)
        );
        if can_be_long && left.type_rank() == right.type_rank() {
            self.spend_bytes(right.memory_bytes());
        }
        left.compare(right)
    }

    /// To be called before building something of this size.
    pub fn reserve(&self, size_bytes: usize) -> Result<()> {
        self.held_bytes.set(self.held_bytes.get().saturating_add(size_bytes));
        self.context.limits().check_query_memory(self.held_bytes.get())?;
        self.charge_bytes(size_bytes)
    }

    pub fn copy(&self, value: &Value) -> Result<Value> {
        self.reserve(value.memory_bytes())?;
        Ok(value.clone())
    }

    pub fn own(&self, value: Cow<'_, Value>) -> Result<Value> {
        match value {
            Cow::Borrowed(value) => self.copy(value),
            Cow::Owned(value) => Ok(value),
        }
    }

    /// Runs a step whose own reservations end with it.
    pub fn releasing<T>(&self, step: impl FnOnce() -> T) -> T {
        let held_bytes = self.held_bytes.get();
        let outcome = step();
        self.held_bytes.set(held_bytes);
        outcome
    }
}
