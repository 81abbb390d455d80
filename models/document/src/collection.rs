//! One collection inside one transaction, and the operations on documents by their ids.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use plait_cluster::{Entry, Key, Transaction};
use plait_core::{Error, Limits, Result};
use plait_index::Indexes;
use plait_query::{Context, Filter, ID_FIELD, Update, sized};
use plait_value::Object;

use crate::id::Id;
use crate::index::{DocumentIndex, MODEL};
use crate::layout::Layout;
use crate::settings::Settings;
use crate::write::Stored;
use crate::{Document, NewDocument, View};

/// What one request's filters and updates run under.
pub fn context_of(transaction: &Transaction) -> Context {
    Context::new(transaction.limits(), transaction.deadline())
}

/// Cheap to clone.
#[derive(Clone)]
pub struct Collection(Arc<Opened>);

struct Opened {
    indexes: Indexes,
    settings: Settings,
    layout: Layout,
    maintained: Vec<DocumentIndex>,
    index_entries_read: AtomicU64,
}

impl Collection {
    /// A collection that nobody has written to is empty.
    pub async fn open(transaction: Transaction, name: &str) -> Result<Self> {
        let collection = Self::of(Indexes::open(&MODEL, &transaction, name).await?)?;
        if let Some(view) = View::of(&collection) {
            view.admit_reader().await?;
        }
        Ok(collection)
    }

    pub(crate) fn of(indexes: Indexes) -> Result<Self> {
        let settings = Settings::decode(indexes.settings())?;
        let partition_key = settings.partition_key(indexes.transaction().limits())?;
        let mut layout = Layout::new(|slot| indexes.object().space(slot), partition_key);
        layout.is_keyed_by_id = settings.view.is_none();
        let maintained = indexes.maintained().map(|index| DocumentIndex::new(&indexes, index));
        let (maintained, index_entries_read) = (maintained.collect::<Result<_>>()?, 0.into());
        Ok(Self(Arc::new(Opened { indexes, settings, layout, maintained, index_entries_read })))
    }

    pub fn name(&self) -> &str {
        self.indexes().object().name()
    }

    pub fn indexes(&self) -> &Indexes {
        &self.0.indexes
    }

    /// Through this handle and its clones.
    pub fn index_entries_read(&self) -> u64 {
        self.0.index_entries_read.load(Relaxed)
    }

    /// Runs reads that meet only index entries, and counts those.
    pub(crate) async fn reading_entries<T>(&self, reads: impl Future<Output = T>) -> T {
        let before = self.transaction().traffic().records_examined;
        let outcome = reads.await;
        let entries = self.transaction().traffic().records_examined - before;
        self.0.index_entries_read.fetch_add(entries, Relaxed);
        outcome
    }

    pub(crate) fn transaction(&self) -> &Transaction {
        self.indexes().transaction()
    }

    pub(crate) fn limits(&self) -> &Limits {
        self.transaction().limits()
    }

    pub(crate) fn context(&self) -> Context {
        context_of(self.transaction())
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.0.settings
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.0.layout
    }

    pub(crate) fn maintained(&self) -> &[DocumentIndex] {
        &self.0.maintained
    }

    /// Reads the place of one id, given as its text.
    pub async fn slot<'a>(&'a self, id_text: &'a str) -> Result<Slot<'a>> {
        let id = Id::string(id_text, self.limits())?;
        let current = match self.layout().is_keyed_by_id {
            true => self.look_up(&[&id]).await?.pop().flatten(),
            false => self.search_by_id(id).await?,
        };
        Ok(Slot { collection: self, id_text, current })
    }

    /// Stores all the documents, or fails with `duplicate_key`.
    pub async fn insert(&self, documents: &[NewDocument]) -> Result<()> {
        self.insert_all(documents).await.map(drop)
    }

    /// Returns the last document, if a trigger has made it different.
    pub(crate) async fn insert_all(&self, documents: &[NewDocument]) -> Result<Option<Document>> {
        let mut texts = BTreeSet::new();
        if let Some(repeat) = documents.iter().find(|new| !texts.insert(new.key.text())) {
            let detail = format!("two of the documents have the _id {}", repeat.id);
            return Err(Error::duplicate_key(detail));
        }
        let ids: Vec<&Id> = documents.iter().map(|new| &new.key).collect();
        let mut writer = self.writer()?;
        for (new, current) in documents.iter().zip(self.look_up(&ids).await?) {
            tokio::task::coop::consume_budget().await;
            match current {
                Some(current) => return Err(taken(&current.id, &new.key)),
                None => writer.put(None, &new.key, &new.document)?,
            }
        }
        writer.finish().await
    }

    /// For each id the document that has it or its twin: in one round trip, or with a partition
    /// key in two.
    pub(crate) async fn look_up(&self, ids: &[&Id]) -> Result<Vec<Option<Stored>>> {
        let (transaction, layout) = (self.transaction(), self.layout());
        self.check_writable()?;
        let key = |id: &Id| id.key(layout.ids);
        let mut keys: Vec<Key> = Vec::with_capacity(2 * ids.len());
        let mut ends = Vec::with_capacity(ids.len());
        for id in ids {
            keys.push(key(id));
            keys.extend(id.twin().as_ref().map(key));
            ends.push(keys.len());
        }
        let mut entries = transaction.advisory().multi_get(&keys).await?;
        let (mut found, mut start) = (Vec::with_capacity(ids.len()), 0);
        for end in ends {
            let entry = entries[start..end].iter_mut().find_map(Option::take);
            // While a document is there its twin cannot come, so a commit need not check both.
            let read =
                entry.as_ref().map_or(&keys[start..end], |entry| std::slice::from_ref(&entry.key));
            read.iter().try_for_each(|key| transaction.depend_on(key))?;
            found.push(entry);
            start = end;
        }
        if layout.partition_key.is_some() {
            found = self.follow(found).await?;
        }
        let stored = |entry: Entry| Stored::new(layout, entry.key, entry.value);
        found.into_iter().map(|entry| entry.map(stored).transpose()).collect()
    }

    /// The documents that these entries of the space of ids name.
    async fn follow(&self, entries: Vec<Option<Entry>>) -> Result<Vec<Option<Entry>>> {
        let keys = entries.iter().flatten().map(|entry| self.layout().key_of(&entry.value));
        let keys: Vec<Key> = keys.collect::<Result<_>>()?;
        let mut documents = self.transaction().multi_get(&keys).await?.into_iter();
        Ok(entries.iter().map(|entry| entry.as_ref().and_then(|_| documents.next()?)).collect())
    }
}

/// The place of one id and what it holds, so that a caller can look before it writes.
pub struct Slot<'a> {
    collection: &'a Collection,
    id_text: &'a str,
    current: Option<Stored>,
}

impl Slot<'_> {
    pub fn current(&self) -> Option<&Document> {
        self.current.as_ref().map(|current| &current.document)
    }

    /// The document, or `not_found`.
    pub fn document(&self) -> Result<&Document> {
        self.stored().map(|stored| &stored.document)
    }

    fn stored(&self) -> Result<&Stored> {
        self.current.as_ref().ok_or_else(|| {
            let (name, id) = (self.collection.name(), self.id_text);
            Error::not_found(format!("the collection {name:?} has no document {id:?}"))
        })
    }

    /// Creates or replaces the document. Without an `_id` of its own, `object` takes that of the
    /// document it replaces, or else the slot's text as a string.
    pub async fn put(self, mut object: Object) -> Result<Document> {
        self.collection.check_writable()?;
        let current_id = self.current.as_ref().map(|current| &current.id);
        if object.get(ID_FIELD).is_none() {
            object.push_front(ID_FIELD, current_id.map_or_else(|| self.id_text.into(), Id::value));
        }
        let limits = self.collection.limits();
        let new = sized(object.memory_bytes(), || NewDocument::new(object, limits))?;
        if new.key.text() != self.id_text {
            return Err(Error::bad_request(format!(
                "the document's _id is {}, but the URL names {:?}",
                new.id, self.id_text
            )));
        }
        if let Some(current_id) = current_id.filter(|&id| *id != new.key) {
            return Err(taken(current_id, &new.key));
        }
        self.write(&new.key, new.document).await
    }

    /// Returns the new document.
    pub async fn patch(self, update: &Update) -> Result<Document> {
        self.collection.check_writable()?;
        let (old, context) = (self.stored()?, self.collection.context());
        self.write(&old.id, old.updated(update, &Filter::default(), &context)?).await
    }

    /// Returns the document as it was.
    pub async fn delete(self) -> Result<Document> {
        let (mut writer, old) = (self.collection.writer()?, self.stored()?);
        writer.delete(old)?;
        writer.finish().await?;
        Ok(old.document.clone())
    }

    /// Writes even what is unchanged: under snapshot isolation, that is how a client claims a
    /// document against concurrent writers.
    async fn write(&self, id: &Id, document: Document) -> Result<Document> {
        let mut writer = self.collection.writer()?;
        writer.put(self.current.as_ref(), id, &document)?;
        Ok(writer.finish().await?.unwrap_or(document))
    }
}

/// The refusal of a document whose id has the text of one that exists.
pub(crate) fn taken(id: &Id, wanted: &Id) -> Error {
    Error::duplicate_key(if id == wanted {
        format!("a document with the _id {id} exists")
    } else {
        format!("a document with the _id {id}, which has the same text as {wanted}, exists")
    })
}
