//! The writes that are on their way: latches and intents.
//!
//! A *latch* lives in the primary's memory, from a step's checks until its entry is applied.
//! Latches that meet are granted in order of arrival, so they cannot deadlock. An *intent* is
//! replicated, and lives from a prepare until its resolution. Nobody waits for an intent while
//! holding a latch, and a writer waits only for older transactions, so those cannot either.
//!
//! Both are kept per transaction, with their keys sorted, and not per key: a commit of 100,000
//! keys is then one insertion, and a read costs a binary search per commit in flight.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use parking_lot::Mutex;
use plait_core::Timestamp;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::command::{Intents, Write};
use super::footprint::{Footprint, Sketch};

#[derive(Default)]
pub struct Locks {
    latches: Mutex<Vec<Listed>>,
    intents: Mutex<BTreeMap<Timestamp, Arc<Intent>>>,
    /// Transactions that began after the timestamp do not prepare until the token is cancelled.
    draining: Mutex<Option<(Timestamp, CancellationToken)>>,
}

/// Stands for a split, whose latch meets every other latch and every read.
const EVERYTHING: Timestamp = Timestamp::MAX;

/// Most latches are passed over by what is here, without a look at their keys.
#[derive(Clone)]
struct Listed {
    transaction: Timestamp,
    sketch: Sketch,
    latch: Arc<Latch>,
}

struct Latch {
    transaction: Timestamp,
    footprint: Arc<Footprint>,
    /// It commits no earlier than this: `MAX` until it asks for a timestamp, and then zero until
    /// it has one.
    earliest_commit: AtomicU64,
    released: CancellationToken,
}

pub struct Intent {
    pub transaction: Timestamp,
    pub record: Intents,
    pub seen: Instant,
    pub resolved: CancellationToken,
}

impl Latch {
    fn is_stamped_by(&self, at: Timestamp) -> bool {
        self.earliest_commit.load(SeqCst) <= at.0
    }

    fn covers(&self, meets: impl Fn(&[Write]) -> bool) -> bool {
        self.transaction == EVERYTHING || meets(&self.footprint.writes)
    }
}

impl Intent {
    fn holds_up(&self, at: Timestamp, meets: impl Fn(&[Write]) -> bool) -> bool {
        self.record.age < at && meets(&self.record.writes)
    }
}

/// Releases its latch when dropped.
pub struct Latched {
    locks: Arc<Locks>,
    latch: Arc<Latch>,
}

impl Latched {
    /// Call before asking the oracle. A reader who saw this unset has the earlier timestamp.
    pub fn expect_timestamp(&self) {
        self.set_timestamp(Timestamp::ZERO);
    }

    pub fn set_timestamp(&self, committed: Timestamp) {
        self.latch.earliest_commit.store(committed.0, SeqCst);
    }
}

impl Drop for Latched {
    fn drop(&mut self) {
        self.locks.latches.lock().retain(|listed| !Arc::ptr_eq(&listed.latch, &self.latch));
        self.latch.released.cancel();
    }
}

impl Locks {
    /// Waits for the earlier latches of the same transaction, and for those that it meets.
    pub async fn latch(
        self: &Arc<Self>,
        transaction: Timestamp,
        footprint: Arc<Footprint>,
    ) -> Latched {
        let sketch = if transaction == EVERYTHING { Sketch::ALL } else { footprint.sketch() };
        let earliest_commit = AtomicU64::new(u64::MAX);
        let latch = Arc::new(Latch {
            transaction,
            footprint,
            earliest_commit,
            released: CancellationToken::new(),
        });
        let earlier = {
            let mut latches = self.latches.lock();
            let may_meet = |other: &&Listed| {
                other.transaction == transaction
                    || [other.transaction, transaction].contains(&EVERYTHING)
                    || other.sketch.may_meet(sketch)
            };
            let earlier =
                Vec::from_iter(latches.iter().filter(may_meet).map(|it| it.latch.clone()));
            latches.push(Listed { transaction, sketch, latch: latch.clone() });
            earlier
        };
        let latched = Latched { locks: self.clone(), latch };
        for other in earlier {
            if other.transaction == transaction
                || [other.transaction, transaction].contains(&EVERYTHING)
                || other.footprint.excludes(&latched.latch.footprint)
            {
                other.released.cancelled().await;
            }
        }
        latched
    }

    pub async fn latch_everything(self: &Arc<Self>) -> Latched {
        self.latch(EVERYTHING, Arc::default()).await
    }

    /// Lets the intents run out, until the guard is dropped. Transactions that began before `now`
    /// may still prepare: they may hold intents on another shard that is being drained.
    pub fn drain(&self, now: Timestamp) -> DropGuard {
        let drained = CancellationToken::new();
        *self.draining.lock() = Some((now, drained.clone()));
        drained.drop_guard()
    }

    pub async fn await_drained(&self, transaction: Timestamp) {
        let draining = self.draining.lock().clone();
        if let Some((_, drained)) = draining.filter(|(since, _)| transaction > *since) {
            drained.cancelled().await;
        }
    }

    /// Waits for the intents that there are now.
    pub async fn await_intents(&self) {
        for intent in self.intents() {
            intent.resolved.cancelled().await;
        }
    }

    /// Waits for the latches that may commit at or before `at` with writes that `meets` picks.
    pub async fn await_latches(&self, at: Timestamp, meets: impl Fn(&[Write]) -> bool) {
        for latch in self.stamped_latches(at) {
            if latch.covers(&meets) {
                latch.released.cancelled().await;
            }
        }
    }

    /// Waits until no write that `meets` picks can still commit at or before `at`.
    pub async fn await_writes(&self, at: Timestamp, meets: impl Fn(&[Write]) -> bool) {
        // Taken first: an intent that appears later gets its timestamp later than `at`.
        let intents = self.intents();
        self.await_latches(at, &meets).await;
        for intent in intents {
            if intent.holds_up(at, &meets) {
                intent.resolved.cancelled().await;
            }
        }
    }

    /// Whether [`Self::await_writes`] would not wait. `sketch` has all keys that `meets` picks.
    pub fn is_clear(
        &self,
        at: Timestamp,
        sketch: Sketch,
        meets: impl Fn(&[Write]) -> bool,
    ) -> bool {
        let holds_up = |Listed { latch, sketch: other, .. }: &Listed| {
            other.may_meet(sketch) && latch.is_stamped_by(at) && latch.covers(&meets)
        };
        let has_intent = self.intents.lock().values().any(|intent| intent.holds_up(at, &meets));
        !has_intent && !self.latches.lock().iter().any(holds_up)
    }

    /// Waits for every write that `meets` picks and that is on its way now, timestamp or not.
    pub async fn await_in_flight(&self, meets: impl Fn(&[Write]) -> bool) {
        let latches = self.latches.lock().clone();
        let latches = latches.into_iter().map(|listed| listed.latch);
        for latch in latches.filter(|latch| meets(&latch.footprint.writes)) {
            latch.released.cancelled().await;
        }
        // Taken last: a prepare has become an intent by the time that its latch is released.
        for intent in self.intents().iter().filter(|intent| meets(&intent.record.writes)) {
            intent.resolved.cancelled().await;
        }
    }

    /// Whether no write at all is between its timestamp and its application.
    pub fn is_quiet(&self) -> bool {
        self.stamped_latches(Timestamp(u64::MAX - 1)).is_empty() && self.intents.lock().is_empty()
    }

    fn stamped_latches(&self, at: Timestamp) -> Vec<Arc<Latch>> {
        let latches = self.latches.lock();
        let latches = latches.iter().map(|listed| &listed.latch);
        latches.filter(|latch| latch.is_stamped_by(at)).cloned().collect()
    }

    pub fn intents(&self) -> Vec<Arc<Intent>> {
        self.intents.lock().values().cloned().collect()
    }

    pub fn intent(&self, transaction: Timestamp) -> Option<Arc<Intent>> {
        self.intents.lock().get(&transaction).cloned()
    }

    pub fn add_intent(&self, transaction: Timestamp, record: Intents) {
        self.intents.lock().entry(transaction).or_insert_with(|| {
            Arc::new(Intent {
                transaction,
                record,
                seen: Instant::now(),
                resolved: CancellationToken::new(),
            })
        });
    }

    /// Call only once its writes, if it has committed, can be read from the store.
    pub fn remove_intent(&self, transaction: Timestamp) {
        if let Some(intent) = self.intents.lock().remove(&transaction) {
            intent.resolved.cancel();
        }
    }
}
