//! The steps of a two-phase commit, sent by hand in the orders that failures can bring about.

use std::sync::Arc;
use std::time::Duration;

use plait_core::{ErrorKind, Result, Timestamp};
use plait_storage::{Key, Space, Span};

use super::{Cluster, options};
use crate::local::Local;
use crate::shard::{Decide, Footprint, Mutation, Prepare, Resolve, Step, Verdict, Write};
use crate::tasks;

/// A transaction that writes one key on each of two shards, the first of which is its anchor.
struct ByHand {
    local: Arc<Local>,
    transaction: Timestamp,
    parts: [(Span, Key); 2],
}

impl ByHand {
    async fn begin(cluster: &Cluster) -> Self {
        let local = cluster.node(0).local.clone();
        let (transaction, topology) = (local.grant().await.timestamp, local.topology());
        let parts = [0, 1].map(|shard| {
            let span = topology.placements[shard].span;
            let mut keys = (0..=255).map(|number| Space::REPLIES.key(&[number], &[number]));
            (span, keys.find(|key| span.contains(key.position())).unwrap())
        });
        Self { local, transaction, parts }
    }

    async fn send<S: Step>(&self, part: usize, step: S) -> Result<S::Reply> {
        Ok(self.local.ask(self.parts[part].0, &step, options().deadline).await?)
    }

    async fn prepare(&self, part: usize) -> Result<()> {
        let write = Write { key: self.parts[part].1.clone(), mutation: Mutation::Put("v".into()) };
        let footprint = Footprint {
            writes: Arc::new(vec![write]),
            unchanged_since: vec![self.transaction],
            ..Footprint::default()
        };
        let (transaction, anchor) = (self.transaction, self.parts[0].0.shard);
        self.send(
            part,
            Prepare {
                span: self.parts[part].0,
                transaction,
                age: transaction,
                coordinator: self.local.id,
                anchor,
                footprint: footprint.into(),
            },
        )
        .await
    }

    /// Prepares both parts, and keeps recovery away as a live coordinator does.
    async fn prepare_both(&self) {
        self.local.committing.lock().insert(self.transaction);
        self.prepare(0).await.unwrap();
        self.prepare(1).await.unwrap();
    }

    async fn decide_commit(&self) -> Verdict {
        let committed = Some(self.local.grant().await.timestamp);
        let others = vec![self.parts[1].0.shard];
        self.send(0, Decide { transaction: self.transaction, committed, others }).await.unwrap()
    }

    /// Leaves the rest to recovery, and returns which of the two keys a reader then finds.
    async fn abandon(&self, cluster: &Cluster) -> Vec<bool> {
        self.local.committing.lock().remove(&self.transaction);
        let reader = cluster.node(0).begin(options()).await.unwrap();
        let found = reader.multi_get(&self.parts.clone().map(|(_, key)| key)).await.unwrap();
        found.iter().map(Option::is_some).collect()
    }
}

async fn scene() -> (Cluster, ByHand) {
    let cluster = Cluster::start(1, 2).await;
    let by_hand = ByHand::begin(&cluster).await;
    (cluster, by_hand)
}

#[tokio::test(flavor = "multi_thread")]
async fn an_abandoned_transaction_is_aborted_and_stays_so() {
    let (cluster, by_hand) = scene().await;
    by_hand.prepare_both().await;
    assert_eq!(by_hand.abandon(&cluster).await, [false, false]);
    assert_eq!(by_hand.decide_commit().await, Verdict::Aborted);
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_abort_asked_of_another_shard_does_not_split_a_commit() {
    let (cluster, by_hand) = scene().await;
    by_hand.prepare_both().await;
    let verdict = by_hand.decide_commit().await;
    assert!(matches!(verdict, Verdict::Committed(_)));
    let abort = Decide::abort(by_hand.transaction);
    assert_eq!(by_hand.send(1, abort.clone()).await.unwrap(), Verdict::Aborted);
    assert_eq!(by_hand.abandon(&cluster).await, [true, true]);

    // Once every intent is resolved the decision goes, and the outcome still answers.
    let anchor = by_hand.local.replica(by_hand.parts[0].0.shard).unwrap();
    let forgotten = async {
        while !anchor.state.decisions.lock().is_empty() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    assert!(tasks::before(options().deadline, forgotten).await.is_some());
    assert_eq!(by_hand.send(0, abort).await.unwrap(), verdict);
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_prepare_that_comes_after_its_abort_is_turned_down() {
    let (cluster, by_hand) = scene().await;
    by_hand.send(0, Decide::abort(by_hand.transaction)).await.unwrap();
    by_hand.send(1, Resolve { endings: vec![(by_hand.transaction, None)] }).await.unwrap();
    for part in [0, 1] {
        assert_eq!(by_hand.prepare(part).await.unwrap_err().kind, ErrorKind::Conflict);
    }
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_older_transaction_never_waits_for_a_younger_one() {
    let (cluster, older) = scene().await;
    let younger = ByHand::begin(&cluster).await;
    younger.prepare_both().await;
    assert_eq!(older.prepare(0).await.unwrap_err().kind, ErrorKind::Conflict);
    assert!(matches!(younger.decide_commit().await, Verdict::Committed(_)));
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forgotten_transaction_is_refused_in_the_log_and_not_by_one_horizon() {
    let (cluster, by_hand) = scene().await;
    by_hand.local.disk.store.raise_horizon(by_hand.local.grant().await.timestamp);
    let verdict = by_hand.send(0, Decide::abort(by_hand.transaction)).await.unwrap();
    assert_eq!(verdict, Verdict::Forgotten);
    let anchor = by_hand.local.replica(by_hand.parts[0].0.shard).unwrap();
    assert_eq!(anchor.state.summary.borrow().applied.sealed, by_hand.transaction);
    assert_eq!(by_hand.prepare(0).await.unwrap_err().kind, ErrorKind::Expired);
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_split_waits_for_intents_and_leaves_the_anchor_its_decision() {
    let (cluster, by_hand) = scene().await;
    by_hand.prepare_both().await;
    let (node, anchor) = (cluster.node(0), by_hand.parts[0].0.shard);
    let early = node.split(anchor, Some(1), tasks::within(Duration::from_millis(500))).await;
    assert!(early.is_err(), "a shard has split under an intent");
    let verdict = by_hand.decide_commit().await;
    super::splits::split(node, anchor.0, 1).await;
    assert_eq!(by_hand.abandon(&cluster).await, [true, true]);
    let abort = Decide::abort(by_hand.transaction);
    assert_eq!(by_hand.local.ask_shard(anchor, &abort, options().deadline).await.unwrap(), verdict);
    cluster.stop().await;
}
