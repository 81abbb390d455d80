//! Takes a step to a shard's primary, wherever that is by now.
//!
//! A guess at the primary is only ever a hint: a replica that is not the primary refuses.
//! So does one whose span is not the one asked for. Once this node learns that the shard has split,
//! the call fails, and the caller turns to [`Local::parts_of`].

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use parking_lot::RwLock;
use plait_core::Error;
use plait_storage::{Position, ShardId, Span};

use crate::local::Local;
use crate::service::Request;
use crate::shard::{Outcome, Refusal, Step};
use crate::{NodeId, codec, tasks};

/// The first attempt gets this long, and each after a silent one twice as long as the last.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);
const QUEUE_PATIENCE: Duration = Duration::from_secs(8);
const SLOWEST_BYTES_PER_MS: usize = 500;
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(40);

/// The primaries that last answered.
#[derive(Default)]
pub struct Hints(RwLock<HashMap<ShardId, NodeId>>);

#[derive(Debug)]
pub struct Unanswered {
    /// Some attempt may have taken effect, or may yet.
    pub may_have_run: bool,
    pub error: Error,
}

impl From<Unanswered> for Error {
    fn from(unanswered: Unanswered) -> Self {
        unanswered.error
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Repeatable,
    AtMostOnce,
    AnyReplica,
}

impl Local {
    /// Asks the primary until it answers. The step must be harmless to repeat.
    pub async fn ask<S: Step>(
        self: &Arc<Self>,
        span: Span,
        step: &S,
        deadline: Instant,
    ) -> Result<S::Reply, Unanswered> {
        self.route(span, step, deadline, Mode::Repeatable).await
    }

    /// [`Self::ask`] for a step that concerns a shard's log and none of its keys, so that any span
    /// will do.
    pub async fn ask_shard<S: Step>(
        self: &Arc<Self>,
        shard: ShardId,
        step: &S,
        deadline: Instant,
    ) -> Result<S::Reply, Unanswered> {
        let mut may_have_run = false;
        loop {
            let span = self.topology().span_at(Position(shard.0));
            let mut unanswered = match self.ask(span, step, deadline).await {
                Ok(reply) => return Ok(reply),
                Err(unanswered) => unanswered,
            };
            unanswered.may_have_run |= may_have_run;
            if self.parts_of(span).is_none() {
                return Err(unanswered);
            }
            may_have_run = unanswered.may_have_run;
        }
    }

    pub fn likely_primary(&self, shard: ShardId) -> Option<NodeId> {
        let known = self.replica(shard).and_then(|replica| replica.group.primary());
        known.or_else(|| self.hints.0.read().get(&shard).copied())
    }

    /// Whom to ask instead, if `span` is known to have been split.
    pub fn parts_of(&self, span: Span) -> Option<Vec<Span>> {
        self.topology().parts_of(span)
    }

    /// Asks the primary, and gives up as soon as an attempt may have taken effect.
    pub async fn ask_once<S: Step>(
        self: &Arc<Self>,
        span: Span,
        step: &S,
        deadline: Instant,
    ) -> Result<S::Reply, Unanswered> {
        self.route(span, step, deadline, Mode::AtMostOnce).await
    }

    /// Asks this node's replica if it has one, and otherwise any.
    pub async fn ask_nearest<S: Step>(
        self: &Arc<Self>,
        span: Span,
        step: &S,
        deadline: Instant,
    ) -> Result<S::Reply, Unanswered> {
        self.route(span, step, deadline, Mode::AnyReplica).await
    }

    fn route<'a, S: Step>(
        self: &'a Arc<Self>,
        span: Span,
        step: &'a S,
        deadline: Instant,
        mode: Mode,
    ) -> BoxFuture<'a, Result<S::Reply, Unanswered>> {
        Box::pin(async move {
            let shard = span.shard;
            let replica = self.replica(shard);
            let known = || replica.as_ref().and_then(|replica| replica.group.primary());
            let mut next = match mode {
                Mode::AnyReplica if replica.is_some() => Some(self.id),
                _ => self.likely_primary(shard),
            };
            let mut patience = if step.may_queue() { QUEUE_PATIENCE } else { FIRST_PATIENCE }
                + Duration::from_millis((step.size_bytes() / SLOWEST_BYTES_PER_MS) as u64);
            let (mut pause, mut may_have_run, mut turn) =
                (FIRST_PAUSE, false, fastrand::usize(..1 << 16));
            let mut silent = None;
            loop {
                let node = next.unwrap_or_else(|| self.candidate(shard, &mut turn));
                let (believed, give_up) = (known(), deadline.min(tasks::within(patience)));
                // A paused or cut-off primary never answers, but its successor makes itself known.
                let succeeded = async {
                    match &replica {
                        Some(replica) if believed == Some(node) && mode != Mode::AnyReplica => {
                            replica.group.succeeded(node).await
                        }
                        _ => std::future::pending().await,
                    }
                };
                let attempt = async {
                    match mode {
                        _ if node == self.id => step.run_here(self, span, deadline).await,
                        // Its primary may carry on: whoever asks what became of it waits for it there.
                        Mode::AtMostOnce => self.call(node, span, step, give_up, deadline).await,
                        _ => self.call(node, span, step, give_up, give_up).await,
                    }
                };
                let outcome = tokio::select! {
                    biased;
                    outcome = attempt => outcome,
                    () = succeeded => Err(Refusal::Unknown),
                };
                let hint = match outcome {
                    Ok(reply) => {
                        if replica.is_none() && self.hints.0.read().get(&shard) != Some(&node) {
                            self.hints.0.write().insert(shard, node);
                        }
                        return Ok(reply);
                    }
                    Err(Refusal::Failed(error)) => return Err(Unanswered { may_have_run, error }),
                    Err(Refusal::NotPrimary(hint)) => hint,
                    Err(Refusal::Unknown) => {
                        (may_have_run, silent) = (true, Some(node));
                        patience *= if Instant::now() >= give_up { 2 } else { 1 };
                        None
                    }
                };
                if self.parts_of(span).is_some() {
                    let error = Error::unavailable(format!("{shard} has just been split"));
                    return Err(Unanswered { may_have_run, error });
                }
                if (may_have_run && mode == Mode::AtMostOnce) || tasks::within(pause) >= deadline {
                    let error = Error::unavailable(format!(
                        "{shard} did not answer in time: it is overloaded, or this node cannot reach a majority of its replicas"
                    ));
                    return Err(Unanswered { may_have_run, error });
                }
                tokio::time::sleep(pause).await;
                pause = LONGEST_PAUSE.min(2 * pause);
                // News of a primary that has fallen silent is probably old.
                let mut guesses = [known(), hint].into_iter().flatten();
                next = guesses.find(|&guess| guess != node && Some(guess) != silent);
            }
        })
    }

    /// Takes turns among the shard's replicas, passing over those that seem down if it can.
    fn candidate(&self, shard: ShardId, turn: &mut usize) -> NodeId {
        let mut nodes = self.topology().holders(shard);
        let is_up = |&node: &NodeId| node != self.id && self.gossip.is_up(node);
        if nodes.iter().any(is_up) {
            nodes.retain(|node| is_up(node) || *node == self.id);
        }
        *turn += 1;
        nodes.get(*turn % nodes.len().max(1)).copied().unwrap_or(self.id)
    }

    /// One attempt at one node.
    pub async fn ask_node<S: Step>(
        self: &Arc<Self>,
        node: NodeId,
        span: Span,
        step: &S,
        deadline: Instant,
    ) -> Outcome<S::Reply> {
        if node == self.id {
            return step.run_here(self, span, deadline).await;
        }
        self.call(node, span, step, deadline, deadline).await
    }

    /// Waits for the reply until `give_up`. The other node works on the step until `deadline`.
    async fn call<S: Step>(
        &self,
        node: NodeId,
        span: Span,
        step: &S,
        give_up: Instant,
        deadline: Instant,
    ) -> Outcome<S::Reply> {
        let Some(Ok(connection)) =
            tasks::before(give_up, self.network.connect(node, S::LANE)).await
        else {
            return Err(Refusal::NotPrimary(None));
        };
        let budget = deadline.saturating_duration_since(Instant::now());
        let request = codec::encode(&Request::Step { span, budget, step: step.clone().into() });
        match tasks::before(give_up, connection.call(request)).await {
            Some(Ok(outcome)) => outcome,
            Some(Err(error)) if !error.may_have_arrived => Err(Refusal::NotPrimary(None)),
            Some(Err(_)) | None => Err(Refusal::Unknown),
        }
    }
}
