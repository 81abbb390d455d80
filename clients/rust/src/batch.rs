//! Several operations, on any models, in one request and one transaction.

use std::collections::BTreeMap;
use std::fmt::Display;

use http::Method;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use crate::request::{path, push_query};
use crate::{Database, Error, Precondition, Result};

/// One request of a batch. A mistake made while building it is reported by [`Database::batch`].
#[derive(Clone, Debug, Serialize)]
#[must_use]
pub struct Operation {
    method: String,
    path: String,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    headers: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<Box<RawValue>>,
    #[serde(skip)]
    mistake: Option<Error>,
}

impl Operation {
    /// Any route, by the segments of its path after `/v1`, which are not yet encoded.
    pub fn new(method: Method, segments: &[&str]) -> Self {
        let path = path(segments);
        Self {
            method: method.to_string(),
            mistake: path.as_ref().err().cloned(),
            path: path.unwrap_or_default(),
            headers: BTreeMap::new(),
            body: None,
        }
    }

    pub fn get_document(collection: &str, id: &str) -> Self {
        Self::new(Method::GET, &["collections", collection, "docs", id])
    }

    pub fn put_document(collection: &str, id: &str, document: &impl Serialize) -> Self {
        Self::new(Method::PUT, &["collections", collection, "docs", id]).json(document)
    }

    /// `update` holds operators, such as `{"$inc": {"n": 1}}`.
    pub fn patch_document(collection: &str, id: &str, update: &impl Serialize) -> Self {
        Self::new(Method::PATCH, &["collections", collection, "docs", id]).json(update)
    }

    pub fn delete_document(collection: &str, id: &str) -> Self {
        Self::new(Method::DELETE, &["collections", collection, "docs", id])
    }

    pub fn get_row(table: &str, key: &str) -> Self {
        Self::new(Method::GET, &["tables", table, "rows", key])
    }

    /// `cells` maps families to columns to values; null deletes a cell.
    pub fn patch_row(table: &str, key: &str, cells: &impl Serialize) -> Self {
        Self::new(Method::PATCH, &["tables", table, "rows", key]).json(cells)
    }

    pub fn delete_row(table: &str, key: &str) -> Self {
        Self::new(Method::DELETE, &["tables", table, "rows", key])
    }

    pub fn sparql_update(dataset: &str, update: &str) -> Self {
        Self::new(Method::POST, &["rdf", dataset, "sparql"])
            .text("application/sparql-update", update)
    }

    /// The batch then fails with `mistake` before it is sent.
    pub(crate) fn refused(mut self, mistake: Error) -> Self {
        self.mistake.get_or_insert(mistake);
        self
    }

    pub fn query(mut self, name: &str, value: impl Display) -> Self {
        push_query(&mut self.path, name, value);
        self
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.insert(name.to_ascii_lowercase(), value.into());
        self
    }

    pub fn precondition(self, precondition: &Precondition) -> Self {
        let (name, value) = precondition.header();
        self.header(name, value)
    }

    pub fn json(mut self, body: &(impl Serialize + ?Sized)) -> Self {
        match to_raw_value(body) {
            Ok(body) => self.body = Some(body),
            Err(error) => {
                let detail = format!("the body cannot be written as JSON: {error}");
                self.mistake.get_or_insert(Error::bad_request(detail));
            }
        }
        self
    }

    /// A body that is not JSON, such as Turtle.
    pub fn text(self, content_type: &str, body: &str) -> Self {
        self.header("content-type", content_type).json(body)
    }
}

/// The reply to one [`Operation`].
#[derive(Clone, Debug, Deserialize)]
pub struct OperationResult {
    status: u16,
    body: Option<Box<RawValue>>,
}

impl OperationResult {
    pub fn status(&self) -> u16 {
        self.status
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        crate::reply::decode(self.body.as_deref().map_or("null", RawValue::get).as_bytes())
    }
}

impl Database {
    /// Runs all of the operations in order, or none; the error is that of the one that failed.
    pub async fn batch(&self, operations: &[Operation]) -> Result<Vec<OperationResult>> {
        #[derive(Serialize)]
        struct Batch<'a> {
            operations: &'a [Operation],
        }
        #[derive(Deserialize)]
        struct Results {
            results: Vec<OperationResult>,
        }
        if let Some(mistake) = operations.iter().find_map(|operation| operation.mistake.clone()) {
            return Err(mistake);
        }
        let mut request = self.request(Method::POST, &["batch"]).json(&Batch { operations });
        if operations.iter().all(|operation| operation.method == "GET") {
            request = request.read_only();
        }
        Ok(request.send().await?.json::<Results>()?.results)
    }
}
