//! Where a materialized view lies, which is part of the disk format. `plait-view` keeps it fresh.
//!
//! A view is a collection whose settings hold a pipeline. That may give any `_id`, or none, or one
//! twice, so documents lie under keys that the refresh chooses, and an ordinary index serves `_id`.
//!
//! | Slot | Holds |
//! |---|---|
//! | 0 | row key → document |
//! | 4 | the timestamp that the view reflects, and the refresh's own notes |
//! | 5 | row key → the running totals of a group |

use bytes::Bytes;
use futures::future::BoxFuture;
use plait_cluster::{CopyRead, Key, Kind, Level, Transaction};
use plait_core::{Error, Result, Timestamp};
use plait_index::Indexes;
use plait_query::ID_FIELD;
use plait_value::{Object, Value};
use serde::{Deserialize, Serialize};
use tokio::task::coop::consume_budget;

use crate::id::Id;
use crate::settings::Settings;
use crate::write::Stored;
use crate::{Collection, Document, IndexSpec, MODEL};

const NOTES_SLOT: u16 = 4;
const TOTALS_SLOT: u16 = 5;
const TIMESTAMP_NOTE: &str = "timestamp";
const ID_INDEX: &str = "_id_";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ViewDefinition {
    pub source: String,
    /// JSON.
    pub pipeline: Bytes,
    /// The kind and the name of all that the pipeline reads, the source included.
    pub reads: Vec<(Kind, String)>,
    /// `None` if it is refreshed only on demand.
    pub max_staleness_ms: Option<u64>,
    /// Tells it from an earlier view of the same name.
    pub created: Timestamp,
}

/// Where one document of a view lies. A read without a sort goes by these.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowKey(Id);

impl RowKey {
    pub fn numbered(number: i64) -> Self {
        Self(Id::Integer(number))
    }

    pub fn named(name: String) -> Self {
        Self(Id::String(name))
    }

    /// For what comes of the source's document with this `_id`.
    pub fn of_source(id: &Value) -> Result<Self> {
        Id::equal_to(id).map(Self).ok_or_else(|| Error::corruption("a stored _id is malformed"))
    }
}

/// A view as one transaction sees it, for those who keep it.
#[derive(Clone)]
pub struct View(Collection);

impl Collection {
    pub(crate) fn check_writable(&self) -> Result<()> {
        match &self.settings().view {
            None => Ok(()),
            Some(view) => Err(Error::unsupported(format!(
                "{:?} is a materialized view, which only its refresh changes: write to {:?}",
                self.name(),
                view.source
            ))),
        }
    }
}

impl View {
    /// `None` if the name is that of no view.
    pub fn open<'a>(
        transaction: &'a Transaction,
        name: &'a str,
    ) -> BoxFuture<'a, Result<Option<Self>>> {
        Box::pin(async move { Self::with(Indexes::open(&MODEL, transaction, name).await?) })
    }

    pub fn with(indexes: Indexes) -> Result<Option<Self>> {
        Ok(Self::of(&Collection::of(indexes)?))
    }

    pub(crate) fn of(collection: &Collection) -> Option<Self> {
        collection.settings().view.is_some().then(|| Self(collection.clone()))
    }

    /// Stores a definition. A new view has staged spaces until it is filled.
    pub async fn define(
        transaction: &Transaction,
        name: &str,
        definition: ViewDefinition,
    ) -> Result<()> {
        let mut indexes = Indexes::open(&MODEL, transaction, name).await?;
        indexes.configure(None, Settings::of_view(definition).encode()).await?;
        let keys = Object::from_iter([(ID_FIELD.to_owned(), Value::Integer(1))]);
        let spec = IndexSpec::parse(&keys, false, None, transaction.limits())?;
        if indexes.declare(ID_INDEX, spec.encode(), false).await? {
            indexes.stage()?;
        }
        Ok(())
    }

    /// Refuses, on a view, to drop its own index, or to create one that could reject or remove a document.
    pub fn check_index(indexes: &Indexes, name: &str, is_binding: bool) -> Result<()> {
        if (name == ID_INDEX || is_binding) && Settings::decode(indexes.settings())?.view.is_some()
        {
            return Err(Error::unsupported(format!(
                "a materialized view keeps its index {ID_INDEX}, and has none that is unique or has ttl_seconds"
            )));
        }
        Ok(())
    }

    pub fn definition(&self) -> &ViewDefinition {
        self.0.settings().view.as_ref().expect("it was checked to be a view")
    }

    pub fn indexes(&self) -> &Indexes {
        self.0.indexes()
    }

    pub fn transaction(&self) -> &Transaction {
        self.0.transaction()
    }

    /// The same view in its staged spaces, if it has any.
    pub fn staged(&self) -> Result<Option<Self>> {
        self.indexes().staged().map(|indexes| Collection::of(indexes).map(Self)).transpose()
    }

    /// The same view in new, empty spaces.
    pub fn stage(&self) -> Result<Self> {
        let mut indexes = self.indexes().clone();
        indexes.stage()?;
        let staged = indexes.staged().ok_or_else(|| Error::internal("nothing is staged"))?;
        Collection::of(staged).map(Self)
    }

    /// Nobody sees through a view what they could not read without it.
    pub fn check_rights(&self) -> Result<()> {
        let (caller, mut reads) = (self.transaction().caller(), self.definition().reads.iter());
        reads.try_for_each(|(kind, name)| caller.require(*kind, name, Level::Read))
    }

    /// Notes what the reader is about to see.
    pub(crate) fn admit_reader(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.check_rights()?;
            let (transaction, name) = (self.transaction(), self.0.name());
            // A refresh that changes no document must not conflict with those who have read them.
            let reflects = self.timestamp_in(&transaction.advisory()).await?;
            let staleness = self.definition().max_staleness_ms.unwrap_or(u64::MAX);
            let due = transaction.snapshot().minus(std::time::Duration::from_millis(staleness));
            transaction.note_copy(CopyRead { name: name.to_owned(), reflects, due });
            reflects.map(drop).ok_or_else(|| {
                Error::unavailable(format!(
                    "the view {name:?} has not been filled yet in this snapshot"
                ))
            })
        })
    }

    /// The snapshot of its sources that it shows; `None` until it has been filled.
    pub async fn timestamp(&self) -> Result<Option<Timestamp>> {
        self.timestamp_in(self.transaction()).await
    }

    async fn timestamp_in(&self, transaction: &Transaction) -> Result<Option<Timestamp>> {
        let Some(entry) = transaction.get(&self.note_key(TIMESTAMP_NOTE)).await? else {
            return Ok(None);
        };
        let damaged = |_| Error::corruption("a view's timestamp is malformed");
        Ok(Some(Timestamp(u64::from_be_bytes(entry.value[..].try_into().map_err(damaged)?))))
    }

    pub fn set_timestamp(&self, timestamp: Timestamp) -> Result<()> {
        self.transaction()
            .put(self.note_key(TIMESTAMP_NOTE), timestamp.0.to_be_bytes().to_vec().into())
    }

    /// All notes share a shard.
    pub fn note_key(&self, note: &str) -> Key {
        self.indexes().object().space(NOTES_SLOT).key(&[], note.as_bytes())
    }

    pub fn totals_key(&self, row: &RowKey) -> Key {
        row.0.key(self.indexes().object().space(TOTALS_SLOT))
    }

    /// Puts or deletes documents, each at most once, and keeps the indexes in step.
    pub fn write<'a>(
        &'a self,
        rows: Vec<(&'a RowKey, Option<&'a Document>)>,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let (layout, mut writer) = (self.0.layout(), self.0.direct_writer()?);
            let keys: Vec<Key> = rows.iter().map(|(row, _)| row.0.key(layout.documents)).collect();
            for ((row, new), old) in
                rows.into_iter().zip(self.transaction().multi_get(&keys).await?)
            {
                consume_budget().await;
                match (old.map(|old| Stored::new(layout, old.key, old.value)).transpose()?, new) {
                    (Some(old), None) => writer.delete(&old)?,
                    (old, Some(new)) if old.as_ref().is_none_or(|old| old.document != *new) => {
                        writer.put(old.as_ref(), &row.0, new)?;
                    }
                    _ => {}
                }
            }
            writer.flush().await
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_fixed() {
        let settings = Settings::of_view(ViewDefinition {
            source: "s".into(),
            pipeline: "[]".into(),
            reads: vec![(MODEL.kind, "s".into())],
            max_staleness_ms: Some(100),
            created: Timestamp(7),
        });
        assert_eq!(settings.encode(), &b"\0\0\0\x01\x01s\x02[]\x01c\x01s\x01\x64\x07"[..]);
    }
}
