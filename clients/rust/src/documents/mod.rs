//! Collections of JSON documents.
//!
//! Filters, updates and projections are MongoDB's, given as anything that serialises to their
//! JSON: most often `serde_json::json!`.

mod aggregate;
mod declaration;
mod find;
mod id;
mod indexes;
mod modify;

use std::marker::PhantomData;

use http::Method;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::aggregate::{Aggregate, Merged};
pub use self::declaration::Declaration;
pub use self::find::{Explanation, Find, Order};
pub use self::id::{Id, ObjectId};
pub use self::indexes::{Index, IndexState, IndexStatus};
pub use self::modify::Modify;
use crate::{
    Database, Download, ETag, Error, ErrorKind, ImportOptions, Options, Request, Result, Tagged,
    Upload,
};

impl Database {
    /// A collection whose documents are read and written as `T`. Its first write creates it.
    pub fn collection<T>(&self, name: impl Into<String>) -> Collection<T> {
        Collection { database: self.clone(), name: name.into(), documents: PhantomData }
    }
}

/// Cheap to clone.
#[derive(Debug)]
pub struct Collection<T = serde_json::Value> {
    database: Database,
    name: String,
    documents: PhantomData<fn(T) -> T>,
}

impl<T> Collection<T> {
    pub fn changes(&self) -> crate::Follow<T> {
        self.database.changes(crate::Model::Collection, &self.name)
    }
}

impl<T> Clone for Collection<T> {
    fn clone(&self) -> Self {
        self.database.collection(&self.name)
    }
}

/// What an update by filter did.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Updated {
    pub matched: u64,
    /// The matches that it left different.
    pub modified: u64,
    /// The id of the document that an upsert inserted.
    pub upserted_id: Option<Id>,
}

impl<T: Serialize> Collection<T> {
    /// Creates or replaces a document. A new one without an `_id` field gets the text of `id`,
    /// as a string.
    pub async fn put(&self, id: impl Into<Id>, document: &T) -> Result<ETag> {
        let request = self.document(Method::PUT, id).header("prefer", "return=minimal");
        request.json(document).send().await?.required_etag()
    }

    /// Fails with `duplicate_key` if its `_id` is taken. Without one it gets an [`ObjectId`].
    pub async fn insert(&self, document: &T) -> Result<Id> {
        let id = self.insert_many(std::slice::from_ref(document)).await?.pop();
        id.ok_or_else(|| Error::new(ErrorKind::Decode, "the reply has no id"))
    }

    /// Inserts all of them or none, and returns their ids in order.
    pub async fn insert_many(&self, documents: &[T]) -> Result<Vec<Id>> {
        #[derive(Deserialize)]
        struct Inserted {
            ids: Vec<Id>,
        }
        Ok(self.post("docs").json(documents).send().await?.json::<Inserted>()?.ids)
    }
}

impl<T: DeserializeOwned> Collection<T> {
    pub async fn get(&self, id: impl Into<Id>) -> Result<Option<T>> {
        Ok(self.get_tagged(id).await?.map(|tagged| tagged.value))
    }

    /// The document with its ETag, for a [`Precondition`](crate::Precondition).
    pub async fn get_tagged(&self, id: impl Into<Id>) -> Result<Option<Tagged<T>>> {
        let reply = self.document(Method::GET, id).send_optional().await?;
        reply.map(|reply| reply.tagged()).transpose()
    }

    /// Applies update operators and returns the new document, or fails with `not_found`.
    /// [`ErrorKind::Decode`] means that the update happened, and left something that is not a `T`.
    pub async fn patch(&self, id: impl Into<Id>, update: impl Serialize) -> Result<T> {
        self.document(Method::PATCH, id).json(&update).send().await?.json()
    }
}

impl<T> Collection<T> {
    /// The same collection, with these options laid over the present ones.
    #[must_use]
    pub fn with(&self, options: Options) -> Self {
        self.database.with(options).collection(&self.name)
    }

    /// Returns whether there was such a document.
    pub async fn delete(&self, id: impl Into<Id>) -> Result<bool> {
        Ok(self.document(Method::DELETE, id).send_optional().await?.is_some())
    }

    /// Starts a query, which [`Find::stream`] runs.
    pub fn find(&self, filter: impl Serialize) -> Find<T> {
        Find::new(self.clone(), &filter)
    }

    pub async fn count(&self, filter: impl Serialize) -> Result<u64> {
        #[derive(Deserialize)]
        struct Counted {
            count: u64,
        }
        let request = self.post("count").json(&ByFilter::new(filter)).read_only();
        Ok(request.send().await?.json::<Counted>()?.count)
    }

    /// The values that the matches have at a dotted path, each once and in ascending order. An array
    /// stands for its items.
    pub async fn distinct<Item: DeserializeOwned>(
        &self,
        path: &str,
        filter: impl Serialize,
    ) -> Result<Vec<Item>> {
        #[derive(Serialize)]
        struct Body<'a, Filter> {
            field: &'a str,
            filter: Filter,
        }
        #[derive(Deserialize)]
        struct Distinct<Item> {
            values: Vec<Item>,
        }
        let request = self.post("distinct").json(&Body { field: path, filter }).read_only();
        Ok(request.send().await?.json::<Distinct<Item>>()?.values)
    }

    /// Updates the first match. [`Self::update`] has more options.
    pub async fn update_one(
        &self,
        filter: impl Serialize,
        update: impl Serialize,
    ) -> Result<Updated> {
        self.update(filter, update).run().await
    }

    /// Updates every match, all or nothing.
    pub async fn update_many(
        &self,
        filter: impl Serialize,
        update: impl Serialize,
    ) -> Result<Updated> {
        self.update(filter, update).many().run().await
    }

    /// Updates the first match, or else inserts the filter's equalities with the update applied.
    pub async fn upsert(&self, filter: impl Serialize, update: impl Serialize) -> Result<Updated> {
        self.update(filter, update).upsert().run().await
    }

    /// Deletes the first match, and returns whether there was one.
    pub async fn delete_one(&self, filter: impl Serialize) -> Result<bool> {
        Ok(self.delete_matches(ByFilter::new(filter)).await? > 0)
    }

    /// Deletes every match, all or nothing, and returns their number.
    pub async fn delete_many(&self, filter: impl Serialize) -> Result<u64> {
        self.delete_matches(ByFilter { many: true, ..ByFilter::new(filter) }).await
    }

    /// Loads a file of JSON or CSV, and returns how many records it held.
    pub async fn import(&self, source: Upload, options: &ImportOptions) -> Result<u64> {
        options.upload(self.post("import"), source).await
    }

    /// Every document as JSON Lines, from one snapshot.
    pub async fn export(&self) -> Result<Download> {
        self.database.request(Method::GET, &["collections", &self.name, "export"]).download().await
    }

    async fn delete_matches(&self, body: impl Serialize) -> Result<u64> {
        #[derive(Deserialize)]
        struct Deleted {
            deleted: u64,
        }
        Ok(self.post("delete").json(&body).send().await?.json::<Deleted>()?.deleted)
    }

    fn document(&self, method: Method, id: impl Into<Id>) -> Request {
        self.database.request(method, &["collections", &self.name, "docs", &id.into().to_string()])
    }

    fn post(&self, route: &str) -> Request {
        self.database.request(Method::POST, &["collections", &self.name, route])
    }
}

/// The body of a count or a delete.
#[derive(Serialize)]
struct ByFilter<Filter> {
    filter: Filter,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    many: bool,
}

impl<Filter> ByFilter<Filter> {
    fn new(filter: Filter) -> Self {
        Self { filter, many: false }
    }
}
