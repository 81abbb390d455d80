//! Deletes the documents whose time an index with `ttl_seconds` has run out.
//!
//! These are deletes like any other, so a trigger may refuse one. That document stays, and must
//! not keep the others alive: the steps shrink until one holds it alone, and then pass it.

use parking_lot::Mutex;
use plait_core::{Error, ErrorKind, Result, ordered};
use plait_query::{Filter, Sort};
use plait_value::{Object, Value};

use super::DocumentIndex;
use crate::read::Position;
use crate::write::Stored;
use crate::{Collection, Hint};

const MOST_DOCUMENTS: usize = 1000;

/// One pass over a collection.
pub struct Expiry {
    now_ms: i64,
    pace: Mutex<Pace>,
}

#[derive(Clone)]
struct Pace {
    documents: usize,
    /// For each index, the place just past the last document that stays.
    spared: Vec<(String, Position)>,
    /// The same, for the last document that a step has tried to delete.
    tried: Option<(String, Position)>,
}

impl Expiry {
    pub fn as_of(now_ms: i64) -> Self {
        let pace = Pace { documents: MOST_DOCUMENTS, spared: Vec::new(), tried: None };
        Self { now_ms, pace: Mutex::new(pace) }
    }

    /// Deletes some of those that have expired, and returns whether more are left.
    pub async fn step(&self, collection: &Collection) -> Result<bool> {
        self.pace.lock().tried = None;
        for index in collection.ready() {
            let Some(ttl_seconds) = index.spec.ttl_seconds else { continue };
            let until = self.now_ms.saturating_sub_unsigned(ttl_seconds.saturating_mul(1000));
            if self.delete_through(collection, index, until).await? {
                let mut pace = self.pace.lock();
                pace.documents = MOST_DOCUMENTS.min(2 * pace.documents);
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Takes note of a step's failure. Gives the error back unless the next step can do better.
    pub fn recover(&self, error: Error) -> Result<()> {
        use ErrorKind::{Conflict, OutcomeUnknown, Unavailable};
        let mut pace = self.pace.lock();
        let is_passing = matches!(error.kind, Conflict | Unavailable | OutcomeUnknown);
        let Some(tried) = pace.tried.take().filter(|_| !is_passing) else { return Err(error) };
        if pace.documents == 1 {
            pace.spared.retain(|(index, _)| *index != tried.0);
            pace.spared.push(tried);
        }
        pace.documents = pace.documents.div_ceil(8);
        Ok(())
    }

    pub fn has_spared_some(&self) -> bool {
        !self.pace.lock().spared.is_empty()
    }

    /// Returns whether the step is full.
    async fn delete_through(
        &self,
        collection: &Collection,
        index: &DocumentIndex,
        until_ms: i64,
    ) -> Result<bool> {
        let (context, name) = (collection.context(), index.stored.name());
        let only = |name: &str, value| Object::from_iter([(name.to_owned(), value)]);
        let filter = only(&index.spec.keys[0].0, only("$lte", Value::Date(until_ms)).into());
        let (filter, hint) = (Filter::parse(filter, &context)?, Hint::Index(name.to_owned()));
        let plan = collection.choose(&filter, &Sort::default(), Some(&hint)).await?;
        let Pace { documents, spared, .. } = self.pace.lock().clone();
        let start = spared.into_iter().find_map(|(index, place)| (index == name).then_some(place));
        let mut matches = collection.matches(&plan, &filter, &context).starting_at(start);
        let (mut writer, mut deleted, mut is_full) = (collection.writer()?, 0, false);
        while !is_full && let Some(hit) = matches.next_hit().await? {
            let Position { leg, suffix } = hit.position();
            let past = Position { leg, suffix: ordered::successor(&suffix).into() };
            self.pace.lock().tried = Some((name.to_owned(), past));
            writer.delete(&Stored::new(collection.layout(), hit.key, hit.output)?)?;
            deleted += 1;
            let size_bytes = collection.transaction().written_bytes() + writer.pending_bytes();
            is_full =
                deleted >= documents || size_bytes >= collection.limits().max_transaction_bytes / 4;
        }
        writer.finish().await?;
        // With triggers, a step ends with one index, so that a refusal is about its last document.
        Ok(is_full || deleted > 0 && collection.indexes().object().triggers().is_some())
    }
}
