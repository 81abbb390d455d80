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

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, try_join, try_join_all};
use parking_lot::Mutex;
use plait_core::{Error, Result, Timestamp};
use plait_storage::Span;

use super::buffer::CatalogReads;
use super::commit::{Attempt, unknown};
use crate::faults::{self, Step};
use crate::shard::{Decide, Footprint, Prepare, Reads, Resolve, Validate};
use crate::tasks;

/// After this the clean-up is left to recovery.
const RESOLVE_PATIENCE: Duration = Duration::from_secs(3);
/// A commit goes on after its client has hung up, so `max_requests` alone does not bound them.
const MOST_AT_ONCE: usize = 8192;

type Shards = Vec<(Span, Arc<Footprint>)>;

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
    let mut written: Vec<Span> = shards
        .iter()
        .filter(|(_, footprint)| !footprint.writes.is_empty())
        .map(|(span, _)| *span)
        .collect();
    // The meta group sorts last. As the anchor it is rid of its intents soonest, and while it has
    // any, every transaction has to ask it about the catalog.
    let anchor = written.pop().expect("a transaction with a plan has writes");
    let others = written;

    let refused = Mutex::new(None);
    let committed = match prepare_and_validate(attempt, anchor, &shards, catalog, &refused).await {
        Ok(committed) => committed,
        Err(error) => {
            // Nobody else may decide to commit, so this is certain before any shard has heard it.
            let refused = refused.into_inner();
            let prepared = others.into_iter().chain([anchor]).filter(|&span| Some(span) != refused);
            resolve(attempt, prepared.collect(), None);
            return Err(error);
        }
    };
    let decide = Decide {
        transaction: attempt.transaction,
        committed: Some(committed),
        others: others.iter().map(|span| span.shard).collect(),
    };
    let verdict = match attempt.local.ask(anchor, &decide, attempt.last_call()).await {
        Ok(verdict) => verdict,
        Err(unanswered) if unanswered.may_have_run => return Err(unknown(&unanswered.error)),
        Err(unanswered) => return Err(unanswered.error),
    };
    faults::reach(Step::Decided);
    resolve(attempt, others, verdict.committed());
    attempt.conclude(verdict)
}

/// Sets `refused` to a shard that is certain to hold no intents.
async fn prepare_and_validate(
    attempt: &Attempt,
    anchor: Span,
    shards: &Shards,
    catalog: CatalogReads,
    refused: &Mutex<Option<Span>>,
) -> Result<Timestamp> {
    let Attempt { ref local, transaction, age, deadline } = *attempt;
    let prepare = |(span, whole): (Span, Arc<Footprint>)| async move {
        let footprint = Arc::new(Footprint {
            writes: whole.writes.clone(),
            unchanged_since: whole.unchanged_since.clone(),
            rewrites: whole.rewrites.clone(),
            reads: Reads::default(),
        });
        let prepare =
            Prepare { transaction, age, coordinator: local.id, anchor: anchor.shard, footprint };
        let answer = local.ask(span, &prepare, deadline).await;
        match &answer {
            Ok(()) => faults::reach(Step::PartlyPrepared),
            Err(unanswered) if !unanswered.may_have_run => *refused.lock() = Some(span),
            Err(_) => {}
        }
        answer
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

    let grant = local.grant_before(deadline).await?;
    faults::reach(Step::Stamped);

    let is_catalog_unchanged = grant.catalog.map(CatalogReads::Version) == Some(catalog);
    let read = shards.iter().filter(|(span, footprint)| {
        !(footprint.reads.is_empty() || *span == Span::META && is_catalog_unchanged)
    });
    try_join_all(read.map(|(span, whole)| async move {
        let footprint = Arc::new(Footprint { reads: whole.reads.clone(), ..Footprint::default() });
        local
            .ask(
                *span,
                &Validate { transaction, age, committed: grant.timestamp, footprint },
                deadline,
            )
            .await
    }))
    .await?;
    faults::reach(Step::Validated);
    Ok(grant.timestamp)
}

fn resolve(attempt: &Attempt, spans: Vec<Span>, committed: Option<Timestamp>) {
    let (local, transaction) = (attempt.local.clone(), attempt.transaction);
    tokio::spawn(async move {
        let deadline = tasks::within(RESOLVE_PATIENCE);
        let local = &local;
        join_all(spans.into_iter().map(|span| async move {
            let resolve = Resolve { endings: vec![(transaction, committed)] };
            if local.ask(span, &resolve, deadline).await.is_ok() {
                faults::reach(Step::PartlyResolved);
            }
        }))
        .await
    });
}
