//! A replica's state: what its log adds up to, with the parts that are kept in memory.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use parking_lot::{Mutex, RwLock};
use plait_core::{Result, Timestamp};
use plait_storage::{Disk, Incoming, Key, Position, ShardId, ShardRecord, Span, Store};
use tokio::sync::watch;

use super::changes::Watchers;
use super::command::{Applied, Decision, Ending, Write};
use super::locks::Locks;
use super::{Outcome, Refusal};
use crate::codec::{decode, decode_optional};
use crate::consensus::{Entry, EntryId, Machine, Progress};

/// Past this many spaces the record of recent writes starts over.
const RECENT_SPACES: usize = 10_000;
const RECENT_KEY_SLOTS: usize = 4096;

pub struct ShardState {
    pub shard: ShardId,
    /// Of its span. It only ever falls, and only once the disk would say the same after a crash.
    end: AtomicU16,
    pub disk: Arc<Disk>,
    pub locks: Arc<Locks>,
    pub summary: watch::Sender<Summary>,
    /// Committed transactions that other shards may not have resolved, and since when.
    pub decisions: Mutex<BTreeMap<Timestamp, (Decision, Instant)>>,
    recent: RwLock<RecentWrites>,
    pub(super) watchers: Watchers,
    /// Odd while the data is being replaced or after it is gone. Reads check it on both sides.
    generation: AtomicU64,
    /// Held for each change to the store, so that none outlasts the replica.
    is_retired: Mutex<bool>,
}

#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub applied: Applied,
    /// No entry after this one has changed any key.
    pub changed_index: u64,
}

/// When each space was last written, which spares most validations a look at the store.
#[derive(Default)]
struct RecentWrites {
    spaces: HashMap<[u8; 16], Timestamp, foldhash::fast::RandomState>,
    others: Timestamp,
    /// The same for keys, by their fingerprints. Empty until the first write.
    keys: Vec<Timestamp>,
}

impl ShardState {
    /// `span` counts only if the store has nothing of the shard.
    pub fn load(span: Span, disk: Arc<Disk>) -> Result<Self> {
        let span = disk.store.span(span.shard)?.unwrap_or(span);
        save_span(&disk, span)?;
        let state = Self {
            shard: span.shard,
            end: span.end.0.into(),
            disk,
            locks: Arc::default(),
            summary: watch::Sender::default(),
            decisions: Mutex::default(),
            recent: RwLock::default(),
            watchers: Watchers::default(),
            generation: AtomicU64::new(0),
            is_retired: Mutex::new(false),
        };
        state.reload()?;
        Ok(state)
    }

    fn reload(&self) -> Result<()> {
        let (store, shard) = (&self.disk.store, self.shard);
        let applied: Applied =
            decode_optional(store.record(shard, ShardRecord::Applied)?)?.unwrap_or_default();
        *self.recent.write() = RecentWrites { others: applied.newest_commit, ..Default::default() };

        let intents: BTreeMap<_, _> =
            store.records(shard, ShardRecord::Intents)?.into_iter().collect();
        for (&transaction, record) in &intents {
            self.locks.add_intent(transaction, decode(record)?);
        }
        let gone = self
            .locks
            .intents()
            .into_iter()
            .filter(|intent| !intents.contains_key(&intent.transaction));
        gone.for_each(|intent| self.locks.remove_intent(intent.transaction));

        let decisions = store.records(shard, ShardRecord::Decision)?.into_iter();
        *self.decisions.lock() = decisions
            .map(|(transaction, record)| Ok((transaction, (decode(&record)?, Instant::now()))))
            .collect::<Result<_>>()?;

        let changed_index = applied.progress.applied.map_or(0, |id| id.index);
        self.summary.send_replace(Summary { applied, changed_index });
        Ok(())
    }

    pub fn span(&self) -> Span {
        Span { shard: self.shard, end: Position(self.end.load(SeqCst)) }
    }

    pub(super) fn narrow(&self, end: Position) {
        self.end.fetch_min(end.0, SeqCst);
        self.summary.send_modify(|_| {});
    }

    /// A replica that has applied nothing has nothing to give to the shards that have split off,
    /// and need not keep them waiting. Blocks.
    pub fn narrow_if_blank(&self, span: Span) -> Result<()> {
        let unchanging = self.is_retired.try_lock().filter(|is_retired| !**is_retired);
        if unchanging.is_some() && self.applied().is_none() {
            save_span(&self.disk, span)?;
            self.narrow(span.end);
        }
        Ok(())
    }

    pub async fn await_other_span(&self, span: Span) {
        let _ = self.summary.subscribe().wait_for(|_| self.span() != span).await;
    }

    pub fn applied(&self) -> Option<EntryId> {
        self.summary.borrow().applied.progress.applied
    }

    pub fn applied_index(&self) -> u64 {
        self.applied().map_or(0, |id| id.index)
    }

    pub fn newest_commit(&self) -> Timestamp {
        self.summary.borrow().applied.newest_commit
    }

    pub async fn await_applied(&self, index: u64) {
        let reached = |summary: &Summary| {
            summary.applied.progress.applied.is_some_and(|id| id.index >= index)
        };
        let _ = self.summary.subscribe().wait_for(reached).await;
    }

    /// The last entry whose effects would survive a crash without the log.
    pub fn flushed_index(disk: &Disk, shard: ShardId) -> Result<Option<u64>> {
        let applied =
            decode_optional::<Applied>(disk.store.flushed_record(shard, ShardRecord::Applied)?)?;
        Ok(applied.and_then(|applied| applied.progress.applied).map(|id| id.index))
    }

    /// Reads the store, and discards the result if the shard was replaced or erased meanwhile.
    pub fn read<T>(&self, read: impl FnOnce(&Store) -> Result<T>) -> Outcome<T> {
        let generation = self.generation.load(SeqCst);
        let result = read(&self.disk.store);
        if generation % 2 == 1 || generation != self.generation.load(SeqCst) {
            return Err(Refusal::NotPrimary(None));
        }
        Ok(result?)
    }

    /// Waits for a change that is under way, and then allows neither changes nor reads.
    pub fn retire(&self) {
        let mut is_retired = self.is_retired.lock();
        *is_retired = true;
        self.generation.fetch_or(1, SeqCst);
    }

    fn change(&self, change: impl FnOnce() -> Result<()>) -> Result<()> {
        let is_retired = self.is_retired.lock();
        if *is_retired { Ok(()) } else { change() }
    }

    /// How the transaction ended, if this shard has recorded that.
    pub fn ending(&self, transaction: Timestamp) -> Outcome<Option<Ending>> {
        if let Some((decision, _)) = self.decisions.lock().get(&transaction) {
            return Ok(Some(Some(decision.committed)));
        }
        self.read(|store| {
            decode_optional(store.record(self.shard, ShardRecord::Outcome(transaction))?)
        })
    }

    /// Whether the record of how the transaction ended may be gone. Ask after looking for it.
    pub fn is_too_old(&self, transaction: Timestamp) -> bool {
        transaction < self.disk.store.horizon()
            || transaction <= self.summary.borrow().applied.sealed
    }

    /// No write to the space that has been applied here is later than this.
    pub fn last_write(&self, space: &[u8; 16]) -> Timestamp {
        let recent = self.recent.read();
        *recent.spaces.get(space).unwrap_or(&recent.others)
    }

    pub fn key_may_have_changed(&self, key: &Key, since: Timestamp) -> bool {
        self.recent.read().keys.get(slot_of(key)).is_none_or(|&newest| newest > since)
    }

    pub(super) fn note_writes(&self, writes: &[Write], committed: Timestamp) {
        let mut recent = self.recent.write();
        if recent.spaces.len() > RECENT_SPACES {
            recent.others =
                recent.spaces.drain().map(|(_, newest)| newest).max().unwrap_or_default();
        }
        let others = recent.others;
        recent.keys.resize(RECENT_KEY_SLOTS, others);
        if writes.len() >= RECENT_KEY_SLOTS {
            recent.keys.iter_mut().for_each(|newest| *newest = committed.max(*newest));
        } else {
            for write in writes {
                let newest = &mut recent.keys[slot_of(&write.key)];
                *newest = committed.max(*newest);
            }
        }
        for run in writes.chunk_by(|left, right| left.key.space_id() == right.key.space_id()) {
            let newest = recent.spaces.entry(*run[0].key.space_id()).or_insert(others);
            *newest = committed.max(*newest);
        }
    }
}

fn slot_of(key: &Key) -> usize {
    key.fingerprint() as usize % RECENT_KEY_SLOTS
}

fn save_span(disk: &Disk, span: Span) -> Result<()> {
    let mut batch = disk.store.batch();
    batch.set_span(span);
    batch.commit()
}

impl Machine for ShardState {
    fn span(&self) -> Span {
        Self::span(self)
    }

    fn progress(&self) -> Progress {
        self.summary.borrow().applied.progress.clone()
    }

    fn apply(&self, entries: &[Entry]) -> Result<()> {
        self.change(|| super::apply::apply(self, entries))
    }

    fn install(&self, copy: Incoming) -> Result<()> {
        self.change(|| {
            self.generation.fetch_add(1, SeqCst);
            self.disk.install(copy, self.span().end)?;
            self.narrow(self.disk.store.span(self.shard)?.unwrap_or(self.span()).end);
            self.reload()?;
            self.generation.fetch_add(1, SeqCst);
            // Whoever woke for the new summary found the store still closed.
            self.summary.send_modify(|_| {});
            tracing::info!("installed a snapshot of {}", self.shard);
            Ok(())
        })
    }
}
