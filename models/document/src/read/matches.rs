//! The documents that a plan leads to and its filter matches, each once and in the plan's order.
//!
//! A document with an array can have many entries in an index, and be in several legs. It counts at
//! the first of them. One request remembers which documents it has met. A later page does not, so
//! it works out each document's entries, and passes over those that have one before its start.

use std::collections::{HashSet, VecDeque};

use bytes::Bytes;
use plait_cluster::{Entry, Key, Program};
use plait_core::{ErrorKind, Result};
use plait_index::Interval;
use plait_query::{Context, Filter};
use serde::{Deserialize, Serialize};
use tokio::task::coop::consume_budget;

use super::selector::SELECT;
use super::{Selector, Shape, Sweep};
use crate::plan::{Leg, Plan, Source};
use crate::write::Stored;
use crate::{Collection, Document};

/// Documents are fetched in batches, which grow while the documents prove small.
const FIRST_BATCH: usize = 64;
const LARGEST_BATCH: usize = 4096;
const BATCH_BYTES: usize = 4 << 20;
/// For so few documents, sending the filter costs more than fetching them whole. So it does for a
/// whole first batch, if the index has left the filter little to do.
const FEW_DOCUMENTS: usize = 2;
/// So does sending a filter with a long `$in` for each batch of its matches.
const SMALL_PROGRAM_BYTES: usize = 1024;
const PROGRAM_BYTES_PER_DOCUMENT: usize = 16;
/// What remembering a document costs beside its key.
const SEEN_OVERHEAD_BYTES: usize = 64;

/// A place in a plan: a leg, and a suffix in its space.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Position {
    pub leg: usize,
    pub suffix: Bytes,
}

pub(crate) struct Hit {
    pub key: Key,
    /// What the selector made of the document.
    pub output: Bytes,
    leg: usize,
    /// The entry that led to it.
    via: Key,
}

impl Hit {
    pub fn position(&self) -> Position {
        Position { leg: self.leg, suffix: Bytes::copy_from_slice(self.via.suffix()) }
    }
}

pub struct Matches {
    collection: Collection,
    plan: Plan,
    selector: Selector,
    /// The selector for the shards, and its size.
    program: Option<(Program, usize)>,
    expected: usize,
    start: Option<Position>,
    /// Documents that have an entry before `start` are left out.
    skips_earlier: bool,
    leg: usize,
    reading: Option<Reading>,
    /// For each document to fetch, its key and that of its entry.
    queued: VecDeque<(Key, Key)>,
    batch: usize,
    fetched: VecDeque<Hit>,
    seen: Option<HashSet<Key>>,
    seen_bytes: usize,
}

enum Reading {
    Documents {
        sweep: Sweep,
        is_selected: bool,
    },
    /// Entries whose values are records.
    Pointers(Sweep),
    Keys(VecDeque<Key>),
}

impl Collection {
    /// `plan` is one for this filter.
    pub fn matches(&self, plan: &Plan, filter: &Filter, context: &Context) -> Matches {
        Matches::new(self, plan, Selector::new(filter, Shape::Stored, context))
    }
}

impl Matches {
    pub(crate) fn new(collection: &Collection, plan: &Plan, selector: Selector) -> Self {
        Self {
            collection: collection.clone(),
            plan: plan.clone(),
            selector,
            program: None,
            expected: FIRST_BATCH,
            start: None,
            skips_earlier: false,
            leg: 0,
            reading: None,
            queued: VecDeque::new(),
            batch: FIRST_BATCH,
            fetched: VecDeque::new(),
            seen: plan.may_repeat().then(HashSet::new),
            seen_bytes: 0,
        }
    }

    /// Reads no more than it must if the first `count` documents that it meets are all it takes.
    pub(crate) fn expecting(self, count: usize) -> Self {
        Self { expected: count, batch: count.clamp(1, FIRST_BATCH), ..self }
    }

    /// Begins at this entry. The documents of a sorted plan may then come again.
    pub(crate) fn starting_at(self, start: Option<Position>) -> Self {
        let skips_earlier = start.is_some() && self.plan.may_repeat() && !self.plan.is_sorted();
        Self { leg: start.as_ref().map_or(0, |start| start.leg), start, skips_earlier, ..self }
    }

    /// Reads these documents, in this order, and none of the plan's.
    pub(crate) fn instead_reading(self, keys: Vec<Key>) -> Self {
        let reading = Some(Reading::Keys(keys.into()));
        Self { leg: self.plan.legs.len(), reading, seen: None, ..self }
    }

    pub async fn next(&mut self) -> Result<Option<Document>> {
        Ok(self.next_keyed().await?.map(|(_, document)| document))
    }

    pub async fn next_keyed(&mut self) -> Result<Option<(Key, Document)>> {
        let hit = self.next_hit().await?;
        hit.map(|hit| Ok((hit.key, Document::from_stored(hit.output)?))).transpose()
    }

    pub(crate) async fn next_stored(&mut self) -> Result<Option<Stored>> {
        let hit = self.next_hit().await?;
        hit.map(|hit| Stored::new(self.collection.layout(), hit.key, hit.output)).transpose()
    }

    pub(crate) async fn next_hit(&mut self) -> Result<Option<Hit>> {
        loop {
            // Entries that are at hand never wait, and other tasks need the thread too.
            consume_budget().await;
            if let Some(hit) = self.fetched.pop_front() {
                return Ok(Some(hit));
            }
            match &mut self.reading {
                _ if !self.queued.is_empty() => Box::pin(self.fetch()).await?,
                None if self.leg >= self.plan.legs.len() => return Ok(None),
                None => self.reading = Some(self.begin_leg()),
                Some(Reading::Documents { sweep, is_selected }) => {
                    let is_selected = *is_selected;
                    match sweep.next().await? {
                        Some(entry) if self.is_new(&entry.key)? => {
                            self.take(entry.key.clone(), entry, is_selected)?;
                        }
                        Some(_) => {}
                        None => self.end_leg(),
                    }
                }
                Some(_) => Box::pin(self.queue()).await?,
            }
        }
    }

    fn begin_leg(&mut self) -> Reading {
        let (leg, transaction) = (&self.plan.legs[self.leg], self.collection.transaction().clone());
        let from = self.start.as_ref().filter(|start| start.leg == self.leg);
        let from = from.map(|start| &*start.suffix);
        let mut sweep =
            Sweep::new(transaction, leg, self.plan.direction(), from).expecting(self.expected);
        if leg.source != Source::Documents {
            return Reading::Pointers(sweep);
        }
        if let Some(keys) = sweep.take_keys() {
            return Reading::Keys(keys);
        }
        let is_selected = self.selects_on_shards() && sweep.map_with(|| self.program().0);
        Reading::Documents { sweep, is_selected }
    }

    fn end_leg(&mut self) {
        (self.leg, self.reading) = (self.leg + 1, None);
    }

    fn selects_on_shards(&self) -> bool {
        !(self.skips_earlier || self.selector.keeps_everything())
    }

    fn program(&mut self) -> (Program, usize) {
        let make = || {
            let code = self.selector.code(());
            (SELECT.program(code.clone()), code.len())
        };
        self.program.get_or_insert_with(make).clone()
    }

    /// `None` if it is cheaper to fetch so many documents whole than to send the selector.
    fn program_for(&mut self, documents: usize) -> Option<Program> {
        let few = if self.plan.is_exact { FIRST_BATCH } else { FEW_DOCUMENTS };
        let are_few = documents <= few && self.selector.keeps_matches_whole();
        let (program, size_bytes) =
            (self.selects_on_shards() && !are_few).then(|| self.program())?;
        (size_bytes <= SMALL_PROGRAM_BYTES + documents * PROGRAM_BYTES_PER_DOCUMENT)
            .then_some(program)
    }

    /// Finds the keys of the next batch of documents.
    async fn queue(&mut self) -> Result<()> {
        let (collection, count) = (self.collection.clone(), self.batch);
        let mut found = Vec::new();
        match &mut self.reading {
            Some(Reading::Keys(keys)) => {
                found.extend(keys.drain(..count.min(keys.len())).map(|key| (key.clone(), key)));
            }
            Some(Reading::Pointers(sweep)) => {
                let reads = async {
                    while found.len() < count
                        && let Some(entry) = sweep.next().await?
                    {
                        found.push((collection.layout().key_of(&entry.value)?, entry.key));
                    }
                    Result::<()>::Ok(())
                };
                collection.reading_entries(reads).await?;
            }
            _ => {}
        }
        if found.is_empty() {
            self.end_leg();
        }
        for (key, via) in found {
            if self.is_new(&key)? {
                self.queued.push_back((key, via));
            }
        }
        Ok(())
    }

    fn is_new(&mut self, key: &Key) -> Result<bool> {
        let Some(seen) = &mut self.seen else { return Ok(true) };
        if !seen.insert(key.clone()) {
            return Ok(false);
        }
        self.seen_bytes += key.as_bytes().len() + SEEN_OVERHEAD_BYTES;
        self.collection.limits().check_query_memory(self.seen_bytes).map(|()| true)
    }

    async fn fetch(&mut self) -> Result<()> {
        let keys: Vec<Key> =
            self.queued.iter().take(self.batch).map(|(key, _)| key.clone()).collect();
        let program = self.program_for(keys.len());
        let transaction = self.collection.transaction();
        let read = match &program {
            Some(program) => transaction.multi_get_mapped(&keys, program).await,
            None => transaction.multi_get(&keys).await,
        };
        let entries = match read {
            // The documents are larger than those before, and too many of them for the memory limit.
            Err(error) if error.kind == ErrorKind::LimitExceeded && keys.len() > 1 => {
                self.batch = keys.len().div_ceil(8);
                return transaction.check_deadline();
            }
            read => read?,
        };
        let most_bytes = BATCH_BYTES.min(transaction.limits().max_query_memory_bytes / 4);
        let size_bytes: usize = entries.iter().flatten().map(|entry| entry.value.len()).sum();
        let fitting = keys.len() * most_bytes / size_bytes.max(1);
        self.batch = fitting.clamp(1, LARGEST_BATCH.min(4 * self.batch));
        let queued: Vec<_> = self.queued.drain(..keys.len()).collect();
        for ((_, via), entry) in queued.into_iter().zip(entries) {
            consume_budget().await;
            entry
                .into_iter()
                .try_for_each(|entry| self.take(via.clone(), entry, program.is_some()))?;
        }
        Ok(())
    }

    fn take(&mut self, via: Key, entry: Entry, is_selected: bool) -> Result<()> {
        let output = match is_selected {
            true => Some(entry.value),
            false if self.skips_earlier && self.came_earlier(&entry)? => None,
            false => self.selector.select(&entry)?,
        };
        self.fetched.extend(output.map(|output| Hit {
            key: entry.key,
            output,
            leg: self.leg,
            via,
        }));
        Ok(())
    }

    fn came_earlier(&self, entry: &Entry) -> Result<bool> {
        let Some(start) = &self.start else { return Ok(false) };
        for (number, leg) in self.plan.legs.iter().enumerate().take(start.leg + 1) {
            let is_earlier = |key: &Key| {
                (number < start.leg || key.suffix() < &start.suffix[..])
                    && Interval::any_contains(&leg.intervals, key.suffix())
            };
            if self.keys_in(leg, entry)?.iter().any(is_earlier) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The keys that a document has in a leg's space.
    fn keys_in(&self, leg: &Leg, entry: &Entry) -> Result<Vec<Key>> {
        let (collection, layout) = (&self.collection, self.collection.layout());
        let name = match &leg.source {
            Source::Documents => return Ok(vec![entry.key.clone()]),
            Source::Ids => return Ok(vec![layout.id_of(&entry.key)?.key(layout.ids)]),
            Source::Index(name) => name,
        };
        let (document, mut keys) = (Document::from_stored(entry.value.clone())?, Vec::new());
        for index in collection.ready().filter(|index| index.stored.name() == name) {
            let row =
                index.row(layout.record_of(&entry.key)?, &document, self.selector.context())?;
            keys.extend(collection.indexes().keys(&index.stored, &row));
        }
        Ok(keys)
    }
}
