//! Wide-column tables.
//!
//! Cells are written from, and read into, anything that serde maps to families of columns:
//! `{"info": {"name": "Ada"}}`.

mod declaration;
mod read;
mod selection;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use http::Method;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

pub use self::declaration::{Declaration, Family, Replication};
pub use self::read::{Cell, Cells, Row, Scan, Slice, Version};
pub use self::selection::{Address, Condition, Selection};
pub use self::write::{Increment, Mutation, Timing};
use crate::triggers::Triggers;
use crate::{
    Database, Download, ETag, FileFormat, ImportOptions, Options, Reply, Request, Result, Tagged,
    Upload,
};

impl Database {
    /// Its first write creates it.
    pub fn table(&self, name: impl Into<String>) -> Table {
        Table { database: self.clone(), name: name.into(), is_leaderless: Arc::default() }
    }
}

/// Cheap to clone. Keep it for a leaderless table: its first write costs one more round trip.
#[derive(Clone, Debug)]
pub struct Table {
    database: Database,
    name: String,
    is_leaderless: Arc<AtomicBool>,
}

impl Table {
    /// Each side of a change has only the cells that changed, with null for an absent one.
    pub fn changes(&self) -> crate::Follow<Row> {
        self.database.changes(crate::Model::Table, &self.name)
    }

    /// The same table, with these options laid over the present ones.
    #[must_use]
    pub fn with(&self, options: Options) -> Self {
        Self { database: self.database.with(options), ..self.clone() }
    }

    pub fn triggers(&self) -> Triggers {
        Triggers { database: self.database.clone(), model: "tables", owner: self.name.clone() }
    }

    /// Creates the table, or replaces its families. Returns the table as it now is.
    pub async fn declare(&self, declaration: &Declaration) -> Result<Declaration> {
        self.request(Method::PUT, &[]).json(declaration).send().await?.json()
    }

    /// Adds a family or changes its settings, and leaves the others as they are.
    pub async fn set_family(&self, name: &str, family: &Family) -> Result<Declaration> {
        self.alter(name, Some(family)).await
    }

    /// Drops a family with all its cells, at once.
    pub async fn drop_family(&self, name: &str) -> Result<Declaration> {
        self.alter(name, None).await
    }

    /// `None` if there is no such table.
    pub async fn declaration(&self) -> Result<Option<Declaration>> {
        let reply = self.request(Method::GET, &[]).send_optional().await?;
        reply.map(|reply| reply.json()).transpose()
    }

    /// Sets these cells of a row, all at once; null deletes one. Under a
    /// [`Precondition`](crate::Precondition) it returns the row's new ETag, if it still has cells.
    pub async fn patch(&self, key: &str, cells: &impl Serialize) -> Result<Option<ETag>> {
        self.patch_guarding(key, &Selection::all(), cells).await
    }

    /// Like [`patch`](Self::patch), where the precondition is only about the `guarded` cells.
    pub async fn patch_guarding(
        &self,
        key: &str,
        guarded: &Selection,
        cells: &impl Serialize,
    ) -> Result<Option<ETag>> {
        Ok(self.write(self.cells(Method::PATCH, key, guarded).json(cells)).await?.etag())
    }

    /// Changes one row or several, in this order. In a consensus table, all change or none.
    pub async fn mutate<Key: AsRef<str>>(&self, rows: &[(Key, Mutation)]) -> Result<()> {
        #[derive(Serialize)]
        struct Keyed<'a> {
            key: &'a str,
            #[serde(flatten)]
            mutation: &'a Mutation,
        }
        #[derive(Serialize)]
        struct Body<'a> {
            rows: Vec<Keyed<'a>>,
        }
        let rows =
            rows.iter().map(|(key, mutation)| Keyed { key: key.as_ref(), mutation }).collect();
        self.write(self.request(Method::POST, &["mutate"]).json(&Body { rows })).await.map(drop)
    }

    /// Applies `then` if the row meets all the conditions, or else `otherwise`, with no other write
    /// in between. Returns whether it met them.
    pub async fn check_and_mutate(
        &self,
        key: &str,
        conditions: &[Condition],
        then: Option<&Mutation>,
        otherwise: Option<&Mutation>,
    ) -> Result<bool> {
        #[derive(Serialize)]
        struct Check<'a> {
            r#if: &'a [Condition],
            then: Option<&'a Mutation>,
            r#else: Option<&'a Mutation>,
        }
        #[derive(Deserialize)]
        struct Checked {
            matched: bool,
        }
        let request = self.request(Method::POST, &["rows", key, "check-and-mutate"]);
        let request = request.json(&Check { r#if: conditions, then, r#else: otherwise });
        Ok(self.write(request).await?.json::<Checked>()?.matched)
    }

    /// Sets a cell to raw bytes.
    pub async fn put_bytes(
        &self,
        key: &str,
        cell: &Address,
        bytes: impl Into<Bytes>,
        timing: Timing,
    ) -> Result<()> {
        let request = self.one_cell(Method::PUT, key, cell).body("application/octet-stream", bytes);
        let request = request.optional_query("timestamp", timing.timestamp);
        self.write(request.optional_query("ttl_seconds", timing.ttl_seconds)).await.map(drop)
    }

    /// A cell's raw bytes, or its JSON text if it holds anything else.
    pub async fn bytes(&self, key: &str, cell: &Address) -> Result<Option<Bytes>> {
        let reply = self.one_cell(Method::GET, key, cell).send_optional().await?;
        Ok(reply.map(|reply| reply.bytes().clone()))
    }

    /// The whole row.
    pub async fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<Row<T>>> {
        Ok(self.select(key, &Selection::all()).await?.map(|tagged| tagged.value))
    }

    /// The selected cells with their ETag, or `None` if the row has none of them.
    pub async fn select<T: DeserializeOwned>(
        &self,
        key: &str,
        selection: &Selection,
    ) -> Result<Option<Tagged<Row<T>>>> {
        let reply = self.cells(Method::GET, key, selection).send_optional().await?;
        reply.map(|reply| reply.tagged()).transpose()
    }

    /// The selected cells of each row, in the order of the keys.
    pub async fn get_many<T: DeserializeOwned>(
        &self,
        keys: &[impl AsRef<str>],
        selection: &Selection,
    ) -> Result<Vec<Option<Row<T>>>> {
        #[derive(Deserialize)]
        struct Rows<T> {
            rows: Vec<Option<Row<T>>>,
        }
        let keys: Vec<&str> = keys.iter().map(AsRef::as_ref).collect();
        let request = selection.narrow(self.request(Method::POST, &["get"])).read_only();
        Ok(request.json(&json!({"keys": keys})).send().await?.json::<Rows<T>>()?.rows)
    }

    /// Starts a listing of a row's selected cells, which [`Slice::stream`] runs.
    pub fn slice(&self, key: &str, selection: Selection) -> Slice {
        Slice::new(self.clone(), key, selection)
    }

    /// The newest value of one cell.
    pub async fn cell<T: DeserializeOwned>(
        &self,
        key: &str,
        family: &str,
        column: &str,
    ) -> Result<Option<T>> {
        let row = self.select::<Cells<T>>(key, &Selection::family(family).column(column)).await?;
        Ok(row.and_then(|mut row| row.value.cells.remove(family)?.remove(column)))
    }

    /// Deletes the selected cells. Deleting what is not there is no error.
    pub async fn delete(&self, key: &str, selection: &Selection) -> Result<()> {
        self.write(self.cells(Method::DELETE, key, selection)).await.map(drop)
    }

    /// Returns the cell's new value. A cell that is not there counts as 0.
    pub async fn increment(&self, key: &str, increment: &Increment) -> Result<i64> {
        #[derive(Deserialize)]
        struct Sum {
            value: i64,
        }
        let request = self.request(Method::POST, &["rows", key, "increment"]).json(increment);
        Ok(self.write(request).await?.json::<Sum>()?.value)
    }

    /// Starts a scan of all rows, which [`Scan::stream`] runs.
    pub fn scan(&self) -> Scan {
        Scan::new(self.clone())
    }

    /// Loads a file in batches, and returns how many records it held.
    pub async fn import(&self, source: Upload, options: &ImportOptions) -> Result<u64> {
        options.upload(self.request(Method::POST, &["import"]), source).await
    }

    /// The newest version of every cell, as JSON Lines or CSV.
    pub async fn export(&self, format: FileFormat) -> Result<Download> {
        self.request(Method::GET, &["export"]).query("format", format.name()).download().await
    }

    async fn alter(&self, name: &str, family: Option<&Family>) -> Result<Declaration> {
        let request = self.request(Method::PATCH, &[]).json(&json!({"families": {name: family}}));
        request.send().await?.json()
    }

    async fn write(&self, request: Request) -> Result<Reply> {
        request.send_to_table(&self.is_leaderless).await
    }

    fn one_cell(&self, method: Method, key: &str, cell: &Address) -> Request {
        let request = self.request(method, &["rows", key, "cells", &cell.family, &cell.column]);
        request.optional_query("super_column", cell.super_column.as_ref())
    }

    fn cells(&self, method: Method, key: &str, selection: &Selection) -> Request {
        selection.narrow(self.request(method, &["rows", key]))
    }

    fn request(&self, method: Method, rest: &[&str]) -> Request {
        self.database.request(method, &[&["tables", &self.name], rest].concat())
    }
}
