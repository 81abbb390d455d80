//! Runs SPARQL on a thread of its own, and stops it at its deadline, at its memory limit, or when
//! nobody waits for it any more.
//!
//! The evaluator has no limits of its own, and swallows errors in places (`EXISTS`, `MINUS`), which
//! would turn a failed read into a wrong answer. But it cannot build, compare or keep a row without
//! cloning or comparing our terms. So terms count their memory here and check the clock, and any
//! failure unwinds the thread instead of passing through the evaluator.

use std::cell::{Cell, RefCell};
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use plait_core::{Error, Limits, Result};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc, oneshot};

#[cfg(panic = "abort")]
compile_error!("stopping a query unwinds its thread, so the profile must not abort on panic");

/// Fits the deepest algebra that `rewrite` lets through. Only the pages touched cost memory.
const STACK_BYTES: usize = 128 << 20;
const STACK_BYTES_PER_NESTING: usize = 256 << 10;
const STEPS_PER_CHECK: u32 = 1024;
/// Copying or comparing this much text counts as one more step.
const BYTES_PER_STEP: usize = 256;
/// What the allocator and the reference count add to the bytes of a term.
const TERM_OVERHEAD_BYTES: usize = 48;
/// A term's place in a row, and its share of the row and of the table that holds the row.
const SLOT_BYTES: usize = 48;

static THREADS: Semaphore = Semaphore::const_new(256);

struct Watch {
    limits: Limits,
    deadline: Instant,
    runtime: Handle,
    /// Work for the request's own task. Closed when the request is dropped.
    request: mpsc::UnboundedSender<Pin<Box<dyn Future<Output = ()> + Send>>>,
}

struct Counters {
    held_bytes: Cell<usize>,
    max_bytes: Cell<usize>,
    slot_bytes: Cell<usize>,
    steps: Cell<u32>,
}

thread_local! {
    static WATCH: RefCell<Option<Watch>> = const { RefCell::new(None) };
    static COUNTERS: Counters = const {
        Counters {
            held_bytes: Cell::new(0),
            max_bytes: Cell::new(usize::MAX),
            slot_bytes: Cell::new(SLOT_BYTES),
            steps: Cell::new(0),
        }
    };
}

/// Dropping the future stops the work.
pub(super) async fn run<T: Send + 'static>(
    limits: Limits,
    deadline: Instant,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let permit = tokio::time::timeout_at(deadline.into(), THREADS.acquire()).await;
    let permit = permit.map_err(|_| Error::unavailable("too many SPARQL requests are running"))?;
    let (request, mut errands) = mpsc::unbounded_channel();
    let (reply, outcome) = oneshot::channel();
    let watch = Watch { limits, deadline, runtime: Handle::current(), request };
    let metered = move || {
        let _permit = permit;
        let runtime = watch.runtime.clone();
        let _context = runtime.enter();
        COUNTERS.with(|counters| counters.max_bytes.set(limits.max_query_memory_bytes));
        WATCH.set(Some(watch));
        let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|cause| {
            let failed = |_| Error::query_failed("the SPARQL evaluator cannot run this query");
            Err(cause.downcast::<Error>().map_or_else(failed, |error| *error))
        });
        let _ = reply.send(outcome);
        WATCH.take();
    };
    std::thread::Builder::new()
        .name("sparql".into())
        .stack_size(STACK_BYTES + limits.max_nesting.min(10_000) * STACK_BYTES_PER_NESTING)
        .spawn(metered)
        .map_err(|error| Error::unavailable(format!("cannot start a thread: {error}")))?;
    while let Some(errand) = errands.recv().await {
        errand.await;
    }
    outcome.await.map_err(|_| Error::internal("the SPARQL thread ended without an answer"))?
}

/// Ends the work with this error.
pub(super) fn stop(error: Error) -> ! {
    resume_unwind(Box::new(error))
}

pub(super) fn or_stop<T>(result: Result<T>) -> T {
    result.unwrap_or_else(|error| stop(error))
}

fn with_watch<T>(read: impl FnOnce(&mut Watch) -> T) -> T {
    WATCH.with_borrow_mut(|watch| read(watch.as_mut().expect("only metered threads run SPARQL")))
}

/// Waits for a read, or for the request to be dropped.
pub(super) fn wait<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    step(0);
    let mut future = pin!(future);
    // Most reads are answered from a page that the scan already has.
    if let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        return result;
    }
    check();
    with_watch(|watch| {
        watch.runtime.block_on(async {
            tokio::select! {
                biased;
                () = watch.request.closed() => Err(abandoned()),
                result = future => result,
            }
        })
    })
}

/// Has the request's task make a change. This thread outlives a dropped request by a moment, and a
/// write from here could then land in an open transaction that has already undone the request.
pub(super) fn write<T: Send + 'static>(
    change: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let (reply, outcome) = oneshot::channel();
    let errand = Box::pin(async move { _ = reply.send(change.await) });
    with_watch(|watch| watch.request.send(errand)).map_err(|_| abandoned())?;
    wait(async { outcome.await.map_err(|_| abandoned())? })
}

fn abandoned() -> Error {
    Error::limit_exceeded("the query was abandoned")
}

/// Stops the work if it is too late or unwanted.
pub(super) fn check() {
    or_stop(with_watch(|watch| match Instant::now() >= watch.deadline {
        true => Err(Error::limit_exceeded(
            "the query ran past its deadline: ask for less, or raise timeout_ms",
        )),
        false if watch.request.is_closed() => Err(abandoned()),
        false => Ok(()),
    }));
}

/// Counts one piece of work on `size_bytes` of text.
pub(super) fn step(size_bytes: usize) {
    let due = COUNTERS.with(|counters| {
        let steps = counters.steps.get() as usize + 1 + size_bytes / BYTES_PER_STEP;
        let due = steps >= STEPS_PER_CHECK as usize;
        counters.steps.set(if due { 0 } else { steps as u32 });
        due
    });
    if due {
        check();
    }
}

/// Stops the work unless `size_bytes` more would fit.
pub(super) fn require(size_bytes: usize) {
    let (held_bytes, max_bytes) =
        COUNTERS.with(|counters| (counters.held_bytes.get(), counters.max_bytes.get()));
    let needed_bytes = held_bytes.saturating_add(size_bytes);
    if needed_bytes > max_bytes {
        or_stop(with_watch(|watch| watch.limits.check_query_memory(needed_bytes)));
    }
}

/// Counts memory until it is released, or the query or operation ends.
pub(super) fn charge(size_bytes: usize) {
    require(size_bytes);
    COUNTERS.with(|counters| counters.held_bytes.set(counters.held_bytes.get() + size_bytes));
    step(size_bytes);
}

fn release(size_bytes: usize) {
    COUNTERS.with(|counters| counters.held_bytes.update(|held| held.saturating_sub(size_bytes)));
}

/// Starts counting for one query or operation. A row has a place for each variable, bound or not.
pub(super) fn begin(variable_count: usize) {
    check();
    COUNTERS.with(|counters| {
        counters.held_bytes.set(0);
        counters.slot_bytes.set(SLOT_BYTES + 2 * variable_count);
    });
}

fn slot_bytes() -> usize {
    COUNTERS.with(|counters| counters.slot_bytes.get())
}

/// An encoded term in the evaluator's hands.
#[derive(Eq)]
pub(super) struct MeteredTerm(Rc<Vec<u8>>);

impl MeteredTerm {
    pub fn new(encoded: Vec<u8>) -> Self {
        charge(encoded.len() + TERM_OVERHEAD_BYTES + slot_bytes());
        Self(Rc::new(encoded))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Clone for MeteredTerm {
    fn clone(&self) -> Self {
        charge(slot_bytes());
        Self(Rc::clone(&self.0))
    }
}

impl Drop for MeteredTerm {
    fn drop(&mut self) {
        let is_last = Rc::strong_count(&self.0) == 1;
        release(slot_bytes() + if is_last { self.0.len() + TERM_OVERHEAD_BYTES } else { 0 });
    }
}

impl PartialEq for MeteredTerm {
    fn eq(&self, other: &Self) -> bool {
        step(self.0.len());
        self.0 == other.0
    }
}

impl Hash for MeteredTerm {
    fn hash<H: Hasher>(&self, state: &mut H) {
        step(self.0.len());
        self.0.hash(state);
    }
}
