//! Queries on a collection.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Collection;
use crate::{Error, Page, Pages, Request, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Ascending,
    Descending,
}

impl Order {
    pub(super) fn sign(self) -> Value {
        Value::from(if self == Self::Ascending { 1 } else { -1 })
    }
}

/// How one page of a query ran.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Explanation {
    /// Such as `index_scan` or `collection_scan`.
    pub plan: String,
    pub index: Option<String>,
    /// How it was sorted, such as `index` or `top_k`.
    pub sort: Option<String>,
    pub partitions_visited: u64,
    pub shards_visited: u64,
    pub rows_examined: u64,
    pub index_entries_read: u64,
    pub bytes_moved: u64,
    pub calls: u64,
}

/// A query that has not run yet. A mistake made while building it is reported when it runs.
#[derive(Debug)]
#[must_use]
pub struct Find<T> {
    collection: Collection<T>,
    query: Query,
    mistake: Option<String>,
}

#[derive(Debug, Default, Serialize)]
struct Query {
    filter: Value,
    projection: Value,
    sort: Map<String, Value>,
    skip: usize,
    limit: Option<usize>,
    hint: Value,
    explain: bool,
}

impl<T> Find<T> {
    pub(super) fn new(collection: Collection<T>, filter: &impl Serialize) -> Self {
        let mut find = Self { collection, query: Query::default(), mistake: None };
        find.query.filter = find.encode(filter);
        find
    }

    /// Sorts by a dotted path. Each further call breaks the ties of those before.
    pub fn sort(mut self, path: impl Into<String>, order: Order) -> Self {
        self.query.sort.entry(path).or_insert(order.sign());
        self
    }

    /// Leaves out the first matches.
    pub fn skip(mut self, documents: usize) -> Self {
        self.query.skip = documents;
        self
    }

    /// Makes it use the index with this name or these keys, or with `{"$natural": 1}` none.
    pub fn hint(mut self, index: impl Serialize) -> Self {
        self.query.hint = self.encode(&index);
        self
    }

    /// Runs the first page, and says how that went.
    pub async fn explain(mut self) -> Result<Explanation> {
        #[derive(Deserialize)]
        struct Explained {
            explain: Explanation,
        }
        self.query.explain = true;
        Ok(self.request(None)?.send().await?.json::<Explained>()?.explain)
    }

    /// Returns only part of each document, as a `Part`.
    pub fn project<Part>(mut self, projection: impl Serialize) -> Find<Part> {
        self.query.projection = self.encode(&projection);
        let Collection { database, name, .. } = self.collection;
        Find { collection: database.collection(name), query: self.query, mistake: self.mistake }
    }

    /// The most documents to fetch at once. To stop after so many, `take` them from the stream.
    pub fn page_size(mut self, documents: usize) -> Self {
        self.query.limit = Some(documents);
        self
    }

    fn encode(&mut self, part: &impl Serialize) -> Value {
        serde_json::to_value(part).unwrap_or_else(|error| {
            self.mistake = Some(format!("the query cannot be written as JSON: {error}"));
            Value::Null
        })
    }

    fn request(&self, cursor: Option<&str>) -> Result<Request> {
        #[derive(Serialize)]
        struct Body<'a> {
            #[serde(flatten)]
            query: &'a Query,
            cursor: Option<&'a str>,
        }
        match &self.mistake {
            Some(mistake) => Err(Error::bad_request(mistake)),
            None => {
                let body = Body { query: &self.query, cursor };
                Ok(self.collection.post("find").json(&body).read_only())
            }
        }
    }
}

impl<T: DeserializeOwned + Send + 'static> Find<T> {
    /// Every match, from one snapshot.
    pub fn stream(self) -> Pages<T> {
        Pages::new(move |cursor| fetch(self.request(cursor.as_deref())))
    }

    /// The first page, or the one that `cursor` of the same query leads to.
    pub async fn page(&self, cursor: Option<&str>) -> Result<Page<T>> {
        fetch(self.request(cursor)).await
    }

    pub async fn first(self) -> Result<Option<T>> {
        Ok(self.page_size(1).page(None).await?.items.pop())
    }
}

pub(super) async fn fetch<T: DeserializeOwned>(request: Result<Request>) -> Result<Page<T>> {
    #[derive(Deserialize)]
    struct Found<T> {
        documents: Vec<T>,
        cursor: Option<String>,
    }
    let Found { documents, cursor } = request?.send().await?.json()?;
    Ok(Page::new(documents, cursor))
}
