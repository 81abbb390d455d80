//! The entries in one leg's intervals, in order and in few round trips.

use std::collections::VecDeque;

use plait_cluster::{Direction, Entry, Key, Program, Range, Scan, Transaction};
use plait_core::{Result, ordered};

use crate::plan::Leg;

/// So many ranges are scanned one by one. More are begun in batches.
pub(crate) const FEW_RANGES: usize = 4;
const FIRST_BATCH: usize = 16;
const LARGEST_BATCH: usize = 2048;
const FIRST_PAGE_KEYS: usize = 128;

pub(crate) struct Sweep {
    transaction: Transaction,
    direction: Direction,
    unread: Unread,
    batch: usize,
    expected: usize,
    scans: VecDeque<Scan>,
    entries: VecDeque<Entry>,
}

enum Unread {
    Keys(VecDeque<Key>),
    FewRanges(VecDeque<Range>, Option<Program>),
    ManyRanges(VecDeque<Range>),
}

impl Sweep {
    /// `from` is the first suffix to read.
    pub fn new(
        transaction: Transaction,
        leg: &Leg,
        direction: Direction,
        from: Option<&[u8]>,
    ) -> Self {
        let rest = |range: Range| match (from, direction) {
            (None, _) => range,
            (Some(from), Direction::Forward) => range.start(from),
            (Some(from), Direction::Reverse) => range.end(&ordered::successor(from)),
        };
        let unread = if leg.is_lookup() {
            let is_ahead =
                |key: &Key| from.is_none_or(|from| direction.order(from, key.suffix()).is_le());
            let keys = leg.intervals.iter().map(|interval| interval.key(leg.space));
            Unread::Keys(facing(direction, keys.filter(is_ahead).collect()))
        } else {
            let ranges = leg.ranges().map(rest).filter(|range| !range.is_empty());
            match facing(direction, ranges.collect()) {
                ranges if ranges.len() > FEW_RANGES && direction == Direction::Forward => {
                    Unread::ManyRanges(ranges)
                }
                ranges => Unread::FewRanges(ranges, None),
            }
        };
        let (scans, entries) = Default::default();
        Self {
            transaction,
            direction,
            unread,
            batch: FIRST_BATCH,
            expected: FIRST_PAGE_KEYS,
            scans,
            entries,
        }
    }

    /// For a caller that will most likely stop after so many entries.
    pub fn expecting(self, expected: usize) -> Self {
        Self { expected, ..self }
    }

    /// The keys of a lookup, for a caller that reads them itself.
    pub fn take_keys(&mut self) -> Option<VecDeque<Key>> {
        if let Unread::Keys(keys) = &mut self.unread { Some(std::mem::take(keys)) } else { None }
    }

    /// Passes the entries through a map on the shards if it can, and returns whether it will.
    pub fn map_with(&mut self, program: impl FnOnce() -> Program) -> bool {
        let Unread::FewRanges(_, slot) = &mut self.unread else { return false };
        *slot = Some(program());
        true
    }

    pub async fn next(&mut self) -> Result<Option<Entry>> {
        loop {
            if let Some(entry) = self.entries.pop_front() {
                return Ok(Some(entry));
            }
            if let Some(scan) = self.scans.front_mut() {
                match scan.next().await? {
                    None => drop(self.scans.pop_front()),
                    entry => return Ok(entry),
                }
            } else if !Box::pin(self.begin_more()).await? {
                return Ok(None);
            }
        }
    }

    async fn begin_more(&mut self) -> Result<bool> {
        let (transaction, batch) = (&self.transaction, self.batch);
        self.batch = LARGEST_BATCH.min(4 * batch);
        match &mut self.unread {
            Unread::Keys(keys) if !keys.is_empty() => {
                let keys: Vec<Key> = keys.drain(..batch.min(keys.len())).collect();
                self.entries.extend(transaction.multi_get(&keys).await?.into_iter().flatten());
            }
            Unread::ManyRanges(ranges) if !ranges.is_empty() => {
                let ranges: Vec<Range> = ranges.drain(..batch.min(ranges.len())).collect();
                self.scans.extend(transaction.scan_many(&ranges, FIRST_PAGE_KEYS).await?);
            }
            Unread::FewRanges(ranges, program) => {
                let Some(range) = ranges.pop_front() else { return Ok(false) };
                let scan = match program {
                    Some(program) => transaction.scan_mapped(range, self.direction, program)?,
                    None => transaction.scan(range, self.direction),
                };
                self.scans.push_back(scan.expecting(self.expected));
            }
            _ => return Ok(false),
        }
        Ok(true)
    }
}

fn facing<T>(direction: Direction, mut items: Vec<T>) -> VecDeque<T> {
    if direction == Direction::Reverse {
        items.reverse();
    }
    items.into()
}
