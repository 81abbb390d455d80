//! Breaks a cluster in random ways, and mends it again.
//!
//! Faults are dealt like cards, so each comes up once before any comes up twice. The seed fixes
//! their order and lengths; who is primary at the time, and so what a fault hits, can differ.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures::future::join_all;
use plait_client::{ClusterStatus, NodeId};
use rustix::process::Signal;

use crate::faults::{Faults, Step};
use crate::{Cluster, Node, eventually};

const HOUR_MS: i64 = 3_600_000;
/// From too short for an election to long enough for several.
const FAULT_MS: std::ops::Range<u64> = 300..2500;
const CRASH_PATIENCE: Duration = Duration::from_secs(4);
const HOOK_PATIENCE: Duration = Duration::from_secs(10);
/// Small shards move in an instant. With messages this slow, a fault can meet them on their way.
const DELAY_OF_CHANGES_MS: u64 = 100;
/// The split is under way by about then. Its order stands whether or not it is waited for.
const SPLIT_TIMEOUT_MS: std::ops::Range<u64> = 20..400;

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
    /// A shard is told to split, and at once a node is killed or cut off.
    Split,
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

    /// Those that interrupt a move or a split.
    const OF_CHANGES: [Self; 9] = [
        Self::KillOne,
        Self::KillMajority,
        Self::KillAll,
        Self::Pause,
        Self::IsolatePrimary,
        Self::IsolateMetaPrimary,
        Self::Halves,
        Self::OneWay,
        Self::Split,
    ];

    pub fn all() -> Vec<Self> {
        use Fault::*;
        let mut faults = vec![KillOne, KillMajority, KillAll, Terminate, Pause];
        faults.extend(Self::OF_NETWORK);
        faults.extend([ClockForward, ClockBack, DiskFull, Split]);
        faults.extend(Step::AT_COORDINATOR.into_iter().chain(Step::AT_PRIMARY).map(Crash));
        faults.extend(Step::OF_SPLIT.map(Crash));
        faults
    }
}

pub struct Nemesis {
    random: Rng,
    deck: Vec<Fault>,
    started: Instant,
    /// A node that is being removed, and so may end by itself or refuse to start.
    pub leaving: Option<NodeId>,
    /// How often each fault struck. A crash counts only if the node reached the step.
    pub counts: BTreeMap<String, usize>,
    /// How many faults struck while replicas were moving.
    pub amid_moves: usize,
    pub log: Vec<String>,
}

/// One fault or two, from their start until they are mended.
struct Strike<'a> {
    nemesis: &'a mut Nemesis,
    cluster: &'a Cluster,
    random: Rng,
    /// The faults in force, by node index.
    faults: Vec<Faults>,
}

impl Nemesis {
    pub fn new(random: Rng) -> Self {
        Self {
            random,
            deck: Vec::new(),
            started: Instant::now(),
            leaving: None,
            counts: BTreeMap::new(),
            amid_moves: 0,
            log: Vec::new(),
        }
    }

    /// Starts the times in the log afresh, to match a new history.
    pub fn begin_round(&mut self) {
        self.started = Instant::now();
        self.log.clear();
    }

    /// Lets the next fault last a while, sometimes on top of a network fault, then mends all.
    pub async fn strike(&mut self, cluster: &Cluster) {
        if self.deck.is_empty() {
            self.deck = Fault::all();
            self.random.shuffle(&mut self.deck);
        }
        let fault = self.deck.pop().expect("a fault");
        let mut strike = self.aim_at(cluster, Faults::default());
        // These must get a request through.
        if !matches!(fault, Fault::Crash(_) | Fault::Split) && strike.random.u8(..4) == 0 {
            let first = strike.random.choice(Fault::OF_NETWORK).expect("a fault");
            strike.inflict(first).await;
            strike.linger().await;
        }
        strike.play(fault).await;
    }

    /// Call before a node joins or leaves.
    pub async fn slow_down(&self, cluster: &Cluster) {
        cluster.set_faults(slowness()).await;
    }

    /// Kills or cuts off nodes of a cluster that is changing, then mends all.
    pub async fn interrupt(&mut self, cluster: &Cluster) {
        let fault = self.random.choice(Fault::OF_CHANGES).expect("a fault");
        self.aim_at(cluster, slowness()).play(fault).await;
    }

    fn aim_at<'a>(&'a mut self, cluster: &'a Cluster, faults: Faults) -> Strike<'a> {
        let (random, faults) = (self.random.fork(), vec![faults; cluster.nodes().len()]);
        Strike { nemesis: self, cluster, random, faults }
    }

    pub fn note(&mut self, event: String) {
        self.log.push(format!("{:8.3} s  {event}", self.started.elapsed().as_secs_f64()));
    }
}

fn slowness() -> Faults {
    Faults { delay_ms: DELAY_OF_CHANGES_MS, ..Faults::default() }
}

impl Strike<'_> {
    async fn play(mut self, fault: Fault) {
        self.inflict(fault).await;
        self.linger().await;
        self.mend().await;
        self.nemesis.note("mended".into());
    }

    async fn linger(&mut self) {
        tokio::time::sleep(Duration::from_millis(self.random.u64(FAULT_MS))).await;
    }

    async fn inflict(&mut self, fault: Fault) {
        let (order, status) = self.victims(fault).await;
        let (nodes, majority) = (self.cluster.nodes(), order.len() / 2 + 1);
        let (first, rest) = order.split_at(1);
        let victim = &nodes[first[0]];
        let ids: Vec<u64> = order.iter().map(|&index| nodes[index].id().0).collect();
        let is_moving = status.as_ref().is_some_and(|status| !status.moves.is_empty());
        self.nemesis.amid_moves += usize::from(is_moving);
        self.nemesis.note(format!("{fault:?}, with the nodes in the order {ids:?}"));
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
            Fault::Split => {
                let other = &nodes[*self.random.choice(&order).expect("a node")];
                self.order_split(status.as_ref(), victim, other).await;
                let hit = self.random.usize(..order.len());
                let others = [&order[..hit], &order[hit + 1..]].concat();
                match self.random.bool() {
                    true => nodes[order[hit]].kill(),
                    false => self.part(&order[hit..=hit], &others),
                }
            }
            Fault::Crash(step) => self.faults[first[0]].crash_at = Some(step),
        }
        for (index, (node, faults)) in nodes.iter().zip(&self.faults).enumerate() {
            if node.is_running() && !(fault == Fault::Pause && index == first[0]) {
                node.try_set_faults(faults, HOOK_PATIENCE).await;
            }
        }
        if matches!(fault, Fault::Crash(step) if Step::OF_SPLIT.contains(&step)) {
            self.order_split(status.as_ref(), victim, victim).await;
        }
        if !matches!(fault, Fault::Crash(_)) || crashes(victim).await {
            *self.nemesis.counts.entry(format!("{fault:?}")).or_default() += 1;
        }
    }

    /// Of the widest shard that `primary` leads, through the node `asked`.
    async fn order_split(&mut self, status: Option<&ClusterStatus>, primary: &Node, asked: &Node) {
        let shards = status.into_iter().flat_map(|status| &status.shards);
        let best = shards.max_by_key(|one| (one.primary == Some(primary.id()), one.end - one.id));
        let shard = best.map_or(0, |shard| shard.id);
        let order = asked.api().post(&format!("/v1/cluster/shards/{shard}/split"), "{}");
        let order = order.query("timeout_ms", self.random.u64(SPLIT_TIMEOUT_MS));
        let status = order.patience(HOOK_PATIENCE).try_send().await.map(|reply| reply.status);
        self.nemesis.note(format!("a split of shard {shard} is answered with {:?}", status.ok()));
    }

    /// The indexes of all nodes, shuffled, with the most rewarding victim first.
    async fn victims(&mut self, fault: Fault) -> (Vec<usize>, Option<ClusterStatus>) {
        let nodes = self.cluster.nodes();
        let mut order: Vec<usize> = (0..nodes.len()).collect();
        self.random.shuffle(&mut order);
        let (shard, prefers_meta) = (self.random.usize(..), self.random.bool());
        let Some(status) = nodes[order[0]].api().cluster_status().await else {
            return (order, None);
        };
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
        (order, Some(status))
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
        self.cluster.nodes().iter().for_each(Node::resume);
        let is_leaving = |node: &&Node| Some(node.id()) == self.nemesis.leaving;
        let (leaving, staying): (Vec<_>, Vec<_>) =
            self.cluster.nodes().iter().partition(is_leaving);
        for node in leaving {
            if !node.try_set_faults(&Faults::default(), HOOK_PATIENCE).await {
                node.kill();
                node.launch();
            }
        }
        eventually("every node runs without faults", || async {
            let mut all_answer = true;
            for node in &staying {
                all_answer &= node.try_set_faults(&Faults::default(), HOOK_PATIENCE).await;
                assert_has_not_failed(node);
            }
            let stopped = staying.iter().filter(|node| !node.is_running());
            join_all(stopped.map(|node| node.start())).await;
            all_answer.then_some(())
        })
        .await;
    }
}

async fn crashes(node: &Node) -> bool {
    let crash = tokio::time::timeout(CRASH_PATIENCE, node.exited());
    crash.await.is_ok()
}

/// Panics if the node ended other than by `kill -9` or a clean stop.
fn assert_has_not_failed(node: &Node) {
    if let Some(status) = node.exit_status() {
        let is_ours = status.success() || status.signal() == Some(Signal::KILL.as_raw());
        assert!(is_ours, "node {} ended by itself with {status}", node.id());
    }
}
