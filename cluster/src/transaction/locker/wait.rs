//! Waiting for a ticket, and wound-wait.
//!
//! A waiter that holds locks presses those that it waits for, and so *wounds* the younger ones. A
//! wound is fatal only to a transaction that is itself waiting, for an older one that is waiting
//! too. The youngest member of a cycle is always such a one, so no cycle lasts, and the oldest
//! transaction is never rolled back. A holder that is running is left to finish, and a waiter that
//! holds nothing can be in no cycle and presses nobody: a queue for one hot key has no victims.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use plait_core::{Error, Result};
use plait_storage::Span;

use super::Tickets;
use crate::locking::{Claims, Ticket};
use crate::shard::{Acquire, Acquired};
use crate::tasks;
use crate::transaction::{Transaction, read, registry};

/// How long one call waits at the primary. A grant ends it at once; only the news of who is in the
/// way is that old, and it matters little to a waiter that holds nothing.
const POLL_IF_HOLDING: Duration = Duration::from_millis(50);
const POLL_IF_EMPTY_HANDED: Duration = Duration::from_millis(250);

impl Transaction {
    /// Returns whether anything under the locks has changed since the snapshot. If the shard has
    /// split, it returns without them.
    pub(super) async fn acquire(
        &self,
        span: Span,
        claims: Arc<Claims>,
        first_asked: Instant,
        timeout: Option<Duration>,
    ) -> Result<bool> {
        let (local, snapshot, deadline) = (&self.0.local, self.snapshot(), self.deadline());
        let give_up = timeout.map_or(deadline, |timeout| deadline.min(first_asked + timeout));
        let (ticket, news, holds_any) = self.with_tickets(|tickets| {
            (tickets.issue(span.shard), tickets.news.clone(), tickets.holds_any())
        })?;
        let mut wait = if holds_any { Duration::ZERO } else { POLL_IF_HOLDING };
        let mut is_queued = false;
        loop {
            self.check_not_aborted()?;
            wait = wait.min(give_up.saturating_duration_since(Instant::now()));
            let step =
                Acquire { ticket, claims: (!is_queued).then(|| claims.clone()), snapshot, wait };
            let answer = tokio::select! {
                biased;
                answer = local.ask(span, &step, read::wait_until(local, deadline) + wait) => answer,
                () = news.notified(), if !wait.is_zero() => {
                    wait = Duration::ZERO;
                    continue;
                }
            };
            let blockers = match answer {
                Ok(Acquired::Granted { has_changed }) => {
                    self.with_tickets(|tickets| tickets.note_granted(span, claims))?;
                    return Ok(has_changed);
                }
                Ok(Acquired::Waiting { blockers }) => blockers,
                Ok(Acquired::Lost) => Vec::new(),
                Err(_) if local.parts_of(span).is_some() => {
                    return self.with_tickets(Tickets::release_tentative).map(|()| false);
                }
                Err(unanswered) => return Err(unanswered.error),
            };
            is_queued = !blockers.is_empty();
            if Instant::now() >= give_up {
                return Err(self.give_up(timeout.filter(|_| give_up < deadline)));
            }
            let holds_any = self.with_tickets(|tickets| {
                tickets.blockers.clone_from(&blockers);
                tickets.yield_if_asked(ticket);
                tickets.holds_any()
            })?;
            if holds_any {
                let pressed = self.press(ticket, blockers);
                tasks::before(give_up, pressed).await.unwrap_or(Ok(()))?;
            }
            wait = if holds_any { POLL_IF_HOLDING } else { POLL_IF_EMPTY_HANDED };
        }
    }

    /// Fails if this transaction is the one to give way.
    async fn press(&self, waiting: Ticket, blockers: Vec<Ticket>) -> Result<()> {
        let presses: Vec<_> = self.with_tickets(|tickets| {
            blockers.iter().map(|&holder| tickets.press(holder)).collect()
        })?;
        let answers = join_all(presses.into_iter().map(|press| async move {
            registry::is_stuck(&self.0.local, press).await && press.holder.owner < waiting.owner
        }));
        if answers.await.contains(&true) && self.with_tickets(|tickets| tickets.is_wounded())? {
            return Err(self.roll_back(
                "an older transaction needs a lock that this one holds, and waiting on might have been a deadlock",
            ));
        }
        Ok(())
    }

    /// `timeout` is the lock timeout, if it was that and not the deadline that ended the wait.
    fn give_up(&self, timeout: Option<Duration>) -> Error {
        match timeout {
            Some(timeout) => Error::locked(format!(
                "another transaction holds a lock that this request needs: lock_timeout_ms is {}",
                timeout.as_millis()
            )),
            None => self.roll_back(
                "the transaction waited for another one's lock until the deadline (timeout_ms)",
            ),
        }
    }

    /// Fails once the transaction is aborted, so that it takes no ticket after releasing all.
    fn with_tickets<T>(&self, work: impl FnOnce(&mut Tickets) -> T) -> Result<T> {
        let mut progress = self.0.progress.lock();
        progress.standing.check()?;
        let locker = progress.locker.as_mut().expect("only a pessimistic transaction waits");
        Ok(work(&mut locker.tickets))
    }
}
