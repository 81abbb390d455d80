//! Checks that nothing a transaction relied on has changed since it looked.
//!
//! This is what stops write skew and phantoms: a transaction that passes would have read the same
//! at its commit timestamp, so the order of commit timestamps is a serial order.

use std::sync::Arc;
use std::time::Duration;

use plait_core::{Error, Result, Timestamp};
use plait_storage::{Key, Store};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::command::Write;
use super::locks::{Intent, Latched};
use super::{Footprint, Outcome, Reign, Replica, ShardState, Step};
use crate::local::Local;
use crate::tasks::blocking_if;

const SMALL_CHECK_KEYS: usize = 64;
const REWRITE_PATIENCE: Duration = Duration::from_secs(3);

/// The reads of a two-phase commit on one shard, checked after it has its timestamp.
#[derive(Clone, Serialize, Deserialize)]
pub struct Validate {
    pub transaction: Timestamp,
    pub age: Timestamp,
    pub committed: Timestamp,
    /// It has reads only.
    pub footprint: Arc<Footprint>,
}

impl Step for Validate {
    type Reply = ();

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<()> {
        let reign = replica.confirm_for(local, self.committed).await?;
        let meets = |writes: &[Write]| self.footprint.reads.meet(writes);
        let locks = &replica.state.locks;
        // Taken first: an intent that appears later commits later than this transaction.
        let intents = locks.intents();
        locks.await_latches(self.committed, meets).await;
        for intent in intents {
            let may_precede =
                intent.transaction != self.transaction && intent.record.age < self.committed;
            if may_precede && replica.is_in_the_way(&intent, meets)? {
                if intent.record.age > self.age {
                    return Err(lost_to_intent().into());
                }
                intent.resolved.cancelled().await;
            }
        }
        replica.check_reign(reign)?;
        replica.check_unchanged(&self.footprint).await
    }

    fn size_bytes(&self) -> usize {
        self.footprint.reads.size_bytes()
    }
}

impl Replica {
    /// Latches the footprint, and checks it against intents and against what has been committed.
    /// The checks then hold for as long as the latch and the reign do.
    pub(super) async fn latch_and_check(
        &self,
        transaction: Timestamp,
        age: Timestamp,
        footprint: &Arc<Footprint>,
    ) -> Outcome<(Reign, Latched)> {
        loop {
            let reign = self.reign()?;
            let latched = self.state.locks.latch(transaction, footprint.clone()).await;
            let mut in_the_way = None;
            for intent in self.state.locks.intents() {
                // An ensure that changes nothing still keeps others from deleting its key.
                let is_foreign = intent.transaction != transaction;
                if is_foreign
                    && (footprint.writes_meet(&intent.record.writes)
                        || self.is_in_the_way(&intent, |writes| footprint.reads.meet(writes))?)
                {
                    in_the_way = Some(intent);
                    break;
                }
            }
            match in_the_way {
                Some(intent) if intent.record.age > age => {
                    drop(latched);
                    // A rewrite can follow any write, so it waits for younger transactions too.
                    // That may close a cycle, which only giving up opens.
                    let resolved = timeout(REWRITE_PATIENCE, intent.resolved.cancelled());
                    if footprint.must_precede(&intent.record.writes) || resolved.await.is_err() {
                        return Err(lost_to_intent().into());
                    }
                }
                // It may have been acknowledged before this transaction began, and merely not be
                // resolved yet. That is no conflict.
                Some(intent) => {
                    drop(latched);
                    intent.resolved.cancelled().await;
                }
                None => {
                    if self.state.ending(transaction)?.is_some() {
                        return Err(Error::conflict("the transaction was rolled back").into());
                    }
                    self.check_not_doubted(transaction)?;
                    if self.state.is_too_old(transaction) {
                        let detail =
                            "the transaction is older than the history kept (the limit history_ms)";
                        return Err(Error::expired(detail).into());
                    }
                    self.lock_table.admit(reign, transaction, footprint)?;
                    self.check_unchanged(footprint).await?;
                    return Ok((reign, latched));
                }
            }
        }
    }

    /// As `meets` says, but overlooking an ensure of a key that is there: it will change nothing,
    /// and its intent keeps the key from being deleted.
    fn is_in_the_way(&self, intent: &Intent, meets: impl Fn(&[Write]) -> bool) -> Outcome<bool> {
        if !meets(&intent.record.writes) {
            return Ok(false);
        }
        let mut effective = Vec::new();
        for write in intent.record.writes.iter() {
            let exists = |store: &Store| {
                let newest = store.get(&write.key, Timestamp::MAX)?;
                Ok(newest.is_some_and(|version| version.committed <= intent.record.age))
            };
            if !(write.mutation.is_ensure() && self.state.read(exists)?) {
                effective.push(write.clone());
            }
        }
        Ok(meets(&effective))
    }

    pub(super) async fn check_unchanged(&self, footprint: &Arc<Footprint>) -> Outcome<()> {
        let Footprint { writes, reads, .. } = &**footprint;
        let is_large =
            writes.len() + reads.keys.len() > SMALL_CHECK_KEYS || !reads.ranges.is_empty();
        let (state, footprint) = (self.state.clone(), footprint.clone());
        blocking_if(is_large, move || Ok(state.read(|store| check(&state, store, &footprint))))
            .await?
    }
}

fn check(state: &ShardState, store: &Store, footprint: &Footprint) -> Result<()> {
    // Keys come in runs of one space, which mostly has not been written at all.
    let mut last_write = None;
    let mut key_changed = |key: &Key, since| {
        last_write.take_if(|(space, _)| space != key.space_id());
        let space = key.space_id();
        let (_, written) = *last_write.get_or_insert_with(|| (*space, state.last_write(space)));
        let may_have = written > since && state.key_may_have_changed(key, since);
        Result::<_>::Ok(may_have && store.key_changed(key, since)?)
    };
    let conflict = |what| {
        Err(Error::conflict(format!("another transaction has changed {what}; run it again")))
    };
    for (write, &since) in footprint.writes.iter().zip(&footprint.unchanged_since) {
        if !write.mutation.is_ensure() && key_changed(&write.key, since)? {
            return conflict("a record that this one writes");
        }
    }
    for (key, since) in &footprint.reads.keys {
        if key_changed(key, *since)? {
            return conflict("a record that this one read");
        }
    }
    for (range, since) in &footprint.reads.ranges {
        if state.last_write(range.space_id()) > *since
            && store.range_changed(range, state.span(), *since)?
        {
            return conflict("a range of records that this one read");
        }
    }
    Ok(())
}

fn lost_to_intent() -> Error {
    Error::conflict(
        "another transaction is committing a change to a record that this one uses; run it again",
    )
}
