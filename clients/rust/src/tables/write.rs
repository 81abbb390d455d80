//! Changes to rows.

use std::sync::Arc;

use serde::ser::Error as _;
use serde::{Serialize, Serializer};
use serde_json::value::{RawValue, to_raw_value};

use super::{Address, Selection};
use crate::Timestamp;

/// Cells of one row to delete and then cells to set, all at once.
#[derive(Clone, Debug, Default, Serialize)]
#[must_use]
pub struct Mutation {
    delete: Vec<Selection>,
    cells: Option<Encoded>,
    #[serde(flatten)]
    timing: Timing,
}

/// JSON, or why there is none, which the call that sends it reports.
#[derive(Clone, Debug)]
struct Encoded(Result<Box<RawValue>, Arc<serde_json::Error>>);

impl Serialize for Encoded {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.as_ref().map_err(S::Error::custom)?.serialize(serializer)
    }
}

impl Mutation {
    pub fn new() -> Self {
        Self::default()
    }

    /// May be given several times.
    pub fn delete(mut self, cells: Selection) -> Self {
        self.delete.push(cells);
        self
    }

    /// The cells to set, by family and column; null deletes one.
    pub fn cells(self, cells: &impl Serialize) -> Self {
        Self { cells: Some(Encoded(to_raw_value(cells).map_err(Arc::new))), ..self }
    }

    pub fn timing(self, timing: Timing) -> Self {
        Self { timing, ..self }
    }
}

/// When new versions count as written, and how long they live.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[must_use]
pub struct Timing {
    pub(super) timestamp: Option<Timestamp>,
    pub(super) ttl_seconds: Option<u64>,
}

impl Timing {
    /// The time of the write, and the family's TTL.
    pub fn new() -> Self {
        Self::default()
    }

    /// In microseconds since 1970.
    pub fn timestamp(self, timestamp: Timestamp) -> Self {
        Self { timestamp: Some(timestamp), ..self }
    }

    /// From the write, in place of the family's TTL.
    pub fn ttl_seconds(self, ttl_seconds: u64) -> Self {
        Self { ttl_seconds: Some(ttl_seconds), ..self }
    }
}

/// What to add to an integer cell.
#[derive(Clone, Debug, Serialize)]
#[must_use]
pub struct Increment {
    #[serde(flatten)]
    cell: Address,
    by: i64,
    min: Option<i64>,
    max: Option<i64>,
}

impl Increment {
    pub fn new(family: impl Into<String>, column: impl Into<String>, by: i64) -> Self {
        Self { cell: Address::new(family, column), by, min: None, max: None }
    }

    /// The super column that the cell is in.
    pub fn super_column(self, name: impl Into<String>) -> Self {
        Self { cell: self.cell.super_column(name), ..self }
    }

    /// A smaller sum fails with `constraint_violated`, at the latest when its transaction commits.
    pub fn min(self, min: i64) -> Self {
        Self { min: Some(min), ..self }
    }

    /// A greater sum fails with `constraint_violated`, at the latest when its transaction commits.
    pub fn max(self, max: i64) -> Self {
        Self { max: Some(max), ..self }
    }
}
