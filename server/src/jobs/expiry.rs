//! Deletes the documents that an index with `ttl_seconds` says have expired, by this node's clock.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use futures::future::BoxFuture;
use plait_cluster::Node;
use plait_core::Result;
use plait_document::{Collection, IndexSpec, MODEL};
use plait_index::Index;

use super::{next_turn, report, survey, write_options};

const PERIOD: Duration = Duration::from_secs(1);
/// After this long with one collection, the others have their turn.
const LONGEST_TURN: Duration = Duration::from_secs(10);

pub fn delete_expired(node: Node) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        loop {
            next_turn(&node, PERIOD).await;
            report("the search for expired documents", sweep_all(&node).await);
        }
    })
}

async fn sweep_all(node: &Node) -> Result<()> {
    let has_ttl = |index: &Index| IndexSpec::of(index).is_ok_and(|spec| spec.ttl_seconds.is_some());
    let expiring =
        survey(node, &MODEL).await?.into_iter().filter(|indexes| indexes.all().iter().any(has_ttl));
    let names: Vec<String> = expiring.map(|indexes| indexes.object().name().to_owned()).collect();
    for name in names {
        let outcome = sweep(node, &name).await;
        report(format_args!("deleting the expired documents of {name:?}"), outcome);
    }
    Ok(())
}

async fn sweep(node: &Node, name: &str) -> Result<()> {
    let now_ms =
        SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
    let expire = |transaction| async move {
        Collection::open(transaction, name).await?.expire(now_ms).await
    };
    let end = Instant::now() + LONGEST_TURN;
    while node.run(write_options(node), expire).await?.0 && Instant::now() < end {}
    Ok(())
}
