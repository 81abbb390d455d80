//! A node's source of timestamps. All who are waiting share one request to the oracle.

use std::ops::Range;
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
const SPARES_PER_REQUEST: u64 = 512;
const SPARES_KEEP_FOR: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Clock {
    waiting: Mutex<Vec<oneshot::Sender<Grant>>>,
    arrived: Notify,
    latest: AtomicU64,
    spares: Mutex<Spares>,
    pub timeline: Timeline,
}

/// Timestamps that were granted before anyone asked. Each is unique, but not the newest.
#[derive(Default)]
struct Spares {
    numbers: Range<u64>,
    catalog: Option<u64>,
    expire: Option<Instant>,
    are_wanted: bool,
}

impl Spares {
    /// Without the catalog's version they would be of no use.
    fn wanted(&self) -> u64 {
        if self.are_wanted && self.catalog.is_some() { SPARES_PER_REQUEST } else { 0 }
    }
}

impl Clock {
    /// The greatest timestamp that this node knows to have been issued.
    pub fn latest(&self) -> Timestamp {
        Timestamp(self.latest.load(SeqCst))
    }

    pub fn observe(&self, issued: Timestamp) {
        self.latest.fetch_max(issued.0, SeqCst);
    }

    /// A recent timestamp that nobody else has, if one is at hand. Asking brings more along with
    /// the next request to the oracle.
    pub fn take_spare(&self) -> Option<Grant> {
        let (mut spares, now) = (self.spares.lock(), Instant::now());
        let is_good_at = |time| spares.catalog.is_some() && spares.expire > Some(time);
        let (is_good, will_last) = (is_good_at(now), is_good_at(now + SPARES_KEEP_FOR / 2));
        spares.are_wanted |=
            !will_last || spares.numbers.end - spares.numbers.start < SPARES_PER_REQUEST / 4;
        let number = spares.numbers.next().filter(|_| is_good)?;
        Some(Grant { timestamp: Timestamp(number), catalog: spares.catalog })
    }

    fn restock(&self, numbers: Range<u64>, catalog: Option<u64>) {
        let mut spares = self.spares.lock();
        if !numbers.is_empty() || catalog != spares.catalog {
            let expire = Some(tasks::within(SPARES_KEEP_FOR));
            *spares = Spares { numbers, catalog, expire, are_wanted: false };
        }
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
        let spares = clock.spares.lock().wanted();
        let stamp = Stamp { count: batch.len() as u64 + spares };
        if let Ok(first) = local.ask(Span::META, &stamp, tasks::within(BATCH_PATIENCE)).await {
            let end = first.timestamp.0 + stamp.count;
            clock.observe(Timestamp(end - 1));
            clock.restock(end - spares..end, first.catalog);
            for (waiter, number) in batch.drain(..).zip(first.timestamp.0..) {
                let _ = waiter.send(Grant { timestamp: Timestamp(number), ..first });
            }
        }
    }
}
