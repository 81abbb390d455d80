//! Listings that come in pages.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};

use crate::Result;

/// One page of a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Where the next page starts; `None` on the last.
    pub cursor: Option<String>,
}

impl<T> Page<T> {
    pub fn new(items: Vec<T>, cursor: Option<String>) -> Self {
        Self { items, cursor }
    }
}

/// A stream of the items of a listing, all from one snapshot. It fetches a page when it needs one.
#[must_use]
pub struct Pages<T> {
    pages: BoxStream<'static, Result<Page<T>>>,
    items: std::vec::IntoIter<T>,
    cursor: Option<String>,
}

impl<T: Send + 'static> Pages<T> {
    /// `fetch` gets `None` for the first page, and then each page's cursor.
    pub fn new<F>(mut fetch: impl FnMut(Option<String>) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Page<T>>> + Send + 'static,
    {
        let pages = stream::try_unfold(Some(None), move |next: Option<Option<String>>| {
            let page = next.map(&mut fetch);
            async {
                let Some(page) = page else { return Ok(None) };
                let page = page.await?;
                let next = page.cursor.clone().map(Some);
                Ok(Some((page, next)))
            }
        });
        Self { pages: pages.fuse().boxed(), items: Vec::new().into_iter(), cursor: None }
    }

    /// The next page, or the rest of one that the stream has begun.
    pub async fn next_page(&mut self) -> Result<Option<Page<T>>> {
        if self.items.len() > 0 {
            return Ok(Some(Page::new(self.items.by_ref().collect(), self.cursor.take())));
        }
        self.pages.try_next().await
    }

    /// Every remaining item.
    pub async fn into_vec(self) -> Result<Vec<T>> {
        self.try_collect().await
    }
}

// Items are only ever moved out, never pinned.
impl<T> Unpin for Pages<T> {}

impl<T> Stream for Pages<T> {
    type Item = Result<T>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(item) = self.items.next() {
                return Poll::Ready(Some(Ok(item)));
            }
            let Some(page) = ready!(self.pages.poll_next_unpin(context)?) else {
                return Poll::Ready(None);
            };
            (self.items, self.cursor) = (page.items.into_iter(), page.cursor);
        }
    }
}
