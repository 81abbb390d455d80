//! The selected cells of a row or of many rows, in key order, from either kind of replication.
//!
//! A cursor scans, and seeks once it has met too many cells that it does not want. So what it
//! examines follows what is selected, and not the width of a row.

use std::collections::VecDeque;
use std::sync::Arc;

use futures::future::try_join_all;
use plait_cluster::{Direction, Key, Program, Range};
use plait_core::Result;
use tokio::task::coop::consume_budget;

use crate::layout::{self, Names};
use crate::row::Cell;
use crate::schema::Schema;
use crate::sieve::{Gap, Sieve};
use crate::{Selection, Table, leaderless, record};

/// How many rows are read together.
pub(crate) const ROWS_AT_ONCE: usize = 128;
const FIRST_PAGE_CELLS: usize = 64;

pub(crate) struct Cursor {
    table: Table,
    pub sieve: Arc<Sieve>,
    /// What comes before the scan's next cell.
    fetched: VecDeque<Cell>,
    scan: Option<Scan>,
    gap: Gap,
}

struct Scan {
    range: Range,
    direction: Direction,
    program: Option<Program>,
    source: Source,
}

enum Source {
    Consensus(Box<plait_cluster::Scan>),
    Leaderless(Box<plait_leaderless::Scan>),
}

impl Source {
    /// A cell without versions is a shard's request to seek.
    async fn next(&mut self, schema: &Schema) -> Result<Option<Cell>> {
        match self {
            Self::Consensus(scan) => {
                let Some(entry) = scan.next().await? else { return Ok(None) };
                let versions = record::versions_of(Some(&entry).filter(|e| !e.value.is_empty()))?;
                Ok(Some(Cell { key: entry.key, versions }))
            }
            Self::Leaderless(scan) => {
                scan.next().await?.map(|cell| leaderless::cell(cell, schema)).transpose()
            }
        }
    }
}

impl Cursor {
    /// The next selected cell with all that is stored of it, expired or not.
    pub async fn next_stored(&mut self) -> Result<Option<Cell>> {
        if let Some(cell) = self.fetched.pop_front() {
            return Ok(Some(cell));
        }
        while let Some(scan) = &mut self.scan {
            consume_budget().await;
            let Some(cell) = scan.source.next(&self.table.schema).await? else { break };
            let names = Names::parse(cell.key.suffix())?;
            if self.sieve.selects(&names) {
                self.gap.close();
                return Ok(Some(cell));
            }
            if cell.versions.is_empty() || self.gap.widen(&names.row) {
                let Sieve { query, schema, .. } = &*self.sieve;
                let (range, key) = (scan.range.clone(), cell.key.suffix());
                let rest = query.selection.skip(range, key, schema, scan.direction)?;
                *scan = self.table.start_scan(rest, scan.direction, scan.program.take())?;
                self.gap.close();
            }
        }
        self.scan = None;
        Ok(None)
    }

    /// The next cell that the query shows, with the versions that it shows.
    pub async fn next(&mut self) -> Result<Option<Cell>> {
        while let Some(cell) = self.next_stored().await? {
            if let Some(cell) = self.sieve.visible(cell)? {
                return Ok(Some(cell));
            }
        }
        Ok(None)
    }

    /// Sizes the next page for a reader that wants about this many more cells. With a program, that
    /// says nothing of how many the scan must pass.
    pub fn expect(&mut self, cells: usize) {
        let Some(scan) = self.scan.take_if(|scan| scan.program.is_none()) else { return };
        let source = match scan.source {
            Source::Consensus(source) => Source::Consensus(source.expecting(cells).into()),
            Source::Leaderless(source) => Source::Leaderless(source.expecting(cells).into()),
        };
        self.scan = Some(Scan { source, ..scan });
    }

    async fn fetch_first(&mut self) -> Result<()> {
        let first = self.next_stored().await?;
        first.into_iter().for_each(|cell| self.fetched.push_front(cell));
        Ok(())
    }
}

impl Table {
    /// Over a range of any rows.
    pub(crate) fn cursor(
        &self,
        range: Range,
        direction: Direction,
        sieve: &Arc<Sieve>,
    ) -> Result<Cursor> {
        let scan = self.start_scan(range, direction, sieve.program(true))?;
        Ok(self.new_cursor(sieve, VecDeque::new(), Some(scan)))
    }

    /// Over one row, from beyond the key `after`.
    pub(crate) async fn row_cursor(
        &self,
        row: &str,
        sieve: &Arc<Sieve>,
        direction: Direction,
        after: Option<&[u8]>,
    ) -> Result<Cursor> {
        self.check_row_key(row)?;
        let range = sieve.query.selection.narrow(self.cells_of(row), row, &self.schema);
        let range = after.iter().fold(range, |range, key| direction.beyond(range, key));
        let Some(mut keys) = self.listed_keys(row, &sieve.query.selection) else {
            let scan = self.start_scan(range, direction, sieve.program(false))?;
            return Ok(self.new_cursor(sieve, VecDeque::new(), Some(scan)));
        };
        keys.retain(|key| range.contains(key));
        if direction == Direction::Reverse {
            keys.reverse();
        }
        let cells = self.fetch(&keys).await?.into_iter().flatten().collect();
        Ok(self.new_cursor(sieve, cells, None))
    }

    /// A cursor for each of up to [`ROWS_AT_ONCE`] rows. Their first cells are fetched together.
    pub(crate) async fn row_cursors(&self, rows: &[(&str, &Arc<Sieve>)]) -> Result<Vec<Cursor>> {
        let (mut keys, mut ranges, mut counts) = (Vec::new(), Vec::new(), Vec::new());
        let mut held_bytes = 0;
        for &(row, sieve) in rows {
            self.check_row_key(row)?;
            let selection = &sieve.query.selection;
            let listed = self.listed_keys(row, selection);
            counts.push(listed.as_ref().map(Vec::len));
            if listed.is_none() {
                ranges.push(selection.narrow(self.cells_of(row), row, &self.schema));
            }
            for key in listed.into_iter().flatten() {
                held_bytes += size_of::<Cell>() + key.as_bytes().len();
                keys.push(key);
            }
            self.limits().check_query_memory(held_bytes)?;
        }
        let mut cells = self.fetch(&keys).await?.into_iter();
        let mut scans = self.start_scans(ranges).await?.into_iter();
        let cursor = |(&(_, sieve), count): (&(&str, &Arc<Sieve>), Option<usize>)| match count {
            Some(count) => {
                self.new_cursor(sieve, cells.by_ref().take(count).flatten().collect(), None)
            }
            None => self.new_cursor(sieve, VecDeque::new(), scans.next()),
        };
        let mut cursors: Vec<Cursor> = rows.iter().zip(counts).map(cursor).collect();
        if self.leaderless.is_some() {
            try_join_all(cursors.iter_mut().map(Cursor::fetch_first)).await?;
        }
        Ok(cursors)
    }

    /// All that is stored under these keys, in their order.
    pub(crate) async fn fetch(&self, keys: &[Key]) -> Result<Vec<Option<Cell>>> {
        match &self.leaderless {
            _ if keys.is_empty() => Ok(Vec::new()),
            Some(store) => {
                let cells = store.get(keys).await?.into_iter();
                cells
                    .map(|cell| cell.map(|cell| leaderless::cell(cell, &self.schema)).transpose())
                    .collect()
            }
            None => {
                let entries = self.transaction.multi_get(keys).await?.into_iter();
                entries.map(|entry| entry.map(Cell::of).transpose()).collect()
            }
        }
    }

    /// The keys of the selected cells, if they can be known without reading.
    fn listed_keys(&self, row: &str, selection: &Selection) -> Option<Vec<Key>> {
        let family = selection.family.as_deref();
        let family = family.filter(|family| selection.names_cells_of(family, &self.schema))?;
        let columns = selection.listed_in(family)?;
        let scope = selection.scope(row, family, &self.schema);
        Some(columns.iter().map(|name| self.cell_key(row, &layout::named(&scope, name))).collect())
    }

    fn new_cursor(
        &self,
        sieve: &Arc<Sieve>,
        fetched: VecDeque<Cell>,
        scan: Option<Scan>,
    ) -> Cursor {
        Cursor { table: self.clone(), sieve: sieve.clone(), fetched, scan, gap: Gap::default() }
    }

    fn start_scan(
        &self,
        range: Range,
        direction: Direction,
        program: Option<Program>,
    ) -> Result<Scan> {
        let (transaction, whole) = (&self.transaction, range.clone());
        transaction.check_deadline()?;
        let source = match (&self.leaderless, &program) {
            (Some(store), _) => Source::Leaderless(store.scan(whole, direction).into()),
            (None, None) => Source::Consensus(transaction.scan(whole, direction).into()),
            (None, Some(program)) => {
                Source::Consensus(transaction.scan_mapped(whole, direction, program)?.into())
            }
        };
        Ok(Scan { range, direction, program, source })
    }

    async fn start_scans(&self, ranges: Vec<Range>) -> Result<Vec<Scan>> {
        let direction = Direction::Forward;
        if self.leaderless.is_some() || ranges.len() < 2 {
            return ranges
                .into_iter()
                .map(|range| self.start_scan(range, direction, None))
                .collect();
        }
        let sources = self.transaction.scan_many(&ranges, FIRST_PAGE_CELLS).await?;
        let scan = |(range, source): (Range, plait_cluster::Scan)| Scan {
            range,
            direction,
            program: None,
            source: Source::Consensus(source.into()),
        };
        Ok(ranges.into_iter().zip(sources).map(scan).collect())
    }
}
