//! A read of many ranges, one after the other, that holds only a few pages at a time.
//!
//! The first pages of up to [`RANGES_PER_ROUND`] ranges come in one call to each shard. Only a
//! range that is longer than its first page, such as a hub's edges, costs further calls.

use std::collections::VecDeque;

use futures::future::BoxFuture;
use plait_cluster::{Entry, Key, Range, Scan, Transaction};
use plait_core::Result;

const RANGES_PER_ROUND: usize = 4096;
const SMALLEST_FIRST_PAGE: usize = 32;
const LARGEST_FIRST_PAGE: usize = 1024;
const PAGE_BYTES: usize = 2 << 20;

/// Is given the tag of the entry's range. `None` leaves the entry out.
type Decode<T> = Box<dyn FnMut(usize, &Entry) -> Result<Option<T>> + Send>;

pub struct Walk<T> {
    transaction: Transaction,
    waiting: VecDeque<(usize, Range)>,
    open: VecDeque<(usize, Scan)>,
    decode: Decode<T>,
    last: Option<Key>,
}

impl<T: Send> Walk<T> {
    pub(crate) fn new(
        transaction: &Transaction,
        tagged: impl IntoIterator<Item = (usize, Range)>,
        decode: impl FnMut(usize, &Entry) -> Result<Option<T>> + Send + 'static,
    ) -> Self {
        Self {
            transaction: transaction.clone(),
            waiting: tagged.into_iter().collect(),
            open: VecDeque::new(),
            decode: Box::new(decode),
            last: None,
        }
    }

    /// Empty only at the end. Large records make it shorter than `at_most`.
    pub fn next(&mut self, at_most: usize) -> BoxFuture<'_, Result<Vec<T>>> {
        Box::pin(async move {
            let (mut items, mut size_bytes) = (Vec::new(), 0);
            while items.len() < at_most && size_bytes < PAGE_BYTES {
                let Some((tag, scan)) = self.open.front_mut() else {
                    if self.waiting.is_empty() {
                        break;
                    }
                    self.open_more(at_most).await?;
                    continue;
                };
                let Some(entry) = scan.next().await? else {
                    self.open.pop_front();
                    continue;
                };
                if let Some(item) = (self.decode)(*tag, &entry)? {
                    items.push(item);
                    size_bytes += entry.value.len();
                    self.last = Some(entry.key);
                }
            }
            Ok(items)
        })
    }

    async fn open_more(&mut self, at_most: usize) -> Result<()> {
        let count = self.waiting.len().min(RANGES_PER_ROUND);
        let (tags, ranges): (Vec<usize>, Vec<Range>) = self.waiting.drain(..count).unzip();
        let first_page = at_most.clamp(SMALLEST_FIRST_PAGE, LARGEST_FIRST_PAGE);
        let scans = self.transaction.scan_many(&ranges, first_page).await?;
        self.open = tags.into_iter().zip(scans).collect();
        Ok(())
    }

    /// One page of a listing, from after `position`, and the position of the next if there is one.
    /// The ranges must be in the order of their keys.
    pub async fn page(
        mut self,
        position: Option<&[u8]>,
        limit: usize,
    ) -> Result<(Vec<T>, Option<Vec<u8>>)> {
        for (_, range) in &mut self.waiting {
            *range = position.into_iter().fold(range.clone(), Range::after);
        }
        let items = self.next(limit).await?;
        let last = self.last.take().map(|key| key.suffix().to_vec());
        let has_more = !self.next(1).await?.is_empty();
        Ok((items, last.filter(|_| has_more)))
    }
}
