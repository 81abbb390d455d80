//! What a collection is declared with.

use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Collection;
use crate::triggers::Triggers;
use crate::{Request, Result};

/// What is left out stays as it is, or takes its default in a new collection.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use]
pub struct Declaration {
    pub partitions: Option<u16>,
    pub partition_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub schema: Option<Value>,
}

impl Declaration {
    pub fn new() -> Self {
        Self::default()
    }

    /// A power of two up to 4,096, fixed once the collection exists.
    pub fn partitions(self, partitions: u16) -> Self {
        Self { partitions: Some(partitions), ..self }
    }

    /// The dotted path whose value decides where a document lies, fixed once the collection exists.
    pub fn partition_key(self, path: impl Into<String>) -> Self {
        Self { partition_key: Some(path.into()), ..self }
    }

    /// A JSON Schema that each document written from now on must fit. Null removes it.
    pub fn schema(self, schema: Value) -> Self {
        Self { schema: Some(schema), ..self }
    }
}

impl<T> Collection<T> {
    /// Creates the collection, or changes its schema. Returns the collection as it now is.
    pub async fn declare(&self, declaration: &Declaration) -> Result<Declaration> {
        self.whole(Method::PUT).json(declaration).send().await?.json()
    }

    /// `None` if there is no such collection.
    pub async fn describe(&self) -> Result<Option<Declaration>> {
        self.whole(Method::GET).send_optional().await?.map(|reply| reply.json()).transpose()
    }

    pub fn triggers(&self) -> Triggers {
        Triggers { database: self.database.clone(), model: "collections", owner: self.name.clone() }
    }

    fn whole(&self, method: Method) -> Request {
        self.database.request(method, &["collections", &self.name])
    }
}
