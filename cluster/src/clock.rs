//! A node's source of timestamps. All who are waiting share one request to the oracle.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plait_core::{Error, Result, Timestamp};
use plait_storage::{ShardId, Span};
use tokio::sync::{Notify, oneshot};

use crate::local::Local;
use crate::shard::{Grant, Stamp};
use crate::tasks;
use crate::timeline::Timeline;

/// How long a request to the oracle is tried before those who came since are taken along.
const BATCH_PATIENCE: Duration = Duration::from_millis(1200);

#[derive(Default)]
pub struct Clock {
    waiting: Mutex<Vec<oneshot::Sender<Grant>>>,
    arrived: Notify,
    latest: AtomicU64,
    pub timeline: Timeline,
}

impl Clock {
    /// The greatest timestamp that this node knows to have been issued.
    pub fn latest(&self) -> Timestamp {
        Timestamp(self.latest.load(SeqCst))
    }

    pub fn observe(&self, issued: Timestamp) {
        self.latest.fetch_max(issued.0, SeqCst);
    }
}

impl Local {
    /// A new timestamp. Waits for as long as there is no oracle.
    pub async fn grant(&self) -> Grant {
        if let Some(grant) = self.replica(ShardId::META).and_then(|meta| meta.grant_alone()) {
            self.clock.observe(grant.timestamp);
            return grant;
        }
        let (sender, receiver) = oneshot::channel();
        self.clock.waiting.lock().push(sender);
        self.clock.arrived.notify_one();
        match receiver.await {
            Ok(grant) => grant,
            Err(_stopped) => std::future::pending().await,
        }
    }

    pub async fn grant_before(&self, deadline: Instant) -> Result<Grant> {
        tasks::before(deadline, self.grant()).await.ok_or_else(|| {
            Error::unavailable(
                "no timestamp in time: this node cannot reach a majority of the meta group",
            )
        })
    }
}

pub async fn ask_oracle(local: Arc<Local>) -> Result<()> {
    let (clock, mut batch) = (&local.clock, Vec::new());
    loop {
        batch.append(&mut clock.waiting.lock());
        batch.retain(|waiter: &oneshot::Sender<Grant>| !waiter.is_closed());
        if batch.is_empty() {
            clock.arrived.notified().await;
            continue;
        }
        let stamp = Stamp { count: batch.len() as u64 };
        if let Ok(first) = local.ask(Span::META, &stamp, tasks::within(BATCH_PATIENCE)).await {
            clock.observe(Timestamp(first.timestamp.0 + stamp.count - 1));
            for (waiter, number) in batch.drain(..).zip(first.timestamp.0..) {
                let _ = waiter.send(Grant { timestamp: Timestamp(number), ..first });
            }
        }
    }
}
