//! Updates and deletes with all their options.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Collection, Order, Updated};
use crate::{Error, Result};

/// A write by filter that has not run yet. A mistake made while building it is reported when it runs.
#[derive(Debug)]
#[must_use]
pub struct Modify<T> {
    collection: Collection<T>,
    body: Map<String, Value>,
    mistake: Option<String>,
}

impl<T> Collection<T> {
    /// Starts an update of the first match: operators, or a pipeline.
    pub fn update(&self, filter: impl Serialize, update: impl Serialize) -> Modify<T> {
        self.modify(filter).set("update", update)
    }

    /// Starts the replacement of the first match, which keeps its `_id`.
    pub fn replace(&self, filter: impl Serialize, document: &T) -> Modify<T>
    where
        T: Serialize,
    {
        self.modify(filter).set("replacement", document)
    }

    /// Starts the deletion of the first match, which [`Modify::returning_old`] runs.
    pub fn remove(&self, filter: impl Serialize) -> Modify<T> {
        self.modify(filter).set("remove", true)
    }

    fn modify(&self, filter: impl Serialize) -> Modify<T> {
        Modify { collection: self.clone(), body: Map::new(), mistake: None }.set("filter", filter)
    }
}

impl<T> Modify<T> {
    /// Applies to every match, all or nothing. It does not go with returning a document.
    pub fn many(self) -> Self {
        self.set("many", true)
    }

    /// If nothing matches, inserts the filter's equalities with the update applied.
    pub fn upsert(self) -> Self {
        self.set("upsert", true)
    }

    /// An array with a filter on `name` for each `$[name]` in the update.
    pub fn array_filters(self, filters: impl Serialize) -> Self {
        self.set("array_filters", filters)
    }

    /// Decides which match is the first. Each further call breaks the ties of those before.
    pub fn sort(mut self, path: impl Into<String>, order: Order) -> Self {
        if let Value::Object(sort) = self.body.entry("sort").or_insert(Map::new().into()) {
            sort.entry(path).or_insert(order.sign());
        }
        self
    }

    /// Runs an update or a replacement.
    pub async fn run(self) -> Result<Updated> {
        self.send("update").await
    }

    fn set(mut self, option: &str, value: impl Serialize) -> Self {
        match serde_json::to_value(value) {
            Ok(value) => drop(self.body.insert(option.to_owned(), value)),
            Err(error) => {
                self.mistake = Some(format!("{option} cannot be written as JSON: {error}"))
            }
        }
        self
    }

    async fn send<Reply: DeserializeOwned>(self, route: &str) -> Result<Reply> {
        match self.mistake {
            Some(mistake) => Err(Error::bad_request(mistake)),
            None => self.collection.post(route).json(&self.body).send().await?.json(),
        }
    }
}

impl<T: DeserializeOwned> Modify<T> {
    /// Runs it, and returns the document as it was.
    pub async fn returning_old(self) -> Result<Option<T>> {
        #[derive(Deserialize)]
        struct Modified<T> {
            document: Option<T>,
        }
        Ok(self.send::<Modified<T>>("find-and-modify").await?.document)
    }

    /// Runs it, and returns the document as it now is.
    pub async fn returning_new(self) -> Result<Option<T>> {
        self.set("new", true).returning_old().await
    }
}
