//! Rows as they are read: which cells, and which rows.

use std::collections::BTreeMap;

use http::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Condition, Selection, Table};
use crate::{Page, Pages, Result, Timestamp};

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
    /// `None` for the reading transaction's own write.
    pub timestamp: Option<Timestamp>,
}

/// One version of a cell, as a [`Slice`] lists it.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Cell<T = serde_json::Value> {
    pub family: String,
    pub super_column: Option<String>,
    pub column: String,
    pub value: T,
    /// `None` for the reading transaction's own write.
    pub timestamp: Option<Timestamp>,
    /// When it will be gone, if ever.
    pub expires: Option<Timestamp>,
}

/// Rows in the byte order of their keys, from one snapshot unless the table is leaderless.
#[derive(Clone, Debug)]
#[must_use]
pub struct Scan {
    table: Table,
    selection: Selection,
    conditions: Vec<Condition>,
    options: BTreeMap<&'static str, String>,
}

impl Scan {
    pub(super) fn new(table: Table) -> Self {
        Self {
            table,
            selection: Selection::all(),
            conditions: Vec::new(),
            options: BTreeMap::new(),
        }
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

    /// Leaves out the rows that do not meet it. May be given several times.
    pub fn matching(mut self, condition: Condition) -> Self {
        self.conditions.push(condition);
        self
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
        let conditions = (!self.conditions.is_empty()).then(|| serde_json::json!(self.conditions));
        let request = request.optional_query("where", conditions);
        let Rows { rows, cursor } =
            request.optional_query("cursor", cursor).send().await?.json()?;
        Ok(Page::new(rows, cursor))
    }

    fn set(mut self, name: &'static str, value: impl ToString) -> Self {
        self.options.insert(name, value.to_string());
        self
    }
}

/// The cells of one row in the order of their names, however many it has.
#[derive(Clone, Debug)]
#[must_use]
pub struct Slice {
    table: Table,
    key: String,
    selection: Selection,
    reverse: bool,
    page_size: Option<usize>,
}

impl Slice {
    pub(super) fn new(table: Table, key: &str, selection: Selection) -> Self {
        Self { table, key: key.to_owned(), selection, reverse: false, page_size: None }
    }

    /// From the greatest name down.
    pub fn reverse(self) -> Self {
        Self { reverse: true, ..self }
    }

    pub fn page_size(self, cells: usize) -> Self {
        Self { page_size: Some(cells), ..self }
    }

    pub fn stream<T: DeserializeOwned + Send + 'static>(self) -> Pages<Cell<T>> {
        Pages::new(move |cursor| {
            let slice = self.clone();
            async move { slice.page(cursor.as_deref()).await }
        })
    }

    /// The first page, or the one that an earlier page's cursor leads to.
    pub async fn page<T: DeserializeOwned>(&self, cursor: Option<&str>) -> Result<Page<Cell<T>>> {
        #[derive(Deserialize)]
        struct Listed<T> {
            cells: Vec<Cell<T>>,
            cursor: Option<String>,
        }
        let request = self.table.request(Method::GET, &["rows", &self.key, "cells"]);
        let request = self.selection.narrow(request).query("reverse", self.reverse);
        let request =
            request.optional_query("limit", self.page_size).optional_query("cursor", cursor);
        let Listed { cells, cursor } = request.send().await?.json()?;
        Ok(Page::new(cells, cursor))
    }
}
