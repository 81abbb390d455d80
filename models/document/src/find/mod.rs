//! Finding documents, a page at a time.
//!
//! No state is needed between pages. A page ends with a bookmark, and the next page is the first
//! documents after that in the same snapshot. How it gets them depends on the plan:
//!
//! | Query | Each page |
//! |---|---|
//! | no sort | reads on from the bookmark until it is full |
//! | a sort that the plan gives | the same, but reads a group of ties to its end |
//! | any other sort | reads every match, and keeps the first: on the shards if it scans |
//! | the same, with a long skip or many pages | reads on in a ranking of all the matches |

mod bookmark;
mod picker;
mod ranking;
mod sorted;

use bytes::Bytes;
use futures::future::BoxFuture;
use plait_core::{Result, ordered};
use plait_query::{Context, Filter, Projection, Sort};
use plait_value::{Object, Value};

use self::bookmark::Bookmark;
use self::sorted::Sorting;
use crate::plan::Lead;
use crate::read::{Listed, Matches, Position, Selector, Shape};
use crate::write::Stored;
use crate::{Collection, Hint, Plan};

const MAX_PAGE_BYTES: usize = 16 * 1024 * 1024;
/// What holding a document costs beside its text.
const OVERHEAD_BYTES: usize = 128;

#[derive(Clone, Debug)]
pub struct Find {
    pub filter: Filter,
    pub projection: Projection,
    pub sort: Sort,
    /// The matches to leave out before the first page.
    pub skip: usize,
    pub hint: Option<Hint>,
    pub context: Context,
}

pub struct Page {
    /// Each one's JSON.
    pub documents: Vec<Bytes>,
    /// Where the next page starts; `None` on the last.
    pub position: Option<Vec<u8>>,
    pub plan: Plan,
    sort: Option<&'static str>,
}

impl Find {
    /// Whole documents, in the plan's order.
    pub fn new(filter: Filter, context: Context) -> Self {
        let (projection, sort) = Default::default();
        Self { filter, projection, sort, skip: 0, hint: None, context }
    }

    fn selector(&self, filter: &Filter, plan: &Plan, projection: Option<&Projection>) -> Selector {
        let lead = plan.order.map_or(Lead::Whole, |order| order.lead);
        let (projection, sort) = (projection.cloned(), self.sort.clone());
        let shape = Shape::Listed { projection, sort, lead, is_keyed_by_id: plan.is_keyed_by_id };
        Selector::new(filter, shape, &self.context)
    }
}

impl Page {
    /// The plan's description, and how the documents were sorted.
    pub fn describe(&self) -> Object {
        let mut described = self.plan.describe();
        described.push("sort", self.sort.map_or(Value::Null, Value::from));
        described
    }
}

impl Collection {
    /// Up to `limit` documents, after the `position` that the page before gave.
    pub fn find<'a>(
        &'a self,
        find: &'a Find,
        limit: usize,
        position: Option<&'a [u8]>,
    ) -> BoxFuture<'a, Result<Page>> {
        Box::pin(async move {
            let Find { filter, sort, hint, .. } = find;
            let bookmark = position.map(Bookmark::decode).transpose()?;
            let plan = match &bookmark {
                Some(bookmark) => self.plan_again(filter, sort, hint.as_ref(), bookmark.plan)?,
                None => self.choose(filter, sort, hint.as_ref()).await?,
            };
            let skip = if bookmark.is_some() { 0 } else { find.skip };
            if sort.is_empty() {
                let start = bookmark.and_then(|bookmark| bookmark.start);
                return self.unsorted_page(find, plan, start, skip, limit).await;
            }
            let mut sorting = Sorting::new(self, find, plan);
            if let Some(bookmark) = bookmark {
                sorting.resume(bookmark).await?;
            }
            let (found, bookmark) = sorting.page(skip, limit).await?;
            let documents = found.into_iter().map(|found| found.json).collect();
            let (position, sort) = (bookmark.as_ref().map(Bookmark::encode), Some(sorting.method));
            Ok(Page { documents, position, plan: sorting.plan, sort })
        })
    }

    /// The first match of a query that has a sort.
    pub(crate) async fn first(&self, find: &Find) -> Result<Option<Stored>> {
        let plan = self.choose(&find.filter, &find.sort, None).await?;
        let Some(key) = Sorting::new(self, find, plan).first_key().await? else { return Ok(None) };
        let entry = self.transaction().get(&key).await?;
        entry.map(|entry| Stored::new(self.layout(), entry.key, entry.value)).transpose()
    }

    fn max_page_bytes(&self) -> usize {
        MAX_PAGE_BYTES.min(self.limits().max_query_memory_bytes)
    }

    async fn unsorted_page(
        &self,
        find: &Find,
        plan: Plan,
        start: Option<Position>,
        mut skip: usize,
        limit: usize,
    ) -> Result<Page> {
        let matches =
            Matches::new(self, &plan, find.selector(&find.filter, &plan, Some(&find.projection)));
        let mut matches =
            matches.starting_at(start).expecting(limit.saturating_add(skip).saturating_add(1));
        let (mut documents, mut size_bytes, mut last) = (Vec::new(), 0, None);
        while let Some(hit) = matches.next_hit().await? {
            if skip > 0 {
                skip -= 1;
                continue;
            }
            let json = Listed::decode(hit.output.clone()).json;
            size_bytes += json.len() + OVERHEAD_BYTES;
            // A page holds at least one document, whatever its size.
            if let Some(last) = last.replace(hit)
                && (documents.len() >= limit || size_bytes > self.max_page_bytes())
            {
                let Position { leg, suffix } = last.position();
                let start = Some(Position { leg, suffix: ordered::successor(&suffix).into() });
                let position = Some(Bookmark { plan: plan.identity(), start, last: None }.encode());
                return Ok(Page { documents, position, plan, sort: None });
            }
            documents.push(json);
        }
        Ok(Page { documents, position: None, plan, sort: None })
    }
}
