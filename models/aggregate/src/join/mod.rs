//! `$lookup` and `$graphLookup`, as semi-joins.
//!
//! Rows wait in a batch. The distinct values that they ask for go to the other collection as one
//! `$in` filter, which its planner serves by key, by index or by one scan, and only the matches
//! come back. Batches grow, so that a short result is quick and a long one takes few scans. A batch
//! whose matches outgrow the memory is tried again with fewer values.

mod foreign;
mod graph;
mod lookup;
mod subpipeline;

use std::collections::{BTreeMap, VecDeque};

use plait_core::Result;
use plait_query::{Context, Fields, Path, key};
use plait_value::{Object, Value};

use self::foreign::Found;
pub use self::foreign::any_of;
pub use self::graph::GraphLookup;
pub use self::lookup::Lookup;
pub use self::subpipeline::Variables;
use crate::rows::{Row, Rows, check_growth, rows_from};
use crate::session::Session;

/// One batch serves a page of the default size.
const FIRST_BATCH_ROWS: usize = 1024;
const MAX_BATCH_ROWS: usize = 32 * 1024;

/// Values by their [`key`].
pub type Keys = BTreeMap<Vec<u8>, Value>;

/// The values that a row's matches have; `None` if any document may match.
pub type Wanted = Option<Keys>;

pub fn keys_of<'a>(values: impl IntoIterator<Item = &'a Value>) -> Keys {
    values.into_iter().map(|value| (key::of(value), value.clone())).collect()
}

pub trait Join: Send + Sync {
    fn name(&self) -> &'static str;

    /// What it reads of each row.
    fn fields(&self) -> Fields;

    /// Where the matches go.
    fn target(&self) -> &Path;

    fn wanted(&self, row: &Object, context: &Context) -> Result<Wanted>;

    /// Adds all that these values lead to, and stops early if `found` becomes full.
    fn load(
        &self,
        wanted: Wanted,
        found: &mut Found,
        session: &Session,
        context: &Context,
    ) -> Result<()>;

    fn matches(
        &self,
        row: &Object,
        wanted: &Wanted,
        found: &Found,
        session: &Session,
        context: &Context,
    ) -> Result<Vec<Value>>;
}

pub fn joined<'a>(
    join: &'a dyn Join,
    input: Rows<'a>,
    session: &'a Session,
    context: &Context,
) -> Rows<'a> {
    let mut batches = Batches {
        join,
        input,
        session,
        context: context.clone(),
        waiting: VecDeque::new(),
        waiting_bytes: 0,
        served: 0,
        found: Found::new(0),
        most_rows: FIRST_BATCH_ROWS,
        most_keys: MAX_BATCH_ROWS,
    };
    rows_from(move || batches.next())
}

struct Batches<'a> {
    join: &'a dyn Join,
    input: Rows<'a>,
    session: &'a Session,
    context: Context,
    waiting: VecDeque<Waiting>,
    waiting_bytes: usize,
    /// `found` has the matches of this many waiting rows.
    served: usize,
    found: Found,
    most_rows: usize,
    most_keys: usize,
}

struct Waiting {
    row: Row,
    wanted: Wanted,
    size_bytes: usize,
}

impl Batches<'_> {
    fn next(&mut self) -> Result<Option<Row>> {
        self.session.check()?;
        if self.served == 0 {
            self.fill()?;
            self.served = if self.found.is_complete() { self.waiting.len() } else { self.load()? };
        }
        let Some(Waiting { mut row, wanted, size_bytes }) = self.waiting.pop_front() else {
            return Ok(None);
        };
        (self.served, self.waiting_bytes) = (self.served - 1, self.waiting_bytes - size_bytes);
        let matches =
            self.join.matches(&row.fields, &wanted, &self.found, self.session, &self.context)?;
        self.join.target().set(&mut row.fields, Value::Array(matches));
        check_growth(&row.fields, self.context.limits())?;
        Ok(Some(row))
    }

    fn fill(&mut self) -> Result<()> {
        while self.waiting.len() < self.most_rows
            && self.waiting_bytes <= self.session.memory_bytes / 2
            && let Some(row) = self.input.next().transpose()?
        {
            let wanted = self.join.wanted(&row.fields, &self.context)?;
            let keys = wanted.iter().flatten().map(|(key, value)| key.len() + value.memory_bytes());
            // A map's first node has room for eleven.
            let size_bytes = 12 * size_of::<(Vec<u8>, Value)>()
                + row.fields.memory_bytes()
                + keys.sum::<usize>();
            self.waiting_bytes += size_bytes;
            self.waiting.push_back(Waiting { row, wanted, size_bytes });
        }
        self.most_rows = MAX_BATCH_ROWS.min(8 * self.most_rows);
        Ok(())
    }

    /// Returns how many waiting rows it has served.
    fn load(&mut self) -> Result<usize> {
        while let Some(first) = self.waiting.front() {
            let mut wanted = first.wanted.clone();
            let rows = wanted.as_mut().map_or(self.waiting.len(), |keys| self.gather(keys));
            let key_count = wanted.as_ref().map(Keys::len);
            // What one row needs cannot be split, so it may take all the memory there is.
            let is_least = key_count == first.wanted.as_ref().map(Keys::len);
            let (limits, share_bytes) = (self.context.limits(), self.session.memory_bytes / 2);
            self.found =
                Found::new(if is_least { limits.max_query_memory_bytes } else { share_bytes });
            self.join.load(wanted, &mut self.found, self.session, &self.context)?;
            limits.check_query_memory(if is_least { self.found.size_bytes() } else { 0 })?;
            if !self.found.is_full() {
                if self.found.size_bytes() < share_bytes / 4 {
                    self.most_keys = MAX_BATCH_ROWS.min(2 * self.most_keys + 1);
                }
                return Ok(rows);
            }
            self.most_keys = key_count.unwrap_or(0) / 4;
        }
        Ok(0)
    }

    /// Adds the keys of as many rows as fit, and returns their number.
    fn gather(&self, keys: &mut Keys) -> usize {
        let fitting = self.waiting.iter().map_while(|waiting| {
            let more = waiting.wanted.as_ref()?;
            let new = more.keys().filter(|key| !keys.contains_key(*key)).count();
            let fits = new == 0 || keys.len() + new <= self.most_keys;
            if fits && new > 0 {
                keys.extend(more.clone());
            }
            fits.then_some(())
        });
        fitting.count()
    }
}
