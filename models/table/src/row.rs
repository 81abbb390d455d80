//! Rows as they are read, and their JSON.

use bytes::Bytes;
use plait_core::Timestamp;
use plait_value::write_string;
use xxhash_rust::xxh3::Xxh3;

use crate::layout::Older;

/// About what a cell or a version takes in memory, apart from its text.
const OVERHEAD_BYTES: usize = 64;

/// A cell whose newest version is alive.
pub(crate) struct Cell {
    pub family: String,
    pub column: String,
    pub json: Bytes,
    /// `None` for this transaction's own write.
    pub committed: Option<Timestamp>,
    /// The older versions that the reader asks for and may see, newest first.
    pub older: Vec<Older>,
    /// Their values, once fetched.
    pub older_json: Vec<Bytes>,
}

impl Cell {
    pub fn size_bytes(&self) -> usize {
        let older = self.older.iter().map(|older| older.size_bytes as usize + OVERHEAD_BYTES);
        self.family.len()
            + self.column.len()
            + self.json.len()
            + OVERHEAD_BYTES
            + older.sum::<usize>()
    }

    fn write_versions(&self, text: &mut Vec<u8>) {
        let older = self.older.iter().map(|older| Some(older.timestamp)).zip(&self.older_json);
        for (index, (timestamp, json)) in
            [(self.committed, &self.json)].into_iter().chain(older).enumerate()
        {
            text.extend_from_slice(if index == 0 { b"[{\"value\":" } else { b",{\"value\":" });
            text.extend_from_slice(json);
            let timestamp = timestamp.map_or("null".to_owned(), |timestamp| timestamp.to_string());
            text.extend_from_slice(format!(",\"timestamp\":{timestamp}}}").as_bytes());
        }
        text.push(b']');
    }
}

/// The selected cells of a row, by family and then by column.
pub struct Row {
    pub(crate) key: String,
    pub(crate) cells: Vec<Cell>,
    size_bytes: usize,
}

impl Row {
    pub(crate) fn new(key: String) -> Self {
        Self { size_bytes: key.len() + OVERHEAD_BYTES, key, cells: Vec::new() }
    }

    pub(crate) fn push(&mut self, cell: Cell) {
        self.size_bytes += cell.size_bytes();
        self.cells.push(cell);
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn tag(&self) -> Option<String> {
        let mut tag = Tag::default();
        self.cells.iter().for_each(|cell| tag.add(cell));
        tag.finish()
    }

    /// Appends `{"key", "cells"}`. With `as_versions`, each cell is the list of its versions.
    pub fn write_json(&self, as_versions: bool, text: &mut Vec<u8>) {
        let mut row = RowJson::open(&self.key, text);
        for cell in &self.cells {
            row.name(cell, text);
            if as_versions { cell.write_versions(text) } else { text.extend_from_slice(&cell.json) }
        }
        row.close(text);
    }
}

/// Writes a row's JSON cell by cell.
pub(crate) struct RowJson {
    family: Option<String>,
}

impl RowJson {
    pub fn open(key: &str, text: &mut Vec<u8>) -> Self {
        text.extend_from_slice(b"{\"key\":");
        write_string(key, text);
        text.extend_from_slice(b",\"cells\":{");
        Self { family: None }
    }

    /// Everything up to the cell's value.
    pub fn name(&mut self, cell: &Cell, text: &mut Vec<u8>) {
        if self.family.as_ref() == Some(&cell.family) {
            text.push(b',');
        } else {
            if self.family.replace(cell.family.clone()).is_some() {
                text.extend_from_slice(b"},");
            }
            write_string(&cell.family, text);
            text.extend_from_slice(b":{");
        }
        write_string(&cell.column, text);
        text.push(b':');
    }

    pub fn close(&self, text: &mut Vec<u8>) {
        text.extend_from_slice(if self.family.is_some() { b"}}}" } else { b"}}" });
    }
}

/// An ETag: a digest of the names and newest values of some cells. A stored counter would make
/// all writers of a row conflict, and timestamps are unknown until the commit.
#[derive(Default)]
pub(crate) struct Tag(Option<Box<Xxh3>>);

impl Tag {
    pub fn add(&mut self, cell: &Cell) {
        let digest = self.0.get_or_insert_default();
        for part in [cell.family.as_bytes(), cell.column.as_bytes(), &cell.json] {
            digest.update(&(part.len() as u64).to_be_bytes());
            digest.update(part);
        }
    }

    /// `None` without cells.
    pub fn finish(self) -> Option<String> {
        self.0.map(|digest| format!("{:032x}", digest.digest128()))
    }
}
