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
    limit: Option<usize>,
}

impl<T> Find<T> {
    pub(super) fn new(collection: Collection<T>, filter: &impl Serialize) -> Self {
        let mut find = Self { collection, query: Query::default(), mistake: None };
        find.query.filter = find.encode(filter);
        find
    }

    /// Sorts by a dotted path. Each further call breaks the ties of those before.
    pub fn sort(mut self, path: impl Into<String>, order: Order) -> Self {
        let direction = if order == Order::Ascending { 1 } else { -1 };
        self.query.sort.entry(path).or_insert(direction.into());
        self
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

async fn fetch<T: DeserializeOwned>(request: Result<Request>) -> Result<Page<T>> {
    #[derive(Deserialize)]
    struct Found<T> {
        documents: Vec<T>,
        cursor: Option<String>,
    }
    let Found { documents, cursor } = request?.send().await?.json()?;
    Ok(Page::new(documents, cursor))
}
