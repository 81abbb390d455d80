//! The timestamp oracle, which is the meta group's primary.
//!
//! A timestamp is greater than every one that was handed out before it was asked for. Two rules
//! see to that, and neither relies on a clock. The oracle answers only after a quorum has
//! confirmed its reign since the request arrived. And it hands out nothing beyond a bound that it
//! has committed to the log, above which its successor starts.
//!
//! The wall clock only pulls timestamps forward, so that they say roughly when.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use plait_core::Timestamp;
use serde::{Deserialize, Serialize};

use super::command::Command;
use super::{Outcome, Reign, Replica, Step};
use crate::faults;
use crate::local::Local;
use crate::net::Lane;

/// How far ahead of the clock the bound is put. A new oracle skips at most this much.
const AHEAD_OF_CLOCK: Duration = Duration::from_secs(3);
/// The same for an oracle whose timestamps are ahead of its clock, and rise only by counting.
const AHEAD_OF_COUNT: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Grant {
    pub timestamp: Timestamp,
    /// The index of the meta group's last change, if that is certain to be the last one at or
    /// before `timestamp`. Any replica that has applied it can answer for the catalog then, and
    /// two grants with the same index have no change between them.
    pub catalog: Option<u64>,
}

/// Asks for `count` consecutive timestamps, and is granted the first.
#[derive(Clone, Serialize, Deserialize)]
pub struct Stamp {
    pub count: u64,
}

#[derive(Default)]
pub struct Oracle {
    last: Mutex<Option<(Reign, Timestamp)>>,
    reserving: Arc<tokio::sync::Mutex<()>>,
}

impl Step for Stamp {
    type Reply = Grant;

    const LANE: Lane = Lane::Clock;

    async fn run(&self, _: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<Grant> {
        let reign = replica.confirm().await?;
        loop {
            if let Some(grant) = replica.allocate(reign, self.count)? {
                return Ok(grant);
            }
            let _turn = replica.oracle.reserving.lock().await;
            replica.reserve(reign).await?;
        }
    }
}

impl Replica {
    /// A grant with no waiting, if this is the oracle and needs nobody's confirmation.
    pub fn grant_alone(self: &Arc<Self>) -> Option<Grant> {
        let reign = self.reign().ok().filter(|_| self.group.is_alone())?;
        self.allocate(reign, 1).ok()?
    }

    /// `None` if the bound must be raised first.
    fn allocate(self: &Arc<Self>, reign: Reign, count: u64) -> Outcome<Option<Grant>> {
        let (timestamp, is_running_low) = {
            let mut last = self.oracle.last.lock();
            let reserved = self.state.summary.borrow().applied.reserved;
            let previous = match *last {
                Some((last_reign, _)) if last_reign > reign => return Err(self.not_primary()),
                Some((last_reign, previous)) if last_reign == reign => previous,
                _ => last.insert((reign, reserved)).1,
            };
            let first = Timestamp(previous.0 + 1).max(wall_clock());
            let end = Timestamp(first.0 + count.saturating_sub(1));
            if end > reserved {
                return Ok(None);
            }
            *last = Some((reign, end));
            (first, wanted_bound(end, 2) > reserved)
        };
        if is_running_low && let Ok(turn) = self.oracle.reserving.clone().try_lock_owned() {
            let this = self.clone();
            tokio::spawn(async move { this.reserve(reign).await.map(|()| drop(turn)) });
        }
        // In this order: a change that ends between the two shows in the summary.
        let is_quiet = self.state.locks.is_quiet();
        let summary = self.state.summary.borrow();
        let is_settled = is_quiet && summary.applied.newest_commit < timestamp;
        let catalog = is_settled.then_some(summary.changed_index);
        drop(summary);
        // The bound that was read may be a successor's, unless the reign has lasted until now.
        if self.reign()? != reign {
            return Err(self.not_primary());
        }
        Ok(Some(Grant { timestamp, catalog }))
    }

    async fn reserve(&self, reign: Reign) -> Outcome<()> {
        let last = self.oracle.last.lock().map_or(Timestamp::ZERO, |(_, last)| last);
        if wanted_bound(last, 2) <= self.state.summary.borrow().applied.reserved {
            return Ok(());
        }
        self.propose(reign, Command::Reserve { through: wanted_bound(last, 1) }, None).await
    }
}

/// A `divisor` of 2 gives the point at which half of the reserve is left.
fn wanted_bound(last: Timestamp, divisor: u32) -> Timestamp {
    wall_clock().plus(AHEAD_OF_CLOCK / divisor).max(last.plus(AHEAD_OF_COUNT / divisor))
}

pub fn wall_clock() -> Timestamp {
    let now = Timestamp::ZERO.plus(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
    Timestamp(now.0.saturating_add_signed(faults::clock_offset_ms().saturating_mul(1000)))
}
