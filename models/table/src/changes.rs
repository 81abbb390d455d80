//! What was committed to a table, as the changed cells of each row.
//!
//! It tells of the newest stored version of each cell. So a cell whose TTL has run out is reported
//! as deleted when the sweep frees it, and not at the moment at which reads stop showing it.
//! For a caller who may read only some families, the others do not exist.

use futures::future::{BoxFuture, try_join_all};
use plait_cluster::{Caller, Change, Entry, FeedPage, Key, Level, Object, Place, Transaction};
use plait_core::{Result, Timestamp};

use crate::layout::{self, Names};
use crate::record::{self, Version};
use crate::row::{Cell, RowJson};
use crate::schema::Schema;
use crate::{KIND, Table};

/// A row's cells beyond this go into a further change.
const PIECE_BYTES: usize = 1 << 20;
const COMMITS_AT_ONCE: usize = 32;
const FIRST_PAGE_CELLS: usize = 16;

/// Each side is `{"key", "cells"}` with only the changed cells, and null for an absent one.
pub struct RowChange {
    /// That of its last cell.
    pub place: Place,
    pub key: String,
    /// `None` if the row is new.
    pub before: Option<Vec<u8>>,
    /// `None` if the row is gone.
    pub after: Option<Vec<u8>>,
}

struct CellChange {
    key: Key,
    place: Place,
    before: Option<Version>,
    after: Option<Version>,
}

/// Changed cells of one row in one commit: all of them, unless they are many.
struct Piece {
    row: String,
    cells: Vec<CellChange>,
    size_bytes: usize,
    /// Until the row has been looked at, these say only that it may be so.
    creates_row: bool,
    deletes_row: bool,
}

impl Piece {
    fn committed(&self) -> Timestamp {
        self.cells[0].place.committed()
    }

    fn push(&mut self, cell: CellChange) {
        let versions = cell.before.iter().chain(&cell.after);
        self.size_bytes += cell.key.as_bytes().len()
            + versions.map(|version| version.content.size_bytes()).sum::<usize>();
        self.creates_row &= cell.before.is_none();
        self.deletes_row &= cell.after.is_none();
        self.cells.push(cell);
    }

    fn json(&self, side: fn(&CellChange) -> &Option<Version>) -> Result<Vec<u8>> {
        let mut text = Vec::new();
        let mut row = RowJson::open(&self.row, &mut text);
        for cell in &self.cells {
            row.name(&Names::parse(cell.key.suffix())?, &mut text);
            match side(cell) {
                Some(version) => version.content.write_json(&mut text)?,
                None => text.extend_from_slice(b"null"),
            }
        }
        row.close(&mut text);
        Ok(text)
    }

    fn into_change(self) -> Result<RowChange> {
        Ok(RowChange {
            place: self.cells[self.cells.len() - 1].place.clone(),
            before: (!self.creates_row).then(|| self.json(|cell| &cell.before)).transpose()?,
            after: (!self.deletes_row).then(|| self.json(|cell| &cell.after)).transpose()?,
            key: self.row,
        })
    }
}

fn may_read(caller: &Caller, table: &Object, family: &str) -> bool {
    caller.require_family(KIND, table.name(), Some(family), Level::Read).is_ok()
}

fn lies_in_row(place: &Place, committed: Timestamp, row: &str) -> bool {
    place.committed() == committed && place.suffix().starts_with(&layout::row(row))
}

/// Turns the pages of a table's feed into rows. It must see every page, in order.
pub struct RowChanges {
    /// Where the reader began, or else the last cell that it met.
    previous: Place,
    /// The row in which the last page ended.
    unfinished: Option<Piece>,
}

impl RowChanges {
    pub fn new(start: Place) -> Self {
        Self { previous: start, unfinished: None }
    }

    /// The families that a page drops, with all their cells.
    pub fn dropped_families(page: &FeedPage, caller: &Caller) -> Result<Vec<String>> {
        let Some(former) = &page.former else { return Ok(Vec::new()) };
        let (former, schema) =
            (Schema::decode(former.schema())?, Schema::decode(page.object.schema())?);
        let is_dropped = |name: &&str| {
            schema.rules(name).epoch > former.rules(name).epoch
                && may_read(caller, &page.object, name)
        };
        Ok(schema.known_names().filter(is_dropped).map(str::to_owned).collect())
    }

    /// `transaction` is the one that read the page.
    pub fn take<'a>(
        &'a mut self,
        page: &'a FeedPage,
        transaction: &'a Transaction,
    ) -> BoxFuture<'a, Result<Vec<RowChange>>> {
        Box::pin(async move {
            let table = Table {
                transaction: transaction.clone(),
                leaderless: None,
                object: page.object.clone(),
                schema: Schema::decode(page.object.schema())?.into(),
            };
            let mut pieces = Vec::from_iter(self.unfinished.take());
            for change in &page.changes {
                if let Some(cell) = table.cell_change(change).await? {
                    self.add(&mut pieces, cell)?;
                }
            }
            self.unfinished =
                pieces.pop_if(|last| lies_in_row(&page.end, last.committed(), &last.row));
            let commits = pieces.chunk_by_mut(|left, right| left.committed() == right.committed());
            let mut commits = commits.peekable();
            while commits.peek().is_some() {
                let some: Vec<_> = commits.by_ref().take(COMMITS_AT_ONCE).collect();
                try_join_all(some.into_iter().map(|commit| table.look_at_rows(commit))).await?;
            }
            pieces.into_iter().map(Piece::into_change).collect()
        })
    }

    fn add(&mut self, pieces: &mut Vec<Piece>, cell: CellChange) -> Result<()> {
        let row = Names::parse(cell.key.suffix())?.row.into_owned();
        let goes_on = lies_in_row(&self.previous, cell.place.committed(), &row);
        self.previous = cell.place.clone();
        if goes_on && let Some(piece) = pieces.last_mut() {
            if piece.size_bytes < PIECE_BYTES {
                piece.push(cell);
                return Ok(());
            }
            piece.deletes_row = false;
        }
        let (cells, creates_row) = (Vec::new(), !goes_on);
        let mut piece = Piece { row, cells, size_bytes: 0, creates_row, deletes_row: true };
        piece.push(cell);
        pieces.push(piece);
        Ok(())
    }
}

impl Table {
    fn at(&self, snapshot: Timestamp) -> Result<Self> {
        Ok(Self { transaction: self.transaction.at(snapshot)?, ..self.clone() })
    }

    fn reports(&self, cell: &Key) -> Result<bool> {
        let cell = Names::parse(cell.suffix())?;
        Ok(!self.schema.is_dropped(&cell)
            && may_read(self.transaction.caller(), &self.object, &cell.family))
    }

    /// `None` if the newest version stays as it is.
    async fn cell_change(&self, change: &Change) -> Result<Option<CellChange>> {
        if !self.reports(&change.key)? {
            return Ok(None);
        }
        let (key, committed) = (&change.key, change.committed);
        let (mut before, mut after) = (None, None);
        if let Some(old) = &change.before {
            let at = Timestamp(committed.0 - 1);
            before = Some(self.newest_version(key, &old.value, old.committed, at).await?);
        }
        if let Some(new) = &change.after {
            after = Some(self.newest_version(key, new, committed, committed).await?);
        }
        let has_changed = before != after;
        Ok(has_changed.then(|| CellChange {
            key: key.clone(),
            place: change.place(),
            before,
            after,
        }))
    }

    /// Of a record that was stored at `committed`, and still is at `snapshot`.
    async fn newest_version(
        &self,
        key: &Key,
        stored: &[u8],
        committed: Timestamp,
        snapshot: Timestamp,
    ) -> Result<Version> {
        let mut cell =
            Cell { key: key.clone(), versions: record::decode(stored, Some(committed))? };
        cell.versions.truncate(1);
        if cell.newest().is_apart() {
            self.at(snapshot)?.fetch_apart(vec![&mut cell]).await?;
        }
        Ok(cell.versions.remove(0))
    }

    /// New cells make a new row only if it had no others, and likewise for deleted ones.
    async fn look_at_rows(&self, commit: &mut [Piece]) -> Result<()> {
        let committed = commit[0].committed();
        let (mut created, mut deleted) = (Vec::new(), Vec::new());
        for Piece { row, creates_row, deletes_row, .. } in commit {
            if *creates_row {
                created.push((row.as_str(), creates_row));
            } else if *deletes_row {
                deleted.push((row.as_str(), deletes_row));
            }
        }
        self.at(Timestamp(committed.0 - 1))?.find_empty(created).await?;
        self.at(committed)?.find_empty(deleted).await
    }

    async fn find_empty(&self, rows: Vec<(&str, &mut bool)>) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let ranges: Vec<_> = rows.iter().map(|(row, _)| self.cells_of(row)).collect();
        let scans = self.transaction.scan_many(&ranges, FIRST_PAGE_CELLS).await?;
        for ((_, is_empty), mut scan) in rows.into_iter().zip(scans) {
            while *is_empty && let Some(Entry { key, .. }) = scan.next().await? {
                *is_empty = !self.reports(&key)?;
            }
        }
        Ok(())
    }
}
