//! A request on a leaderless object, run by whichever node the client reached.

mod count;
mod dump;
mod need;
mod read;
mod round;
mod scan;
mod write;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use plait_cluster::host::{Incarnation, wall_clock};
use plait_cluster::{Consistency, Key, Object, Transaction};
use plait_core::{Error, Result, Timestamp};
use plait_peers::tasks;

pub use count::Check;
pub use dump::{Dump, StoredRecords};
pub use scan::Scan;
pub use write::Write;

use crate::layout;
use crate::member::Member;
use crate::message::Refusal;
use crate::record::Record;

/// Before a step is tried again under a new placement, or in a new era.
const RESTART_PAUSE: Duration = Duration::from_millis(10);

/// One object, at the consistency and under the deadline of one request. Cheap to clone.
#[derive(Clone)]
pub struct Leaderless {
    member: Arc<Member>,
    transaction: Transaction,
    object: Incarnation,
    consistency: Consistency,
}

/// It has a version, a counter or both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cell {
    pub key: Key,
    /// Newest first, without those that are deleted or have expired.
    pub versions: Vec<Version>,
    pub counter: Option<Counter>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    pub timestamp: Timestamp,
    pub expires: Option<Timestamp>,
    pub value: Bytes,
}

/// What has been added since the newest put or delete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counter {
    pub sum: i128,
    pub timestamp: Timestamp,
}

impl Cell {
    fn of(key: Key, record: Record, now: Timestamp) -> Option<Self> {
        let alive = record.puts.into_iter().filter(|put| put.expires.is_none_or(|end| now < end));
        let versions: Vec<Version> = alive
            .map(|put| Version {
                timestamp: put.stamp.time,
                expires: put.expires,
                value: put.value,
            })
            .collect();
        let sum = record.runs.iter().fold(0, |sum: i128, run| sum.saturating_add(run.sum));
        let updated = record.runs.iter().map(|run| run.updated).max();
        let counter = updated.map(|timestamp| Counter { sum, timestamp });
        (!versions.is_empty() || counter.is_some()).then_some(Self { key, versions, counter })
    }
}

impl Leaderless {
    /// Refuses a request that expects what only a transaction can give.
    pub fn open(transaction: &Transaction, object: &Object) -> Result<Self> {
        let (host, consistency) = transaction.leaderless(object)?;
        let (member, transaction) = (Member::of(&host)?, transaction.clone());
        Ok(Self { member, transaction, object: object.incarnation(), consistency })
    }

    /// This node's wall clock, which is what expiry goes by.
    pub fn now(&self) -> Timestamp {
        wall_clock()
    }

    /// A replica that is silent for as long as a write may take is down, however patient the
    /// request is.
    fn patience(&self) -> Instant {
        self.transaction.deadline().min(tasks::within(self.transaction.limits().write_timeout))
    }
}

/// Returns once a step that changed nothing may start over, or fails if it may not.
async fn before_restart(refusal: Refusal, deadline: Instant) -> Result<()> {
    if matches!(refusal, Refusal::Failed(_)) || tasks::within(RESTART_PAUSE) >= deadline {
        return Err(refusal.into());
    }
    tokio::time::sleep(RESTART_PAUSE).await;
    Ok(())
}

/// The key of a cell's row.
fn row_of_cell(key: &Key) -> Result<Key> {
    let row = layout::row_of(key).filter(|row| row != key);
    row.ok_or_else(|| Error::internal("a leaderless key must name a row and a cell in it"))
}
