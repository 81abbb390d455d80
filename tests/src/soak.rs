//! Every workload at once under the nemesis, checked in rounds.
//!
//! Each round has fresh names and a history of its own, so checking costs the same in the first
//! minute and the last. After every fault each workload must write again, so a run cannot pass by
//! doing nothing. At the end all ledgers are read once more: a later fault must not undo them.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::fs;
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures::FutureExt;

use crate::Cluster;
use crate::history::Counts;
use crate::nemesis::{Fault, Nemesis};
use crate::workloads::{self, Clients, Workload, verdict};

const FAULTS_PER_ROUND: usize = 6;
const WRITES_AFTER_EACH_FAULT: usize = 5;

#[derive(Clone, Debug)]
pub struct Soak {
    pub nodes: usize,
    pub shards: usize,
    pub seed: u64,
    /// It runs at least this long, and until every kind of fault has had its turn.
    pub duration: Duration,
    /// Where a failure's folder is made.
    pub evidence: PathBuf,
}

#[derive(Debug, Default)]
pub struct Summary {
    pub rounds: usize,
    pub operations: BTreeMap<&'static str, Counts>,
    pub faults: BTreeMap<String, usize>,
}

impl Soak {
    /// Fails with the anomaly and the folder that holds the seed, the histories and the logs.
    pub async fn run(&self) -> Result<Summary, String> {
        let cluster = Cluster::builder().nodes(self.nodes).shards(self.shards).start().await;
        let mut random = Rng::with_seed(self.seed);
        let nemesis = Nemesis::new(&cluster, random.fork());
        let mut run = Run { cluster: &cluster, nemesis, random, workloads: Vec::new() };
        let anomaly = match AssertUnwindSafe(run.rounds(self.duration)).catch_unwind().await {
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
}

struct Run<'a> {
    cluster: &'a Cluster,
    nemesis: Nemesis<'a>,
    random: Rng,
    /// Those of the present round.
    workloads: Vec<Arc<dyn Workload>>,
}

impl Run<'_> {
    async fn rounds(&mut self, duration: Duration) -> Result<Summary, String> {
        let (start, api) = (Instant::now(), self.cluster.api());
        let (mut summary, mut ledgers) = (Summary::default(), Vec::new());
        while start.elapsed() < duration || summary.rounds * FAULTS_PER_ROUND < Fault::all().len() {
            summary.rounds += 1;
            self.workloads = workloads::all(&summary.rounds.to_string());
            self.round().await.map_err(|anomaly| format!("round {}: {anomaly}", summary.rounds))?;
            let mut total = Counts::default();
            for workload in &self.workloads {
                let counts = workload.journal().counts();
                *summary.operations.entry(workload.name()).or_default() += counts;
                total += counts;
            }
            println!(
                "{:5} s  round {} holds: {total:?}",
                start.elapsed().as_secs(),
                summary.rounds
            );
            ledgers.extend(self.workloads.iter().find(|one| one.name() == "transfers").cloned());
        }
        for (round, ledger) in (1..).zip(ledgers) {
            self.workloads = vec![ledger];
            let verdict = verdict(&*self.workloads[0], &api).await;
            verdict
                .map_err(|anomaly| format!("round {round}, read again at the end: {anomaly}"))?;
        }
        summary.faults = self.nemesis.counts.clone();
        Ok(summary)
    }

    async fn round(&mut self) -> Result<(), String> {
        let (api, nodes) = (self.cluster.api(), self.cluster.nodes());
        self.nemesis.begin_round();
        let clients =
            Clients::start(&api, &self.workloads, nodes.len().max(3), &mut self.random).await;
        for _ in 0..FAULTS_PER_ROUND {
            clients.progress(WRITES_AFTER_EACH_FAULT).await;
            self.nemesis.strike().await;
        }
        clients.progress(WRITES_AFTER_EACH_FAULT).await;
        clients.stop().await;
        self.cluster.settled().await;
        for workload in &self.workloads {
            verdict(&**workload, &api).await?;
        }
        for node in nodes {
            if let Some(line) = node.log().lines().find(|line| line.contains("panicked at")) {
                return Err(format!("node {}: {line}", node.id()));
            }
        }
        Ok(())
    }

    async fn keep_evidence(&self, folder: &Path, report: &str) -> std::io::Result<()> {
        fs::create_dir_all(folder)?;
        fs::write(folder.join("failure.txt"), report)?;
        fs::write(folder.join("faults.txt"), self.nemesis.log.join("\n") + "\n")?;
        for workload in &self.workloads {
            let file = folder.join(format!("{}.jsonl", workload.name()));
            fs::write(file, workload.journal().json_lines())?;
        }
        for node in self.cluster.nodes() {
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
        Ok(())
    }
}
