//! Rows as they are read: which cells, and which rows.

use std::collections::BTreeMap;

use http::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Table;
use crate::{Page, Pages, Request, Result, Timestamp};

/// Values by family and then by column.
pub type Cells<T = serde_json::Value> = BTreeMap<String, BTreeMap<String, T>>;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Row<T = Cells> {
    pub key: String,
    pub cells: T,
}

/// With [`Selection::versions`], each cell is a `Vec` of these, newest first.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Version<T = serde_json::Value> {
    pub value: T,
    /// Its commit; `None` for the reading transaction's own write.
    pub timestamp: Option<Timestamp>,
}

/// Which cells of a row a call is about.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Selection {
    family: Option<String>,
    columns: Vec<String>,
    versions: Option<u32>,
}

impl Selection {
    pub fn all() -> Self {
        Self::default()
    }

    pub fn family(name: impl Into<String>) -> Self {
        Self { family: Some(name.into()), ..Self::default() }
    }

    /// Narrows it to the columns that are named so, one by one.
    pub fn column(mut self, name: impl Into<String>) -> Self {
        self.columns.push(name.into());
        self
    }

    /// For reads: each cell becomes a list of up to `count` [`Version`]s.
    pub fn versions(self, count: u32) -> Self {
        Self { versions: Some(count), ..self }
    }

    pub(super) fn narrow(&self, request: Request) -> Request {
        let request = request
            .optional_query("family", self.family.as_ref())
            .optional_query("versions", self.versions);
        self.columns.iter().fold(request, |request, column| request.query("column", column))
    }
}

/// Rows in the byte order of their keys, all from one snapshot.
#[derive(Clone, Debug)]
#[must_use]
pub struct Scan {
    table: Table,
    selection: Selection,
    options: BTreeMap<&'static str, String>,
}

impl Scan {
    pub(super) fn new(table: Table) -> Self {
        Self { table, selection: Selection::all(), options: BTreeMap::new() }
    }

    pub fn prefix(self, prefix: &str) -> Self {
        self.set("prefix", prefix)
    }

    /// The least key, inclusive, in either direction.
    pub fn start(self, key: &str) -> Self {
        self.set("start", key)
    }

    /// The greatest key, exclusive, in either direction.
    pub fn end(self, key: &str) -> Self {
        self.set("end", key)
    }

    /// From the greatest key down.
    pub fn reverse(self) -> Self {
        self.set("reverse", true)
    }

    pub fn page_size(self, rows: usize) -> Self {
        self.set("limit", rows)
    }

    /// Rows without any of these cells are left out.
    pub fn select(self, selection: Selection) -> Self {
        Self { selection, ..self }
    }

    pub fn stream<T: DeserializeOwned + Send + 'static>(self) -> Pages<Row<T>> {
        Pages::new(move |cursor| {
            let scan = self.clone();
            async move { scan.page(cursor.as_deref()).await }
        })
    }

    /// The first page, or the one that an earlier page's cursor leads to.
    pub async fn page<T: DeserializeOwned>(&self, cursor: Option<&str>) -> Result<Page<Row<T>>> {
        #[derive(Deserialize)]
        struct Rows<T> {
            rows: Vec<Row<T>>,
            cursor: Option<String>,
        }
        let request = self.selection.narrow(self.table.request(Method::GET, &["rows"]));
        let request =
            self.options.iter().fold(request, |request, (name, value)| request.query(name, value));
        let Rows { rows, cursor } =
            request.optional_query("cursor", cursor).send().await?.json()?;
        Ok(Page::new(rows, cursor))
    }

    fn set(mut self, name: &'static str, value: impl ToString) -> Self {
        self.options.insert(name, value.to_string());
        self
    }
}
