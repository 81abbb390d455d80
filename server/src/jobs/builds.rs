//! Finishes the builds of indexes whose request has gone, with its client or with its node.

use std::collections::HashSet;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use plait_cluster::Node;
use plait_core::Result;
use plait_index::{Build, Model, Progress, State};

use super::{next_turn, report, survey, write_options};

/// The models that have indexes.
static INDEXED: &[&Model] = &[&plait_document::MODEL, &plait_graph::MODEL];

const PERIOD: Duration = Duration::from_secs(1);

/// A build, and how far it has got.
#[derive(PartialEq, Eq, Hash)]
struct Sighting {
    /// Its place in [`INDEXED`].
    model: usize,
    object: String,
    index: String,
    built_through: Option<Bytes>,
}

/// Takes over each build that has not moved since the turn before.
pub fn resume(node: Node) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let mut before = HashSet::new();
        loop {
            next_turn(&node, PERIOD).await;
            let mut now = HashSet::new();
            report("the search for unfinished indexes", look(&node, &mut now).await);
            for stalled in now.intersection(&before) {
                let what =
                    format!("the build of the index {:?} of {:?}", stalled.index, stalled.object);
                tracing::info!("resuming {what}");
                report(what, finish(&node, stalled).await);
            }
            before = now;
        }
    })
}

async fn look(node: &Node, sightings: &mut HashSet<Sighting>) -> Result<()> {
    for (model, indexed) in INDEXED.iter().enumerate() {
        for indexes in survey(node, indexed).await? {
            for index in indexes.all().iter().filter(|index| *index.state() == State::Building) {
                let built_through = indexes.built_through(index).await?;
                let (object, index) = (indexes.object().name().to_owned(), index.name().to_owned());
                sightings.insert(Sighting { model, object, index, built_through });
            }
        }
    }
    Ok(())
}

async fn finish(node: &Node, stalled: &Sighting) -> Result<()> {
    let build = Build::new(INDEXED[stalled.model], &stalled.object, &stalled.index);
    while node.leads() {
        match node.run(write_options(node), |transaction| build.step(transaction)).await?.0 {
            Progress::Unfinished => {}
            Progress::Failed(error) => return Err(error),
            Progress::Ready | Progress::Gone => break,
        }
    }
    Ok(())
}
