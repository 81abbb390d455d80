//! Concurrent clients whose histories can be checked.

mod append;
mod build;
mod claim;
mod foreign_key;
mod increment;
mod links;
mod register;
mod replay;
mod tally;
mod transfer;
mod unique;
mod views;
mod visitor;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use fastrand::Rng;
use tokio::task::JoinSet;

pub use append::{ListAppend, ListTransaction};
pub use build::IndexBuilds;
pub use claim::{Claims, Guard};
pub use foreign_key::ForeignKeys;
pub use increment::Increments;
pub use links::Links;
pub use register::Registers;
pub use replay::Replays;
pub use tally::Tallies;
pub use transfer::Transfers;
pub use unique::UniqueNames;
pub use views::Views;
pub use visitor::Visitor;

use crate::history::{Failure, Journal, Outcome};
use crate::{Api, eventually};

/// Keeps a client from spinning on a node that is down.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(20);

#[async_trait]
pub trait Workload: Send + Sync {
    fn name(&self) -> &'static str;

    fn journal(&self) -> &dyn Journal;

    /// Runs before any fault.
    async fn set_up(&self, _api: &Api) {}

    /// One random operation, recorded in the history.
    async fn step(&self, visitor: &Visitor, random: &mut Rng) -> Outcome;

    /// Reads the final state from a healthy cluster, and describes the first anomaly.
    async fn check(&self, api: &Api) -> Result<(), String>;
}

/// One of each workload, under names that end in `suffix`.
pub fn all(suffix: &str) -> Vec<Arc<dyn Workload>> {
    vec![
        Arc::new(Transfers::new(suffix)),
        Arc::new(Registers::new(suffix)),
        Arc::new(ListAppend::new(suffix)),
        Arc::new(Claims::new(suffix)),
        Arc::new(Increments::new(suffix)),
        Arc::new(UniqueNames::new(suffix)),
        Arc::new(IndexBuilds::new(suffix)),
        Arc::new(Registers::leaderless(suffix)),
        Arc::new(Replays::new(suffix)),
        Arc::new(Tallies::new(suffix)),
        Arc::new(Links::new(suffix)),
        Arc::new(ForeignKeys::new(suffix)),
        Arc::new(Views::new(suffix)),
    ]
}

/// A workload's own check, and the one that all share: no reply that is wrong in itself.
pub async fn verdict(workload: &dyn Workload, api: &Api) -> Result<(), String> {
    let verdict = match workload.journal().first_wrong_reply() {
        Some(reply) => Err(format!("a wrong reply: {reply}")),
        None => workload.check(api).await,
    };
    verdict.map_err(|anomaly| format!("{}: {anomaly}", workload.name()))
}

/// Clients that run workloads until they are stopped.
pub struct Clients {
    workloads: Vec<Arc<dyn Workload>>,
    stopping: Arc<AtomicBool>,
    tasks: JoinSet<()>,
}

impl Clients {
    /// Each client keeps to a home node, so that a node in trouble holds up only its own.
    pub async fn start(
        api: &Api,
        workloads: &[Arc<dyn Workload>],
        clients_each: usize,
        random: &mut Rng,
    ) -> Self {
        let (stopping, mut tasks) = (Arc::new(AtomicBool::new(false)), JoinSet::new());
        for workload in workloads {
            workload.set_up(api).await;
        }
        for workload in workloads {
            for home in 0..clients_each {
                let (workload, stopping) = (workload.clone(), stopping.clone());
                let (visitor, mut random) = (Visitor::hasty(api, home), random.fork());
                tasks.spawn(async move {
                    while !stopping.load(Relaxed) {
                        if workload.step(&visitor, &mut random).await.is_err() {
                            tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                        }
                    }
                });
            }
        }
        Self { workloads: workloads.to_vec(), stopping, tasks }
    }

    /// Waits until every workload has made this many more writes.
    pub async fn progress(&self, writes: usize) {
        let goals: Vec<usize> = self
            .workloads
            .iter()
            .map(|workload| workload.journal().writes_done() + writes)
            .collect();
        for (workload, goal) in self.workloads.iter().zip(goals) {
            let what = format!("the workload {} makes progress", workload.name());
            eventually(&what, || async {
                let wrong = workload.journal().first_wrong_reply();
                assert!(wrong.is_none(), "{} got a wrong reply: {wrong:?}", workload.name());
                (workload.journal().writes_done() >= goal).then_some(())
            })
            .await;
        }
    }

    /// Lets every client finish its operation.
    pub async fn stop(self) {
        self.stopping.store(true, Relaxed);
        self.tasks.join_all().await;
    }
}

/// `table` is its path.
pub async fn declare_leaderless(api: &Api, table: &str) {
    let (visitor, declaration) =
        (Visitor::patient(api), serde_json::json!({"replication": "leaderless"}));
    insist(|| visitor.demand(api.put(table, &declaration))).await.expect("the table is declared");
}

/// Repeats a final read until the cluster answers it.
async fn insist<T, F>(mut read: impl FnMut() -> F) -> Result<T, String>
where
    F: Future<Output = Outcome<T>>,
{
    eventually("a final read succeeds", || {
        let outcome = read();
        async {
            match outcome.await {
                Ok(value) => Some(Ok(value)),
                Err(Failure::Wrong(reply)) => Some(Err(format!("a wrong reply: {reply}"))),
                Err(_) => None,
            }
        }
    })
    .await
}
