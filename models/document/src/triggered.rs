//! Writes to a collection that has triggers.
//!
//! All the documents of one operation pass the triggers that come before it. Then they are checked
//! and written, indexes included, and then they pass those that come after.

use futures::future::BoxFuture;
use plait_cluster::{Moment, RecordChange};
use plait_core::{Error, Limits, Result};
use plait_query::sized;
use plait_value::Parser;
use tokio::task::coop::consume_budget;

use crate::id::Id;
use crate::write::Stored;
use crate::{Collection, Document, NewDocument, as_document};

#[derive(Default)]
pub(crate) struct Held {
    writes: Vec<Write>,
    old_bytes: usize,
    new_bytes: usize,
}

struct Write {
    old: Option<Stored>,
    new: Option<(Id, Document)>,
}

impl Held {
    pub fn add(
        &mut self,
        old: Option<&Stored>,
        new: Option<(&Id, &Document)>,
        limits: &Limits,
    ) -> Result<()> {
        self.old_bytes += size_of::<Write>() + old.map_or(0, |old| old.document.size_bytes());
        self.new_bytes += new.map_or(0, |(_, document)| document.size_bytes());
        let new = new.map(|(id, document)| (id.clone(), document.clone()));
        self.writes.push(Write { old: old.cloned(), new });
        limits.check_transaction(self.new_bytes)?;
        limits.check_query_memory(self.size_bytes())
    }

    pub fn size_bytes(&self) -> usize {
        self.old_bytes + self.new_bytes
    }

    /// Returns what [`crate::write::Writer::finish`] does.
    pub fn release(self, collection: &Collection) -> BoxFuture<'_, Result<Option<Document>>> {
        Box::pin(async move {
            if self.writes.is_empty() {
                return Ok(None);
            }
            let (transaction, object) = (collection.transaction(), collection.indexes().object());
            let change = |Write { old, new }: &Write| RecordChange {
                old: old.as_ref().map(|old| old.document.json()),
                new: new.as_ref().map(|(_, document)| document.json()),
            };
            let mut changes: Vec<_> = self.writes.iter().map(change).collect();
            transaction.react(object, Moment::Before, &mut changes).await?;

            let (mut writer, mut amended) = (collection.direct_writer()?, None);
            for (Write { old, new }, change) in self.writes.into_iter().zip(&changes) {
                consume_budget().await;
                let Some((id, document)) = new else {
                    old.iter().try_for_each(|old| writer.delete(old))?;
                    continue;
                };
                let json = change.new.as_ref().filter(|&json| *json != document.json());
                amended = json.map(|json| amendment(&id, json, collection.limits())).transpose()?;
                writer.put(old.as_ref(), &id, amended.as_ref().unwrap_or(&document))?;
            }
            writer.flush().await?;
            transaction.react(object, Moment::After, &mut changes).await?;
            Ok(amended)
        })
    }
}

fn amendment(id: &Id, json: &[u8], limits: &Limits) -> Result<Document> {
    let new = sized(json.len(), || {
        NewDocument::new(as_document(Parser::extended(limits).parse(json)?)?, limits)
    })?;
    if new.key != *id {
        return Err(Error::query_failed(format!("a trigger cannot change the _id {id}")));
    }
    Ok(new.document)
}
