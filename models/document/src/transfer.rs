//! A collection's side of imports and exports.
//!
//! Importing a document that is already there, unchanged, does nothing. So an import that broke
//! off can be run again, and no memory of the file's earlier ids is needed to notice that two of
//! its records share one: the second meets the first in the collection.

use std::collections::HashMap;

use plait_cluster::Scan;
use plait_core::{Error, Result};

use crate::collection::taken;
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
    /// Stores the documents in order, up to the first that it refuses.
    pub async fn import(
        &self,
        documents: &[NewDocument],
        on_duplicate: OnDuplicate,
    ) -> Result<Option<Duplicate>> {
        self.create().await?;
        let mut written = HashMap::with_capacity(documents.len());
        let found = self.look_up(documents).await?;
        for (index, (new, (key, stored))) in documents.iter().zip(found).enumerate() {
            tokio::task::coop::consume_budget().await;
            match written.insert(&new.id_text, &new.document).or(stored.as_ref()) {
                Some(current) if *current == new.document => {}
                Some(current) if on_duplicate == OnDuplicate::Refuse => {
                    return Ok(Some(Duplicate { index, error: taken(current, &new.id)? }));
                }
                _ => self.store(key, &new.document)?,
            }
        }
        Ok(None)
    }
}

/// All the documents of a collection as JSON Lines, in key order.
pub struct Export(pub(crate) Scan);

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
