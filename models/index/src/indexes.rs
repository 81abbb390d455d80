//! An object and its indexes, as one transaction sees them.
//!
//! Every transaction that writes a record has read this list, and that read is validated at every
//! isolation level. So none commits with an outdated idea of which indexes to keep.

use bytes::Bytes;
use plait_cluster::{Entry, Key, Kind, Object, Range, Space, Transaction};
use plait_core::{Error, Result};

use crate::schema::Schema;
use crate::{Index, Interval, Row, State};

/// As in MongoDB.
const MAX_INDEXES: usize = 64;

/// What indexes need to know of a data model.
pub struct Model {
    pub kind: Kind,
    pub records: fn(&Indexes, &Index) -> Result<Records>,
    /// The refusal of the record `rival`, which has a tuple of a unique index that `holder` has.
    pub duplicate: fn(&Index, holder: &[u8], rival: &[u8]) -> Error,
}

type RowOf = dyn Fn(&Entry) -> Result<Row> + Send + Sync;

/// What a build reads.
pub struct Records {
    pub range: Range,
    pub row: Box<RowOf>,
}

#[derive(Clone)]
pub struct Indexes {
    pub(crate) model: &'static Model,
    transaction: Transaction,
    object: Object,
    schema: Schema,
}

impl Indexes {
    /// The object's schema belongs to this type: a model keeps its own in [`Self::settings`].
    pub async fn open(
        model: &'static Model,
        transaction: &Transaction,
        name: &str,
    ) -> Result<Self> {
        let object = transaction.object(model.kind, name).await?;
        let schema = Schema::decode(object.schema())?;
        Ok(Self { model, transaction: transaction.clone(), object, schema })
    }

    pub fn transaction(&self) -> &Transaction {
        &self.transaction
    }

    pub fn object(&self) -> &Object {
        &self.object
    }

    /// Empty until [`Self::configure`] has stored some.
    pub fn settings(&self) -> &[u8] {
        &self.schema.settings
    }

    pub fn all(&self) -> &[Index] {
        &self.schema.indexes
    }

    pub fn get(&self, name: &str) -> Option<&Index> {
        self.all().iter().find(|index| index.name() == name)
    }

    /// Those that a write must keep.
    pub fn maintained(&self) -> impl Iterator<Item = &Index> {
        self.all().iter().filter(|index| index.is_maintained())
    }

    pub fn space(&self, index: &Index) -> Space {
        self.object.space(index.slot)
    }

    /// The value of each entry in it is a record's id.
    pub fn range(&self, index: &Index, interval: &Interval) -> Range {
        interval.range(self.space(index))
    }

    /// Where the entries of a row are.
    pub fn keys<'a>(&self, index: &Index, row: &'a Row) -> impl Iterator<Item = Key> + use<'a> {
        row.keys(self.space(index), index.is_unique())
    }

    /// Creates the object if need be. `partitions` is as in [`Transaction::define`].
    pub async fn configure(&mut self, partitions: Option<u16>, settings: Bytes) -> Result<()> {
        self.refresh().await?;
        self.schema.settings = settings;
        self.store(partitions).await
    }

    /// Adds an index that is still to be built, in place of a failed one of that name. Returns
    /// false if the very same index is there.
    pub async fn declare(&mut self, name: &str, spec: Bytes, is_unique: bool) -> Result<bool> {
        if name.is_empty() {
            return Err(Error::bad_request("the index's name is empty"));
        }
        self.transaction.limits().check_key("the index's name", name.len())?;
        self.refresh().await?;
        if let Some(index) = self.get(name).filter(|index| index.is_maintained()) {
            if index.spec() == spec && index.is_unique() == is_unique {
                return Ok(false);
            }
            return Err(Error::constraint_violated(format!(
                "a different index is named {name:?}: drop it first, or choose another name"
            )));
        }
        self.schema.indexes.retain(|index| index.name() != name);
        if self.all().len() >= MAX_INDEXES {
            let owner = self.object.name();
            return Err(Error::limit_exceeded(format!(
                "{owner:?} has {MAX_INDEXES} indexes, and can have no more"
            )));
        }
        self.schema.add(name, spec, is_unique)?;
        self.store(None).await.map(|()| true)
    }

    /// Drops an index at once, whatever its size. Returns whether it was there.
    pub async fn remove(&mut self, name: &str) -> Result<bool> {
        self.refresh().await?;
        let Some(slot) = self.get(name).map(|index| index.slot) else { return Ok(false) };
        self.schema.indexes.retain(|index| index.slot != slot);
        self.object = self.transaction.drop_space(&self.object, slot).await?;
        self.store(None).await.map(|()| true)
    }

    /// See [`Transaction::stage`].
    pub fn stage(&mut self) -> Result<()> {
        self.object = self.transaction.stage(&self.object)?;
        Ok(())
    }

    /// The same indexes, of the records that are staged.
    pub fn staged(&self) -> Option<Self> {
        self.object.staged().map(|object| Self { object, ..self.clone() })
    }

    /// Tells one set of [`Self::maintained`] indexes from another.
    pub fn maintained_slots(&self) -> Vec<u16> {
        self.maintained().map(|index| index.slot).collect()
    }

    /// The staged records must have entries in every maintained index, which is therefore ready.
    pub async fn promote(&mut self) -> Result<()> {
        self.refresh().await?;
        self.object = self.transaction.promote(&self.object)?;
        let maintained = self.schema.indexes.iter_mut().filter(|index| index.is_maintained());
        maintained.for_each(|index| index.state = State::Ready);
        self.store(None).await
    }

    /// Changes what the catalog says of one index, and frees its entries if it has failed.
    pub(crate) async fn amend(&mut self, slot: u16, change: impl FnOnce(&mut Index)) -> Result<()> {
        self.refresh().await?;
        let Some(index) = self.schema.at_slot(slot) else { return Ok(()) };
        change(index);
        if !index.is_maintained() {
            self.object = self.transaction.drop_space(&self.object, slot).await?;
        }
        self.store(None).await
    }

    /// The transaction may have changed the list through another handle.
    async fn refresh(&mut self) -> Result<()> {
        *self = Self::open(self.model, &self.transaction, self.object.name()).await?;
        Ok(())
    }

    async fn store(&mut self, partitions: Option<u16>) -> Result<()> {
        let schema = self.schema.encode();
        self.transaction.limits().check_value("the settings and indexes", schema.len())?;
        self.object = self.transaction.define(&self.object, partitions, schema).await?;
        Ok(())
    }
}
