//! Cuts a shard's span, with one entry in its log. No key moves: all of a node's shards share a store.
//!
//! The shard keeps the first part, and with it its log, its outcomes and its decisions. Each other
//! part is a new group with the same members, whose state begins where the entry left it.
//!
//! ```text
//! shard 0      ... 41  42 split  43  44 ...     positions 0..4096, and from 42 on 0..2048
//! shard 2048                  1   2   3 ...     positions 2048..4096
//! ```
//!
//! Nothing in flight crosses the entry. The primary proposes it at a moment when the shard has no
//! intents, under a latch that excludes every read and write. Whoever waited for that latch finds
//! the span changed, and is refused.

use plait_core::{Result, Timestamp};
use plait_storage::{Batch, Position, ShardRecord, Span};

use super::command::{Applied, Command};
use super::{Outcome, Replica};
use crate::codec::encode;
use crate::local::Local;
use crate::tasks::blocking;

impl Replica {
    /// Harmless to repeat. New prepares wait while it runs, so the caller should not wait for long.
    pub async fn split(&self, local: &Local, cuts: &[Position]) -> Outcome<()> {
        let (reign, locks) = (self.reign()?, &self.state.locks);
        if self.span().cut(cuts).len() == 1 {
            return Ok(());
        }
        // Applying the entry flushes too, and then finds little left to do.
        let disk = local.disk.clone();
        blocking(move || disk.store.flush()).await?;
        // An intent that is stuck must not hold others up.
        locks.await_intents().await;
        let _draining = locks.drain(local.grant().await.timestamp);
        loop {
            locks.await_intents().await;
            let latched = locks.latch_everything().await;
            if locks.intents().is_empty() {
                latched.expect_timestamp();
                let command = Command::Split { cuts: cuts.to_vec() };
                return self.propose(reign, command, Some(latched)).await;
            }
        }
    }

    /// Call with a latch, which keeps the answer true.
    pub(super) fn check_span(&self, span: Span) -> Outcome<()> {
        if self.span() == span { Ok(()) } else { Err(self.not_primary()) }
    }

    /// Outcomes stay with the first part, so the others cannot tell which transaction was promised
    /// never to commit. They refuse all that it could have been.
    pub(super) fn check_not_doubted(&self, transaction: Timestamp) -> Result<()> {
        if transaction > self.state.summary.borrow().applied.doubted {
            return Ok(());
        }
        Err(plait_core::Error::conflict(
            "a shard has split while the transaction was open, and it was rolled back; run it again",
        ))
    }
}

/// Records the parts, given the state after the entry.
pub(super) fn record(batch: &mut Batch, parts: &[Span], applied: &Applied) {
    let offshoot = encode(&Applied {
        progress: applied.progress.offshoot(),
        doubted: applied.aborted,
        ..applied.clone()
    });
    parts.iter().for_each(|&part| batch.set_span(part));
    for part in &parts[1..] {
        batch.set_record(part.shard, ShardRecord::Applied, &offshoot);
    }
}
