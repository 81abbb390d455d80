//! Finishes the two-phase commits that their coordinators did not.
//!
//! A primary with an old intent asks its coordinator whether it is still at work. If not, or if it
//! does not answer, the anchor is asked to abort, and its verdict says how to resolve. An anchor
//! also sees to it that its commits are resolved everywhere, and only then forgets them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use plait_core::{Result, Timestamp};
use plait_storage::{Position, ShardId, Span};
use tokio::task::JoinHandle;

use crate::NodeId;
use crate::local::Local;
use crate::service::{self, Request};
use crate::shard::{Decide, Replica, Resolve};
use crate::tasks;

const TICK: Duration = Duration::from_millis(200);
/// A commit that is going well has resolved its intents long before this.
const OVERDUE: Duration = Duration::from_millis(750);
const PATIENCE: Duration = Duration::from_secs(2);
const DECISIONS_PER_ROUND: usize = 16_384;

#[derive(PartialEq, Eq, Hash)]
enum Job {
    Settle(ShardId, Timestamp),
    Forget(ShardId),
}

pub async fn recover(local: Arc<Local>) -> Result<()> {
    // Each job has a task of its own, so that one shard that is down holds up no other.
    let mut jobs: HashMap<Job, JoinHandle<Option<()>>> = HashMap::new();
    loop {
        tokio::time::sleep(TICK).await;
        jobs.retain(|_, job| !job.is_finished());
        for replica in local.all_replicas().into_iter().filter(|replica| replica.reign().is_ok()) {
            let span = replica.span();
            for intent in replica
                .state
                .locks
                .intents()
                .into_iter()
                .filter(|intent| intent.seen.elapsed() > OVERDUE)
            {
                let (transaction, record) = (intent.transaction, &intent.record);
                jobs.entry(Job::Settle(span.shard, transaction)).or_insert_with(|| {
                    tokio::spawn(settle(
                        local.clone(),
                        span,
                        transaction,
                        record.coordinator,
                        record.anchor,
                    ))
                });
            }
            if !replica.state.decisions.lock().is_empty() {
                jobs.entry(Job::Forget(span.shard))
                    .or_insert_with(|| tokio::spawn(forget_resolved(local.clone(), replica)));
            }
        }
    }
}

async fn settle(
    local: Arc<Local>,
    span: Span,
    transaction: Timestamp,
    coordinator: NodeId,
    anchor: ShardId,
) -> Option<()> {
    if service::affirms(&local, coordinator, Request::IsCommitting(transaction)).await {
        return None;
    }
    let anchor = local.topology().span_at(Position(anchor.0));
    let verdict =
        local.ask(anchor, &Decide::abort(transaction), tasks::within(PATIENCE)).await.ok()?;
    let resolve = Resolve { endings: vec![(transaction, verdict.committed())] };
    local.ask(span, &resolve, tasks::within(PATIENCE)).await.ok()
}

async fn forget_resolved(local: Arc<Local>, replica: Arc<Replica>) -> Option<()> {
    let mut endings: BTreeMap<ShardId, Vec<_>> = BTreeMap::new();
    let mut overdue = Vec::new();
    for (&transaction, (decision, decided)) in replica.state.decisions.lock().iter() {
        if decided.elapsed() > OVERDUE && overdue.len() < DECISIONS_PER_ROUND {
            for &shard in &decision.others {
                endings.entry(shard).or_default().push((transaction, Some(decision.committed)));
            }
            overdue.push((transaction, decision.others.clone()));
        }
    }
    let (local, topology) = (&local, &local.topology());
    let resolved = join_all(endings.into_iter().map(|(shard, endings)| async move {
        let answer = local
            .ask(topology.span_at(Position(shard.0)), &Resolve { endings }, tasks::within(PATIENCE))
            .await;
        answer.is_ok().then_some(shard)
    }));
    let resolved: Vec<ShardId> = resolved.await.into_iter().flatten().collect();
    let done = overdue
        .into_iter()
        .filter(|(_, others)| others.iter().all(|shard| resolved.contains(shard)));
    let transactions: Vec<_> = done.map(|(transaction, _)| transaction).collect();
    if transactions.is_empty() {
        return None;
    }
    tasks::before(tasks::within(PATIENCE), replica.forget(transactions)).await?.ok()
}
