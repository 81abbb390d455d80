//! Materialized views. They are read, and indexed, through [`Database::collection`].

use std::time::Duration;

use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::documents::Collection;
use crate::{Database, Error, Options, Page, Pages, Request, Result, Timestamp, Upload};

/// What a view is defined with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use]
pub struct Definition {
    pub collection: String,
    pub pipeline: Vec<Value>,
    pub max_staleness_ms: Option<u64>,
}

impl Definition {
    /// A view that is refreshed on demand.
    pub fn new(collection: impl Into<String>, pipeline: impl IntoIterator<Item = Value>) -> Self {
        let pipeline = pipeline.into_iter().collect();
        Self { collection: collection.into(), pipeline, max_staleness_ms: None }
    }

    /// Has it refreshed so that it trails its source by at most this much.
    pub fn max_staleness(self, staleness: Duration) -> Self {
        Self {
            max_staleness_ms: Some(staleness.as_millis().try_into().unwrap_or(u64::MAX)),
            ..self
        }
    }
}

/// A view as it now is.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Status {
    pub name: String,
    #[serde(flatten)]
    pub definition: Definition,
    /// It holds what the pipeline gives as of this timestamp. `None` until it has been filled.
    pub timestamp: Option<Timestamp>,
    /// Whether a refresh applies only what has changed.
    pub incremental: bool,
    pub full_refreshes: u64,
    /// Why the last refresh failed.
    pub error: Option<String>,
}

/// Cheap to clone.
#[derive(Clone, Debug)]
pub struct View {
    database: Database,
    name: String,
}

impl Database {
    pub fn view(&self, name: impl Into<String>) -> View {
        View { database: self.clone(), name: name.into() }
    }

    /// In the byte order of their names.
    pub fn views(&self) -> Pages<Status> {
        #[derive(Deserialize)]
        struct Listed {
            views: Vec<Status>,
            cursor: Option<String>,
        }
        let database = self.clone();
        Pages::new(move |cursor| {
            let request =
                database.request(Method::GET, &["views"]).optional_query("cursor", cursor);
            async {
                let Listed { views, cursor } = request.send().await?.json()?;
                Ok(Page::new(views, cursor))
            }
        })
    }
}

impl View {
    /// Returns once the view is filled. After a failure it is safe to call again.
    pub async fn define(&self, definition: &Definition) -> Result<Status> {
        let body = serde_json::to_vec(definition)
            .map_err(|error| Error::bad_request(error.to_string()))?;
        // As an upload it has no idempotency key, with which it would not wait.
        let request = self.request(Method::PUT).header("content-type", "application/json");
        request.upload(Upload::from_bytes(body)).await?.json()
    }

    /// `None` if there is no such view.
    pub async fn status(&self) -> Result<Option<Status>> {
        self.request(Method::GET).send_optional().await?.map(|reply| reply.json()).transpose()
    }

    /// Returns once the view reflects every commit before this call.
    pub async fn refresh(&self) -> Result<Status> {
        let request = self.database.request(Method::POST, &["views", &self.name, "refresh"]);
        request.read_only().send().await?.json()
    }

    /// The view's documents as they now are, for any number of reads, with the timestamp that they
    /// reflect. It is for use outside a transaction.
    pub async fn snapshot<T>(&self) -> Result<(Collection<T>, Timestamp)> {
        let request = self.database.request(Method::GET, &["collections", &self.name]);
        let reply = request.send().await?;
        let reflects = reply.header("plait-view-timestamp").and_then(|text| text.parse().ok());
        let (Some(now), Some(reflects)) = (reply.timestamp(), reflects) else {
            return Err(Error::bad_request(format!(
                "{:?} is a collection, and no view",
                self.name
            )));
        };
        Ok((
            self.database.with(Options::new().as_of(now)).collection(&self.name),
            Timestamp(reflects),
        ))
    }

    /// Returns whether there was such a view.
    pub async fn remove(&self) -> Result<bool> {
        Ok(self.request(Method::DELETE).send_optional().await?.is_some())
    }

    fn request(&self, method: Method) -> Request {
        self.database.request(method, &["views", &self.name])
    }
}
