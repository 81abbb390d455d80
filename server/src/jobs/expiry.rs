//! Deletes the documents that an index with `ttl_seconds` says have expired, by this node's clock.

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use futures::future::BoxFuture;
use plait_cluster::Node;
use plait_core::Result;
use plait_document::{Collection, Expiry, IndexSpec, MODEL};
use plait_index::Index;

use super::{next_turn, report, survey, write_options};

const PERIOD: Duration = Duration::from_secs(1);
/// After this long with one collection, the others have their turn.
const LONGEST_TURN: Duration = Duration::from_secs(10);
/// Each document that a trigger keeps costs a transaction, so they are not tried at every turn.
const REST_AFTER_REFUSAL: Duration = Duration::from_secs(10);

pub fn delete_expired(node: Node) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let mut resting = HashMap::new();
        loop {
            next_turn(&node, PERIOD).await;
            report("the search for expired documents", sweep_all(&node, &mut resting).await);
        }
    })
}

async fn sweep_all(node: &Node, resting: &mut HashMap<String, Instant>) -> Result<()> {
    let has_ttl = |index: &Index| IndexSpec::of(index).is_ok_and(|spec| spec.ttl_seconds.is_some());
    let expiring =
        survey(node, &MODEL).await?.into_iter().filter(|indexes| indexes.all().iter().any(has_ttl));
    let names: Vec<String> = expiring.map(|indexes| indexes.object().name().to_owned()).collect();
    resting.retain(|_, since| since.elapsed() < REST_AFTER_REFUSAL);
    for name in names {
        if resting.contains_key(&name) {
            continue;
        }
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let expiry = Expiry::as_of(now.as_millis() as i64);
        let outcome = sweep(node, &name, &expiry).await;
        report(format_args!("deleting the expired documents of {name:?}"), outcome);
        resting.extend(expiry.has_spared_some().then(|| (name, Instant::now())));
    }
    Ok(())
}

async fn sweep(node: &Node, name: &str, expiry: &Expiry) -> Result<()> {
    let step =
        |transaction| async move { expiry.step(&Collection::open(transaction, name).await?).await };
    let (end, mut refusal) = (Instant::now() + LONGEST_TURN, Ok(()));
    while Instant::now() < end {
        match node.run(write_options(node), step).await {
            Ok((true, _)) => {}
            Ok((false, _)) => break,
            Err(error) => {
                refusal = Err(error.clone());
                expiry.recover(error)?;
            }
        }
    }
    if expiry.has_spared_some() { refusal } else { Ok(()) }
}
