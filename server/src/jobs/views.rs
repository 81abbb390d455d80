//! Gives each view that needs one a keeper, which refreshes it in the background.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use plait_cluster::Node;
use plait_core::{ErrorKind, Result};
use plait_document::{MODEL, View};
use tokio_util::task::AbortOnDropHandle;

use super::{next_turn, report, survey};

const PERIOD: Duration = Duration::from_secs(1);
/// A pipeline that fails on its data will most likely fail again, and must not take all the time.
const REST_AFTER_FAILURE: Duration = Duration::from_secs(5);

pub fn keep_fresh(node: Node) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let mut keepers = HashMap::new();
        loop {
            next_turn(&node, PERIOD).await;
            report("the search for views", appoint(&node, &mut keepers).await);
        }
    })
}

async fn appoint(node: &Node, keepers: &mut HashMap<String, AbortOnDropHandle<()>>) -> Result<()> {
    keepers.retain(|_, keeper| !keeper.is_finished());
    // Every view has an index.
    for indexes in survey(node, &MODEL).await? {
        let (name, is_staged) = (indexes.object().name().to_owned(), indexes.staged().is_some());
        let needs_one = |view: View| is_staged || view.definition().max_staleness_ms.is_some();
        if View::with(indexes)?.is_some_and(needs_one) && !keepers.contains_key(&name) {
            let keeper = tokio::spawn(keep(node.clone(), name.clone()));
            keepers.insert(name, AbortOnDropHandle::new(keeper));
        }
    }
    Ok(())
}

async fn keep(node: Node, name: String) {
    let began = Instant::now();
    let Err(error) = plait_view::keep(&node, &name).await else { return };
    if !matches!(error.kind, ErrorKind::NotFound | ErrorKind::Unavailable) {
        report(format_args!("keeping the view {name:?}"), Err(error));
        tokio::time::sleep(began.elapsed().clamp(REST_AFTER_FAILURE, 12 * REST_AFTER_FAILURE))
            .await;
    }
}
