//! Aggregation pipelines.

use std::marker::PhantomData;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Collection;
use super::find::fetch;
use crate::{Error, Page, Pages, Request, Result};

impl<T> Collection<T> {
    /// Starts a pipeline, an array of MongoDB's stages, whose results are read as `Output`.
    pub fn aggregate<Output>(&self, pipeline: impl Serialize) -> Aggregate<Output> {
        Aggregate {
            collection: self.database.collection(&self.name),
            pipeline: serde_json::to_value(pipeline).map_err(|error| error.to_string()),
            page_size: None,
            output: PhantomData,
        }
    }
}

/// A pipeline that has not run yet. A mistake made while building it is reported when it runs.
#[derive(Debug)]
#[must_use]
pub struct Aggregate<T = Value> {
    collection: Collection,
    pipeline: Result<Value, String>,
    page_size: Option<usize>,
    output: PhantomData<fn() -> T>,
}

/// What a `$merge` changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Merged {
    pub inserted: u64,
    pub modified: u64,
}

impl<T> Aggregate<T> {
    /// The most documents to fetch at once. To stop after so many, add a `$limit`.
    pub fn page_size(self, documents: usize) -> Self {
        Self { page_size: Some(documents), ..self }
    }

    /// Runs a pipeline that ends in `$merge`.
    pub async fn merge(&self) -> Result<Merged> {
        if !self.ends_in_merge() {
            return Err(Error::bad_request("the pipeline does not end in $merge"));
        }
        self.request(None, false)?.send().await?.json()
    }

    /// Runs it without writing anything, and says how it ran and what that cost.
    pub async fn explain(&self) -> Result<Value> {
        Ok(self.request(None, true)?.send().await?.json::<Value>()?["explain"].take())
    }

    fn ends_in_merge(&self) -> bool {
        let stages = self.pipeline.as_ref().ok().and_then(Value::as_array);
        stages.and_then(|stages| stages.last()?.get("$merge")).is_some()
    }

    fn request(&self, cursor: Option<&str>, explain: bool) -> Result<Request> {
        let pipeline = self.pipeline.as_ref().map_err(|mistake| {
            Error::bad_request(format!("the pipeline cannot be written as JSON: {mistake}"))
        })?;
        let body = json!({"pipeline": pipeline, "limit": self.page_size, "cursor": cursor, "explain": explain});
        let request = self.collection.post("aggregate").json(&body);
        Ok(if self.ends_in_merge() && !explain { request } else { request.read_only() })
    }
}

impl<T: DeserializeOwned + Send + 'static> Aggregate<T> {
    /// Every result, from one snapshot.
    pub fn stream(self) -> Pages<T> {
        Pages::new(move |cursor| fetch(self.request(cursor.as_deref(), false)))
    }

    /// The first page, or the one that `cursor` of the same pipeline leads to.
    pub async fn page(&self, cursor: Option<&str>) -> Result<Page<T>> {
        fetch(self.request(cursor, false)).await
    }
}
