//! Runs SPARQL on a thread of its own, which talks to the request through messages.
//!
//! The parser and the plan recurse, so the thread has a large stack. It outlives a dropped request
//! by a moment, until it next asks the meter.

use plait_cluster::Transaction;
use plait_core::{Error, Result};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::meter;

/// Fits the deepest algebra that `rewrite` lets through. Only the pages touched cost memory.
const STACK_BYTES: usize = 128 << 20;
const STACK_BYTES_PER_NESTING: usize = 256 << 10;
const QUEUED_MESSAGES: usize = 2;

static THREADS: Semaphore = Semaphore::const_new(256);

/// The thread's end.
pub(super) struct Outlet<Message>(mpsc::Sender<Message>);

impl<Message> Outlet<Message> {
    /// Waits while the request is behind.
    pub fn send(&self, message: Message) -> Result<()> {
        meter::wait_for_others(async { self.0.send(message).await.map_err(|_| meter::abandoned()) })
    }
}

/// The request's end. Dropping it stops the work.
pub(super) struct Worker<Message> {
    messages: mpsc::Receiver<Message>,
    outcome: Option<oneshot::Receiver<Result<()>>>,
    _abandon: DropGuard,
}

impl<Message: Send + 'static> Worker<Message> {
    pub async fn start(
        transaction: &Transaction,
        work: impl FnOnce(&Outlet<Message>) -> Result<()> + Send + 'static,
    ) -> Result<Self> {
        let (limits, deadline) = (*transaction.limits(), transaction.deadline());
        let permit = tokio::time::timeout_at(deadline.into(), THREADS.acquire()).await;
        let permit =
            permit.map_err(|_| Error::unavailable("too many SPARQL requests are running"))?;
        let (outlet, messages) = mpsc::channel(QUEUED_MESSAGES);
        let (reply, outcome) = oneshot::channel();
        let (runtime, abandoned) = (Handle::current(), CancellationToken::new());
        let abandon = abandoned.clone().drop_guard();
        let metered = move || {
            let (_permit, _context) = (permit, runtime.enter());
            meter::start(limits, deadline, abandoned);
            _ = reply.send(work(&Outlet(outlet)));
        };
        std::thread::Builder::new()
            .name("sparql".into())
            .stack_size(STACK_BYTES + limits.max_nesting.min(10_000) * STACK_BYTES_PER_NESTING)
            .spawn(metered)
            .map_err(|error| Error::unavailable(format!("cannot start a thread: {error}")))?;
        Ok(Self { messages, outcome: Some(outcome), _abandon: abandon })
    }

    /// `None` once the work has ended well.
    pub async fn next(&mut self) -> Result<Option<Message>> {
        if let Some(message) = self.messages.recv().await {
            return Ok(Some(message));
        }
        let Some(outcome) = self.outcome.take() else { return Ok(None) };
        let crashed = |_| Error::internal("SPARQL ran into a bug: see the server's log");
        outcome.await.map_err(crashed)?.map(|()| None)
    }
}
