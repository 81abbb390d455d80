//! Documents in bulk: imports, exports, and replacing many by their ids.
//!
//! Importing a document that is already there, unchanged, does nothing. So an import that broke
//! off can be run again, and no memory of the file's earlier ids is needed to notice that two of
//! its records share one: the second meets the first in the collection.

use std::collections::HashMap;

use plait_cluster::{Direction, Scan};
use plait_core::{Error, Result};
use tokio::task::coop::consume_budget;

use crate::collection::taken;
use crate::id::Id;
use crate::{Collection, Document, NewDocument};

const EXPORT_CHUNK_BYTES: usize = 64 * 1024;

/// What an import does with a document whose id holds a different one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnDuplicate {
    Refuse,
    Replace,
}

/// The document that stopped an import.
#[derive(Debug)]
pub struct Duplicate {
    pub index: usize,
    pub error: Error,
}

impl Collection {
    /// Stores the documents, or names the first that it refuses as a duplicate.
    pub async fn import(
        &self,
        documents: &[NewDocument],
        on_duplicate: OnDuplicate,
    ) -> Result<Option<Duplicate>> {
        self.transaction().create(self.indexes().object()).await?;
        self.replace(documents, |_, _| on_duplicate == OnDuplicate::Replace).await
    }

    /// Inserts or replaces each document in turn.
    pub async fn put_many(&self, documents: &[NewDocument]) -> Result<()> {
        let duplicate = self.replace(documents, |current, new| current == new).await?;
        duplicate.map_or(Ok(()), |duplicate| Err(duplicate.error))
    }

    /// `may_replace` is asked of the ids of two different documents that have one text.
    async fn replace(
        &self,
        documents: &[NewDocument],
        may_replace: impl Fn(&Id, &Id) -> bool,
    ) -> Result<Option<Duplicate>> {
        let ids: Vec<&Id> = documents.iter().map(|new| &new.key).collect();
        let found = self.look_up(&ids).await?;
        let mut latest = HashMap::with_capacity(documents.len());
        let mut is_overwritten = vec![false; documents.len()];
        for (index, (new, stored)) in documents.iter().zip(&found).enumerate() {
            let mut current = stored.as_ref().map(|stored| (&stored.id, &stored.document));
            if let Some(earlier) = latest.insert(new.key.text(), index) {
                is_overwritten[earlier] = true;
                current = Some((&documents[earlier].key, &documents[earlier].document));
            }
            if let Some((id, document)) = current
                && *document != new.document
                && !may_replace(id, &new.key)
            {
                return Ok(Some(Duplicate { index, error: taken(id, &new.key) }));
            }
        }
        let mut writer = self.writer()?;
        for ((new, stored), is_overwritten) in documents.iter().zip(&found).zip(is_overwritten) {
            consume_budget().await;
            let is_there = stored.as_ref().is_some_and(|stored| stored.document == new.document);
            if !(is_overwritten || is_there) {
                writer.put(stored.as_ref(), &new.key, &new.document)?;
            }
        }
        writer.finish().await.map(|_| None)
    }

    pub fn export(&self) -> Export {
        Export(self.transaction().scan(self.layout().documents.all(), Direction::Forward))
    }
}

/// All the documents of a collection as JSON Lines, in key order.
pub struct Export(Scan);

impl Export {
    /// Some whole lines.
    pub async fn next_chunk(&mut self) -> Result<Option<Vec<u8>>> {
        let mut chunk = Vec::new();
        while chunk.len() < EXPORT_CHUNK_BYTES
            && let Some(entry) = self.0.next().await?
        {
            chunk.extend_from_slice(&Document::from_stored(entry.value)?.json());
            chunk.push(b'\n');
        }
        Ok((!chunk.is_empty()).then_some(chunk))
    }
}
