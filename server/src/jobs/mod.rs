//! Work that no request asks for.
//!
//! Every node starts every job, and only the one that leads the meta group does the work. Two nodes
//! can think so at once, so a job changes data only through transactions. It keeps nothing that
//! matters in memory, and after a failure simply tries again at its next turn.

mod builds;
mod expiry;
mod tables;
mod views;

use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use plait_cluster::{Node, Options};
use plait_core::{ErrorKind, Result};
use plait_index::{Indexes, Model};
use tokio::task::JoinSet;
use tokio::time::sleep;

type Job = fn(Node) -> BoxFuture<'static, ()>;

const JOBS: &[Job] = &[
    // One line for each job.
    builds::resume,
    expiry::delete_expired,
    tables::sweep,
    views::keep_fresh,
];

/// A survey rests after each page of names, so that a large catalog costs little.
const NAMES_PER_PAGE: usize = 256;
const REST_AFTER_PAGE: Duration = Duration::from_millis(100);

/// The jobs end when this is dropped.
pub fn start(node: &Node) -> JoinSet<()> {
    JOBS.iter().map(|job| job(node.clone())).collect()
}

/// Waits for a job's next turn on this node.
async fn next_turn(node: &Node, period: Duration) {
    sleep(period).await;
    while !node.leads() {
        sleep(period).await;
    }
}

/// What a fault of the cluster causes passes by itself, and is not worth a line at each turn.
fn report(what: impl std::fmt::Display, outcome: Result<()>) {
    use ErrorKind::{Conflict, OutcomeUnknown, Unavailable};
    match outcome {
        Ok(()) => {}
        Err(error) if matches!(error.kind, Conflict | Unavailable | OutcomeUnknown) => {
            tracing::debug!("{what} was interrupted: {error}");
        }
        Err(error) => tracing::warn!("{what} failed: {error}"),
    }
}

fn write_options(node: &Node) -> Options {
    Options::new(Instant::now() + node.limits().write_timeout)
}

/// The objects of one model that have indexes, as of one snapshot.
async fn survey(node: &Node, model: &'static Model) -> Result<Vec<Indexes>> {
    let transaction = node.begin(Options { read_only: true, ..write_options(node) }).await?;
    let (mut found, mut after) = (Vec::new(), None);
    loop {
        let mut names = transaction.list(model.kind, after.as_deref(), NAMES_PER_PAGE).await?;
        for name in &names {
            let indexes = Indexes::open(model, &transaction, name).await?;
            found.extend((!indexes.all().is_empty()).then_some(indexes));
        }
        if names.len() < NAMES_PER_PAGE {
            return Ok(found);
        }
        after = names.pop();
        sleep(REST_AFTER_PAGE).await;
        transaction.set_deadline(write_options(node).deadline);
    }
}
