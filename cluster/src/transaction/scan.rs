//! An ordered scan: a merge of each shard's pages with the transaction's own writes.

use std::collections::VecDeque;

use futures::future::{BoxFuture, try_join_all};
use plait_core::Result;
use plait_storage::{Direction, Key, Page, PageSize, Range, Span};

use super::{Entry, Transaction, View};
use crate::shard::ScanPages;

/// Pages start small, for the many scans that want a few keys, and grow for those that go on.
const FIRST_PAGE_KEYS: usize = 32;
const LARGEST_PAGE_KEYS: usize = 8192;
const PAGE_BYTES: usize = 1 << 20;

/// Only the part of the range that [`Scan::next`] has passed counts as read. The transaction's
/// own writes are read a page at a time too, so it must not write ahead of its scan.
pub struct Scan {
    transaction: Transaction,
    direction: Direction,
    range: Range,
    /// The transaction's own writes come first, and so win a tie.
    sources: Vec<Source>,
    /// Where the whole range is recorded as read, until the scan knows that it read less.
    slot: Option<usize>,
    passed: Option<Key>,
    is_exhausted: bool,
}

struct Source {
    /// `None` for the transaction's own writes.
    shard: Option<Span>,
    /// A delete is a key with no entry.
    page: VecDeque<(Key, Option<Entry>)>,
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
            sources,
            slot: None,
            passed: None,
            is_exhausted: false,
        }
    }
}

impl Scan {
    /// Also checks the deadline, at each page.
    pub async fn next(&mut self) -> Result<Option<Entry>> {
        self.record()?;
        loop {
            while self.sources.iter().any(Source::needs_page) {
                let (transaction, direction) = (&self.transaction, self.direction);
                let empty = self.sources.iter_mut().filter(|source| source.needs_page());
                try_join_all(empty.map(|source| source.fill(transaction, direction))).await?;
            }
            let heads = self.sources.iter().filter_map(|source| Some(&source.page.front()?.0));
            let Some(key) = heads
                .min_by(|left, right| self.direction.order(left.suffix(), right.suffix()))
                .cloned()
            else {
                self.is_exhausted = true;
                return Ok(None);
            };
            let mut winner = None;
            for source in &mut self.sources {
                if let Some((_, entry)) = source.page.pop_front_if(|(head, _)| *head == key) {
                    winner.get_or_insert(entry);
                }
            }
            self.passed = Some(key);
            if let Some(entry) = winner.flatten() {
                return Ok(Some(entry));
            }
        }
    }

    /// Hands the scan a shard's first page, which was fetched along with others.
    pub(super) fn take_page(&mut self, span: Span, page: Page) {
        if let Some(source) = self.sources.iter_mut().find(|source| source.shard == Some(span)) {
            source.take_page(page, self.direction);
        }
    }

    fn record(&mut self) -> Result<()> {
        if self.slot.is_none() && self.transaction.is_recording(false) {
            let mut progress = self.transaction.0.progress.lock();
            let View { snapshot, catalog, .. } = progress.view;
            self.slot = Some(progress.buffer.read_range(
                &self.range,
                snapshot,
                catalog,
                self.transaction.limits(),
            )?);
        }
        Ok(())
    }
}

impl Drop for Scan {
    fn drop(&mut self) {
        if let (Some(slot), Some(passed), false) = (self.slot, &self.passed, self.is_exhausted) {
            let narrow = |range| self.direction.through(range, passed.suffix());
            self.transaction.0.progress.lock().buffer.narrow_range(slot, narrow);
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
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let Some(range) = self.rest.clone() else { return Ok(()) };
            let keys = self.page_keys;
            self.page_keys = LARGEST_PAGE_KEYS.min(4 * keys);
            let Some(span) = self.shard else {
                transaction.check_deadline()?;
                let progress = transaction.0.progress.lock();
                let writes = progress.buffer.written_in(&range, direction, keys);
                let last = writes.last().filter(|_| writes.len() == keys);
                self.rest = last.map(|(key, _)| direction.beyond(range, key.suffix()));
                self.page = writes
                    .into_iter()
                    .map(|(key, mutation)| (key.clone(), Entry::own(key, mutation)))
                    .collect();
                return Ok(());
            };
            let size = PageSize { keys, bytes: PAGE_BYTES };
            let pages = transaction.read_shard(span, |at| ScanPages {
                at,
                ranges: [range.clone()].into(),
                direction,
                size,
            });
            pages.await?.into_iter().for_each(|page| self.take_page(page, direction));
            Ok(())
        })
    }

    fn take_page(&mut self, page: Page, direction: Direction) {
        self.rest = self
            .rest
            .take()
            .zip(page.stopped_at)
            .map(|(range, key)| direction.beyond(range, key.suffix()));
        let entry = |(key, version): (Key, _)| (key.clone(), Some(Entry::stored(key, version)));
        self.page = page.entries.into_iter().map(entry).collect();
    }
}
