//! Finds out, once a second, how current each of this node's replicas is.
//!
//! That lets a replica answer for `Plait-After` and `max_staleness_ms` by itself, also while it
//! is cut off. Only this node's own monotonic clock is read, so clocks need not agree.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use plait_core::Result;

use crate::local::Local;
use crate::shard::{Barrier, Freshness};
use crate::tasks;

const INTERVAL: Duration = Duration::from_secs(1);

pub async fn keep_fresh(local: Arc<Local>) -> Result<()> {
    let local = &local;
    loop {
        let (as_of, next) = (Instant::now(), tasks::within(INTERVAL));
        // Asking also keeps an idle node's idea of the time moving, which history goes by.
        let through = local.grant().await.timestamp;
        let deadline = tasks::within(INTERVAL);
        join_all(local.all_replicas().into_iter().map(|replica| async move {
            let reached = local.ask(replica.span(), &Barrier(through), deadline).await.ok()?;
            tasks::before(deadline, replica.state.await_applied(reached.index)).await?;
            replica.freshness.lock().replace(Freshness { through, as_of })
        }))
        .await;
        tokio::time::sleep_until(next.into()).await;
    }
}
