//! One call, made to replicas until enough have answered.
//!
//! A read goes to as few as will do, nearest first. One that fails is replaced at once, and one
//! that is slow is *hedged*: the next is asked too, and whichever answers first counts. A write
//! goes to all. Either is sent again after a silence, since calls can be lost and do no harm twice.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use plait_cluster::NodeId;
use plait_cluster::host::{Lane, Placement};
use plait_core::{Error, ErrorKind};
use plait_peers::tasks;
use serde::de::DeserializeOwned;

use super::need::{Need, Nodes};
use crate::member::Member;
use crate::message::{Outcome, Refusal};

/// A replica is slow past this many times its usual latency, within these bounds.
const HEDGE_FACTOR: u32 = 3;
const HEDGE_SOONEST: Duration = Duration::from_millis(5);
const HEDGE_LATEST: Duration = Duration::from_millis(100);
/// For what is slow by nature. A repair should also reach the replica that was found stale.
const SLOW_HEDGE: Duration = Duration::from_millis(500);
/// Doubled each time. A replica that is merely busy would do all the work again, so a call that
/// brings much of it gets longer: for its size, or because it goes through whole ranges.
const SILENCE: Duration = Duration::from_millis(500);
const BYTES_PER_SILENCE: usize = 64 << 10;
const SILENCES_PER_SURVEY: u32 = 8;
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// A node that fails and seems down is given up on after this long.
const DOWN_PATIENCE: Duration = Duration::from_secs(1);
/// One round in this many ignores latencies, so that a node that was slow gets another chance.
const EXPLORE_EVERY: u32 = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Read,
    /// A read whose work has no bound, so that its time says nothing about the replica.
    Survey,
    Change,
}

struct Asked {
    first: Instant,
    /// From then on it is not counted upon.
    overdue: Instant,
    again: Instant,
    times: u32,
    failure: Option<Refusal>,
}

pub struct Round<T> {
    member: Arc<Member>,
    placement: Placement,
    style: Style,
    call: Bytes,
    /// The nodes that hold a copy, nearest first.
    order: Vec<NodeId>,
    asked: BTreeMap<NodeId, Asked>,
    calls: FuturesUnordered<BoxFuture<'static, (NodeId, Outcome<T>)>>,
    /// Those that have answered, and those that need not.
    pub done: Nodes,
    pub answers: BTreeMap<NodeId, T>,
}

impl<T: DeserializeOwned + Send + 'static> Round<T> {
    pub fn new(member: &Arc<Member>, placement: &Placement, style: Style, call: Bytes) -> Self {
        Self {
            member: member.clone(),
            placement: placement.clone(),
            style,
            call,
            order: nearest_first(member, placement),
            asked: BTreeMap::new(),
            calls: FuturesUnordered::new(),
            done: Nodes::new(),
            answers: BTreeMap::new(),
        }
    }

    pub fn prefer(&mut self, nodes: &Nodes) {
        self.order.sort_by_key(|node| !nodes.contains(node));
    }

    pub fn ask_all(&mut self) {
        let now = Instant::now();
        for node in self.order.clone() {
            if !self.done.contains(&node) {
                self.ask(node, now);
            }
        }
    }

    pub async fn run(&mut self, need: &Need, deadline: Instant) -> Outcome<()> {
        while !need.is_met(&self.done) {
            let now = Instant::now();
            self.check_placement()?;
            if now >= deadline || !need.is_met(&self.not_given_up(now)) {
                return Err(self.shortfall(need).into());
            }
            let wake = self.ask_more(need, now).map_or(deadline, |wake| wake.min(deadline));
            if let Some(Err(Refusal::Fenced)) = self.next_reply(wake).await {
                return Err(Refusal::Fenced);
            }
        }
        if self.style == Style::Read {
            for (&node, asked) in self.unanswered() {
                self.member.note_latency(node, asked.first.elapsed() * 2);
            }
        }
        Ok(())
    }

    /// Waits for those of `nodes` whose calls are still on their way.
    pub async fn linger(&mut self, nodes: &Nodes, patience: Duration) {
        let deadline = tasks::within(patience);
        while self.unanswered().any(|(node, asked)| nodes.contains(node) && asked.failure.is_none())
            && self.next_reply(deadline).await.is_some()
        {}
    }

    /// The nodes that were asked, and have not answered.
    pub fn missing(&self) -> Nodes {
        self.unanswered().map(|(&node, _)| node).collect()
    }

    fn unanswered(&self) -> impl Iterator<Item = (&NodeId, &Asked)> {
        self.asked.iter().filter(|(node, _)| !self.done.contains(node))
    }

    fn check_placement(&self) -> Outcome<()> {
        let (topology, own) = (self.member.host.topology(), &self.placement);
        let is_same = |now: &Placement| {
            now.changed_epoch == own.changed_epoch
                && now.custody.former == own.custody.former
                && now.custody.tenures == own.custody.tenures
        };
        match topology.placement(own.span.shard).is_some_and(is_same) {
            true => Ok(()),
            false => Err(Refusal::Moved((*topology).clone().into())),
        }
    }

    fn not_given_up(&self, now: Instant) -> Nodes {
        let is_hopeless = |node: &NodeId| match self.asked.get(node) {
            _ if self.done.contains(node) => false,
            Some(Asked { failure: Some(Refusal::Failed(_)), .. }) => true,
            Some(Asked { failure: Some(_), first, .. }) => {
                now - *first >= DOWN_PATIENCE && !self.member.host.is_up(*node)
            }
            _ => false,
        };
        self.order.iter().copied().filter(|node| !is_hopeless(node)).collect()
    }

    /// Returns when it should be called again.
    fn ask_more(&mut self, need: &Need, now: Instant) -> Option<Instant> {
        let on_time =
            self.unanswered().filter(|(_, asked)| asked.failure.is_none() && now < asked.overdue);
        let mut expected: Nodes =
            on_time.map(|(node, _)| node).chain(&self.done).copied().collect();
        let is_hedge =
            self.unanswered().any(|(_, asked)| asked.failure.is_none() && now >= asked.overdue);
        for node in self.order.clone() {
            match self.asked.get(&node) {
                _ if self.done.contains(&node) => {}
                Some(asked) if now >= asked.again => self.ask(node, now),
                None if need.wants(node, &expected) => {
                    self.member.counters.hedges.fetch_add(is_hedge.into(), Relaxed);
                    expected.insert(node);
                    self.ask(node, now);
                }
                _ => {}
            }
        }
        let times = self.unanswered().flat_map(|(_, asked)| [asked.overdue, asked.again]);
        times.filter(|&time| time > now).min()
    }

    fn ask(&mut self, node: NodeId, now: Instant) {
        let hedge = match self.style {
            Style::Read => {
                (self.member.latency(node) * HEDGE_FACTOR).clamp(HEDGE_SOONEST, HEDGE_LATEST)
            }
            Style::Survey | Style::Change => SLOW_HEDGE,
        };
        let first = Asked { first: now, overdue: now + hedge, again: now, times: 0, failure: None };
        let asked = self.asked.entry(node).or_insert(first);
        let least = if self.style == Style::Survey { SILENCES_PER_SURVEY } else { 1 };
        let size = least + (self.call.len() / BYTES_PER_SILENCE) as u32;
        asked.again = now + SILENCE * size * (1 << asked.times.min(8));
        asked.times += 1;
        // This node's own call cannot be lost.
        if node == self.member.host.id() && asked.times > 1 && asked.failure.take().is_none() {
            return;
        }
        let (member, call) = (self.member.clone(), self.call.clone());
        self.calls.push(Box::pin(async move { (node, member.call(node, Lane::Data, call).await) }));
    }

    /// `None` if no reply came in time.
    async fn next_reply(&mut self, deadline: Instant) -> Option<Outcome<()>> {
        let Some((node, outcome)) = tasks::before(deadline, self.calls.next()).await? else {
            tokio::time::sleep_until(deadline.into()).await;
            return None;
        };
        let asked = self.asked.get_mut(&node)?;
        Some(match outcome {
            Ok(answer) => {
                if self.done.insert(node) && self.style == Style::Read {
                    self.member.note_latency(node, asked.first.elapsed());
                }
                self.answers.insert(node, answer);
                Ok(())
            }
            Err(refusal) => {
                (asked.again, asked.times) = (tasks::within(RETRY_PAUSE), 1);
                asked.failure = Some(refusal.clone());
                Err(refusal)
            }
        })
    }

    fn shortfall(&self, need: &Need) -> Error {
        let mut causes = Vec::new();
        for (node, asked) in self.unanswered() {
            let cause = asked.failure.clone().map(Error::from);
            match cause {
                Some(error) if error.kind != ErrorKind::Unavailable => return error,
                Some(error) => causes.push(format!("node {node}: {error}")),
                None => causes.push(format!("node {node} did not answer in time")),
            }
        }
        if causes.is_empty() {
            causes.push("the deadline, timeout_ms, passed before more could be asked".into());
        }
        let (shard, need) = (self.placement.span.shard, need.describe(&self.done));
        Error::unavailable(format!("{shard} needs {need} ({})", causes.join("; ")))
    }
}

pub fn nearest_first(member: &Member, placement: &Placement) -> Vec<NodeId> {
    let explores = fastrand::u32(..EXPLORE_EVERY) == 0;
    let mut order: Vec<NodeId> = placement.custody.tenures.keys().copied().collect();
    fastrand::shuffle(&mut order);
    order.sort_by_cached_key(|&node| {
        let latency = if explores { Duration::ZERO } else { member.latency(node) };
        (node != member.host.id(), !member.host.is_up(node), latency)
    });
    order
}
