//! Which cells of a row, and which of their versions, a call is about.

use serde::Serialize;
use serde_json::Value;

use crate::{Request, Timestamp};

/// Which cells of a row a call is about. A call refuses the parts that are not meant for it.
#[derive(Clone, Debug, Default, Serialize)]
#[must_use]
pub struct Selection {
    family: Option<String>,
    super_column: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    columns: Vec<String>,
    column_prefix: Option<String>,
    column_start: Option<String>,
    column_end: Option<String>,
    /// What narrows the versions.
    #[serde(flatten)]
    options: std::collections::BTreeMap<&'static str, String>,
}

impl Selection {
    pub fn all() -> Self {
        Self::default()
    }

    pub fn family(name: impl Into<String>) -> Self {
        Self { family: Some(name.into()), ..Self::default() }
    }

    /// One super column of the family. Columns are then those inside it.
    pub fn super_column(self, name: impl Into<String>) -> Self {
        Self { super_column: Some(name.into()), ..self }
    }

    /// Narrows it to the columns that are named so, one by one.
    pub fn column(mut self, name: impl Into<String>) -> Self {
        self.columns.push(name.into());
        self
    }

    pub fn column_prefix(self, prefix: impl Into<String>) -> Self {
        Self { column_prefix: Some(prefix.into()), ..self }
    }

    /// The least column, inclusive.
    pub fn column_start(self, name: impl Into<String>) -> Self {
        Self { column_start: Some(name.into()), ..self }
    }

    /// The greatest column, exclusive.
    pub fn column_end(self, name: impl Into<String>) -> Self {
        Self { column_end: Some(name.into()), ..self }
    }

    /// For reads: each cell becomes a list of up to `count` [`Version`](super::Version)s.
    pub fn versions(self, count: u32) -> Self {
        self.set("versions", count)
    }

    /// For reads and [`Table::delete`](super::Table::delete): only the versions up to and with this
    /// timestamp.
    pub fn timestamp(self, last: Timestamp) -> Self {
        self.set("timestamp", last)
    }

    /// For reads: only the versions from this timestamp on.
    pub fn start_timestamp(self, start: Timestamp) -> Self {
        self.set("start_timestamp", start)
    }

    /// For reads: only the versions before this timestamp.
    pub fn end_timestamp(self, end: Timestamp) -> Self {
        self.set("end_timestamp", end)
    }

    /// For reads: a document filter on each version's `key`, `family`, `super_column`, `column`,
    /// `value` and `timestamp`.
    pub fn filter(self, filter: &Value) -> Self {
        self.set("filter", filter)
    }

    fn set(mut self, name: &'static str, value: impl ToString) -> Self {
        self.options.insert(name, value.to_string());
        self
    }

    pub(super) fn narrow(&self, request: Request) -> Request {
        let request = request
            .optional_query("family", self.family.as_ref())
            .optional_query("super_column", self.super_column.as_ref())
            .optional_query("column_prefix", self.column_prefix.as_ref())
            .optional_query("column_start", self.column_start.as_ref())
            .optional_query("column_end", self.column_end.as_ref());
        let columns = self.columns.iter().map(|column| (&"column", column));
        columns
            .chain(&self.options)
            .fold(request, |request, (name, value)| request.query(name, value))
    }
}

/// The names of one cell of a row.
#[derive(Clone, Debug, Serialize)]
#[must_use]
pub struct Address {
    pub(super) family: String,
    pub(super) super_column: Option<String>,
    pub(super) column: String,
}

impl Address {
    pub fn new(family: impl Into<String>, column: impl Into<String>) -> Self {
        Self { family: family.into(), super_column: None, column: column.into() }
    }

    /// The super column that the cell is in.
    pub fn super_column(self, name: impl Into<String>) -> Self {
        Self { super_column: Some(name.into()), ..self }
    }
}

/// A test of one cell's newest value.
#[derive(Clone, Debug, Serialize)]
#[must_use]
pub struct Condition {
    #[serde(flatten)]
    cell: Address,
    value: Value,
}

impl Condition {
    /// `value` is a value to equal, or the operators of a document filter, such as `{"$gt": 5}`.
    pub fn new(cell: Address, value: impl Into<Value>) -> Self {
        Self { cell, value: value.into() }
    }

    pub fn absent(cell: Address) -> Self {
        Self::new(cell, serde_json::json!({"$exists": false}))
    }
}
