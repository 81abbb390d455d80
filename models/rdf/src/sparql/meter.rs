//! Stops the work of this thread at its deadline, at its memory limit, or when nobody waits for it.
//!
//! Terms and rows count their own memory, and whatever else grows holds a [`Charge`]. Counting never
//! fails: every loop calls [`step`], which does. Once a step has failed, so does every later one.

use std::cell::{Cell, OnceCell};
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use plait_core::{Error, Limits, Result};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

const STEPS_PER_CHECK: usize = 1024;
/// Copying or comparing this much text counts as one more step.
const BYTES_PER_STEP: usize = 256;

struct Watch {
    limits: Limits,
    deadline: Instant,
    abandoned: CancellationToken,
}

struct Counters {
    held_bytes: Cell<usize>,
    max_bytes: Cell<usize>,
    steps: Cell<usize>,
}

thread_local! {
    static WATCH: OnceCell<Watch> = const { OnceCell::new() };
    static COUNTERS: Counters = const {
        Counters { held_bytes: Cell::new(0), max_bytes: Cell::new(usize::MAX), steps: Cell::new(0) }
    };
}

pub(super) fn start(limits: Limits, deadline: Instant, abandoned: CancellationToken) {
    COUNTERS.with(|counters| counters.max_bytes.set(limits.max_query_memory_bytes));
    WATCH.with(|watch| _ = watch.set(Watch { limits, deadline, abandoned }));
}

/// Counts one piece of work.
#[inline]
pub(super) fn step() -> Result<()> {
    let is_due = COUNTERS.with(|counters| {
        counters.steps.update(|steps| steps + 1);
        counters.steps.get() >= STEPS_PER_CHECK
            || counters.held_bytes.get() > counters.max_bytes.get()
    });
    if is_due { check() } else { Ok(()) }
}

/// Counts one piece of work on this much text.
pub(super) fn work(size_bytes: usize) -> Result<()> {
    COUNTERS.with(|counters| counters.steps.update(|steps| steps + size_bytes / BYTES_PER_STEP));
    step()
}

#[cold]
pub(super) fn check() -> Result<()> {
    let outcome = WATCH.with(|watch| match watch.get() {
        None => Ok(()),
        Some(watch) if watch.abandoned.is_cancelled() => Err(abandoned()),
        Some(watch) if Instant::now() >= watch.deadline => Err(too_late()),
        Some(watch) => watch.limits.check_query_memory(held_bytes()),
    });
    COUNTERS.with(|counters| {
        counters.steps.set(if outcome.is_ok() { 0 } else { STEPS_PER_CHECK });
        if held_bytes() > max_bytes() {
            // What is dropped on the way out must not make the memory fit again.
            counters.held_bytes.set(usize::MAX / 2);
        }
    });
    outcome
}

pub(super) fn abandoned() -> Error {
    Error::limit_exceeded("the query was abandoned")
}

fn too_late() -> Error {
    Error::limit_exceeded("the query ran past its deadline: ask for less, or raise timeout_ms")
}

pub(super) fn held_bytes() -> usize {
    COUNTERS.with(|counters| counters.held_bytes.get())
}

pub(super) fn max_bytes() -> usize {
    COUNTERS.with(|counters| counters.max_bytes.get())
}

#[inline]
pub(super) fn hold(size_bytes: usize) {
    COUNTERS.with(|counters| {
        counters.held_bytes.update(|held| held + size_bytes);
        counters.steps.update(|steps| steps + size_bytes / BYTES_PER_STEP);
    });
}

#[inline]
pub(super) fn release(size_bytes: usize) {
    COUNTERS.with(|counters| counters.held_bytes.update(|held| held - size_bytes));
}

/// Memory that counts until this is dropped.
#[derive(Default)]
pub(super) struct Charge(usize);

impl Charge {
    pub fn add(&mut self, size_bytes: usize) -> Result<()> {
        self.0 += size_bytes;
        hold(size_bytes);
        step()
    }

    pub fn size_bytes(&self) -> usize {
        self.0
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        release(self.0);
    }
}

/// Waits for the cluster, which keeps to the deadline by itself and says what it was waiting for.
pub(super) fn wait<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    step()?;
    let mut future = pin!(future);
    // Most reads are answered from a page that the scan already has.
    if let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        return result;
    }
    check()?;
    let token = WATCH.with(|watch| watch.get().map(|watch| watch.abandoned.clone()));
    let waited = Handle::current().block_on(token.unwrap_or_default().run_until_cancelled(future));
    waited.unwrap_or_else(|| Err(abandoned()))
}

/// Waits for a client or another server, until the deadline.
pub(super) fn wait_for_others<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    let Some(deadline) = WATCH.with(|watch| watch.get().map(|watch| watch.deadline)) else {
        return wait(future);
    };
    wait(async {
        tokio::time::timeout_at(deadline.into(), future).await.unwrap_or_else(|_| Err(too_late()))
    })
}
