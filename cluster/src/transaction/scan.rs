//! An ordered scan: a merge of each shard's pages with the transaction's own writes.

use std::collections::VecDeque;
use std::sync::Arc;

use futures::future::{BoxFuture, try_join_all};
use plait_core::{Error, Result};
use plait_storage::{Direction, Key, Page, PageSize, Range, Span};

use super::read::mapped;
use super::{Entry, Transaction};
use crate::Program;
use crate::shard::{ScanMapped, ScanPages};
use crate::tasks::blocking;

/// Pages start small, for the many scans that want a few keys, and grow for those that go on.
const FIRST_PAGE_KEYS: usize = 32;
const SMALLEST_PAGE_KEYS: usize = 4;
const LARGEST_PAGE_KEYS: usize = 8192;
const PAGE_BYTES: usize = 1 << 20;

/// Only the part of the range that [`Scan::next`] has passed counts as read. The transaction's
/// own writes are read a page at a time too, so it must not write ahead of its scan.
pub struct Scan {
    transaction: Transaction,
    direction: Direction,
    range: Range,
    program: Option<Program>,
    /// The transaction's own writes come first, and so win a tie.
    sources: Vec<Source>,
    /// Where the whole range is recorded as read, until the scan knows that it read less.
    slot: Option<usize>,
    passed: Option<Key>,
    is_exhausted: bool,
}

enum Item {
    Present(Entry),
    /// An own write that is a delete, or that the map leaves out.
    Absent(Key),
    Failed(Key, Box<Error>),
}

impl Item {
    fn new(key: Key, entry: Result<Option<Entry>>) -> Self {
        match entry {
            Ok(Some(entry)) => Self::Present(entry),
            Ok(None) => Self::Absent(key),
            Err(error) => Self::Failed(key, error.into()),
        }
    }

    fn key(&self) -> &Key {
        match self {
            Self::Present(Entry { key, .. }) | Self::Absent(key) | Self::Failed(key, _) => key,
        }
    }

    fn into_entry(self) -> Result<Option<Entry>> {
        match self {
            Self::Present(entry) => Ok(Some(entry)),
            Self::Absent(_) => Ok(None),
            Self::Failed(_, error) => Err(*error),
        }
    }
}

struct Source {
    /// `None` for the transaction's own writes.
    shard: Option<Span>,
    page: VecDeque<Item>,
    rest: Option<Range>,
    page_keys: usize,
}

impl Transaction {
    pub fn scan(&self, range: Range, direction: Direction) -> Scan {
        let topology = self.0.local.topology();
        let own = self.0.progress.lock().buffer.has_writes().then_some(None);
        let shards = topology.spans().filter(|&span| range.touches(span)).map(Some);
        let source = |shard| Source {
            shard,
            page: VecDeque::new(),
            rest: Some(range.clone()),
            page_keys: FIRST_PAGE_KEYS,
        };
        let sources = own.into_iter().chain(shards).map(source).collect();
        Scan {
            transaction: self.clone(),
            direction,
            range,
            program: None,
            sources,
            slot: None,
            passed: None,
            is_exhausted: false,
        }
    }

    /// A scan through a [`crate::Map`], which runs on the shards.
    pub fn scan_mapped(
        &self,
        range: Range,
        direction: Direction,
        program: &Program,
    ) -> Result<Scan> {
        self.check_deadline()?;
        let mut scan = self.scan(range, direction);
        scan.program = Some(program.clone());
        Ok(scan)
    }
}

impl Scan {
    /// Sizes the first pages for a caller that will most likely stop after `count` entries.
    #[must_use]
    pub fn expecting(mut self, count: usize) -> Self {
        let shards = self.sources.iter().filter(|source| source.shard.is_some()).count();
        let share = count.min(LARGEST_PAGE_KEYS).div_ceil(shards.max(1));
        // Keys spread by their hashes, so a shard seldom has much more than its share.
        let spare = if shards > 1 { 2 * share.isqrt() } else { 0 };
        let page_keys = (share + spare).max(SMALLEST_PAGE_KEYS);
        self.sources.iter_mut().for_each(|source| source.page_keys = page_keys);
        self
    }

    /// Also checks the deadline, at each page.
    pub async fn next(&mut self) -> Result<Option<Entry>> {
        if self.slot.is_none() {
            self.slot = self.transaction.record_range(&self.range)?;
        }
        loop {
            while self.sources.iter().any(Source::needs_page) {
                let (transaction, direction) = (&self.transaction, self.direction);
                let program = self.program.as_ref();
                let empty = self.sources.iter_mut().filter(|source| source.needs_page());
                let filled = empty.map(|source| source.fill(transaction, direction, program));
                if let Err(error) = try_join_all(filled).await
                    && !self.follow_splits()
                {
                    return Err(error);
                }
            }
            let Some(item) = self.pop_first() else {
                self.is_exhausted = true;
                return Ok(None);
            };
            if self.slot.is_some() {
                self.passed = Some(item.key().clone());
            }
            if let Some(entry) = item.into_entry()? {
                return Ok(Some(entry));
            }
        }
    }

    fn pop_first(&mut self) -> Option<Item> {
        let sources = self.sources.iter().enumerate();
        let heads = sources.filter_map(|(index, source)| Some((index, source.page.front()?.key())));
        let (first, _) = heads
            .min_by(|(_, left), (_, right)| self.direction.order(left.suffix(), right.suffix()))?;
        let item = self.sources[first].page.pop_front()?;
        for source in &mut self.sources[first + 1..] {
            source.page.pop_front_if(|hidden| hidden.key() == item.key());
        }
        Some(item)
    }

    /// Gives what is left of a shard that has split to each of its parts, if there is such a shard.
    fn follow_splits(&mut self) -> bool {
        let (topology, mut added) = (self.transaction.0.local.topology(), Vec::new());
        let mut has_split = false;
        for source in &mut self.sources {
            if let Some(parts) = source.shard.and_then(|span| topology.parts_of(span))
                && let Some(rest) = source.rest.take()
            {
                has_split = true;
                added.extend(parts.into_iter().filter(|&part| rest.touches(part)).map(|part| {
                    let (page, page_keys) = (VecDeque::new(), source.page_keys);
                    Source { shard: Some(part), page, rest: Some(rest.clone()), page_keys }
                }));
            }
        }
        self.sources.append(&mut added);
        has_split
    }

    /// Hands the scan a shard's first page, which was fetched along with others.
    pub(super) fn take_page(&mut self, span: Span, page: Page) {
        if let Some(source) = self.sources.iter_mut().find(|source| source.shard == Some(span)) {
            source.take_page(page, self.direction);
        }
    }
}

impl Drop for Scan {
    fn drop(&mut self) {
        if let (Some(slot), Some(passed), false) = (self.slot, &self.passed, self.is_exhausted) {
            let narrow = |range| self.direction.through(range, passed.suffix());
            let progress = &mut *self.transaction.0.progress.lock();
            match &mut progress.locker {
                Some(locker) => locker.trail.narrow_range(slot, narrow),
                None => progress.buffer.narrow_range(slot, narrow),
            }
        }
    }
}

impl Source {
    fn needs_page(&self) -> bool {
        self.page.is_empty() && self.rest.is_some()
    }

    fn fill<'a>(
        &'a mut self,
        transaction: &'a Transaction,
        direction: Direction,
        program: Option<&'a Program>,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let Some(range) = self.rest.clone() else { return Ok(()) };
            let keys = self.page_keys;
            self.page_keys = LARGEST_PAGE_KEYS.min(4 * keys);
            let size = PageSize { keys, bytes: PAGE_BYTES };
            match (self.shard, program) {
                (None, _) => self.fill_own(transaction, range, direction, keys, program).await?,
                (Some(span), None) => {
                    let ranges: Arc<[Range]> = [range].into();
                    let step = |at| ScanPages { at, ranges: ranges.clone(), direction, size };
                    let pages = transaction.read_shard(span, step).await?;
                    pages.into_iter().for_each(|page| self.take_page(page, direction));
                }
                (Some(span), Some(program)) => {
                    let step = |at| ScanMapped {
                        at,
                        range: range.clone(),
                        direction,
                        size,
                        program: program.clone(),
                    };
                    let page = transaction.read_shard(span, step).await?;
                    self.take_page(
                        Page { entries: page.entries, stopped_at: page.stopped_at },
                        direction,
                    );
                    self.page.extend(page.failure.map(|(key, error)| Item::new(key, Err(error))));
                }
            }
            Ok(())
        })
    }

    async fn fill_own(
        &mut self,
        transaction: &Transaction,
        range: Range,
        direction: Direction,
        keys: usize,
        program: Option<&Program>,
    ) -> Result<()> {
        transaction.check_deadline()?;
        let mut page: VecDeque<_> = {
            let progress = transaction.0.progress.lock();
            let writes = progress.buffer.written_in(&range, direction, keys).into_iter();
            writes
                .map(|(key, mutation)| Item::new(key.clone(), Ok(Entry::own(key, mutation))))
                .collect()
        };
        if let Some(program) = program.filter(|_| !page.is_empty()) {
            let (local, program) = (transaction.0.local.clone(), program.clone());
            page = blocking(move || {
                let mut map = program.load_map(&local.config)?;
                let apply = |item: Item| {
                    let key = item.key().clone();
                    Item::new(key, item.into_entry().and_then(|entry| mapped(&mut *map, entry)))
                };
                Ok(page.into_iter().map(apply).collect())
            })
            .await?;
        }
        let last = page.back().filter(|_| page.len() == keys);
        self.rest = last.map(|item| direction.beyond(range, item.key().suffix()));
        self.page = page;
        Ok(())
    }

    fn take_page(&mut self, page: Page, direction: Direction) {
        self.rest = self
            .rest
            .take()
            .zip(page.stopped_at)
            .map(|(range, key)| direction.beyond(range, key.suffix()));
        let entry = |(key, version)| Item::Present(Entry::stored(key, version));
        self.page = page.entries.into_iter().map(entry).collect();
    }
}
