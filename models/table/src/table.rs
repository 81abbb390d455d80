//! A table's cells, as one request sees them.

use std::sync::Arc;

use plait_cluster::{Key, Level, Object, Range, Transaction};
use plait_core::{Error, Limits, Result, Timestamp};
use plait_leaderless::Leaderless;

use crate::layout::{self, Names};
use crate::schema::{Schema, check_name};
use crate::{Definition, KIND, Selection};

/// Cheap to clone. A table that no one has written is empty.
#[derive(Clone)]
pub struct Table {
    /// For a leaderless table it gives only the limits and the deadline.
    pub(crate) transaction: Transaction,
    pub(crate) leaderless: Option<Leaderless>,
    pub(crate) object: Object,
    pub(crate) schema: Arc<Schema>,
}

impl Table {
    /// Refuses a leaderless table inside a transaction.
    pub async fn open(transaction: &Transaction, name: &str) -> Result<Self> {
        transaction.check_opening_part(KIND, name)?;
        let Definition { object, schema, .. } =
            Definition::open(&transaction.unrestricted(), name).await?;
        let leaderless =
            object.is_leaderless().then(|| Leaderless::open(transaction, &object)).transpose()?;
        Ok(Self { transaction: transaction.clone(), leaderless, object, schema: schema.into() })
    }

    /// Makes the table exist, even without cells.
    pub async fn create(&self) -> Result<()> {
        self.transaction.caller().require_part(KIND, self.object.name(), Level::Write)?;
        match self.leaderless {
            Some(_) => Ok(()),
            None => self.transaction.create(&self.object).await,
        }
    }

    /// Call before anything that depends on what it has read. `what` starts the message.
    pub fn require_consensus(&self, what: &str) -> Result<()> {
        if self.leaderless.is_none() {
            return Ok(());
        }
        Err(Error::unsupported(format!(
            "{what} needs a table with \"replication\": \"consensus\", and {:?} is leaderless",
            self.object.name()
        )))
    }

    /// A transaction knows nothing of families, and never sees a leaderless table's cells, so every
    /// read and write passes here. `None` stands for all families.
    pub(crate) fn require(&self, family: Option<&str>, level: Level) -> Result<()> {
        self.transaction.caller().require_family(KIND, self.object.name(), family, level)
    }

    pub(crate) fn limits(&self) -> &Limits {
        self.transaction.limits()
    }

    /// The time by which versions expire.
    pub(crate) fn now(&self) -> Timestamp {
        self.leaderless.as_ref().map_or_else(|| self.transaction.snapshot(), Leaderless::now)
    }

    pub(crate) fn check_row_key(&self, row: &str) -> Result<()> {
        check_name("the row key", row, self.limits())
    }

    pub(crate) fn check_selection(&self, selection: &Selection) -> Result<()> {
        selection.check(&self.schema, self.limits())
    }

    pub(crate) fn cell_key(&self, row: &str, suffix: &[u8]) -> Key {
        self.object.space(layout::CELLS).key(row.as_bytes(), suffix)
    }

    pub(crate) fn apart_key(&self, cell: &Key, timestamp: Timestamp) -> Result<Key> {
        let row = Names::parse(cell.suffix())?.row;
        let suffix = layout::apart(cell.suffix(), timestamp);
        Ok(self.object.space(layout::VERSIONS_APART).key(row.as_bytes(), &suffix))
    }

    pub(crate) fn all_cells(&self) -> Range {
        self.object.space(layout::CELLS).all()
    }

    pub(crate) fn cells_of(&self, row: &str) -> Range {
        self.object.space(layout::CELLS).partition(row.as_bytes()).prefix(&layout::row(row))
    }
}
