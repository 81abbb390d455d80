//! Breaks a cluster in random ways, and mends it again.
//!
//! Faults are dealt like cards, so each comes up once before any comes up twice. The seed fixes
//! their order and lengths; who is primary at the time, and so what a fault hits, can differ.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::time::{Duration, Instant};

use fastrand::Rng;
use plait_client::NodeId;
use rustix::process::Signal;

use crate::faults::{Faults, Step};
use crate::{Cluster, Node, eventually};

const HOUR_MS: i64 = 3_600_000;
/// From too short for an election to long enough for several.
const FAULT_MS: std::ops::Range<u64> = 300..2500;
const CRASH_PATIENCE: Duration = Duration::from_secs(4);
const HOOK_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    KillOne,
    KillMajority,
    KillAll,
    Terminate,
    Pause,
    IsolatePrimary,
    IsolateMetaPrimary,
    Halves,
    OneWay,
    /// Two groups that only one node can talk to.
    Bridge,
    Delay,
    Drop,
    ClockForward,
    ClockBack,
    DiskFull,
    Crash(Step),
}

impl Fault {
    const OF_NETWORK: [Self; 7] = [
        Self::IsolatePrimary,
        Self::IsolateMetaPrimary,
        Self::Halves,
        Self::OneWay,
        Self::Bridge,
        Self::Delay,
        Self::Drop,
    ];

    pub fn all() -> Vec<Self> {
        use Fault::*;
        let mut faults = vec![KillOne, KillMajority, KillAll, Terminate, Pause];
        faults.extend(Self::OF_NETWORK);
        faults.extend([ClockForward, ClockBack, DiskFull]);
        faults.extend(Step::AT_COORDINATOR.into_iter().chain(Step::AT_PRIMARY).map(Crash));
        faults
    }
}

pub struct Nemesis<'a> {
    cluster: &'a Cluster,
    random: Rng,
    deck: Vec<Fault>,
    /// The faults in force, by node index.
    faults: Vec<Faults>,
    started: Instant,
    /// How often each fault struck. A crash counts only if the node reached the step.
    pub counts: BTreeMap<String, usize>,
    pub log: Vec<String>,
}

impl<'a> Nemesis<'a> {
    pub fn new(cluster: &'a Cluster, random: Rng) -> Self {
        Self {
            cluster,
            random,
            deck: Vec::new(),
            faults: vec![Faults::default(); cluster.nodes().len()],
            started: Instant::now(),
            counts: BTreeMap::new(),
            log: Vec::new(),
        }
    }

    /// Starts the times in the log afresh, to match a new history.
    pub fn begin_round(&mut self) {
        self.started = Instant::now();
        self.log.clear();
    }

    /// Lets the next fault last a while, sometimes on top of a network fault, then mends all.
    pub async fn strike(&mut self) {
        if self.deck.is_empty() {
            self.deck = Fault::all();
            self.random.shuffle(&mut self.deck);
        }
        let fault = self.deck.pop().expect("a fault");
        let is_crash = matches!(fault, Fault::Crash(_));
        if !is_crash && self.random.u8(..4) == 0 {
            let first = self.random.choice(Fault::OF_NETWORK).expect("a fault");
            self.inflict(first).await;
            self.linger().await;
        }
        self.inflict(fault).await;
        self.linger().await;
        self.mend().await;
        self.note("mended".into());
    }

    async fn linger(&mut self) {
        tokio::time::sleep(Duration::from_millis(self.random.u64(FAULT_MS))).await;
    }

    async fn inflict(&mut self, fault: Fault) {
        let order = self.victims(fault).await;
        let (nodes, majority) = (self.cluster.nodes(), order.len() / 2 + 1);
        let (first, rest) = order.split_at(1);
        let victim = &nodes[first[0]];
        let ids: Vec<u64> = order.iter().map(|&index| nodes[index].id().0).collect();
        self.note(format!("{fault:?}, with the nodes in the order {ids:?}"));
        match fault {
            Fault::KillOne => victim.kill(),
            Fault::KillMajority => order[..majority].iter().for_each(|&index| nodes[index].kill()),
            Fault::KillAll => nodes.iter().for_each(Node::kill),
            Fault::Terminate => {
                let status = victim.terminate().await;
                assert!(status.success(), "node {} ended with {status} on SIGTERM", victim.id());
            }
            Fault::Pause => victim.pause(),
            Fault::IsolatePrimary | Fault::IsolateMetaPrimary => self.part(first, rest),
            Fault::Halves => self.part(&order[..order.len() / 2], &order[order.len() / 2..]),
            Fault::OneWay if self.random.bool() => self.cut(first, rest),
            Fault::OneWay => self.cut(rest, first),
            Fault::Bridge => self.part(&order[..majority - 1], &order[majority..]),
            Fault::Delay => {
                let delay_ms = self.random.u64(10..200);
                self.faults.iter_mut().for_each(|faults| faults.delay_ms = delay_ms);
            }
            Fault::Drop => {
                let drop_rate = 0.02 + 0.2 * self.random.f64();
                self.faults.iter_mut().for_each(|faults| faults.drop_rate = drop_rate);
            }
            Fault::ClockForward => self.faults[first[0]].clock_offset_ms = HOUR_MS,
            Fault::ClockBack => self.faults[first[0]].clock_offset_ms = -HOUR_MS,
            Fault::DiskFull => {
                let full = &order[..self.random.usize(1..=order.len())];
                full.iter().for_each(|&index| self.faults[index].disk_full = true);
            }
            Fault::Crash(step) => self.faults[first[0]].crash_at = Some(step),
        }
        for (index, (node, faults)) in nodes.iter().zip(&self.faults).enumerate() {
            if node.is_running() && !(fault == Fault::Pause && index == first[0]) {
                node.try_set_faults(faults, HOOK_PATIENCE).await;
            }
        }
        if !matches!(fault, Fault::Crash(_)) || crashes(victim).await {
            *self.counts.entry(format!("{fault:?}")).or_default() += 1;
        }
    }

    /// The indexes of all nodes, shuffled, with the most rewarding victim first.
    async fn victims(&mut self, fault: Fault) -> Vec<usize> {
        let nodes = self.cluster.nodes();
        let mut order: Vec<usize> = (0..nodes.len()).collect();
        self.random.shuffle(&mut order);
        let (shard, prefers_meta) = (self.random.usize(..), self.random.bool());
        let Some(status) = nodes[order[0]].api().cluster_status().await else { return order };
        let primary: Option<NodeId> = match fault {
            Fault::IsolateMetaPrimary | Fault::ClockForward | Fault::ClockBack => {
                status.meta_primary
            }
            Fault::KillOne | Fault::Pause | Fault::OneWay if prefers_meta => status.meta_primary,
            _ => status
                .shards
                .get(shard % status.shards.len().max(1))
                .and_then(|shard| shard.primary),
        };
        order.sort_by_key(|&index| Some(nodes[index].id()) != primary);
        order
    }

    fn part(&mut self, one: &[usize], other: &[usize]) {
        self.cut(one, other);
        self.cut(other, one);
    }

    fn cut(&mut self, senders: &[usize], receivers: &[usize]) {
        for &sender in senders {
            let ids = receivers.iter().map(|&receiver| self.cluster.node(receiver).id());
            self.faults[sender].cut.extend(ids);
        }
    }

    /// Does not wait for the cluster to settle, so that the next fault can meet its recovery.
    async fn mend(&mut self) {
        self.faults.fill(Faults::default());
        let nodes = self.cluster.nodes();
        nodes.iter().for_each(Node::resume);
        eventually("every node runs without faults", || async {
            let mut all_answer = true;
            for node in nodes {
                all_answer &= node.try_set_faults(&Faults::default(), HOOK_PATIENCE).await;
            }
            assert_no_node_failed(self.cluster);
            self.cluster.start_stopped().await;
            all_answer.then_some(())
        })
        .await;
    }

    fn note(&mut self, event: String) {
        self.log.push(format!("{:8.3} s  {event}", self.started.elapsed().as_secs_f64()));
    }
}

async fn crashes(node: &Node) -> bool {
    let crash = tokio::time::timeout(CRASH_PATIENCE, node.exited());
    crash.await.is_ok()
}

/// Panics if a node ended other than by `kill -9` or a clean stop.
fn assert_no_node_failed(cluster: &Cluster) {
    for node in cluster.nodes() {
        if let Some(status) = node.exit_status() {
            let is_ours = status.success() || status.signal() == Some(Signal::KILL.as_raw());
            assert!(is_ours, "node {} ended by itself with {status}", node.id());
        }
    }
}
