//! The indexes of a collection.

use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Collection, Order};
use crate::{Error, Request, Result, Upload};

/// What an index is declared with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use]
pub struct Index {
    keys: Map<String, Value>,
    pub unique: bool,
    pub sparse: bool,
    pub ttl_seconds: Option<u64>,
}

impl Index {
    /// An index on a dotted path.
    pub fn on(path: impl Into<String>, order: Order) -> Self {
        Self { keys: Map::new(), unique: false, sparse: false, ttl_seconds: None }.then(path, order)
    }

    /// Adds a path after those before.
    pub fn then(mut self, path: impl Into<String>, order: Order) -> Self {
        self.keys.entry(path).or_insert(order.sign());
        self
    }

    /// No two documents may have the same values. A missing one counts as null.
    pub fn unique(self) -> Self {
        Self { unique: true, ..self }
    }

    /// Leaves out the documents that have none of the paths.
    pub fn sparse(self) -> Self {
        Self { sparse: true, ..self }
    }

    /// Deletes each document this long after the date that it has at the one path.
    pub fn ttl_seconds(self, ttl_seconds: u64) -> Self {
        Self { ttl_seconds: Some(ttl_seconds), ..self }
    }

    pub fn keys(&self) -> impl Iterator<Item = (&str, Order)> {
        let order = |sign: &Value| if *sign == -1 { Order::Descending } else { Order::Ascending };
        self.keys.iter().map(move |(path, sign)| (path.as_str(), order(sign)))
    }
}

/// An index as it now is.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct IndexStatus {
    pub name: String,
    #[serde(flatten)]
    pub index: Index,
    /// Whether a document has had an array at one of the paths.
    pub multikey: bool,
    pub state: IndexState,
    /// Why it has failed.
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum IndexState {
    Building,
    Ready,
    Failed,
    /// One that a later server has.
    #[serde(other)]
    Unknown,
}

impl<T> Collection<T> {
    /// Returns once the index is ready, however long that takes. After a failure it is safe to call
    /// again, and then waits for the same build.
    pub async fn create_index(&self, name: &str, index: &Index) -> Result<IndexStatus> {
        let body =
            serde_json::to_vec(index).map_err(|error| Error::bad_request(error.to_string()))?;
        // As an upload it has no idempotency key, with which the build would be one transaction.
        let request =
            self.index_request(Method::PUT, name).header("content-type", "application/json");
        request.upload(Upload::from_bytes(body)).await?.json()
    }

    /// In the byte order of their names.
    pub async fn indexes(&self) -> Result<Vec<IndexStatus>> {
        #[derive(Deserialize)]
        struct Listed {
            indexes: Vec<IndexStatus>,
        }
        let request = self.database.request(Method::GET, &["collections", &self.name, "indexes"]);
        Ok(request.send().await?.json::<Listed>()?.indexes)
    }

    /// Returns whether there was such an index.
    pub async fn drop_index(&self, name: &str) -> Result<bool> {
        Ok(self.index_request(Method::DELETE, name).send_optional().await?.is_some())
    }

    fn index_request(&self, method: Method, name: &str) -> Request {
        self.database.request(method, &["collections", &self.name, "indexes", name])
    }
}
