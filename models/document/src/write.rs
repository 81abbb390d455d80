//! The one way to change documents. It checks them against the schema, and keeps the space of ids
//! and every index in step.
//!
//! A query may still be reading while its matches are written. So only a change in place is made at
//! once. Whatever could land ahead of the query, and be met again, waits for [`Writer::finish`].
//! In a collection with triggers everything does, since they may read and write in their turn.

use bytes::Bytes;
use plait_cluster::Key;
use plait_core::Result;
use plait_index::{Changes, Row};
use plait_query::{Context, Filter, Update, sized};

use crate::id::Id;
use crate::index::DocumentIndex;
use crate::layout::Layout;
use crate::triggered::Held;
use crate::validation::Validator;
use crate::{Collection, Document};

/// A document, and where it lies.
#[derive(Clone, Debug)]
pub(crate) struct Stored {
    pub id: Id,
    pub key: Key,
    pub document: Document,
}

impl Stored {
    pub fn new(layout: &Layout, key: Key, value: Bytes) -> Result<Self> {
        Ok(Self { id: layout.id_of(&key)?, key, document: Document::from_stored(value)? })
    }

    /// `filter` is the one that it matched.
    pub fn updated(&self, update: &Update, filter: &Filter, context: &Context) -> Result<Document> {
        sized(self.document.size_bytes() + update.size_bytes(), || {
            let object = update.apply(self.document.parse()?, filter, context)?;
            Document::encode(&object, context.limits())
        })
    }
}

/// Takes each document at most once.
pub(crate) struct Writer<'a> {
    collection: &'a Collection,
    context: Context,
    validator: Option<Validator>,
    changes: Changes<'a>,
    moved: Vec<(Key, Bytes)>,
    moved_bytes: usize,
    has_written: bool,
    /// The writes that triggers have yet to see.
    held: Option<Held>,
}

impl Collection {
    pub(crate) fn writer(&self) -> Result<Writer<'_>> {
        self.check_writable()?;
        let held = self.indexes().object().triggers().map(|_| Held::default());
        Ok(Writer { held, ..self.direct_writer()? })
    }

    /// One that sets off no trigger.
    pub(crate) fn direct_writer(&self) -> Result<Writer<'_>> {
        Ok(Writer {
            collection: self,
            context: self.context(),
            validator: self.settings().schema.as_ref().map(Validator::of).transpose()?,
            changes: self.indexes().changes(),
            moved: Vec::new(),
            moved_bytes: 0,
            has_written: false,
            held: None,
        })
    }
}

impl Writer<'_> {
    /// `old` is what has the id, or its twin, now.
    pub fn put(&mut self, old: Option<&Stored>, id: &Id, document: &Document) -> Result<()> {
        if let Some(held) = &mut self.held {
            return held.add(old, Some((id, document)), self.context.limits());
        }
        let (transaction, layout) = (self.collection.transaction(), self.collection.layout());
        self.validator.iter().try_for_each(|validator| validator.check(id, document))?;
        let key = layout.key_for(id, document, &self.context)?;
        self.reindex(old, Some((&key, document)))?;
        match old {
            Some(old) if old.key == key => return transaction.put(key, document.stored()),
            Some(old) => self.vacate(old)?,
            None => {
                if let Some(twin) = id.twin().filter(|_| layout.is_keyed_by_id) {
                    transaction.guarded().depend_on(&twin.key(layout.ids))?;
                }
            }
        }
        if layout.partition_key.is_some() {
            transaction.put(id.key(layout.ids), layout.record_of(&key)?)?;
        }
        if old.is_none() {
            return transaction.put(key, document.stored());
        }
        self.moved_bytes += document.size_bytes();
        self.moved.push((key, document.stored()));
        transaction.limits().check_transaction(self.moved_bytes)
    }

    pub fn delete(&mut self, old: &Stored) -> Result<()> {
        if let Some(held) = &mut self.held {
            return held.add(Some(old), None, self.context.limits());
        }
        self.reindex(Some(old), None)?;
        self.vacate(old)
    }

    fn vacate(&self, old: &Stored) -> Result<()> {
        let (transaction, layout) = (self.collection.transaction(), self.collection.layout());
        if layout.partition_key.is_some() {
            transaction.delete(old.id.key(layout.ids))?;
        }
        transaction.delete(old.key.clone())
    }

    fn reindex(&mut self, old: Option<&Stored>, new: Option<(&Key, &Document)>) -> Result<()> {
        self.has_written = true;
        let (layout, context) = (self.collection.layout(), &self.context);
        let row = |index: &DocumentIndex, stored: Option<(&Key, &Document)>| match stored {
            Some((key, document)) => index.row(layout.record_of(key)?, document, context),
            None => Ok(Row::default()),
        };
        for index in self.collection.maintained() {
            let before = match row(index, old.map(|old| (&old.key, &old.document))) {
                // It is older than the index, whose build will fail on it unless it is changed.
                Err(error) if index.has_never_taken(&error) => Row::default(),
                before => before?,
            };
            self.changes.add(&index.stored, &before, &row(index, new)?)?;
        }
        Ok(())
    }

    /// Roughly what [`Self::finish`] has still to write.
    pub fn pending_bytes(&self) -> usize {
        self.changes.size_bytes()
            + self.moved_bytes
            + self.held.as_ref().map_or(0, Held::size_bytes)
    }

    /// Returns the last document put, if a trigger has made it different.
    pub async fn finish(mut self) -> Result<Option<Document>> {
        match self.held.take() {
            Some(held) => held.release(self.collection).await,
            None => self.flush().await.map(|()| None),
        }
    }

    /// Fails with `duplicate_key` if the documents as they now are break a unique index.
    pub async fn flush(self) -> Result<()> {
        if !self.has_written {
            return Ok(());
        }
        let transaction = self.collection.transaction();
        self.moved.into_iter().try_for_each(|(key, value)| transaction.put(key, value))?;
        if !self.collection.maintained().is_empty() {
            self.changes.apply().await?;
        }
        // So that this conflicts with a concurrent drop of the collection.
        transaction.create(self.collection.indexes().object()).await
    }
}
