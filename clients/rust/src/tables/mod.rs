//! Wide-column tables.
//!
//! Cells are written from, and read into, anything that serde maps to families of columns:
//! `{"info": {"name": "Ada"}}`.

mod declaration;
mod read;

use http::Method;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::declaration::{Declaration, Family, Replication};
pub use self::read::{Cells, Row, Scan, Selection, Version};
use crate::{
    Database, Download, ETag, FileFormat, ImportOptions, Options, Request, Result, Tagged, Upload,
};

impl Database {
    /// Its first write creates it.
    pub fn table(&self, name: impl Into<String>) -> Table {
        Table { database: self.clone(), name: name.into() }
    }
}

/// Cheap to clone.
#[derive(Clone, Debug)]
pub struct Table {
    database: Database,
    name: String,
}

/// What to add to an integer cell.
#[derive(Clone, Debug, Serialize)]
#[must_use]
pub struct Increment {
    family: String,
    column: String,
    by: i64,
    min: Option<i64>,
    max: Option<i64>,
}

impl Increment {
    pub fn new(family: impl Into<String>, column: impl Into<String>, by: i64) -> Self {
        Self { family: family.into(), column: column.into(), by, min: None, max: None }
    }

    /// A smaller sum fails with `constraint_violated`.
    pub fn min(self, min: i64) -> Self {
        Self { min: Some(min), ..self }
    }

    /// A greater sum fails with `constraint_violated`.
    pub fn max(self, max: i64) -> Self {
        Self { max: Some(max), ..self }
    }
}

impl Table {
    /// The same table, with these options laid over the present ones.
    #[must_use]
    pub fn with(&self, options: Options) -> Self {
        self.database.with(options).table(&self.name)
    }

    /// Creates the table, or adds and changes families. Returns the table as it now is.
    pub async fn declare(&self, declaration: &Declaration) -> Result<Declaration> {
        self.request(Method::PUT, &[]).json(declaration).send().await?.json()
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
        Ok(self.cells(Method::PATCH, key, guarded).json(cells).send().await?.etag())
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

    /// Deletes the selected cells with all their versions. Deleting what is not there is no error.
    pub async fn delete(&self, key: &str, selection: &Selection) -> Result<()> {
        self.cells(Method::DELETE, key, selection).send().await.map(drop)
    }

    /// Returns the cell's new value. A cell that is not there counts as 0.
    pub async fn increment(&self, key: &str, increment: &Increment) -> Result<i64> {
        #[derive(Deserialize)]
        struct Sum {
            value: i64,
        }
        let request = self.request(Method::POST, &["rows", key, "increment"]).json(increment);
        Ok(request.send().await?.json::<Sum>()?.value)
    }

    /// Starts a scan of all rows, which [`Scan::stream`] runs.
    pub fn scan(&self) -> Scan {
        Scan::new(self.clone())
    }

    /// Loads a file in batches, and returns how many records it held.
    pub async fn import(&self, source: Upload, options: &ImportOptions) -> Result<u64> {
        options.upload(self.request(Method::POST, &["import"]), source).await
    }

    /// The newest version of every cell, from one snapshot, as JSON Lines or CSV.
    pub async fn export(&self, format: FileFormat) -> Result<Download> {
        self.request(Method::GET, &["export"]).query("format", format.name()).download().await
    }

    fn cells(&self, method: Method, key: &str, selection: &Selection) -> Request {
        selection.narrow(self.request(method, &["rows", key]))
    }

    fn request(&self, method: Method, rest: &[&str]) -> Request {
        self.database.request(method, &[&["tables", &self.name], rest].concat())
    }
}
