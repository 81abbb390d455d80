//! Reading rows by their keys.

use bytes::Bytes;
use plait_cluster::{Direction, Level};
use plait_core::{Error, Result};
use plait_value::Object;

use crate::cursor::{Cursor, ROWS_AT_ONCE};
use crate::record::{self, Content};
use crate::row::{Cell, Tag};
use crate::scan::PAGE_BYTES;
use crate::sieve::Sieve;
use crate::{Address, Condition, Query, Row, Selection, Table};

/// The newest value of one cell.
pub enum CellValue {
    Json(Bytes),
    Raw(Bytes),
}

/// Some cells of one row.
pub struct Slice {
    /// An array with an object for each version.
    pub json: Vec<u8>,
    /// Where the next slice starts, if there are more cells.
    pub position: Option<Vec<u8>>,
}

impl Table {
    /// `None` if the query shows none of its cells.
    pub async fn row(&self, key: &str, query: Query) -> Result<Option<Row>> {
        let sieve = self.sieve(query)?;
        let cursor = self.row_cursor(key, &sieve, Direction::Forward, None).await?;
        let mut row = self.drain(key, cursor).await?;
        self.complete(std::slice::from_mut(&mut row), &sieve).await?;
        Ok((!row.cells.is_empty()).then_some(row))
    }

    /// [`Self::row`] for each key, with one call to a shard for many rows.
    pub async fn rows(&self, keys: &[&str], query: Query) -> Result<Vec<Option<Row>>> {
        let (sieve, mut rows, mut size_bytes) = (self.sieve(query)?, Vec::new(), 0);
        for keys in keys.chunks(ROWS_AT_ONCE) {
            let wanted: Vec<_> = keys.iter().map(|&key| (key, &sieve)).collect();
            for (key, cursor) in keys.iter().zip(self.row_cursors(&wanted).await?) {
                let row = self.drain(key, cursor).await?;
                size_bytes += row.size_bytes();
                self.limits().check_query_memory(2 * size_bytes)?;
                rows.push(row);
            }
        }
        self.complete(&mut rows, &sieve).await?;
        Ok(rows.into_iter().map(|row| (!row.cells.is_empty()).then_some(row)).collect())
    }

    /// Each row as `{"key", "cells"}`; `None` also for a key that no row can have.
    pub async fn rows_as_values(&self, keys: &[String]) -> Result<Vec<Option<Object>>> {
        let is_key = |key: &&str| self.check_row_key(key).is_ok();
        let valid: Vec<&str> = keys.iter().map(String::as_str).filter(is_key).collect();
        let mut rows = self.rows(&valid, Query::default()).await?.into_iter();
        let value = |key: &String| {
            let row = is_key(&key.as_str()).then(|| rows.next()).flatten().flatten();
            row.map(|row| row.to_object(self.limits())).transpose()
        };
        keys.iter().map(value).collect()
    }

    pub async fn value(&self, key: &str, address: &Address) -> Result<Option<CellValue>> {
        address.key(key, &self.schema, self.limits())?;
        let row = self.row(key, address.selection().into()).await?;
        let value = |row: Row| match row.cells[0].newest().clone() {
            Content::Json(json) => Ok(CellValue::Json(json)),
            Content::Raw(bytes) => Ok(CellValue::Raw(bytes)),
            Content::Apart { .. } => Err(record::not_fetched()),
        };
        row.map(value).transpose()
    }

    /// Up to `limit` cells of a row, from beyond the position of an earlier slice.
    pub async fn slice(
        &self,
        key: &str,
        query: Query,
        direction: Direction,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Slice> {
        let sieve = self.sieve(query)?;
        let mut cursor = self.row_cursor(key, &sieve, direction, after).await?;
        cursor.expect(limit.saturating_add(1));
        let (mut row, mut position) = (Row::new(key.to_owned()), None);
        while let Some(cell) = cursor.next().await? {
            if row.cells.len() >= limit || row.size_bytes() >= PAGE_BYTES {
                position = row.cells.last().map(|last| last.key.suffix().to_vec());
                break;
            }
            row.push(cell, self.limits())?;
        }
        self.complete(std::slice::from_mut(&mut row), &sieve).await?;
        let mut json = vec![b'['];
        row.cells.iter().try_for_each(|cell| cell.write_flat(&self.schema, &mut json))?;
        json.pop_if(|last| *last == b',');
        json.push(b']');
        Ok(Slice { json, position })
    }

    /// What [`Row::tag`] gives for these cells, without holding them all.
    pub async fn tag(&self, key: &str, selection: &Selection) -> Result<Option<String>> {
        let (sieve, mut tag) = (self.sieve(selection.clone().into())?, Tag::default());
        let mut cursor = self.row_cursor(key, &sieve, Direction::Forward, None).await?;
        while let Some(mut cell) = cursor.next().await? {
            self.fetch_apart(vec![&mut cell]).await?;
            tag.add(&cell)?;
        }
        Ok(tag.finish())
    }

    /// The same table, for reads that a write depends on: they are validated at every isolation
    /// level. `what` names that write if the table is leaderless.
    pub fn guarded(&self, what: &str) -> Result<Self> {
        self.require_consensus(what)?;
        Ok(Self { transaction: self.transaction.guarded(), ..self.clone() })
    }

    /// For each row, whether it meets all the conditions. One call reads all their cells.
    pub async fn test(&self, rows: &[&str], conditions: &[Condition]) -> Result<Vec<bool>> {
        for Condition { address, .. } in conditions {
            self.require(Some(&address.family), Level::Read)?;
        }
        let (mut keys, mut held_bytes) = (Vec::new(), 0);
        for row in rows {
            self.check_row_key(row)?;
            for Condition { address, .. } in conditions {
                let key = self.cell_key(row, &address.key(row, &self.schema, self.limits())?);
                held_bytes += size_of::<Cell>() + key.as_bytes().len();
                self.limits().check_query_memory(held_bytes)?;
                keys.push(key);
            }
        }
        let newest = self.newest();
        let visible = |cell: Option<Cell>| cell.map_or(Ok(None), |cell| newest.visible(cell));
        let mut cells: Vec<_> =
            self.fetch(&keys).await?.into_iter().map(visible).collect::<Result<_>>()?;
        self.fetch_apart(cells.iter_mut().flatten().collect()).await?;
        let mut verdicts = vec![true; rows.len()];
        for (index, (cell, condition)) in cells.iter().zip(conditions.iter().cycle()).enumerate() {
            verdicts[index / conditions.len()] &= match cell {
                Some(cell) => condition.filter.matches(&cell.names()?, &cell.versions[0])?,
                None => condition.holds_if_absent,
            };
        }
        Ok(verdicts)
    }

    async fn drain(&self, key: &str, mut cursor: Cursor) -> Result<Row> {
        let mut row = Row::new(key.to_owned());
        while let Some(cell) = cursor.next().await? {
            row.push(cell, self.limits())?;
        }
        Ok(row)
    }

    /// Fetches the versions that are kept apart, and filters them. That may leave a row empty.
    pub(crate) async fn complete(&self, rows: &mut [Row], sieve: &Sieve) -> Result<()> {
        if self.fetch_apart(rows.iter_mut().flat_map(|row| &mut row.cells).collect()).await? {
            for Row { cells, .. } in rows {
                cells
                    .iter_mut()
                    .try_for_each(|cell| sieve.filter(&cell.key, &mut cell.versions))?;
                cells.retain(|cell| !cell.versions.is_empty());
            }
        }
        Ok(())
    }

    /// Returns whether any version was kept apart.
    pub(crate) async fn fetch_apart(&self, cells: Vec<&mut Cell>) -> Result<bool> {
        let (mut keys, mut contents) = (Vec::new(), Vec::new());
        for Cell { key, versions } in cells {
            for version in versions.iter_mut().filter(|version| version.content.is_apart()) {
                keys.push(self.apart_key(key, version.time(self.now()))?);
                contents.push(&mut version.content);
            }
        }
        for (content, stored) in contents.into_iter().zip(self.fetch(&keys).await?) {
            let stored = stored.ok_or_else(|| Error::corruption("a cell's version is missing"))?;
            *content = stored.newest().clone();
        }
        Ok(!keys.is_empty())
    }
}
