//! Where a transaction is in its life, which others may look at and cut short.

use std::time::{Duration, Instant};

use plait_core::{Error, Result};

use super::Transaction;
use super::locker::Locker;
use super::registry::Registration;
use crate::tasks;

/// A reply waits this long for the release of locks, so that the client's next write finds none.
const RELEASE_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Standing {
    pub phase: Phase,
    /// Set while it is open, unless it serves one request and takes no locks.
    pub registration: Option<Registration>,
}

#[derive(Default)]
pub enum Phase {
    #[default]
    Running,
    IdleSince(Instant),
    Committing,
    Aborted(Error),
}

impl Standing {
    pub fn check(&self) -> Result<()> {
        match &self.phase {
            Phase::Aborted(error) => Err(error.clone()),
            _ => Ok(()),
        }
    }

    pub fn enter(&mut self, phase: Phase) {
        if matches!(self.phase, Phase::Running | Phase::IdleSince(_)) {
            self.phase = phase;
        }
    }
}

impl Transaction {
    /// Makes it known to the other transactions and to operators, and able to take locks.
    pub(super) fn enlist(&self) {
        let age = self.0.options.age.map(|age| age.min(self.0.id));
        let locker = age.map(|age| Box::new(Locker::new(self, age)));
        let registration = Registration::of(self);
        let mut progress = self.0.progress.lock();
        (progress.locker, progress.standing.registration) = (locker, Some(registration));
    }

    pub(super) fn check_not_aborted(&self) -> Result<()> {
        self.0.progress.lock().standing.check()
    }

    /// From here on it cannot be aborted.
    pub(super) fn start_commit(&self) -> Result<()> {
        self.end_locking_request();
        let mut progress = self.0.progress.lock();
        progress.standing.enter(Phase::Committing);
        progress.standing.check()
    }

    /// Sees to it that it never commits, and interrupts its request. Returns what it was first
    /// aborted with, or `None` if its commit has begun.
    pub(super) fn abort(&self, error: Error) -> Option<Error> {
        self.0.progress.lock().standing.enter(Phase::Aborted(error));
        let error = self.check_not_aborted().err()?;
        self.retire();
        Some(error)
    }

    /// Releases its locks, and takes it off the list.
    pub(super) fn retire(&self) {
        let mut progress = self.0.progress.lock();
        progress.standing.registration = None;
        if let Some(locker) = &mut progress.locker {
            locker.tickets.release_all();
            locker.tickets.news.notify_one();
        }
    }

    pub(super) async fn await_release(&self) {
        if let Some(release) = self.with_locker(|locker| locker.tickets.releasing.take()).flatten()
        {
            tasks::before(tasks::within(RELEASE_PATIENCE), release).await;
        }
    }
}
