//! Commits a transaction: in one round if it lies in one shard, and otherwise in two phases.
//!
//! A failure is always one of three. `conflict` and `unavailable` are certain: either nothing was
//! sent that could commit, or the deciding shard has since recorded an abort. Anything less
//! certain is `outcome_unknown`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, try_join_all};
use plait_core::{Error, Result, Timestamp};
use plait_storage::Span;

use super::buffer::{CatalogReads, Plan};
use super::{Consistency, Transaction, detached, hasty, two_phase};
use crate::faults::{self, Bug};
use crate::local::Local;
use crate::shard::{Barrier, Commit, Committed, Decide, Footprint, Hold, Reads, Verdict};
use crate::tasks::{self, joined};

/// Finding out an outcome is worth this much time past the deadline.
const GRACE: Duration = Duration::from_millis(250);

pub type Shards = Vec<(Span, Arc<Footprint>)>;

/// One try at committing.
#[derive(Clone)]
pub struct Attempt {
    pub local: Arc<Local>,
    pub transaction: Timestamp,
    pub age: Timestamp,
    pub deadline: Instant,
    pub is_hasty: bool,
}

impl Transaction {
    /// Without writes it is free, and returns the snapshot.
    pub fn commit(&self) -> BoxFuture<'_, Result<Timestamp>> {
        Box::pin(async move {
            self.start_commit()?;
            let committed = self.commit_writes().await;
            if self.is_pessimistic() {
                self.retire();
                self.await_release().await;
            }
            let committed = committed?;
            if self.0.progress.lock().announces {
                Box::pin(detached::announce(&self.0.local, committed, self.deadline())).await;
            }
            Ok(committed)
        })
    }

    fn commit_writes(&self) -> BoxFuture<'_, Result<Timestamp>> {
        Box::pin(async move {
            let local = &self.0.local;
            let (mut plan, snapshot, consistency, deadline) = {
                let mut progress = self.0.progress.lock();
                let plan = progress.buffer.finish(&local.topology())?;
                (plan, progress.view.snapshot, progress.consistency, progress.deadline)
            };
            let has_read_catalog = matches!(plan.catalog, CatalogReads::Version(_));
            if self.0.is_hasty && (plan.shards.len() < 2 || !has_read_catalog) {
                return Err(hasty::too_hasty());
            }
            if plan.shards.is_empty() {
                // A write that writes nothing may be the repeat of one that some replica still lacks.
                if consistency == Consistency::All && self.0.is_single && !self.0.read_only {
                    await_all_shards(local, snapshot, deadline).await?;
                }
                return Ok(snapshot);
            }
            let would_queue = self.0.is_single && self.0.options.queues_on_conflict;
            plan.shards.iter_mut().for_each(|(_, footprint)| footprint.would_queue = would_queue);
            if faults::has(Bug::SkipValidation) {
                plan.shards
                    .iter_mut()
                    .for_each(|(_, footprint)| footprint.reads = Reads::default());
            }
            let written = plan
                .shards
                .iter()
                .filter(|(span, footprint)| *span != Span::META && !footprint.writes.is_empty());
            let wants_all: Vec<Span> = written
                .map(|(span, _)| *span)
                .filter(|_| consistency == Consistency::All)
                .collect();
            let await_all = |at| {
                try_join_all(
                    wants_all
                        .iter()
                        .map(move |&span| await_all_replicas(local, span, at, deadline)),
                )
            };

            // A replica that is away now is found out while the answer can still be a certain one.
            await_all(snapshot).await?;
            if Instant::now() >= deadline {
                return Err(Error::unavailable(
                    "the deadline (timeout_ms) passed before the commit began; nothing was written",
                ));
            }
            let attempt = Attempt {
                local: local.clone(),
                transaction: self.0.id,
                // Ages must differ, and hasty transactions may share their snapshot.
                age: if self.0.is_hasty { self.0.id } else { snapshot.max(self.0.id) },
                is_hasty: self.0.is_hasty,
                deadline,
            };
            let committed = local.counters.count_commit(attempt.run(plan).await)?;
            local.clock.observe(committed);
            await_all(committed).await.map_err(|error| not_on_all(&error))?;
            Ok(committed)
        })
    }
}

impl Attempt {
    async fn run(self, plan: Plan) -> Result<Timestamp> {
        let mut shards: Vec<_> =
            plan.shards.into_iter().map(|(span, footprint)| (span, Arc::new(footprint))).collect();
        loop {
            // The oracle vouches for the catalog, so having read it does not make a second shard.
            let catalog = match (&shards[..], plan.catalog) {
                ([_], _) => None,
                ([_, (Span::META, catalog)], CatalogReads::Version(version))
                    if catalog.writes.is_empty() =>
                {
                    Some(version)
                }
                _ => break,
            };
            let (span, footprint) = shards[0].clone();
            // A primary that is cut off must find that out while the answer is still a certain one.
            let time_left = || self.deadline.saturating_duration_since(Instant::now());
            let patience = self.is_hasty.then(|| time_left() / 2);
            let commit = Commit {
                span,
                transaction: self.transaction,
                age: self.age,
                footprint,
                catalog,
                patience,
            };
            match self.local.ask_once(span, &commit, self.deadline).await {
                Ok(Committed::At(committed)) => return Ok(committed),
                Ok(Committed::CatalogChanged) if self.is_hasty => return Err(hasty::too_hasty()),
                Ok(Committed::CatalogChanged) => break,
                Err(unanswered) if unanswered.may_have_run => return self.find_out(span).await,
                Err(unanswered) => {
                    let mut parts = self.divide(span, &commit.footprint).ok_or(unanswered)?;
                    parts.retain(|(_, part)| !(part.writes.is_empty() && part.reads.is_empty()));
                    shards.splice(..1, parts);
                }
            }
        }
        self.local.counters.two_phase_attempts.fetch_add(1, Relaxed);
        // On a task of its own: a client that hangs up must not leave intents for others to wait on.
        joined(tokio::spawn(two_phase::commit(self, shards, plan.catalog)).await)
    }

    /// What became of a commit in one round, whose reply was lost.
    async fn find_out(&self, span: Span) -> Result<Timestamp> {
        let abort = Decide::abort(self.transaction);
        let verdict = self.local.ask_shard(span.shard, &abort, self.last_call()).await;
        self.conclude(verdict.map_err(|unanswered| unknown(&unanswered.error))?)
    }

    /// Shares a footprint out among the parts of its shard, if that has split.
    pub fn divide(&self, span: Span, footprint: &Footprint) -> Option<Shards> {
        let parts = self.local.parts_of(span)?.into_iter();
        Some(parts.map(|part| (part, Arc::new(footprint.within(part)))).collect())
    }

    pub fn last_call(&self) -> Instant {
        self.deadline.max(tasks::within(GRACE))
    }

    pub fn conclude(&self, verdict: Verdict) -> Result<Timestamp> {
        match verdict {
            Verdict::Committed(committed) => Ok(committed),
            Verdict::Aborted if Instant::now() >= self.deadline => Err(Error::unavailable(
                "the commit did not finish before the deadline (timeout_ms), and was rolled back",
            )),
            Verdict::Aborted => Err(Error::conflict(
                "the commit was interrupted by a failure, and was rolled back; run it again",
            )),
            Verdict::Forgotten => {
                Err(unknown(&Error::expired("the transaction is older than the history kept")))
            }
        }
    }
}

pub fn unknown(cause: &Error) -> Error {
    Error::outcome_unknown(format!("the transaction may or may not have committed: {cause}"))
}

pub fn not_on_all(cause: &Error) -> Error {
    Error::outcome_unknown(format!(
        "the transaction has committed on a majority, but perhaps not on all replicas: {cause}"
    ))
}

/// For a commit whose shards are not known.
pub async fn await_all_shards(local: &Arc<Local>, at: Timestamp, deadline: Instant) -> Result<()> {
    let spans: Vec<Span> = local.topology().spans().filter(|&span| span != Span::META).collect();
    try_join_all(spans.into_iter().map(|span| await_all_replicas(local, span, at, deadline)))
        .await
        .map(drop)
}

/// Waits until every replica of a shard has on its disk all commits through `at`.
pub fn await_all_replicas(
    local: &Arc<Local>,
    span: Span,
    at: Timestamp,
    deadline: Instant,
) -> BoxFuture<'_, Result<()>> {
    Box::pin(async move {
        let Err(error) = await_voters(local, span, at, deadline).await else { return Ok(()) };
        let parts = local.parts_of(span).ok_or(error)?.into_iter();
        try_join_all(parts.map(|part| await_all_replicas(local, part, at, deadline)))
            .await
            .map(drop)
    })
}

async fn await_voters(
    local: &Arc<Local>,
    span: Span,
    at: Timestamp,
    deadline: Instant,
) -> Result<()> {
    const RETRY_PAUSE: Duration = Duration::from_millis(50);
    const PATIENCE: Duration = Duration::from_secs(1);
    let reached = local.ask(span, &Barrier(at), deadline).await?;
    let hold = &Hold { index: reached.index };
    let held = try_join_all(reached.voters.into_iter().map(|node| async move {
        while local.ask_node(node, span, hold, deadline.min(tasks::within(PATIENCE))).await.is_err() {
            if tasks::within(RETRY_PAUSE) >= deadline || local.parts_of(span).is_some() {
                return Err(Error::unavailable(format!(
                    "consistency=all needs every replica of {}, and node {node} did not answer in time",
                    span.shard
                )));
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }));
    held.await.map(drop)
}
