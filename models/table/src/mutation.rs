//! Changes to one row, checked and encoded before the table's declaration is known.

use bytes::Bytes;
use plait_core::{Error, Limits, Result, Timestamp};
use plait_value::{Parser, Value};

use crate::record::Content;
use crate::schema::check_name;
use crate::{Address, Selection};

/// The braces around the families, and those around each family's columns.
pub(crate) const ENVELOPE_LEVELS: usize = 2;
const EXAMPLE: &str = r#"as in {"family": {"column": "value"}}"#;
/// In the year 2255. It leaves room for later versions below 2^53, where JSON numbers are exact.
const LAST_TIMESTAMP: Timestamp = Timestamp(9_000_000_000_000_000);
/// What a stored cell takes beyond its names and its value, at most.
const CELL_OVERHEAD_BYTES: usize = 48;

#[derive(Debug, PartialEq)]
pub(crate) struct Change {
    pub super_column: Option<String>,
    pub column: String,
    /// `None` deletes the cell.
    pub content: Option<Content>,
}

/// When a mutation's versions were written, and how long they live.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Timing {
    /// That of the write unless given. Deletions then take only the versions up to it.
    pub timestamp: Option<Timestamp>,
    /// From the write, in place of the family's TTL.
    pub ttl_seconds: Option<u64>,
}

/// Cells of one row to delete and then cells to set, all at once.
#[derive(Debug, PartialEq)]
pub struct Mutation {
    pub(crate) row: String,
    pub(crate) timing: Timing,
    pub(crate) deletions: Vec<Selection>,
    pub(crate) families: Vec<(String, Vec<Change>)>,
    size_bytes: usize,
}

impl Mutation {
    pub fn new(row: String, timing: Timing, limits: &Limits) -> Result<Self> {
        check_name("the row key", &row, limits)?;
        if timing.ttl_seconds == Some(0) {
            return Err(Error::bad_request("ttl_seconds must be at least 1"));
        }
        if timing.timestamp > Some(LAST_TIMESTAMP) {
            return Err(Error::bad_request(format!(
                "a timestamp counts microseconds since 1970, up to {LAST_TIMESTAMP}"
            )));
        }
        Ok(Self { row, timing, deletions: Vec::new(), families: Vec::new(), size_bytes: 0 })
    }

    pub fn delete(&mut self, selection: Selection) {
        self.deletions.push(selection);
    }

    /// From JSON such as `{"info": {"name": "Ada", "old": null}}`.
    pub fn set_json(&mut self, json: &[u8], limits: &Limits) -> Result<()> {
        self.set_families(Parser::plain(limits).envelope(ENVELOPE_LEVELS).parse(json)?, limits)
    }

    /// Sets one cell to a JSON text.
    pub fn set_value(&mut self, cell: Address, json: &[u8], limits: &Limits) -> Result<()> {
        let content = Content::of(&Parser::plain(limits).parse(json)?);
        let Address { family, super_column, column } = cell;
        self.push(&family, Change { super_column, column, content }, limits)
    }

    pub fn set_bytes(&mut self, cell: Address, bytes: Bytes, limits: &Limits) -> Result<()> {
        let (Address { family, super_column, column }, content) = (cell, Some(Content::Raw(bytes)));
        self.push(&family, Change { super_column, column, content }, limits)
    }

    pub(crate) fn set_families(&mut self, families: Value, limits: &Limits) -> Result<()> {
        let Value::Object(families) = families else {
            let found = families.type_name();
            return Err(Error::bad_request(format!("expected families, {EXAMPLE}, found {found}")));
        };
        for (family, columns) in families {
            check_name("the family's name", &family, limits)?;
            let Value::Object(columns) = columns else {
                return Err(Error::bad_request(format!(
                    "the family {family:?} must be an object of columns, {EXAMPLE}, not {}",
                    columns.type_name()
                )));
            };
            columns
                .iter()
                .try_for_each(|(column, value)| self.set(&family, column, value, limits))?;
        }
        if self.families.is_empty() && self.deletions.is_empty() {
            return Err(Error::bad_request(format!("there are no cells: give some, {EXAMPLE}")));
        }
        Ok(())
    }

    /// Null deletes the cell.
    pub(crate) fn set(
        &mut self,
        family: &str,
        column: &str,
        value: &Value,
        limits: &Limits,
    ) -> Result<()> {
        limits.check_nesting("the cell", value.nesting())?;
        let (column, content) = (column.to_owned(), Content::of(value));
        self.push(family, Change { super_column: None, column, content }, limits)
    }

    fn push(&mut self, family: &str, change: Change, limits: &Limits) -> Result<()> {
        check_name("the family's name", family, limits)?;
        for name in change.super_column.iter().chain([&change.column]) {
            check_name("the column's name", name, limits)?;
        }
        let value_bytes = change.content.as_ref().map_or(0, Content::size_bytes);
        limits.check_value("the cell", value_bytes)?;
        // Each key repeats the row key, so a small body can ask for a great deal.
        self.size_bytes += self.row.len() + family.len() + change.column.len() + value_bytes;
        limits.check_transaction(self.size_bytes)?;
        match self.families.last_mut() {
            Some((last, changes)) if last == family => changes.push(change),
            _ => self.families.push((family.to_owned(), vec![change])),
        }
        Ok(())
    }

    /// About what it takes in memory, and more than its cells take in a transaction.
    pub fn size_bytes(&self) -> usize {
        self.size_bytes + self.changes().count() * CELL_OVERHEAD_BYTES
    }

    pub(crate) fn changes(&self) -> impl Iterator<Item = (&str, &Change)> {
        let families = self.families.iter();
        families.flat_map(|(family, changes)| {
            changes.iter().map(move |change| (family.as_str(), change))
        })
    }

    pub(crate) fn sets_a_cell(&self) -> bool {
        self.changes().any(|(_, change)| change.content.is_some())
    }
}
