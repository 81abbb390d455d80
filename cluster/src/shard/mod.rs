//! One replica of a shard, and the steps of the transaction protocol as its primary runs them.
//!
//! A primary keeps one promise: *when it answers a read at timestamp T, every commit at or before
//! T on those keys is applied.* A commit gets its timestamp only after it has left a trace here,
//! so three checks keep it:
//!
//! 1. A quorum confirms, after T was issued, that this replica still leads. So no other primary
//!    has committed anything at or before T.
//! 2. The read waits for *latches* that have asked for a timestamp: commits in flight.
//! 3. The read waits for *intents*: prepared writes of two-phase commits, not yet resolved.
//!
//! Writes need no confirmation. Their entry is accepted only in the term in which their checks
//! ran, so if it commits, nobody else wrote in between.

mod acquire;
mod apply;
mod barrier;
mod changes;
mod command;
mod commit;
mod compute;
mod decide;
mod dump;
mod footprint;
mod locks;
mod oracle;
mod prepare;
mod proposer;
mod pulse;
mod read;
mod resolve;
mod rewrite;
mod split;
mod state;
mod step;
mod validate;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use parking_lot::Mutex;
use plait_core::{Result, Timestamp};
use plait_storage::Span;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

pub use acquire::{Acquire, Acquired, Release};
pub use barrier::{Barrier, Describe, Description, Hold};
pub use changes::{AwaitChanges, LONGEST_WAIT, ReadChanges};
#[cfg(test)]
pub use command::Decision;
pub use command::{Applied, Command, Intents, Mutation, Write};
pub use commit::{Commit, Committed};
pub use compute::{FoldRanges, Folded, GetMapped, ScanMapped};
pub use decide::{Decide, Verdict};
pub use dump::DumpPage;
pub use footprint::{Footprint, Reads};
pub use oracle::{Grant, Stamp, wall_clock};
pub use prepare::Prepare;
pub use pulse::pulse;
pub use read::{Cost, Get, LastWrite, Read, ReadAt, ScanPages};
pub use resolve::Resolve;
pub use state::ShardState;
pub use step::{AnyStep, Outcome, Refusal, Step};
pub use validate::Validate;

use crate::codec;
use crate::consensus::Group;
use crate::faults::{self, Bug};
use crate::local::Local;
use crate::readings::count_elections;
use crate::service::Request;
use crate::tasks::{blocking, joined};
use oracle::Oracle;
use proposer::Proposal;

const QUEUED_REQUESTS: usize = 4096;

/// A term in which this replica is primary and has applied all that earlier terms committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reign(pub u64);

/// This replica had every commit through a timestamp that was issued after an instant.
#[derive(Clone, Copy, Debug)]
pub struct Freshness {
    pub through: Timestamp,
    pub as_of: Instant,
}

pub struct Replica {
    pub state: Arc<ShardState>,
    pub group: Group,
    pub freshness: Mutex<Option<Freshness>>,
    pub stopping: CancellationToken,
    proposals: mpsc::Sender<Proposal>,
    confirmations: mpsc::Sender<oneshot::Sender<Option<u64>>>,
    /// In this reign, a quorum confirmed it after this timestamp was issued.
    confirmed: Mutex<(Reign, Timestamp)>,
    /// The last term in which a proposal's fate stayed unknown. Its latch is gone, so the promise
    /// above can no longer be kept in that term.
    void_term: AtomicU64,
    oracle: Oracle,
    lock_table: acquire::LockTable,
}

impl Replica {
    pub async fn start(local: &Arc<Local>, span: Span) -> Result<Arc<Self>> {
        let disk = local.disk.clone();
        let state = Arc::new(blocking(move || ShardState::load(span, disk)).await?);
        let group = Group::start(
            local.id,
            span,
            local.disk.clone(),
            state.clone(),
            local.network.clone(),
            |shard, message| codec::encode(&Request::Raft(shard, message)),
            local.tasks.failure.clone(),
        );
        let group = joined(local.tasks.consensus.spawn(group).await)?;
        let (proposals, queued_proposals) = mpsc::channel(QUEUED_REQUESTS);
        let (confirmations, queued_confirmations) = mpsc::channel(QUEUED_REQUESTS);
        let replica = Arc::new(Self {
            state,
            group,
            freshness: Mutex::new(None),
            stopping: local.tasks.stopping.child_token(),
            proposals,
            confirmations,
            confirmed: Mutex::new((Reign(0), Timestamp::ZERO)),
            void_term: AtomicU64::new(0),
            oracle: Oracle::default(),
            lock_table: Default::default(),
        });
        let (this, node) = (replica.clone(), local.clone());
        local.tasks.keep_on(&local.tasks.requests, replica.stopping.clone(), async move {
            tokio::select! {
                () = this.propose_batches(queued_proposals) => Ok(()),
                () = this.confirm_batches(queued_confirmations) => Ok(()),
                never = count_elections(&node, &this) => match never {},
                error = this.group.failed() => Err(error),
            }
        });
        Ok(replica)
    }

    pub async fn stop(&self) -> Result<()> {
        // Stopping drops the latches of proposals in flight.
        self.void_term.store(u64::MAX, SeqCst);
        self.stopping.cancel();
        self.group.stop().await;
        let state = self.state.clone();
        joined(tokio::task::spawn_blocking(move || state.retire()).await.map(Ok))?;
        self.group.sync().await
    }

    pub fn span(&self) -> Span {
        self.state.span()
    }

    pub fn reign(&self) -> Outcome<Reign> {
        let applied = self.state.applied();
        match self.group.leading_term() {
            Some(term)
                if applied.is_some_and(|id| id.term == term && id.primary == self.group.node())
                    && term > self.void_term.load(SeqCst) =>
            {
                Ok(Reign(term))
            }
            _ => Err(self.not_primary()),
        }
    }

    /// Fails if a latch that was waited for may have been released without its write.
    fn check_reign(&self, reign: Reign) -> Outcome<()> {
        if reign.0 > self.void_term.load(SeqCst) { Ok(()) } else { Err(self.not_primary()) }
    }

    fn not_primary(&self) -> Refusal {
        Refusal::NotPrimary(self.group.primary())
    }

    /// The read-index check: has a quorum confirm the reign, starting after this call.
    pub async fn confirm(&self) -> Outcome<Reign> {
        let reign = self.reign()?;
        if self.group.is_alone() || faults::has(Bug::SkipReadIndex) {
            return Ok(reign);
        }
        let (sender, confirmed) = oneshot::channel();
        let _ = self.confirmations.send(sender).await;
        match confirmed.await {
            Ok(Some(term)) if term == reign.0 => Ok(reign),
            _ => Err(self.not_primary()),
        }
    }

    pub async fn confirm_still(&self, reign: Reign) -> Outcome<()> {
        if self.confirm().await? == reign { Ok(()) } else { Err(self.not_primary()) }
    }

    /// Whether a quorum has confirmed the reign since `at` was issued. A commit at or after `at` is
    /// as good: any later primary has its entry, and so was elected after `at` was issued.
    fn is_confirmed(&self, reign: Reign, at: Timestamp) -> bool {
        // The commit is a successor's, unless the reign has lasted until now.
        let has_commit = || self.state.newest_commit() >= at && self.reign().ok() == Some(reign);
        self.group.is_alone() || has_commit() || {
            let confirmed = *self.confirmed.lock();
            confirmed.0 == reign && confirmed.1 >= at
        }
    }

    /// [`Self::confirm`], unless that is known for `at`.
    async fn confirm_for(&self, local: &Local, at: Timestamp) -> Outcome<Reign> {
        let reign = self.reign()?;
        if self.is_confirmed(reign, at) {
            return Ok(reign);
        }
        let issued = at.max(local.clock.latest());
        let reign = self.confirm().await?;
        let mut confirmed = self.confirmed.lock();
        *confirmed = (reign, issued).max(*confirmed);
        Ok(reign)
    }

    /// One question to the voters answers all who were waiting when it began.
    async fn confirm_batches(&self, mut queue: mpsc::Receiver<oneshot::Sender<Option<u64>>>) {
        let mut waiting = Vec::new();
        while queue.recv_many(&mut waiting, QUEUED_REQUESTS).await > 0 {
            let term = self.group.confirm().await;
            waiting.drain(..).for_each(|waiter| _ = waiter.send(term));
        }
    }
}
