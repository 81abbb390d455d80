//! The documents that a filter matches, in key order: what every query, update and delete reads.
//!
//! A filter that lists its ids reads those keys and no others, so its transaction conflicts only
//! over them. Any other filter scans, and conflicts with a write to the part that it has passed.

use std::vec;

use plait_cluster::{Direction, Entry, Key, Scan, Space, Transaction};
use plait_core::Result;
use plait_query::{Conjunct, Constraint, Context, ID_FIELD, sized};
use plait_value::Value;

use crate::{Document, Filter, id};

/// Listed ids are read in batches, which grow while the documents prove small.
const FIRST_BATCH_KEYS: usize = 16;
const MAX_BATCH_KEYS: usize = 256;
const SMALL_BATCH_BYTES: usize = 1024 * 1024;

/// How many of a filter's matches a write applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    First,
    All,
}

pub(crate) struct Matches<'a> {
    transaction: &'a Transaction,
    filter: &'a Filter,
    context: &'a Context,
    source: Source,
}

enum Source {
    Scan(Box<Scan>),
    Listed(Listed),
}

struct Listed {
    unread: vec::IntoIter<Key>,
    read: vec::IntoIter<Entry>,
    batch_keys: usize,
}

impl<'a> Matches<'a> {
    /// `after` is the suffix of a key; only later ones are read.
    pub fn new(
        transaction: &'a Transaction,
        space: Space,
        filter: &'a Filter,
        context: &'a Context,
        after: Option<&[u8]>,
    ) -> Self {
        let source = match pinned_ids(&filter.conjuncts()) {
            Some(ids) => {
                let possible = ids.iter().filter(|id| id::check(id, transaction.limits()).is_ok());
                let keys = possible.map(|id| id::key_of(space, id));
                Source::Listed(Listed::new(keys.filter(|key| Some(key.suffix()) > after).collect()))
            }
            None => {
                let range = after.map_or(space.all(), |after| space.all().after(after));
                Source::Scan(Box::new(transaction.scan(range, Direction::Forward)))
            }
        };
        Self { transaction, filter, context, source }
    }

    pub async fn next(&mut self) -> Result<Option<(Key, Document)>> {
        loop {
            // Entries that are at hand never wait, and other tasks need the thread too.
            tokio::task::coop::consume_budget().await;
            let entry = match &mut self.source {
                Source::Scan(scan) => scan.next().await?,
                Source::Listed(listed) => listed.next(self.transaction).await?,
            };
            let Some(entry) = entry else { return Ok(None) };
            let document = Document::from_stored(entry.value)?;
            let matches =
                || self.filter.matches(&document.select(self.filter.fields())?, self.context);
            if sized(document.size_bytes(), matches)? {
                return Ok(Some((entry.key, document)));
            }
        }
    }
}

/// The text of every id that a match can have, if the filter lists them.
fn pinned_ids(conjuncts: &[Conjunct<'_>]) -> Option<Vec<String>> {
    let of_one = |conjunct: &Conjunct<'_>| match conjunct {
        Conjunct::AnyOf(branches) => {
            Some(branches.iter().map(|all| pinned_ids(all)).collect::<Option<Vec<_>>>()?.concat())
        }
        Conjunct::Field { path, constraint: Constraint::OneOf(ids) }
            if path.names() == [ID_FIELD] =>
        {
            ids_equal_to(ids)
        }
        Conjunct::Field { .. } => None,
    };
    conjuncts.iter().filter_map(of_one).min_by_key(Vec::len)
}

fn ids_equal_to(values: &[Value]) -> Option<Vec<String>> {
    // A decimal may equal an integer id, which a scan finds out.
    if values.iter().any(|value| matches!(value, Value::Decimal(_))) {
        return None;
    }
    let text = |value: &Value| match value.as_whole_number() {
        Some(number) => Some(number.to_string()),
        None => id::text_of(value).ok(),
    };
    Some(values.iter().filter_map(text).collect())
}

impl Listed {
    fn new(mut keys: Vec<Key>) -> Self {
        keys.sort_unstable_by(|left, right| left.suffix().cmp(right.suffix()));
        keys.dedup();
        let read = Vec::new().into_iter();
        Self { unread: keys.into_iter(), read, batch_keys: FIRST_BATCH_KEYS }
    }

    async fn next(&mut self, transaction: &Transaction) -> Result<Option<Entry>> {
        transaction.check_deadline()?;
        while self.read.len() == 0 && self.unread.len() > 0 {
            let keys: Vec<Key> = self.unread.by_ref().take(self.batch_keys).collect();
            let read: Vec<_> = transaction.multi_get(&keys).await?.into_iter().flatten().collect();
            let size_bytes: usize = read.iter().map(|entry| entry.value.len()).sum();
            self.batch_keys = match size_bytes {
                ..SMALL_BATCH_BYTES => MAX_BATCH_KEYS.min(4 * self.batch_keys),
                _ => FIRST_BATCH_KEYS,
            };
            self.read = read.into_iter();
        }
        Ok(self.read.next())
    }
}
