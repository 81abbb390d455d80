//! Every workload at once under the nemesis, checked in rounds.
//!
//! Each round has fresh names and a history of its own, so checking costs the same in the first
//! minute and the last. After every fault each workload must write again, so a run cannot pass by
//! doing nothing. At the end all ledgers are read once more: a later fault must not undo them.
//!
//! A soak that reshapes starts on one node, grows to two more than it is to have, and shrinks by
//! two. Each of those changes is a round, whose faults strike while the shards split and move.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::fs;
use std::iter::repeat_n;
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures::FutureExt;

use crate::history::Counts;
use crate::nemesis::{Fault, Nemesis};
use crate::workloads::{self, Clients, Workload, verdict};
use crate::{Cluster, ClusterBuilder, Node};

const FAULTS_PER_ROUND: usize = 7;
const FAULTS_PER_CHANGE: usize = 3;
/// After this many rounds at its size, the cluster grows and shrinks again.
const ROUNDS_BETWEEN_CHANGES: usize = 8;
const WRITES_AFTER_EACH_FAULT: usize = 5;

#[derive(Clone, Debug)]
pub struct Soak {
    pub nodes: usize,
    /// Without it, shards split as nodes join.
    pub shards: Option<usize>,
    /// Whether nodes join and leave under the faults.
    pub reshapes: bool,
    pub seed: u64,
    /// It runs at least this long, and until this many kinds of fault have had their turn.
    pub duration: Duration,
    pub least_faults: usize,
    /// Where a failure's folder is made.
    pub evidence: PathBuf,
}

#[derive(Debug, Default)]
pub struct Summary {
    pub rounds: usize,
    pub operations: BTreeMap<&'static str, Counts>,
    pub faults: BTreeMap<String, usize>,
    pub joins: usize,
    pub removals: usize,
    pub faults_amid_moves: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Round {
    Steady,
    Join,
    Removal,
}

impl Soak {
    /// Fails with the anomaly and the folder that holds the seed, the histories and the logs.
    pub async fn run(&self) -> Result<Summary, String> {
        let cluster =
            Cluster::builder().nodes(if self.reshapes { 1 } else { self.nodes }).splitting();
        let cluster = self.shards.into_iter().fold(cluster, ClusterBuilder::shards).start().await;
        let mut random = Rng::with_seed(self.seed);
        let nemesis = Nemesis::new(random.fork());
        let mut run = Run { cluster, removed: Vec::new(), nemesis, random, workloads: Vec::new() };
        let anomaly = match AssertUnwindSafe(run.rounds(self)).catch_unwind().await {
            Ok(Ok(summary)) => return Ok(summary),
            Ok(Err(anomaly)) => anomaly,
            Err(panic) => panic.downcast::<String>().map_or("a panic".into(), |message| *message),
        };
        let name = format!("seed-{}-process-{}", self.seed, std::process::id());
        let folder = self.evidence.join(name);
        let report = format!("{self:?}\n{anomaly}\n");
        match run.keep_evidence(&folder, &report).await {
            Ok(()) => Err(format!("{report}The histories and logs are in {}", folder.display())),
            Err(error) => Err(format!("{report}Cannot write to {}: {error}", folder.display())),
        }
    }

    /// The rounds that follow, for a cluster that has this many nodes now.
    fn cycle(&self, nodes: usize) -> impl Iterator<Item = Round> + use<> {
        let spare = if self.reshapes { 2 } else { 0 };
        repeat_n(Round::Join, self.nodes + spare - nodes)
            .chain(repeat_n(Round::Removal, spare))
            .chain(repeat_n(Round::Steady, ROUNDS_BETWEEN_CHANGES))
    }
}

struct Run {
    cluster: Cluster,
    /// Kept for their logs.
    removed: Vec<Node>,
    nemesis: Nemesis,
    random: Rng,
    /// Those of the present round.
    workloads: Vec<Arc<dyn Workload>>,
}

impl Run {
    async fn rounds(&mut self, soak: &Soak) -> Result<Summary, String> {
        let start = Instant::now();
        let (mut summary, mut ledgers) = (Summary::default(), Vec::new());
        let (first, mut dealt) = (soak.cycle(self.cluster.nodes().len()), 0);
        for round in first.chain(std::iter::repeat(soak.nodes).flat_map(|nodes| soak.cycle(nodes)))
        {
            if start.elapsed() >= soak.duration && dealt >= soak.least_faults {
                break;
            }
            match round {
                Round::Steady => dealt += FAULTS_PER_ROUND,
                Round::Join => summary.joins += 1,
                Round::Removal => summary.removals += 1,
            }
            summary.rounds += 1;
            self.workloads = workloads::all(&summary.rounds.to_string());
            self.round(round)
                .await
                .map_err(|anomaly| format!("round {}: {anomaly}", summary.rounds))?;
            let mut total = Counts::default();
            for workload in &self.workloads {
                let counts = workload.journal().counts();
                *summary.operations.entry(workload.name()).or_default() += counts;
                total += counts;
            }
            println!(
                "{:5} s  round {} holds ({round:?}, {} nodes): {total:?}",
                start.elapsed().as_secs(),
                summary.rounds,
                self.cluster.nodes().len(),
            );
            ledgers.extend(self.workloads.iter().find(|one| one.name() == "transfers").cloned());
        }
        for (round, ledger) in (1..).zip(ledgers) {
            self.workloads = vec![ledger];
            let verdict = verdict(&*self.workloads[0], &self.cluster.api()).await;
            verdict
                .map_err(|anomaly| format!("round {round}, read again at the end: {anomaly}"))?;
        }
        summary.faults = self.nemesis.counts.clone();
        summary.faults_amid_moves = self.nemesis.amid_moves;
        Ok(summary)
    }

    async fn round(&mut self, round: Round) -> Result<(), String> {
        let (api, each) = (self.cluster.api(), self.cluster.nodes().len().max(3));
        self.nemesis.begin_round();
        let clients = Clients::start(&api, &self.workloads, each, &mut self.random).await;
        clients.progress(WRITES_AFTER_EACH_FAULT).await;
        if round == Round::Steady {
            for _ in 0..FAULTS_PER_ROUND {
                self.nemesis.strike(&self.cluster).await;
                clients.progress(WRITES_AFTER_EACH_FAULT).await;
            }
        } else {
            self.change(round).await;
            clients.progress(WRITES_AFTER_EACH_FAULT).await;
        }
        clients.stop().await;
        self.cluster.settled().await;
        for workload in &self.workloads {
            verdict(&**workload, &self.cluster.api()).await?;
        }
        for node in self.cluster.nodes().iter().chain(&self.removed) {
            if let Some(line) = node.log().lines().find(|line| line.contains("panicked at")) {
                return Err(format!("node {}: {line}", node.id()));
            }
        }
        Ok(())
    }

    /// Adds or removes a node, and gives the cluster no rest until the last fault.
    async fn change(&mut self, round: Round) {
        let meta_primary =
            self.cluster.api().cluster_status().await.and_then(|now| now.meta_primary);
        self.nemesis.slow_down(&self.cluster).await;
        let node = if round == Round::Join {
            self.cluster.add_node(&[]).await.id()
        } else {
            // In turn the oldest node, which at first is the founder, and the meta primary.
            let node = meta_primary.filter(|_| self.removed.len() % 2 == 1);
            let node = node.unwrap_or(self.cluster.node(0).id());
            self.nemesis.leaving = Some(node);
            self.cluster.start_removal(node).await;
            node
        };
        self.nemesis.note(format!("{round:?} of node {node}"));
        for _ in 0..FAULTS_PER_CHANGE {
            self.nemesis.interrupt(&self.cluster).await;
        }
        if let Some(node) = self.nemesis.leaving.take() {
            self.removed.push(self.cluster.finish_removal(node).await);
        }
    }

    async fn keep_evidence(&self, folder: &Path, report: &str) -> std::io::Result<()> {
        fs::create_dir_all(folder)?;
        fs::write(folder.join("failure.txt"), report)?;
        fs::write(folder.join("faults.txt"), self.nemesis.log.join("\n") + "\n")?;
        for workload in &self.workloads {
            let file = folder.join(format!("{}.jsonl", workload.name()));
            fs::write(file, workload.journal().json_lines())?;
        }
        for node in self.cluster.nodes().iter().chain(&self.removed) {
            fs::write(folder.join(format!("node-{}.log", node.id())), node.log())?;
            let status = node.api().get("/v1/cluster").patience(Duration::from_secs(5));
            if let Ok(status) = status.try_send().await {
                fs::write(folder.join(format!("node-{}.json", node.id())), status.body)?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "No anomaly in {} rounds.\n", self.rounds)?;
        writeln!(formatter, "{:24}{:>10}{:>10}{:>10}", "workload", "done", "refused", "unknown")?;
        for (name, Counts { done, refused, unknown }) in &self.operations {
            writeln!(formatter, "{name:24}{done:10}{refused:10}{unknown:10}")?;
        }
        formatter.write_char('\n')?;
        writeln!(formatter, "{:24}{:>10}", "fault", "times")?;
        for fault in Fault::all() {
            let name = format!("{fault:?}");
            writeln!(formatter, "{name:24}{:10}", self.faults.get(&name).unwrap_or(&0))?;
        }
        let Self { joins, removals, faults_amid_moves, .. } = self;
        writeln!(
            formatter,
            "\n{joins} joins, {removals} removals, {faults_amid_moves} faults while replicas moved"
        )
    }
}
