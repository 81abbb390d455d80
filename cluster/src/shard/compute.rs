//! Reads that pass their records through a fragment before they reply.
//!
//! Each works for a short while and says where it stopped. So a query that is given up stops
//! soon, and a long one is never taken for a silent primary.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use plait_core::{Error, Result};
use plait_storage::{Copier, Direction, Key, PageSize, Range, Store, Version, VersionRef};
use serde::{Deserialize, Serialize};

use super::command::Write;
use super::footprint::{key_meets, range_meets};
use super::read::{Cost, REPLY_BYTES, Read, ReadAt, keys_bytes, version_bytes};
use super::{Outcome, Replica, Step};
use crate::local::Local;
use crate::{Entry, Map, Program, Record, tasks};

const TURN: Duration = Duration::from_millis(200);
/// A mapped page may look at this many keys for each one that it may hold.
const KEYS_PER_MATCH: usize = 16;

/// Replies for the first keys, at least one, in their order: `None` where the key is absent, and
/// `Some(None)` where the map leaves it out.
#[derive(Clone, Serialize, Deserialize)]
pub struct GetMapped {
    pub at: ReadAt,
    pub keys: Arc<[Key]>,
    pub program: Program,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ScanMapped {
    pub at: ReadAt,
    pub range: Range,
    pub direction: Direction,
    pub size: PageSize,
    pub program: Program,
}

#[derive(Default, Serialize, Deserialize)]
pub struct MappedPage {
    pub entries: Vec<(Key, Version)>,
    /// The map failed on the last key looked at. That counts only if the scan gets that far, and
    /// its transaction has not overwritten the key.
    pub failure: Option<(Key, Error)>,
    /// The last key looked at, unless the range is exhausted.
    pub stopped_at: Option<Key>,
    records_examined: usize,
}

/// Folds the first records of the first ranges.
#[derive(Clone, Serialize, Deserialize)]
pub struct FoldRanges {
    pub at: ReadAt,
    pub ranges: Arc<[Range]>,
    /// Keys that the transaction has overwritten, in order.
    pub skipped: Arc<[Key]>,
    pub most_records: usize,
    pub program: Program,
}

#[derive(Serialize, Deserialize)]
pub struct Folded {
    /// `None` if no record was met.
    pub partial: Option<Bytes>,
    pub ranges_finished: usize,
    /// The last key looked at in the range after those.
    pub stopped_at: Option<Key>,
    records_examined: usize,
}

fn apply(map: &mut dyn Map, key: &Key, version: Version) -> Result<Option<Version>> {
    let committed = version.committed;
    let value = map.map(&Entry::stored(key.clone(), version))?;
    Ok(value.map(|value| Version { committed, value }))
}

/// Reading the clock costs as much as a cheap record, so it is read less often while those last.
struct Turn {
    ends: Instant,
    looked: Instant,
    records_to_skip: u8,
}

impl Turn {
    fn start() -> Self {
        Self { ends: tasks::within(TURN), looked: Instant::now(), records_to_skip: 0 }
    }

    fn is_over(&mut self) -> bool {
        if let Some(fewer) = self.records_to_skip.checked_sub(1) {
            self.records_to_skip = fewer;
            return false;
        }
        let now = Instant::now();
        let are_cheap = now - std::mem::replace(&mut self.looked, now) < Duration::from_micros(50);
        self.records_to_skip = if are_cheap { 7 } else { 0 };
        now >= self.ends
    }
}

fn stop_if(is_done: bool) -> Result<ControlFlow<()>> {
    Ok(if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
}

impl Step for GetMapped {
    type Reply = Vec<Option<Option<Version>>>;

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<Self::Reply> {
        let meets = |writes: &[Write]| self.keys.iter().any(|key| key_meets(key, writes));
        let (Self { at, keys, program }, node) = (self.clone(), local.clone());
        let read = move |store: &Store| {
            let mut map = program.load_map(&node.config)?;
            let (mut answers, mut size_bytes, mut turn) = (Vec::new(), 0, Turn::start());
            for key in keys.iter() {
                let stored = store.get(key, at.snapshot)?;
                let answer = stored.map(|version| apply(&mut *map, key, version)).transpose()?;
                size_bytes += answer.as_ref().map_or(0, version_bytes);
                answers.push(answer);
                if size_bytes >= REPLY_BYTES || turn.is_over() {
                    break;
                }
            }
            Ok(answers)
        };
        replica.read(local, at, meets, true, read).await
    }

    fn size_bytes(&self) -> usize {
        keys_bytes(&self.keys) + self.program.size_bytes()
    }
}

impl Read for GetMapped {
    fn cost(reply: &Self::Reply) -> Cost {
        let found = || reply.iter().flatten();
        Cost { records_examined: found().count(), reply_bytes: found().map(version_bytes).sum() }
    }
}

impl Step for ScanMapped {
    type Reply = MappedPage;

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<MappedPage> {
        let meets = |writes: &[Write]| range_meets(&self.range, writes);
        let Self { at, range, direction, size, program } = self.clone();
        let (node, span) = (local.clone(), replica.span());
        let read = move |store: &Store| {
            let mut map = program.load_map(&node.config)?;
            let (mut page, mut keys, mut size_bytes) = (MappedPage::default(), 0, 0);
            let (mut turn, mut copier) = (Turn::start(), Copier::default());
            page.stopped_at =
                store.visit(&range, span, direction, at.snapshot, &mut |key, version| {
                    keys += 1;
                    if let Some((key, version)) = version.map(|it| copier.copy(key, it)) {
                        page.records_examined += 1;
                        match apply(&mut *map, &key, version) {
                            Ok(None) => {}
                            Ok(Some(version)) => {
                                size_bytes += key.as_bytes().len() + version.value.len();
                                page.entries.push((key, version));
                            }
                            Err(error) => page.failure = Some((key, error)),
                        }
                    }
                    stop_if(
                        page.failure.is_some()
                            || page.entries.len() >= size.keys
                            || keys >= size.keys * KEYS_PER_MATCH
                            || size_bytes >= size.bytes
                            || turn.is_over(),
                    )
                })?;
            Ok(page)
        };
        replica.read(local, at, meets, true, read).await
    }

    fn size_bytes(&self) -> usize {
        self.range.size_bytes() + self.program.size_bytes()
    }
}

impl Read for ScanMapped {
    fn cost(page: &MappedPage) -> Cost {
        let sizes =
            page.entries.iter().map(|(key, version)| key.as_bytes().len() + version.value.len());
        Cost { records_examined: page.records_examined, reply_bytes: sizes.sum() }
    }
}

impl Step for FoldRanges {
    type Reply = Folded;

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<Folded> {
        let meets = |writes: &[Write]| self.ranges.iter().any(|range| range_meets(range, writes));
        let Self { at, ranges, skipped, most_records, program } = self.clone();
        let (node, span) = (local.clone(), replica.span());
        let read = move |store: &Store| {
            let mut fold = program.load_fold(&node.config)?;
            let (mut ranges_finished, mut stopped_at, mut records_examined) = (0, None, 0);
            let (mut turn, mut is_full) = (Turn::start(), false);
            while !is_full && let Some(range) = ranges.get(ranges_finished) {
                stopped_at = store.visit(
                    range,
                    span,
                    Direction::Forward,
                    at.snapshot,
                    &mut |key, version| {
                        if let Some(VersionRef { committed, value }) = version
                            && skipped.binary_search_by_key(&key, Key::borrowed).is_err()
                        {
                            records_examined += 1;
                            fold.add(Record { key, value, committed: Some(committed) })?;
                        }
                        is_full = fold.size_bytes() >= REPLY_BYTES
                            || records_examined >= most_records
                            || turn.is_over();
                        stop_if(is_full)
                    },
                )?;
                ranges_finished += usize::from(stopped_at.is_none());
            }
            let partial = (records_examined > 0).then(|| fold.finish()).transpose()?;
            Ok(Folded { partial, ranges_finished, stopped_at, records_examined })
        };
        replica.read(local, at, meets, true, read).await
    }

    fn size_bytes(&self) -> usize {
        let ranges: usize = self.ranges.iter().map(Range::size_bytes).sum();
        ranges + keys_bytes(&self.skipped) + self.program.size_bytes()
    }
}

impl Read for FoldRanges {
    fn cost(folded: &Folded) -> Cost {
        let reply_bytes = folded.partial.as_ref().map_or(0, Bytes::len);
        Cost { records_examined: folded.records_examined, reply_bytes }
    }
}
