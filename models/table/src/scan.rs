//! Reading rows in the byte order of their keys, a page at a time.

use plait_cluster::{Direction, Range};
use plait_core::Result;

use crate::cursor::{Cursor, ROWS_AT_ONCE};
use crate::row::Cell;
use crate::selection::Rest;
use crate::{Bounds, Condition, Query, Row, Table, layout};

/// A page ends with the row or cell that takes it past this size.
pub(crate) const PAGE_BYTES: usize = 4 * 1024 * 1024;
/// Rows that meet conditions are fetched in growing batches, so that a page of large ones holds
/// few too many.
const FIRST_CANDIDATES: usize = 8;
/// A scan asks for as many cells as the rest of its page will have, judging by the rows so far, and
/// for this many more.
const SPARE_CELLS: usize = 32;

/// Which rows a scan gives.
#[derive(Clone, Debug)]
pub struct RowRange {
    pub keys: Bounds,
    /// A row must meet them all.
    pub conditions: Vec<Condition>,
    pub direction: Direction,
    /// Where the page before ended.
    pub after: Option<String>,
}

pub struct Page {
    pub rows: Vec<Row>,
    /// Where the next page starts, if rows may lie beyond.
    pub position: Option<String>,
}

impl Table {
    /// Up to `limit` rows of which the query shows a cell.
    pub async fn page(&self, rows: &RowRange, query: Query, limit: usize) -> Result<Page> {
        rows.keys.check(self.limits())?;
        let range = rows.keys.narrow(self.all_cells(), &[]);
        let past = |range, row: &String| Rest(range, rows.direction).past(&layout::row(row));
        let range = rows.after.iter().fold(range, past);
        if !rows.conditions.is_empty() {
            return self.page_where(range, rows, query, limit).await;
        }
        let mut reader = RowReader::start(self, range, rows.direction, query).await?;
        let mut rows = reader.take(limit).await?;
        let position = rows.last().filter(|_| reader.ahead.is_some()).map(|row| row.key.clone());
        self.complete(&mut rows, &reader.cursor.sieve).await?;
        rows.retain(|row| !row.cells.is_empty());
        Ok(Page { rows, position })
    }

    /// The shards look for the cells that meet one condition, and only their rows are fetched.
    async fn page_where(
        &self,
        range: Range,
        RowRange { conditions, direction, .. }: &RowRange,
        query: Query,
        limit: usize,
    ) -> Result<Page> {
        self.check_selection(&query.selection)?;
        for Condition { address, .. } in conditions {
            address.key("", &self.schema, self.limits())?;
        }
        let lead = match conditions.iter().find(|condition| !condition.holds_if_absent) {
            Some(Condition { address, filter, .. }) => {
                Query { filter: Some(filter.clone()), ..address.selection().into() }
            }
            None => query.clone(),
        };
        let mut reader = RowReader::start(self, range, *direction, lead).await?;
        let (mut rows, mut size_bytes, mut count) = (Vec::new(), 0, limit.min(FIRST_CANDIDATES));
        while reader.ahead.is_some() {
            let candidates = reader.take(count).await?;
            count = ROWS_AT_ONCE.min(2 * count);
            let mut keys: Vec<&str> = candidates.iter().map(Row::key).collect();
            let mut verdicts = self.test(&keys, conditions).await?.into_iter();
            keys.retain(|_| verdicts.next() == Some(true));
            for row in self.rows(&keys, query.clone()).await?.into_iter().flatten() {
                if rows.len() >= limit || size_bytes >= PAGE_BYTES {
                    let position = rows.last().map(|last: &Row| last.key.clone());
                    return Ok(Page { rows, position });
                }
                size_bytes += row.size_bytes();
                rows.push(row);
            }
        }
        Ok(Page { rows, position: None })
    }
}

struct RowReader<'a> {
    table: &'a Table,
    cursor: Cursor,
    direction: Direction,
    /// The first cell of the next row.
    ahead: Option<Cell>,
}

impl<'a> RowReader<'a> {
    async fn start(
        table: &'a Table,
        range: Range,
        direction: Direction,
        query: Query,
    ) -> Result<Self> {
        let mut cursor = table.cursor(range, direction, &table.sieve(query)?)?;
        Ok(Self { table, ahead: cursor.next().await?, cursor, direction })
    }

    /// Up to `count` whole rows, and not many bytes more than a page holds.
    async fn take(&mut self, count: usize) -> Result<Vec<Row>> {
        let (mut rows, mut size_bytes, mut cells) = (Vec::new(), 0, 0usize);
        while rows.len() < count
            && size_bytes < PAGE_BYTES
            && let Some(first) = &self.ahead
        {
            let mut row = Row::new(first.names()?.row.into_owned());
            let prefix = layout::row(&row.key);
            while let Some(cell) = self.ahead.take_if(|cell| cell.key.suffix().starts_with(&prefix))
            {
                row.push(cell, self.table.limits())?;
                self.ahead = self.cursor.next().await?;
            }
            if self.direction == Direction::Reverse {
                row.cells.reverse();
            }
            (size_bytes, cells) = (size_bytes + row.size_bytes(), cells + row.cells.len());
            rows.push(row);
            let to_come = cells.div_ceil(rows.len()).saturating_mul(count - rows.len());
            self.cursor.expect(to_come.saturating_add(SPARE_CELLS));
        }
        Ok(rows)
    }
}
