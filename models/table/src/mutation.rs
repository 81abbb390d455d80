//! Changes to one row, checked and encoded before any transaction sees them.

use bytes::Bytes;
use plait_core::{Error, Limits, Result};
use plait_value::{Parser, Value};

use crate::layout::{self, Stored};
use crate::schema::check_name;

/// The braces around the families, and those around each family's columns.
pub(crate) const ENVELOPE_LEVELS: usize = 2;

#[derive(Debug, PartialEq)]
pub(crate) struct Change {
    pub suffix: Vec<u8>,
    /// The value as a cell's only version. `None` deletes the cell.
    pub stored: Option<Bytes>,
}

/// Cells of one row to set and to delete, all at once.
#[derive(Debug, PartialEq)]
pub struct Mutation {
    pub(crate) row: String,
    pub(crate) families: Vec<(String, Vec<Change>)>,
    size_bytes: usize,
}

impl Mutation {
    pub(crate) fn new(row: String, limits: &Limits) -> Result<Self> {
        check_name("the row key", &row, limits)?;
        Ok(Self { row, families: Vec::new(), size_bytes: 0 })
    }

    /// From JSON such as `{"info": {"name": "Ada", "old": null}}`.
    pub fn parse(row: String, json: &[u8], limits: &Limits) -> Result<Self> {
        let cells = Parser::plain(limits).envelope(ENVELOPE_LEVELS).parse(json)?;
        Self::from_families(row, cells, limits)
    }

    pub(crate) fn from_families(row: String, families: Value, limits: &Limits) -> Result<Self> {
        const EXAMPLE: &str = r#"as in {"family": {"column": "value"}}"#;
        let Value::Object(families) = families else {
            let found = families.type_name();
            return Err(Error::bad_request(format!("expected families, {EXAMPLE}, found {found}")));
        };
        let mut mutation = Self::new(row, limits)?;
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
                .try_for_each(|(column, value)| mutation.set(&family, column, value, limits))?;
        }
        if mutation.families.is_empty() {
            return Err(Error::bad_request(format!("there are no cells: give some, {EXAMPLE}")));
        }
        Ok(mutation)
    }

    /// Null deletes the cell.
    pub(crate) fn set(
        &mut self,
        family: &str,
        column: &str,
        value: &Value,
        limits: &Limits,
    ) -> Result<()> {
        check_name("the family's name", family, limits)?;
        check_name("the column's name", column, limits)?;
        limits.check_nesting("the cell", value.nesting())?;
        let suffix = layout::key(&[&self.row, family, column]);
        let stored = (*value != Value::Null).then(|| Stored::encode_alone(value));
        let value_bytes = stored.as_ref().map_or(0, Bytes::len);
        limits.check_value("the cell", value_bytes.saturating_sub(Stored::HEADER_BYTES))?;
        // Each key repeats the row key, so a small body can ask for a great deal.
        self.size_bytes += suffix.len() + value_bytes;
        limits.check_transaction(self.size_bytes)?;
        let change = Change { suffix, stored };
        match self.families.last_mut() {
            Some((last, changes)) if last == family => changes.push(change),
            _ => self.families.push((family.to_owned(), vec![change])),
        }
        Ok(())
    }

    pub fn row(&self) -> &str {
        &self.row
    }

    /// About what it takes in memory, and more than its cells take in a transaction.
    pub fn size_bytes(&self) -> usize {
        self.size_bytes + self.changes().count() * size_of::<Change>()
    }

    pub(crate) fn changes(&self) -> impl Iterator<Item = (&str, &Change)> {
        let families = self.families.iter();
        families.flat_map(|(family, changes)| {
            changes.iter().map(move |change| (family.as_str(), change))
        })
    }

    pub(crate) fn sets_a_cell(&self) -> bool {
        self.changes().any(|(_, change)| change.stored.is_some())
    }
}
