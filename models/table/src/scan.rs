//! Reading rows in the byte order of their keys, a page at a time.

use plait_cluster::{Direction, Range, Scan};
use plait_core::Result;

use crate::row::Cell;
use crate::{Row, Selection, Table, layout};

/// A page ends with the row that takes it past this size.
const PAGE_BYTES: usize = 4 * 1024 * 1024;
/// After this many unwanted cells of one row, fetching the wanted ones and seeking is cheaper.
const CELLS_BEFORE_SEEKING: usize = 512;

/// The rows that meet all of these bounds. `start` is inclusive and `end` exclusive, whichever
/// the direction.
#[derive(Clone, Debug, Default)]
pub struct RowRange {
    pub prefix: Option<String>,
    pub start: Option<String>,
    pub end: Option<String>,
    pub reverse: bool,
    /// The last row of the page before.
    pub after: Option<String>,
}

pub struct Page {
    pub rows: Vec<Row>,
    /// Whether cells lie beyond the last row. They may all turn out expired or unselected.
    pub more: bool,
}

impl Table {
    /// Up to `limit` rows that have a selected cell, with up to `versions` versions of each.
    pub async fn page(
        &self,
        rows: &RowRange,
        selection: &Selection,
        versions: u32,
        limit: usize,
    ) -> Result<Page> {
        self.check_selection(selection)?;
        let direction = if rows.reverse { Direction::Reverse } else { Direction::Forward };
        let range = self.range_of(rows, direction)?;
        let scan = self.transaction.scan(range.clone(), direction);
        let mut reader = RowReader { table: self, selection, versions, range, direction, scan };
        let (mut rows, mut size_bytes) = (Vec::new(), 0);
        let mut ahead = reader.next_cell().await?;
        while rows.len() < limit && size_bytes < PAGE_BYTES {
            let Some(first) = ahead else { break };
            let row;
            (row, ahead) = reader.read_row(first).await?;
            if !row.cells.is_empty() {
                size_bytes += row.size_bytes();
                rows.push(row);
            }
        }
        self.fetch_older(&mut rows).await?;
        Ok(Page { rows, more: ahead.is_some() })
    }

    fn range_of(&self, rows: &RowRange, direction: Direction) -> Result<Range> {
        let mut range = self.all_cells();
        let bounds = [
            ("the prefix", &rows.prefix, Range::prefix as fn(Range, &[u8]) -> Range),
            ("the start", &rows.start, Range::start),
            ("the end", &rows.end, Range::end),
        ];
        for (what, bound, narrow) in bounds {
            // No key is empty, so an empty bound can only mean none.
            if let Some(text) = bound.as_ref().filter(|text| !text.is_empty()) {
                self.transaction.limits().check_key(what, text.len())?;
                range = narrow(range, &layout::row_bound(text));
            }
        }
        Ok(rows.after.iter().fold(range, |range, row| beyond(range, row, direction)))
    }
}

fn beyond(range: Range, row: &str, direction: Direction) -> Range {
    match direction {
        Direction::Forward => range.start(&layout::key_after(&[row])),
        Direction::Reverse => range.end(&layout::key(&[row])),
    }
}

/// A row key, and the cell if it is alive and selected.
type Scanned = (String, Option<Cell>);

struct RowReader<'a> {
    table: &'a Table,
    selection: &'a Selection,
    versions: u32,
    range: Range,
    direction: Direction,
    scan: Scan,
}

impl RowReader<'_> {
    async fn next_cell(&mut self) -> Result<Option<Scanned>> {
        let Some(entry) = self.scan.next().await? else { return Ok(None) };
        let (row, cell) = self.table.decode(entry, self.versions)?;
        Ok(Some((row, cell.filter(|cell| self.selection.contains(&cell.family, &cell.column)))))
    }

    /// The row that `first` starts, and the first cell of the next.
    async fn read_row(&mut self, (key, mut cell): Scanned) -> Result<(Row, Option<Scanned>)> {
        let (mut row, mut unwanted) = (Row::new(key), 0);
        loop {
            match cell {
                Some(cell) => self.table.add_to_row(&mut row, cell)?,
                None => unwanted += 1,
            }
            if unwanted > CELLS_BEFORE_SEEKING && !self.selection.is_whole_row() {
                let row = self.table.newest_of_row(&row.key, self.selection, self.versions).await?;
                let rest = beyond(self.range.clone(), &row.key, self.direction);
                self.scan = self.table.transaction.scan(rest, self.direction);
                return Ok((row, self.next_cell().await?));
            }
            cell = match self.next_cell().await? {
                Some((key, cell)) if key == row.key => cell,
                ahead => {
                    if self.direction == Direction::Reverse {
                        row.cells.reverse();
                    }
                    return Ok((row, ahead));
                }
            };
        }
    }
}
