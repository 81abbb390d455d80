//! Moves a view on by the changes of its source, in one transaction.
//!
//! A step ends between two of the source's commits, so the view always shows a state that the
//! source has had. Two steps from the same timestamp conflict, and so no change counts twice.

use std::time::Instant;

use plait_aggregate::Incremental;
use plait_cluster::Node;
use plait_core::{ErrorKind, Result, Timestamp};
use plait_document::{Changes, MODEL, View, context_of};
use tokio::task::coop::consume_budget;

use crate::delta::{Delta, budget_bytes, pipeline_of};
use crate::notes::{FAILURE, RECORD};

/// Returns the view's new timestamp, or `None` if it must be rebuilt. An error may leave writes.
pub async fn step(node: &Node, view: &View, from: Timestamp) -> Result<Option<Timestamp>> {
    if from < view.transaction().snapshot().minus(node.limits().history) {
        return Ok(None);
    }
    let is_incremental = RECORD.get(view).await?.is_some_and(|record| record.is_incremental);
    let plan = match is_incremental {
        true => pipeline_of(view.definition(), context_of(view.transaction()))?.incremental(),
        false => None,
    };
    let reached = match &plan {
        Some(plan) => apply_changes(node, view, plan, from).await?,
        None => is_unchanged(node, view, from).await?.then(|| view.transaction().snapshot()),
    };
    if let Some(reached) = reached {
        view.set_timestamp(reached)?;
        if FAILURE.get(view).await?.is_some() {
            FAILURE.delete(view)?;
        }
    }
    Ok(reached)
}

/// Whether a rebuild could succeed where a step has failed so. A document that the pipeline cannot
/// take may be gone by now, a commit too large for one step, or the feed past the history kept.
pub fn calls_for_rebuild(failure: ErrorKind) -> bool {
    use ErrorKind::*;
    matches!(
        failure,
        Expired | TooLarge | LimitExceeded | QueryFailed | BadRequest | ConstraintViolated
    )
}

async fn apply_changes(
    node: &Node,
    view: &View,
    plan: &Incremental,
    from: Timestamp,
) -> Result<Option<Timestamp>> {
    let (transaction, limits) = (view.transaction(), node.limits());
    let enough =
        Instant::now() + transaction.deadline().saturating_duration_since(Instant::now()) / 4;
    let mut changes = Changes::after(node, &view.definition().source, from);
    let (mut delta, mut last) = (Delta::default(), from);
    let reached = 'pages: loop {
        let Some(page) = changes.next(transaction).await? else { break transaction.snapshot() };
        if page.dropped.is_some() {
            return Ok(None);
        }
        for change in page.changes {
            consume_budget().await;
            let is_full = || delta.size_bytes() >= budget_bytes(limits) || Instant::now() >= enough;
            if change.committed > last && last > from && is_full() {
                break 'pages last;
            }
            last = change.committed;
            delta.add(plan, [change.before.as_ref(), change.after.as_ref()], limits)?;
            // One commit can be any number of times as large as a step should be.
            if delta.size_bytes() > 3 * budget_bytes(limits) {
                return Ok(None);
            }
        }
    };
    delta.write(view, Some(plan)).await.map(|()| Some(reached))
}

/// A table's cells can expire without any commit, so only collections can be known to be unchanged.
async fn is_unchanged(node: &Node, view: &View, from: Timestamp) -> Result<bool> {
    for (kind, name) in &view.definition().reads {
        if *kind != MODEL.kind {
            return Ok(false);
        }
        let mut changes = Changes::after(node, name, from);
        while let Some(page) = changes.next(view.transaction()).await? {
            if page.dropped.is_some() || !page.changes.is_empty() {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
