//! The operations on one collection, inside one transaction.

use std::collections::HashSet;

use plait_cluster::{Direction, Key, Kind, Space, Transaction};
use plait_core::{Error, Limits, Result};
use plait_query::{Context, ID_FIELD, sized};
use plait_value::{Object, Value};

use crate::matches::Matches;
use crate::{Document, Export, Filter, Find, NewDocument, Page, Reach, Update, id};

const COLLECTIONS: Kind = Kind(b'c');
const DOCUMENTS_SLOT: u16 = 0;

/// What an update by filter did.
#[derive(Debug, Default)]
pub struct Updated {
    pub matched: u64,
    /// The matches that it left different.
    pub modified: u64,
    pub upserted_id: Option<Value>,
}

/// What a request's filters and updates are parsed and run under.
pub fn context_of(transaction: &Transaction) -> Context {
    Context::new(transaction.limits(), transaction.deadline())
}

pub struct Collection {
    transaction: Transaction,
    object: plait_cluster::Object,
    space: Space,
    context: Context,
}

impl Collection {
    /// A collection that nobody has written to is empty.
    pub async fn open(transaction: Transaction, name: &str) -> Result<Self> {
        let object = transaction.object(COLLECTIONS, name).await?;
        Ok(Self {
            space: object.space(DOCUMENTS_SLOT),
            object,
            context: context_of(&transaction),
            transaction,
        })
    }

    /// Reads the place of one id, given as its text.
    pub async fn slot<'a>(&'a self, id_text: &'a str) -> Result<Slot<'a>> {
        id::check(id_text, self.limits())?;
        let key = id::key_of(self.space, id_text);
        let entry = self.transaction.get(&key).await?;
        let current = entry.map(|entry| Document::from_stored(entry.value)).transpose()?;
        Ok(Slot { collection: self, id_text, key, current })
    }

    /// Stores all the documents, or fails with `duplicate_key`.
    pub async fn insert(&self, documents: &[NewDocument]) -> Result<()> {
        let mut id_texts = HashSet::with_capacity(documents.len());
        if let Some(repeat) = documents.iter().find(|new| !id_texts.insert(&new.id_text)) {
            let detail = format!("two of the documents have the _id {}", repeat.id);
            return Err(Error::duplicate_key(detail));
        }
        for (new, (key, current)) in documents.iter().zip(self.look_up(documents).await?) {
            tokio::task::coop::consume_budget().await;
            match current {
                Some(current) => return Err(taken(&current, &new.id)?),
                None => self.store(key, &new.document)?,
            }
        }
        if documents.is_empty() { Ok(()) } else { self.create().await }
    }

    fn matches<'a>(&'a self, filter: &'a Filter) -> Matches<'a> {
        Matches::new(&self.transaction, self.space, filter, &self.context, None)
    }

    /// Up to `limit` documents, after the `position` that the page before gave.
    pub async fn find(&self, find: &Find, limit: usize, position: Option<&[u8]>) -> Result<Page> {
        find.page(&self.transaction, self.space, limit, position).await
    }

    pub async fn count(&self, filter: &Filter) -> Result<u64> {
        let (mut matches, mut count) = (self.matches(filter), 0);
        while matches.next().await?.is_some() {
            count += 1;
        }
        Ok(count)
    }

    pub async fn update(&self, filter: &Filter, update: &Update, reach: Reach) -> Result<Updated> {
        let (mut matches, mut updated) = (self.matches(filter), Updated::default());
        while (reach == Reach::All || updated.matched == 0)
            && let Some((key, old)) = matches.next().await?
        {
            let new = self.updated(&old, filter, update).or_else(|error| {
                Err(error.at(format_args!("the document with _id {}", old.id()?)))
            })?;
            updated.matched += 1;
            if new != old {
                updated.modified += 1;
                self.store(key, &new)?;
            }
        }
        if updated.modified > 0 {
            self.create().await?;
        }
        Ok(updated)
    }

    /// Like `update`, but inserts a document if nothing matches.
    pub async fn upsert(&self, filter: &Filter, update: &Update, reach: Reach) -> Result<Updated> {
        let updated = self.update(filter, update, reach).await?;
        if updated.matched > 0 {
            return Ok(updated);
        }
        let new = sized(update.size_bytes(), || {
            NewDocument::new(update.apply_to_new(filter, &self.context)?, self.limits())
        })?;
        self.insert(std::slice::from_ref(&new)).await?;
        Ok(Updated { upserted_id: Some(new.id), ..updated })
    }

    /// Returns how many it deleted.
    pub async fn delete(&self, filter: &Filter, reach: Reach) -> Result<u64> {
        let (mut matches, mut deleted) = (self.matches(filter), 0);
        while (reach == Reach::All || deleted == 0)
            && let Some((key, _)) = matches.next().await?
        {
            self.transaction.delete(key)?;
            deleted += 1;
        }
        if deleted > 0 {
            self.create().await?;
        }
        Ok(deleted)
    }

    pub fn export(&self) -> Export {
        Export(self.transaction.scan(self.space.all(), Direction::Forward))
    }

    /// Each document's key and what is stored there, in one round trip.
    pub(crate) async fn look_up(
        &self,
        documents: &[NewDocument],
    ) -> Result<Vec<(Key, Option<Document>)>> {
        let keys: Vec<_> =
            documents.iter().map(|new| id::key_of(self.space, &new.id_text)).collect();
        let entries = self.transaction.multi_get(&keys).await?;
        let decode = |entry: plait_cluster::Entry| Document::from_stored(entry.value);
        let found = keys.into_iter().zip(entries);
        found.map(|(key, entry)| Ok((key, entry.map(decode).transpose()?))).collect()
    }

    fn updated(&self, old: &Document, filter: &Filter, update: &Update) -> Result<Document> {
        sized(old.size_bytes() + update.size_bytes(), || {
            Document::encode(&update.apply(old.parse()?, filter, &self.context)?, self.limits())
        })
    }

    pub(crate) fn store(&self, key: Key, document: &Document) -> Result<()> {
        self.transaction.put(key, document.stored())
    }

    /// Goes with every write, which then conflicts with a concurrent drop of the collection.
    pub(crate) async fn create(&self) -> Result<()> {
        self.transaction.create(&self.object).await
    }

    fn limits(&self) -> &Limits {
        self.transaction.limits()
    }
}

/// The place of one id and what it holds, so that a caller can look before it writes.
pub struct Slot<'a> {
    collection: &'a Collection,
    id_text: &'a str,
    key: Key,
    current: Option<Document>,
}

impl Slot<'_> {
    pub fn current(&self) -> Option<&Document> {
        self.current.as_ref()
    }

    /// The document, or `not_found`.
    pub fn document(&self) -> Result<&Document> {
        self.current().ok_or_else(|| {
            let (name, id) = (self.collection.object.name(), self.id_text);
            Error::not_found(format!("the collection {name:?} has no document {id:?}"))
        })
    }

    /// Creates or replaces the document. Without an `_id` of its own, `object` takes that of the
    /// document it replaces, or else the slot's text as a string.
    pub async fn put(self, mut object: Object) -> Result<Document> {
        let current_id = self.current().map(Document::id).transpose()?;
        if object.get(ID_FIELD).is_none() {
            object.push_front(ID_FIELD, current_id.clone().unwrap_or_else(|| self.id_text.into()));
        }
        let limits = self.collection.limits();
        let new = sized(object.memory_bytes(), || NewDocument::new(object, limits))?;
        if new.id_text != self.id_text {
            return Err(Error::bad_request(format!(
                "the document's _id is {}, but the URL names {:?}",
                new.id, self.id_text
            )));
        }
        if let Some(current) = self.current().filter(|_| current_id.as_ref() != Some(&new.id)) {
            return Err(taken(current, &new.id)?);
        }
        self.write(new.document).await
    }

    /// Returns the new document.
    pub async fn patch(self, update: &Update) -> Result<Document> {
        let new = self.collection.updated(self.document()?, &Filter::default(), update)?;
        self.write(new).await
    }

    /// Returns the document as it was.
    pub async fn delete(self) -> Result<Document> {
        let old = self.document()?.clone();
        self.collection.create().await?;
        self.collection.transaction.delete(self.key)?;
        Ok(old)
    }

    /// Writes even what is unchanged: under snapshot isolation, that is how a client claims a
    /// document against concurrent writers.
    async fn write(self, document: Document) -> Result<Document> {
        self.collection.create().await?;
        self.collection.store(self.key, &document)?;
        Ok(document)
    }
}

/// The refusal of a document whose key holds `current`.
pub(crate) fn taken(current: &Document, wanted_id: &Value) -> Result<Error> {
    let id = current.id()?;
    Ok(Error::duplicate_key(if id == *wanted_id {
        format!("a document with the _id {id} exists")
    } else {
        format!("a document with the _id {id}, which has the same text as {wanted_id}, exists")
    }))
}
