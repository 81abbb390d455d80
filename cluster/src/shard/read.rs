//! Reads of keys and ranges.

use std::sync::Arc;

use plait_core::{Result, Timestamp};
use plait_storage::{Direction, Key, Page, PageSize, Range, Space, Store, Version};
use serde::{Deserialize, Serialize};

use super::command::Write;
use super::footprint::{Sketch, key_meets, range_meets};
use super::{Outcome, Replica, Step};
use crate::local::Local;
use crate::tasks::blocking_if;

/// A read that touches no more keys and partitions than this stays on the caller's thread.
const SMALL_READ_KEYS: usize = 64;
/// Nor do this many more count, if the store has them at hand.
const KEYS_AT_HAND: usize = 512;
/// A scan stays there too, as long as it meets no more than this.
const SHORT_SCAN_KEYS: usize = 384;
const SHORT_SCAN_BYTES: usize = 256 << 10;
/// Whoever asks for more than this has already met a long range.
const LONGEST_FIRST_PAGE_KEYS: usize = 1024;
/// A reply stops growing here; the caller asks again for the rest.
pub(super) const REPLY_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ReadAt {
    pub snapshot: Timestamp,
    /// Otherwise any replica answers from what it has, which may lack commits.
    pub at_primary: bool,
}

/// A step that reads records for a transaction.
pub trait Read: Step {
    fn cost(reply: &Self::Reply) -> Cost;
}

#[derive(Clone, Copy)]
pub struct Cost {
    pub records_examined: usize,
    pub reply_bytes: usize,
}

/// Replies for the first keys, at least one, in their order.
#[derive(Clone, Serialize, Deserialize)]
pub struct Get {
    pub at: ReadAt,
    pub keys: Arc<[Key]>,
}

/// Replies with a first page for each of the first ranges, at least one, in their order.
#[derive(Clone, Serialize, Deserialize)]
pub struct ScanPages {
    pub at: ReadAt,
    pub ranges: Arc<[Range]>,
    pub direction: Direction,
    pub size: PageSize,
}

/// Replies with a timestamp since which the shard's part of the space has been as the snapshot has
/// it, unless it has been written later or a write is on its way. It waits for no writer.
#[derive(Clone, Serialize, Deserialize)]
pub struct LastWrite {
    pub at: ReadAt,
    pub space: Space,
}

impl Step for Get {
    type Reply = Vec<Option<Version>>;

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<Self::Reply> {
        let meets = |writes: &[Write]| self.keys.iter().any(|key| key_meets(key, writes));
        let Self { at, keys } = self.clone();
        let mut cold = keys.iter().filter(|key| !replica.state.disk.store.has_at_hand(key));
        let is_large = keys.len() > SMALL_READ_KEYS
            && (keys.len() > SMALL_READ_KEYS + KEYS_AT_HAND || cold.nth(SMALL_READ_KEYS).is_some());
        let read = move |store: &Store| {
            fill_reply(&keys, |key| store.get(key, at.snapshot), version_bytes)
        };
        replica.read(local, at, meets, is_large, read).await
    }

    fn size_bytes(&self) -> usize {
        keys_bytes(&self.keys)
    }
}

impl Read for Get {
    fn cost(reply: &Self::Reply) -> Cost {
        Self::cost_of(reply)
    }
}

impl Get {
    pub fn cost_of(reply: &[Option<Version>]) -> Cost {
        let records_examined = reply.iter().flatten().count();
        Cost { records_examined, reply_bytes: reply.iter().map(version_bytes).sum() }
    }
}

impl Step for ScanPages {
    type Reply = Vec<Page>;

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<Self::Reply> {
        let meets = |writes: &[Write]| self.ranges.iter().any(|range| range_meets(range, writes));
        let (Self { at, ranges, direction, size }, span) = (self.clone(), replica.span());
        let partitions: usize = ranges.iter().map(|range| range.positions(span).count()).sum();
        let scan = move |store: &Store, range: &Range, size| {
            store.scan(range, span, direction, at.snapshot, size)
        };
        replica.settle(local, at, &meets).await?;
        if partitions <= SMALL_READ_KEYS && size.keys <= LONGEST_FIRST_PAGE_KEYS {
            // Many a scan that would take a long page finds a short range.
            let short = PageSize {
                keys: size.keys.min(SHORT_SCAN_KEYS / ranges.len().max(1)),
                bytes: size.bytes.min(SHORT_SCAN_BYTES / ranges.len().max(1)),
            };
            let read = |store: &Store| {
                let pages = ranges.iter().map(|range| scan(store, range, short));
                let whole = |page: Page| {
                    let is_whole = short.keys == size.keys || page.stopped_at.is_none();
                    (is_whole && page_bytes(&page) < short.bytes).then_some(page)
                };
                pages.map(|page| page.map(whole)).collect()
            };
            if let Some(pages) = replica.state.read(read)? {
                return Ok(pages);
            }
        }
        let read =
            move |store: &Store| fill_reply(&ranges, |range| scan(store, range, size), page_bytes);
        replica.read_settled(true, read).await
    }

    fn size_bytes(&self) -> usize {
        self.ranges.iter().map(Range::size_bytes).sum()
    }
}

impl Read for ScanPages {
    fn cost(reply: &Self::Reply) -> Cost {
        let records_examined = reply.iter().map(|page| page.entries.len()).sum();
        Cost { records_examined, reply_bytes: reply.iter().map(page_bytes).sum() }
    }
}

impl Step for LastWrite {
    type Reply = Option<Timestamp>;

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<Self::Reply> {
        let (at, state, all) = (self.at.snapshot, &replica.state, self.space.all());
        let reign = replica.confirm_for(local, at).await?;
        let is_clear = state.locks.is_clear(at, Sketch::ALL, |writes| range_meets(&all, writes));
        replica.check_reign(reign)?;
        let last_write =
            |store: &Store| store.check_horizon(at).map(|()| state.last_write(self.space.id()));
        Ok(Some(state.read(last_write)?).filter(|&written| is_clear && written <= at))
    }
}

impl Read for LastWrite {
    fn cost(_: &Self::Reply) -> Cost {
        Cost { records_examined: 0, reply_bytes: 0 }
    }
}

pub(super) fn keys_bytes(keys: &[Key]) -> usize {
    keys.iter().map(|key| key.as_bytes().len()).sum()
}

pub(super) fn version_bytes(version: &Option<Version>) -> usize {
    version.as_ref().map_or(0, |version| version.value.len())
}

fn page_bytes(page: &Page) -> usize {
    page.entries.iter().map(|(key, version)| key.as_bytes().len() + version.value.len()).sum()
}

fn fill_reply<Question, Answer>(
    questions: &[Question],
    answer: impl Fn(&Question) -> Result<Answer>,
    size_bytes: impl Fn(&Answer) -> usize,
) -> Result<Vec<Answer>> {
    let (mut answers, mut total_bytes) = (Vec::new(), 0);
    for question in questions {
        let answer = answer(question)?;
        total_bytes += size_bytes(&answer);
        answers.push(answer);
        if total_bytes >= REPLY_BYTES {
            break;
        }
    }
    Ok(answers)
}

impl Replica {
    /// What [`Get`] would answer at the primary, if this is that and there is nothing to wait for.
    pub fn get_at_once(&self, key: &Key, at: Timestamp) -> Option<Option<Version>> {
        let reign = self.reign().ok()?;
        let meets = |writes: &[Write]| key_meets(key, writes);
        if !self.is_confirmed(reign, at) || !self.state.locks.is_clear(at, Sketch::of([key]), meets)
        {
            return None;
        }
        self.check_reign(reign).ok()?;
        let version = self.state.read(|store| store.get(key, at)).ok()?;
        // A span only ever narrows, so it has held the key all along.
        self.span().contains(key.position()).then_some(version)
    }

    pub(super) async fn read<T: Send + 'static>(
        &self,
        local: &Local,
        at: ReadAt,
        meets: impl Fn(&[Write]) -> bool,
        is_large: bool,
        read: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> Outcome<T> {
        self.settle(local, at, &meets).await?;
        self.read_settled(is_large, read).await
    }

    async fn read_settled<T: Send + 'static>(
        &self,
        is_large: bool,
        read: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> Outcome<T> {
        let state = self.state.clone();
        blocking_if(is_large, move || Ok(state.read(read))).await?
    }

    /// Waits until the store has all that a read of the keys that `meets` picks must see.
    async fn settle(
        &self,
        local: &Local,
        at: ReadAt,
        meets: &impl Fn(&[Write]) -> bool,
    ) -> Outcome<()> {
        if at.at_primary {
            let reign = self.confirm_for(local, at.snapshot).await?;
            self.state.locks.await_writes(at.snapshot, meets).await;
            self.check_reign(reign)?;
        } else if self.state.applied().is_none() {
            // A replica that has only just been added is not stale but empty.
            return Err(self.not_primary());
        }
        Ok(())
    }
}
