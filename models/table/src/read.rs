//! Reading one row.

use plait_cluster::{Direction, Entry, Key, Scan};
use plait_core::{Error, Result};

use crate::layout::{self, Stored};
use crate::row::{Cell, Tag};
use crate::schema::check_name;
use crate::{Row, Selection, Table};

/// A row is held once as cells and once as the JSON of the reply.
const COPIES_IN_MEMORY: usize = 2;

/// The stored entries of some cells, expired ones included, in key order.
pub(crate) enum Entries {
    Scanned(Box<Scan>),
    Fetched(std::vec::IntoIter<Entry>),
}

impl Entries {
    pub async fn next(&mut self) -> Result<Option<Entry>> {
        match self {
            Self::Scanned(scan) => scan.next().await,
            Self::Fetched(entries) => Ok(entries.next()),
        }
    }
}

impl Table {
    /// The selected cells with up to `versions` versions each, or `None` if there are none.
    pub async fn row(
        &self,
        key: &str,
        selection: &Selection,
        versions: u32,
    ) -> Result<Option<Row>> {
        let mut row = self.newest_of_row(key, selection, versions).await?;
        self.fetch_older(std::slice::from_mut(&mut row)).await?;
        Ok((!row.cells.is_empty()).then_some(row))
    }

    /// What [`Row::tag`] gives for these cells, without holding them all.
    pub async fn tag(&self, key: &str, selection: &Selection) -> Result<Option<String>> {
        let (mut entries, mut tag) = (self.entries(key, selection).await?, Tag::default());
        while let Some(entry) = entries.next().await? {
            self.decode(entry, 1)?.1.iter().for_each(|cell| tag.add(cell));
        }
        Ok(tag.finish())
    }

    /// The row, with its older versions listed but not yet fetched.
    pub(crate) async fn newest_of_row(
        &self,
        key: &str,
        selection: &Selection,
        versions: u32,
    ) -> Result<Row> {
        let (mut entries, mut row) =
            (self.entries(key, selection).await?, Row::new(key.to_owned()));
        while let Some(entry) = entries.next().await? {
            if let (_, Some(cell)) = self.decode(entry, versions)? {
                self.add_to_row(&mut row, cell)?;
            }
        }
        Ok(row)
    }

    pub(crate) fn add_to_row(&self, row: &mut Row, cell: Cell) -> Result<()> {
        row.push(cell);
        let checked =
            self.transaction.limits().check_query_memory(row.size_bytes() * COPIES_IN_MEMORY);
        checked.map_err(|error| {
            error.at(format_args!("row {:?}, unless fewer cells are selected", row.key))
        })
    }

    pub(crate) async fn entries(&self, row: &str, selection: &Selection) -> Result<Entries> {
        self.check_selection(selection)?;
        check_name("the row key", row, self.transaction.limits())?;
        if selection.columns.is_none() {
            let names: Vec<&str> = [row].into_iter().chain(selection.family.as_deref()).collect();
            let scan = self.transaction.scan(self.cells_under(&names), Direction::Forward);
            return Ok(Entries::Scanned(Box::new(scan)));
        }
        let families = match &selection.family {
            Some(family) => vec![family.clone()],
            None => self.families_of(row).await?,
        };
        let mut entries = Vec::new();
        for family in &families {
            let key = |column| self.cell_key(row, &layout::key(&[row, family, column]));
            let keys: Vec<Key> = selection.columns_in(family).into_iter().map(key).collect();
            entries.extend(self.transaction.multi_get(&keys).await?.into_iter().flatten());
        }
        Ok(Entries::Fetched(entries.into_iter()))
    }

    pub(crate) fn check_selection(&self, selection: &Selection) -> Result<()> {
        let limits = self.transaction.limits();
        selection
            .family
            .iter()
            .try_for_each(|name| check_name("the family's name", name, limits))?;
        let mut columns = selection.columns.iter().flatten();
        columns.try_for_each(|name| check_name("the column's name", name, limits))
    }

    /// Hops from the first cell of each family to that of the next.
    async fn families_of(&self, row: &str) -> Result<Vec<String>> {
        let (mut families, mut rest) = (Vec::new(), self.cells_under(&[row]));
        while let Some(entry) =
            self.transaction.scan(rest.clone(), Direction::Forward).next().await?
        {
            let [_, family, _] = layout::names(entry.key.suffix())?;
            rest = rest.start(&layout::key_after(&[row, &family]));
            families.push(family);
        }
        Ok(families)
    }

    /// The entry's row key, and its cell unless that has expired.
    pub(crate) fn decode(&self, entry: Entry, versions: u32) -> Result<(String, Option<Cell>)> {
        let [row, family, column] = layout::names(entry.key.suffix())?;
        let (rules, now) = (self.schema.family(&family), self.transaction.snapshot());
        let committed = entry.committed;
        if committed.is_some_and(|written| !rules.is_alive(written, now)) {
            return Ok((row, None));
        }
        let Stored { json, mut older } = Stored::decode(entry.value)?;
        older.truncate(versions.min(rules.max_versions).saturating_sub(1) as usize);
        older.retain(|older| rules.is_alive(older.timestamp, now));
        older.shrink_to_fit();
        Ok((row, Some(Cell { family, column, json, committed, older, older_json: Vec::new() })))
    }

    /// Fetches the older versions that the cells list, in one call.
    pub(crate) async fn fetch_older(&self, rows: &mut [Row]) -> Result<()> {
        let mut keys = Vec::new();
        for row in rows.iter() {
            for cell in row.cells.iter().filter(|cell| !cell.older.is_empty()) {
                let suffix = layout::key(&[&row.key, &cell.family, &cell.column]);
                let older = cell.older.iter();
                keys.extend(older.map(|older| self.older_key(&row.key, &suffix, older.timestamp)));
            }
        }
        if keys.is_empty() {
            return Ok(());
        }
        let mut entries = self.transaction.multi_get(&keys).await?.into_iter();
        for cell in rows.iter_mut().flat_map(|row| &mut row.cells) {
            for entry in entries.by_ref().take(cell.older.len()) {
                let entry =
                    entry.ok_or_else(|| Error::corruption("a cell's version is missing"))?;
                cell.older_json.push(Stored::decode(entry.value)?.json);
            }
        }
        Ok(())
    }
}
