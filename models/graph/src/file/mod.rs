//! Graphs as files: CSV with Neo4j's or Gremlin's headers, and JSON Lines.
//!
//! A file names its nodes by ids of its own. The graph remembers which node each became, so edges
//! can follow in another file and another request, and a file that is imported twice adds nothing
//! that has an id twice.

mod cell;
mod csv;
mod export;
mod json;
mod load;
#[cfg(test)]
mod tests;

use std::io::Read;

pub use export::Export;
pub use json::{labels, properties};
pub use load::OnDuplicate;
use plait_core::{Error, Limits, Result};
use plait_input::{JsonDialect, ReadOptions, Records, at_line};
use plait_property::{Map, Name, Node};

use self::csv::Header;
use crate::Definition;

/// JSON spells a control character in six bytes.
const LONGEST_ESCAPE: usize = 6;

/// What one record of a file says.
#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    Node(FileNode),
    Edge(FileEdge),
    Index(Definition),
}

/// What a file calls a node. It is unique within its group.
#[derive(Clone, Debug, PartialEq)]
pub struct FileId {
    pub group: Name,
    pub id: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct FileNode {
    pub id: Option<FileId>,
    pub node: Node,
}

#[derive(Clone, Debug, PartialEq)]
pub struct FileEdge {
    pub id: Option<String>,
    pub kind: Name,
    pub start: FileId,
    pub end: FileId,
    pub properties: Map,
}

/// What the user says that the file does not.
#[derive(Clone, Debug, Default)]
pub struct Defaults {
    /// Given to every node.
    pub label: Option<Name>,
    /// The type of an edge that has none.
    pub kind: Option<Name>,
}

/// Gives `take` each record's line, its size in bytes, and what it says.
pub fn read(
    reader: impl Read,
    options: &ReadOptions,
    defaults: &Defaults,
    limits: &Limits,
    mut take: impl FnMut(u64, usize, Item) -> Result<()>,
) -> Result<()> {
    let mut records = open(reader, options, limits)?;
    let key = options.key.as_deref();
    let header = records.columns().map(|names| Header::parse(&names, key, defaults)).transpose()?;
    if header.is_none() && key.is_some() {
        return Err(Error::bad_request("the option key is for CSV: a JSON record has an \"id\""));
    }
    records.try_for_each(|record| {
        let record = record?;
        let item = match &header {
            Some(header) => header.item(record.fields, defaults),
            None => json::item(record.fields, defaults),
        };
        take(record.line, record.size_bytes, item.map_err(|error| at_line(error, record.line))?)
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Nodes,
    Edges,
}

/// What a file holds, if it is CSV and its header says so.
pub fn csv_contents(reader: impl Read, options: &ReadOptions) -> Option<Contents> {
    let records = open(reader, options, &Limits::default()).ok()?;
    Some(Header::parse(&records.columns()?, None, &Defaults::default()).ok()?.contents)
}

fn open<R: Read>(reader: R, options: &ReadOptions, limits: &Limits) -> Result<Records<R>> {
    // The limit on a record applies to its stored form.
    let envelope_bytes = LONGEST_ESCAPE * limits.max_value_bytes;
    let dialect = JsonDialect { extended: false, envelope_levels: 2, envelope_bytes };
    Records::open(reader, options, dialect, limits)
}

impl Defaults {
    fn node(&self, id: Option<FileId>, own_labels: Vec<Name>, properties: Map) -> Item {
        let labels = json::distinct(own_labels.into_iter().chain(self.label.clone()));
        Item::Node(FileNode { id, node: Node { labels, properties } })
    }

    fn kind(&self, own: Option<Name>) -> Result<Name> {
        own.or_else(|| self.kind.clone()).ok_or_else(|| {
            Error::bad_request("the edge has no type: give it one, or use the option type")
        })
    }
}
