//! The coordinator's side of a commit across shards.
//!
//! 1. **Prepare** puts intents on every shard that is written.
//! 2. The commit timestamp is taken, only now. So a reader with a later snapshot meets the intents.
//! 3. **Validate** checks the reads at that timestamp.
//! 4. **Decide** writes one record in the log of the *anchor*, one of the shards written. That
//!    record is the commit, and the client is answered.
//! 5. **Resolve** turns the other intents into versions.
//!
//! The coordinator keeps nothing on disk. If it dies, each shard's recovery asks the anchor to
//! abort, and learns from the answer which way to resolve.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, join_all, try_join, try_join_all};
use parking_lot::Mutex;
use plait_core::{Error, Result, Timestamp};
use plait_storage::{ShardId, Span};

use super::buffer::CatalogReads;
use super::commit::{Attempt, Shards, unknown};
use crate::faults::{self, Step};
use crate::shard::{Decide, Footprint, Prepare, Reads, Resolve, Validate};
use crate::tasks;

/// After this the clean-up is left to recovery.
const RESOLVE_PATIENCE: Duration = Duration::from_secs(3);
/// A commit goes on after its client has hung up, so `max_requests` alone does not bound them.
const MOST_AT_ONCE: usize = 8192;

/// The shards that may hold intents of the transaction.
type Prepared = Mutex<BTreeSet<ShardId>>;

/// Tells recovery that the transaction is not abandoned.
struct Driving(Attempt);

impl Drop for Driving {
    fn drop(&mut self) {
        self.0.local.committing.lock().remove(&self.0.transaction);
    }
}

pub async fn commit(attempt: Attempt, shards: Shards, catalog: CatalogReads) -> Result<Timestamp> {
    if attempt.local.committing.lock().len() >= MOST_AT_ONCE {
        return Err(Error::unavailable(format!(
            "this node already has {MOST_AT_ONCE} commits in progress"
        )));
    }
    attempt.local.committing.lock().insert(attempt.transaction);
    let attempt = &Driving(attempt).0;
    // The meta group sorts last. As the anchor it is rid of its intents soonest, and while it has
    // any, every transaction has to ask it about the catalog.
    let anchor = shards.iter().rfind(|(_, footprint)| !footprint.writes.is_empty());
    let anchor = anchor.expect("a transaction with a plan has writes").0.shard;

    let prepared = Prepared::default();
    let committed = prepare_and_validate(attempt, anchor, &shards, catalog, &prepared).await;
    let mut prepared = Vec::from_iter(prepared.into_inner());
    let committed = match committed {
        Ok(committed) => committed,
        Err(error) => {
            // Nobody else may decide to commit, so this is certain before any shard has heard it.
            resolve(attempt, prepared, None);
            return Err(error);
        }
    };
    prepared.retain(|&shard| shard != anchor);
    let decide =
        Decide { transaction: attempt.transaction, committed: Some(committed), others: prepared };
    let verdict = match attempt.local.ask_shard(anchor, &decide, attempt.last_call()).await {
        Ok(verdict) => verdict,
        Err(unanswered) if unanswered.may_have_run => return Err(unknown(&unanswered.error)),
        Err(unanswered) => return Err(unanswered.error),
    };
    faults::reach(Step::Decided);
    resolve(attempt, decide.others, verdict.committed());
    attempt.conclude(verdict)
}

async fn prepare_and_validate(
    attempt: &Attempt,
    anchor: ShardId,
    shards: &Shards,
    catalog: CatalogReads,
    prepared: &Prepared,
) -> Result<Timestamp> {
    let prepare = |(span, whole): (Span, Arc<Footprint>)| {
        let footprint = Arc::new(Footprint {
            writes: whole.writes.clone(),
            unchanged_since: whole.unchanged_since.clone(),
            rewrites: whole.rewrites.clone(),
            reads: Reads::default(),
            would_queue: whole.would_queue,
        });
        prepare(attempt, anchor, span, footprint, prepared)
    };
    let written = shards.iter().filter(|(_, footprint)| !footprint.writes.is_empty()).cloned();
    let (plain, rewritten): (Shards, Shards) =
        written.partition(|(_, footprint)| footprint.rewrites.is_empty());
    // Rewrites wait for each other whatever their age, so all take their shards in one order.
    let in_order = async {
        for shard in rewritten {
            prepare(shard).await?;
        }
        Ok(())
    };
    try_join(try_join_all(plain.into_iter().map(prepare)), in_order).await?;
    faults::reach(Step::Prepared);

    let grant = attempt.local.grant_before(attempt.deadline).await?;
    faults::reach(Step::Stamped);

    let is_catalog_unchanged = grant.catalog.map(CatalogReads::Version) == Some(catalog);
    if attempt.is_hasty && !is_catalog_unchanged {
        return Err(super::hasty::too_hasty());
    }
    let read = shards.iter().filter(|(span, _)| !(*span == Span::META && is_catalog_unchanged));
    validate(attempt, read.cloned().collect(), grant.timestamp).await?;
    faults::reach(Step::Validated);
    Ok(grant.timestamp)
}

fn prepare<'a>(
    attempt: &'a Attempt,
    anchor: ShardId,
    span: Span,
    footprint: Arc<Footprint>,
    prepared: &'a Prepared,
) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        let Attempt { ref local, transaction, age, deadline, .. } = *attempt;
        let step = Prepare { span, transaction, age, coordinator: local.id, anchor, footprint };
        prepared.lock().insert(span.shard);
        let Err(unanswered) = local.ask(span, &step, deadline).await else {
            faults::reach(Step::PartlyPrepared);
            return Ok(());
        };
        // A shard splits only while it has no intents, so no attempt has left any.
        let parts = attempt.divide(span, &step.footprint);
        if parts.is_some() || !unanswered.may_have_run {
            prepared.lock().remove(&span.shard);
        }
        for (part, footprint) in parts.ok_or(unanswered)? {
            // Other shards' intents name the anchor, so it stays that even with nothing to write.
            if part.shard == anchor || !footprint.writes.is_empty() {
                prepare(attempt, anchor, part, footprint, prepared).await?;
            }
        }
        Ok(())
    })
}

fn validate(attempt: &Attempt, shards: Shards, committed: Timestamp) -> BoxFuture<'_, Result<()>> {
    let Attempt { ref local, transaction, age, deadline, .. } = *attempt;
    let read = shards.into_iter().filter(|(_, footprint)| !footprint.reads.is_empty());
    let validations = try_join_all(read.map(|(span, whole)| async move {
        let footprint = Arc::new(Footprint { reads: whole.reads.clone(), ..Footprint::default() });
        let step = Validate { transaction, age, committed, footprint };
        let Err(unanswered) = local.ask(span, &step, deadline).await else { return Ok(()) };
        validate(attempt, attempt.divide(span, &step.footprint).ok_or(unanswered)?, committed).await
    }));
    Box::pin(async move { validations.await.map(drop) })
}

fn resolve(attempt: &Attempt, shards: Vec<ShardId>, committed: Option<Timestamp>) {
    let (local, transaction) = (attempt.local.clone(), attempt.transaction);
    tokio::spawn(async move {
        let deadline = tasks::within(RESOLVE_PATIENCE);
        let local = &local;
        join_all(shards.into_iter().map(|shard| async move {
            let resolve = Resolve { endings: vec![(transaction, committed)] };
            if local.ask_shard(shard, &resolve, deadline).await.is_ok() {
                faults::reach(Step::PartlyResolved);
            }
        }))
        .await
    });
}
