//! Where a node's work runs, and how the node stops.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant};

use futures::FutureExt;
use plait_core::{Error, Result};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio_util::sync::CancellationToken;

pub struct Tasks {
    /// The runtime that started the node, which also serves its requests.
    pub requests: Handle,
    /// Raft has threads of its own: a heartbeat that queues behind requests starts an election.
    pub consensus: Handle,
    consensus_runtime: Option<Runtime>,
    pub stopping: CancellationToken,
    pub failure: Failure,
}

impl Tasks {
    pub fn new() -> Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let runtime = Builder::new_multi_thread()
            .worker_threads((cores / 4).clamp(1, 4))
            .thread_name("plait-raft")
            .enable_all()
            .build()
            .map_err(|error| Error::internal(format!("cannot start threads: {error}")))?;
        Ok(Self {
            requests: Handle::current(),
            consensus: runtime.handle().clone(),
            consensus_runtime: Some(runtime),
            stopping: CancellationToken::new(),
            failure: Failure::default(),
        })
    }

    /// Runs `work` until the node stops. The node cannot do without it: an error or a panic in
    /// it fails the node.
    pub fn keep(&self, work: impl Future<Output = Result<()>> + Send + 'static) {
        self.keep_on(&self.requests, self.stopping.clone(), work);
    }

    pub fn keep_on(
        &self,
        runtime: &Handle,
        until: CancellationToken,
        work: impl Future<Output = Result<()>> + Send + 'static,
    ) {
        let failure = self.failure.clone();
        runtime.spawn(async move {
            let error = match until.run_until_cancelled(AssertUnwindSafe(work).catch_unwind()).await
            {
                Some(Ok(Err(error))) => error,
                Some(Err(_panic)) => Error::internal("a background task panicked"),
                Some(Ok(Ok(()))) | None => return,
            };
            // The work is polled before the token, and may have noticed the stop first.
            if !until.is_cancelled() {
                failure.report(error);
            }
        });
    }
}

impl Drop for Tasks {
    fn drop(&mut self) {
        // A plain drop would block, which an asynchronous context does not allow.
        if let Some(runtime) = self.consensus_runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// The first error after which the node cannot go on.
#[derive(Clone, Default)]
pub struct Failure {
    cause: Arc<OnceLock<Error>>,
    happened: CancellationToken,
}

impl Failure {
    pub fn report(&self, error: Error) {
        self.cause.get_or_init(|| error);
        self.happened.cancel();
    }

    pub fn cause(&self) -> Option<&Error> {
        self.cause.get()
    }

    pub async fn wait(&self) -> Error {
        self.happened.cancelled().await;
        self.cause().expect("the cause is set first").clone()
    }
}

/// Runs a call that may block on the disk, off the asynchronous threads.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    joined(tokio::task::spawn_blocking(work).await)
}

/// [`blocking`] if the work is large. For little work, the change of thread would cost more.
pub async fn blocking_if<T: Send + 'static>(
    is_large: bool,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if is_large { blocking(work).await } else { work() }
}

pub fn joined<T>(result: Result<Result<T>, tokio::task::JoinError>) -> Result<T> {
    result.map_err(|error| Error::internal(format!("a task ended early: {error}")))?
}

/// `None` if the deadline came first.
pub async fn before<T>(deadline: Instant, work: impl Future<Output = T>) -> Option<T> {
    tokio::time::timeout_at(deadline.into(), work).await.ok()
}

/// Ends at the same instant for all who wait with this period, so that they share one wake-up.
pub async fn next_tick(period: Duration) {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    let (origin, now) = (*ORIGIN, Instant::now());
    let since_tick = Duration::from_nanos_u128((now - origin).as_nanos() % period.as_nanos());
    tokio::time::sleep_until((now + period - since_tick).into()).await;
}

pub fn within(duration: Duration) -> Instant {
    Instant::now() + duration
}
