//! A table, as one transaction sees it.

use std::collections::BTreeMap;
use std::sync::Arc;

use plait_cluster::{Key, Kind, Object, Range, Transaction};
use plait_core::{Result, Timestamp};

use crate::schema::Schema;
use crate::{Family, layout};

const KIND: Kind = Kind(b't');

/// Cheap to clone. A table that no one has written is empty.
#[derive(Clone)]
pub struct Table {
    pub(crate) transaction: Transaction,
    pub(crate) object: Object,
    pub(crate) schema: Arc<Schema>,
}

impl Table {
    pub async fn open(transaction: &Transaction, name: &str) -> Result<Self> {
        let object = transaction.object(KIND, name).await?;
        let schema = Schema::decode(object.schema())?.into();
        Ok(Self { transaction: transaction.clone(), object, schema })
    }

    pub async fn exists(&self) -> Result<bool> {
        self.transaction.exists(&self.object).await
    }

    /// Makes the table exist, even without cells.
    pub async fn create(&self) -> Result<()> {
        self.transaction.create(&self.object).await
    }

    /// Creates the table if need be. What is `None` stays as it is.
    pub async fn declare(
        self,
        families: Option<BTreeMap<String, Family>>,
        partitions: Option<u16>,
    ) -> Result<Self> {
        let schema = match families {
            Some(families) => self.schema.redeclared(families, self.transaction.limits())?.into(),
            None => self.schema.clone(),
        };
        let object = self.transaction.define(&self.object, partitions, schema.encode()).await?;
        Ok(Self { object, schema, ..self })
    }

    /// The declared families, by name.
    pub fn families(&self) -> impl Iterator<Item = (&str, Family)> {
        self.schema.families()
    }

    pub fn partitions(&self) -> u16 {
        self.object.partitions()
    }

    pub(crate) fn cell_key(&self, row: &str, suffix: &[u8]) -> Key {
        self.object.space(layout::CELLS).key(row.as_bytes(), suffix)
    }

    pub(crate) fn older_key(&self, row: &str, cell_suffix: &[u8], timestamp: Timestamp) -> Key {
        let suffix = layout::older_key(cell_suffix, timestamp);
        self.object.space(layout::OLDER_VERSIONS).key(row.as_bytes(), &suffix)
    }

    pub(crate) fn all_cells(&self) -> Range {
        self.object.space(layout::CELLS).all()
    }

    /// The cells of a row, or with a second name those of one of its families.
    pub(crate) fn cells_under(&self, names: &[&str]) -> Range {
        self.object.space(layout::CELLS).partition(names[0].as_bytes()).prefix(&layout::key(names))
    }
}
