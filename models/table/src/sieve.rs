//! What a read asks for, and how stored cells are cut down to it.
//!
//! A cell passes four steps, in this order:
//!
//! 1. Its names are selected, and its family has not been dropped since it was written.
//! 2. Its family's `max_versions` and the TTLs hide what is surplus or has expired.
//! 3. Of the versions in the time range, the newest `versions` stay.
//! 4. The filter keeps those that match. So it never turns up an old value for a new one.
//!
//! The coordinator always sifts. In a consensus table the shards sift first, so that what is not
//! wanted stays there. A leaderless replica may be stale, and therefore cannot.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use plait_cluster::{Entry, Fragment, Key, Level, Loader, Map, Program};
use plait_core::{Error, Limits, Result, Timestamp};
use plait_query::Context;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::layout::Names;
use crate::record::{self, Version};
use crate::row::Cell;
use crate::schema::Schema;
use crate::{CellFilter, Selection, Table};

pub(crate) const SIFT: Fragment = Fragment { name: "table.sift", loader: Loader::Map(load) };

/// After this many unselected cells in a row, a new scan further on is cheaper than going on.
const CELLS_BEFORE_SEEKING: usize = 64;

/// Timestamps from `start`, inclusive, to `end`, exclusive.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct TimeRange {
    pub start: Option<Timestamp>,
    pub end: Option<Timestamp>,
}

/// The newest version of every cell, unless narrowed.
#[derive(Clone, Debug, Default)]
pub struct Query {
    pub selection: Selection,
    /// Up to this many of each cell, as a list.
    pub versions: Option<u32>,
    pub times: TimeRange,
    pub filter: Option<CellFilter>,
}

impl Query {
    /// Whether it shows every cell that a row has.
    pub fn is_whole_row(&self) -> bool {
        self.selection.is_whole_row() && !self.looks_at_versions()
    }

    fn looks_at_versions(&self) -> bool {
        self.filter.is_some() || self.times.start.or(self.times.end).is_some()
    }
}

impl From<Selection> for Query {
    fn from(selection: Selection) -> Self {
        Self { selection, ..Self::default() }
    }
}

pub(crate) struct Sieve {
    pub query: Query,
    pub schema: Arc<Schema>,
    now: Timestamp,
}

/// A sieve on its way to a shard. The filter comes with its variables.
type Shipped =
    (Selection, Option<u32>, TimeRange, Option<(Bytes, Vec<u8>)>, Arc<Schema>, Timestamp);

impl Table {
    pub(crate) fn sieve(&self, query: Query) -> Result<Arc<Sieve>> {
        self.require(query.selection.family.as_deref(), Level::Read)?;
        self.check_selection(&query.selection)?;
        Ok(Arc::new(Sieve { query, schema: self.schema.clone(), now: self.now() }))
    }

    /// For cells that are fetched by their keys, whose families the caller has been checked for.
    pub(crate) fn newest(&self) -> Sieve {
        Sieve { query: Query::default(), schema: self.schema.clone(), now: self.now() }
    }
}

impl Sieve {
    pub fn selects(&self, cell: &Names) -> bool {
        self.query.selection.contains(cell) && !self.schema.is_dropped(cell)
    }

    /// Steps 2 to 4. A version that is kept apart passes the filter until it is fetched.
    pub fn sift(&self, key: &Key, versions: &mut Vec<Version>) -> Result<()> {
        let (cell, TimeRange { start, end }) = (Names::parse(key.suffix())?, self.query.times);
        record::prune(versions, self.schema.rules(&cell.family).family, self.now);
        versions.retain(|version| {
            let time = version.time(self.now);
            start.is_none_or(|start| time >= start) && end.is_none_or(|end| time < end)
        });
        versions.truncate(self.query.versions.unwrap_or(1) as usize);
        versions.shrink_to_fit();
        self.filter(key, versions)
    }

    pub fn filter(&self, key: &Key, versions: &mut Vec<Version>) -> Result<()> {
        let Some(filter) = &self.query.filter else { return Ok(()) };
        let cell = Names::parse(key.suffix())?;
        for version in std::mem::take(versions) {
            if version.content.is_apart() || filter.matches(&cell, &version)? {
                versions.push(version);
            }
        }
        Ok(())
    }

    /// `None` if nothing of the cell is left.
    pub fn visible(&self, mut cell: Cell) -> Result<Option<Cell>> {
        self.sift(&cell.key, &mut cell.versions)?;
        Ok((!cell.versions.is_empty()).then_some(cell))
    }

    /// `None` if the shards would leave out too little to be worth running it.
    pub fn program(&self, spans_rows: bool) -> Option<Program> {
        let Query { selection, versions, times, filter } = &self.query;
        let is_narrow = self.query.looks_at_versions() || spans_rows && !selection.is_whole_row();
        is_narrow.then(|| {
            let filter =
                filter.as_ref().map(|filter| (filter.json.clone(), filter.context.to_bytes()));
            let shipped: Shipped =
                (selection.clone(), *versions, *times, filter, self.schema.clone(), self.now);
            SIFT.program(encode_code(&shipped))
        })
    }
}

pub(crate) fn encode_code(code: &impl Serialize) -> Bytes {
    postcard::to_stdvec(code).expect("a program is plain data").into()
}

pub(crate) fn decode_code<T: DeserializeOwned>(code: &[u8]) -> Result<T> {
    postcard::from_bytes(code).map_err(|_| Error::internal("a table's program is malformed"))
}

/// Counts the unselected cells that a scan has met in one row since the last selected one.
#[derive(Default)]
pub(crate) struct Gap {
    row: String,
    cells: usize,
}

impl Gap {
    pub fn close(&mut self) {
        self.cells = 0;
    }

    /// Returns whether it is time to seek.
    pub fn widen(&mut self, row: &str) -> bool {
        if self.row != row {
            row.clone_into(&mut self.row);
            self.close();
        }
        self.cells += 1;
        self.cells > CELLS_BEFORE_SEEKING
    }
}

struct OnShard {
    sieve: Sieve,
    gap: Gap,
}

fn load(code: &[u8], limits: &Limits) -> Result<Box<dyn Map>> {
    let (selection, versions, times, filter, schema, now): Shipped = decode_code(code)?;
    let deadline = Instant::now() + limits.query_timeout;
    let filter = filter.map(|(json, variables)| {
        CellFilter::within(json, Context::from_bytes(&variables, limits, deadline)?)
    });
    let query = Query { selection, versions, times, filter: filter.transpose()? };
    Ok(Box::new(OnShard { sieve: Sieve { query, schema, now }, gap: Gap::default() }))
}

impl Map for OnShard {
    /// An empty value asks the coordinator to seek. Each takes a place in the page, and so ends it
    /// sooner.
    fn map(&mut self, entry: &Entry) -> Result<Option<Bytes>> {
        let cell = Names::parse(entry.key.suffix())?;
        if !self.sieve.selects(&cell) {
            return Ok(self.gap.widen(&cell.row).then(Bytes::new));
        }
        self.gap.close();
        let mut versions = record::versions_of(Some(entry))?;
        self.sieve.sift(&entry.key, &mut versions)?;
        Ok((!versions.is_empty()).then(|| record::encode(&versions)))
    }
}
