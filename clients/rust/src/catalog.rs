//! Listing and dropping collections, tables and datasets.

use http::Method;
use serde::Deserialize;

use crate::{Database, Page, Pages, Result};

/// A data model; each has names of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Model {
    Collection,
    Table,
    Rdf,
}

impl Model {
    fn segment(self) -> &'static str {
        match self {
            Self::Collection => "collections",
            Self::Table => "tables",
            Self::Rdf => "rdf",
        }
    }
}

#[derive(Deserialize)]
struct Listing {
    #[serde(alias = "collections", alias = "tables", alias = "datasets")]
    names: Vec<String>,
    cursor: Option<String>,
}

impl Database {
    /// The names in use, in byte order.
    pub fn list(&self, model: Model) -> Pages<String> {
        let database = self.clone();
        Pages::new(move |cursor| {
            let request = database.request(Method::GET, &[model.segment()]);
            async {
                let reply = request.optional_query("cursor", cursor).send().await?;
                let Listing { names, cursor } = reply.json()?;
                Ok(Page::new(names, cursor))
            }
        })
    }

    /// Drops a collection, table or dataset with all its data. Dropping a missing one is no error.
    pub async fn remove(&self, model: Model, name: &str) -> Result<()> {
        self.request(Method::DELETE, &[model.segment(), name]).send_optional().await.map(drop)
    }
}
