//! Listing and dropping collections, tables, datasets and graphs.

use http::Method;
use serde::{Deserialize, Serialize};

use crate::{Database, Page, Pages, Result};

/// A data model; each has names of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Model {
    Collection,
    Table,
    Rdf,
    Graph,
}

impl Model {
    pub(crate) fn segment(self) -> &'static str {
        match self {
            Self::Collection => "collections",
            Self::Table => "tables",
            Self::Rdf => "rdf",
            Self::Graph => "graphs",
        }
    }
}

#[derive(Deserialize)]
struct Listing {
    #[serde(alias = "collections", alias = "tables", alias = "datasets", alias = "graphs")]
    entries: Vec<Entry>,
    cursor: Option<String>,
}

#[derive(Deserialize)]
struct Entry {
    name: String,
}

impl Database {
    /// The names in use, in byte order.
    pub fn list(&self, model: Model) -> Pages<String> {
        let database = self.clone();
        Pages::new(move |cursor| {
            let request = database.request(Method::GET, &[model.segment()]);
            async {
                let reply = request.optional_query("cursor", cursor).send().await?;
                let Listing { entries, cursor } = reply.json()?;
                Ok(Page::new(entries.into_iter().map(|entry| entry.name).collect(), cursor))
            }
        })
    }

    /// Drops a collection, table, dataset or graph with all its data. Returns whether it existed.
    pub async fn remove(&self, model: Model, name: &str) -> Result<bool> {
        let reply = self.request(Method::DELETE, &[model.segment(), name]).send_optional().await?;
        Ok(reply.is_some())
    }
}
