//! Cells and rows as they are read, and their JSON.

use std::io::Write;

use plait_cluster::{Entry, Key};
use plait_core::{Limits, Result, Timestamp};
use plait_value::{Object, Value, write_string};
use xxhash_rust::xxh3::Xxh3;

use crate::layout::Names;
use crate::record::{self, Content, Version};
use crate::schema::Schema;

/// About what a row, a cell or a version takes in memory, apart from its text.
const OVERHEAD_BYTES: usize = 64;

pub(crate) struct Cell {
    pub key: Key,
    /// Newest first. In a [`Row`] there is at least one.
    pub versions: Vec<Version>,
}

impl Cell {
    pub fn of(entry: Entry) -> Result<Self> {
        Ok(Self { versions: record::versions_of(Some(&entry))?, key: entry.key })
    }

    pub fn names(&self) -> Result<Names<'_>> {
        Names::parse(self.key.suffix())
    }

    pub fn newest(&self) -> &Content {
        &self.versions[0].content
    }

    pub fn size_bytes(&self) -> usize {
        let versions = self.versions.iter().map(|version| version.content.size_bytes());
        let overhead_bytes = (1 + self.versions.len()) * OVERHEAD_BYTES;
        self.key.as_bytes().len() + overhead_bytes + versions.sum::<usize>()
    }

    fn write_versions(&self, text: &mut Vec<u8>) -> Result<()> {
        for (index, version) in self.versions.iter().enumerate() {
            text.extend_from_slice(if index == 0 { b"[{" } else { b",{" });
            write_version(version, text)?;
            text.push(b'}');
        }
        text.push(b']');
        Ok(())
    }

    /// Appends an object for each version, with a comma after each.
    pub fn write_flat(&self, schema: &Schema, text: &mut Vec<u8>) -> Result<()> {
        let names = self.names()?;
        for version in &self.versions {
            text.extend_from_slice(b"{\"family\":");
            write_string(&names.family, text);
            if let Some(super_column) = &names.super_column {
                text.extend_from_slice(b",\"super_column\":");
                write_string(super_column, text);
            }
            text.extend_from_slice(b",\"column\":");
            write_string(&names.column, text);
            text.push(b',');
            write_version(version, text)?;
            write_time("expires", version.expires(schema.rules(&names.family).family), text);
            text.extend_from_slice(b"},");
        }
        Ok(())
    }
}

fn write_version(version: &Version, text: &mut Vec<u8>) -> Result<()> {
    text.extend_from_slice(b"\"value\":");
    version.content.write_json(text)?;
    write_time("timestamp", version.timestamp, text);
    Ok(())
}

fn write_time(name: &str, time: Option<Timestamp>, text: &mut Vec<u8>) {
    let written = match time {
        Some(time) => write!(text, ",\"{name}\":{time}"),
        None => write!(text, ",\"{name}\":null"),
    };
    written.expect("a vector takes any write");
}

/// The selected cells of a row, in the order of their names.
pub struct Row {
    pub(crate) key: String,
    pub(crate) cells: Vec<Cell>,
    size_bytes: usize,
}

impl Row {
    pub(crate) fn new(key: String) -> Self {
        Self { size_bytes: key.len() + OVERHEAD_BYTES, key, cells: Vec::new() }
    }

    /// Refuses a row that would not fit in memory twice, as cells and as the JSON of a reply.
    pub(crate) fn push(&mut self, cell: Cell, limits: &Limits) -> Result<()> {
        self.size_bytes += cell.size_bytes();
        self.cells.push(cell);
        limits.check_query_memory(2 * self.size_bytes).map_err(|error| {
            error.at(format_args!("row {:?}, unless fewer cells are selected", self.key))
        })
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn tag(&self) -> Result<Option<String>> {
        let mut tag = Tag::default();
        self.cells.iter().try_for_each(|cell| tag.add(cell))?;
        Ok(tag.finish())
    }

    /// Appends `{"key", "cells"}`. With `as_versions`, each cell is the list of its versions.
    pub fn write_json(&self, as_versions: bool, text: &mut Vec<u8>) -> Result<()> {
        let mut row = RowJson::open(&self.key, text);
        for cell in &self.cells {
            row.name(&cell.names()?, text);
            if as_versions { cell.write_versions(text)? } else { cell.newest().write_json(text)? }
        }
        row.close(text);
        Ok(())
    }

    /// What [`Self::write_json`] writes of the newest versions.
    pub(crate) fn to_object(&self, limits: &Limits) -> Result<Object> {
        let cell = |cell: &'_ Cell| -> Result<(Vec<String>, Value)> {
            let Names { family, super_column, column, .. } = cell.names()?;
            let path = [Some(column), super_column, Some(family)].into_iter().flatten();
            Ok((path.map(String::from).collect(), cell.newest().to_value(limits)?))
        };
        let cells = nest(self.cells.iter().map(cell).collect::<Result<_>>()?);
        let fields = [("key", self.key.as_str().into()), ("cells", cells)];
        Ok(fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect())
    }
}

/// Puts values into objects by their paths, which are sorted and have the outermost name last.
fn nest(values: Vec<(Vec<String>, Value)>) -> Value {
    let (mut object, mut values) = (Object::new(), values.into_iter().peekable());
    while let Some((mut path, value)) = values.next() {
        let Some(name) = path.pop() else { return value };
        let mut inner = vec![(path, value)];
        while let Some((mut path, value)) = values.next_if(|(path, _)| path.last() == Some(&name)) {
            path.pop();
            inner.push((path, value));
        }
        object.push(name, nest(inner));
    }
    Value::Object(object)
}

/// Writes a row's JSON cell by cell.
pub(crate) struct RowJson {
    family: Option<String>,
    super_column: Option<String>,
}

impl RowJson {
    pub fn open(key: &str, text: &mut Vec<u8>) -> Self {
        text.extend_from_slice(b"{\"key\":");
        write_string(key, text);
        text.extend_from_slice(b",\"cells\":{");
        Self { family: None, super_column: None }
    }

    /// Everything up to the cell's value.
    pub fn name(&mut self, cell: &Names, text: &mut Vec<u8>) {
        let same_family = self.family.as_deref() == Some(&cell.family);
        let same_group =
            same_family && self.super_column.as_deref() == cell.super_column.as_deref();
        if !same_group && self.super_column.take().is_some() {
            text.push(b'}');
        }
        if self.family.is_some() {
            text.extend_from_slice(if same_family { b"," } else { b"}," });
        }
        let mut open = |name: &str| {
            write_string(name, text);
            text.extend_from_slice(b":{");
            name.to_owned()
        };
        if !same_family {
            self.family = Some(open(&cell.family));
        }
        if !same_group {
            self.super_column = cell.super_column.as_deref().map(open);
        }
        write_string(&cell.column, text);
        text.push(b':');
    }

    pub fn close(&self, text: &mut Vec<u8>) {
        let open = self.family.iter().chain(&self.super_column).count();
        text.extend(std::iter::repeat_n(b'}', open + 2));
    }
}

/// An ETag: a digest of the names and newest values of some cells. A stored counter would make
/// all writers of a row conflict, and timestamps are unknown until the commit.
#[derive(Default)]
pub(crate) struct Tag(Option<Box<Xxh3>>);

impl Tag {
    pub fn add(&mut self, cell: &Cell) -> Result<()> {
        let (kind, content) = match cell.newest() {
            Content::Json(json) => (b'j', json),
            Content::Raw(bytes) => (b'r', bytes),
            Content::Apart { .. } => return Err(record::not_fetched()),
        };
        let digest = self.0.get_or_insert_default();
        digest.update(&[kind]);
        for part in [cell.key.suffix(), content] {
            digest.update(&(part.len() as u64).to_be_bytes());
            digest.update(part);
        }
        Ok(())
    }

    /// `None` without cells.
    pub fn finish(self) -> Option<String> {
        self.0.map(|digest| format!("{:032x}", digest.digest128()))
    }
}
