//! A table's newest versions as a file, in key order and one chunk at a time.

use std::collections::BTreeMap;

use plait_cluster::Direction;
use plait_core::{Error, Limits, Result};
use plait_value::{Parser, Value, write_string};

use super::KEY;
use super::csv::{Heading, write_field};
use crate::cursor::Cursor;
use crate::layout::{Names, malformed};
use crate::record::Content;
use crate::row::{Cell, RowJson};
use crate::{Query, Table};

const CHUNK_BYTES: usize = 256 * 1024;
/// A chunk also ends after this many cells, even if empty, so that its reader sees progress.
const CHUNK_CELLS: usize = 64 * 1024;
/// With the key, as many as a spreadsheet has. Every row pays a comma for each.
const MAX_CSV_COLUMNS: usize = 16_383;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExportFormat {
    JsonLines,
    Csv,
}

pub struct Export {
    table: Table,
    cursor: Cursor,
    stage: Stage,
}

enum Stage {
    /// A CSV header needs a first pass over the snapshot.
    Surveying(Columns),
    Writing(Writer),
    Done,
}

impl Export {
    pub fn new(table: Table, format: ExportFormat) -> Result<Self> {
        let stage = match format {
            ExportFormat::JsonLines => Stage::Writing(Writer::json(table.limits())),
            ExportFormat::Csv => Stage::Surveying(Columns::default()),
        };
        Ok(Self { cursor: scan_all(&table)?, table, stage })
    }

    /// `None` at the end. A chunk may be empty, and may end inside a line.
    pub async fn next_chunk(&mut self) -> Result<Option<Vec<u8>>> {
        if matches!(self.stage, Stage::Done) {
            return Ok(None);
        }
        let mut chunk = Vec::new();
        for _ in 0..CHUNK_CELLS {
            let stored = self.cursor.next_stored().await?;
            let mut cell = stored.map(|cell| self.cursor.sieve.visible(cell)).transpose()?;
            if let Some(Some(cell)) = &mut cell
                && cell.newest().is_apart()
            {
                self.table.fetch_apart(vec![cell]).await?;
            }
            match (cell, &mut self.stage) {
                (Some(None), _) | (_, Stage::Done) => {}
                (Some(Some(cell)), Stage::Surveying(columns)) => columns.add(&cell)?,
                (Some(Some(cell)), Stage::Writing(writer)) => writer.write(&cell, &mut chunk)?,
                (None, Stage::Surveying(columns)) => {
                    let limits = self.table.limits();
                    self.stage =
                        Stage::Writing(Writer::csv(std::mem::take(columns), limits, &mut chunk));
                    self.cursor = scan_all(&self.table)?;
                }
                (None, Stage::Writing(writer)) => {
                    writer.end_line(&mut chunk)?;
                    self.stage = Stage::Done;
                    break;
                }
            }
            if chunk.len() >= CHUNK_BYTES {
                break;
            }
        }
        Ok(Some(chunk))
    }
}

fn scan_all(table: &Table) -> Result<Cursor> {
    table.cursor(table.all_cells(), Direction::Forward, &table.sieve(Query::default())?)
}

/// For each family and column, whether it has a value other than text.
#[derive(Default)]
struct Columns(BTreeMap<(String, String), bool>);

impl Columns {
    fn add(&mut self, cell: &Cell) -> Result<()> {
        let names = cell.names()?;
        let column = (names.family.to_string(), names.outer().to_owned());
        *self.0.entry(column).or_default() |= text_of(&names, cell.newest()).is_none();
        if self.0.len() <= MAX_CSV_COLUMNS {
            return Ok(());
        }
        Err(Error::limit_exceeded(format!(
            "the table has more than {MAX_CSV_COLUMNS} columns, too many for CSV: use format=jsonl"
        )))
    }
}

/// Takes cells in key order. A row too large for one record of an import goes on over several
/// lines, each with its key.
struct Writer {
    /// `None` for JSON Lines.
    headings: Option<Vec<Heading>>,
    line: Option<Line>,
    full_line_bytes: usize,
}

struct Line {
    row: String,
    size_bytes: usize,
    json: Option<RowJson>,
    /// How many columns of CSV have their comma.
    columns_begun: usize,
    /// In CSV, the JSON so far of the last of those, if it is a super column.
    group: Option<Vec<u8>>,
}

impl Writer {
    fn json(limits: &Limits) -> Self {
        let full_line_bytes = (limits.max_value_bytes / 2).min(limits.max_transaction_bytes / 4);
        Self { headings: None, line: None, full_line_bytes }
    }

    /// Writes the header.
    fn csv(columns: Columns, limits: &Limits, text: &mut Vec<u8>) -> Self {
        let heading = |((family, column), json)| Heading { family, column, json };
        let headings: Vec<Heading> = columns.0.into_iter().map(heading).collect();
        text.extend_from_slice(KEY.as_bytes());
        for heading in &headings {
            text.push(b',');
            write_field(&heading.to_text(), text);
        }
        text.push(b'\n');
        Self { headings: Some(headings), ..Self::json(limits) }
    }

    fn write(&mut self, cell: &Cell, text: &mut Vec<u8>) -> Result<()> {
        let (names, size_bytes) = (cell.names()?, cell.size_bytes());
        let goes_on = |line: &Line| {
            line.row == names.row && line.size_bytes + size_bytes <= self.full_line_bytes
        };
        if !self.line.as_ref().is_some_and(goes_on) {
            self.end_line(text)?;
        }
        let line = self.line.get_or_insert_with(|| {
            let json = self.headings.is_none().then(|| RowJson::open(&names.row, text));
            if json.is_none() {
                write_field(&names.row, text);
            }
            Line { row: names.row.to_string(), size_bytes: 0, json, columns_begun: 0, group: None }
        });
        line.size_bytes += size_bytes;
        let Some(json) = &mut line.json else {
            let headings = self.headings.as_deref().unwrap_or_default();
            return line.write_csv(headings, &names, cell.newest(), text);
        };
        json.name(&names, text);
        cell.newest().write_json(text)
    }

    fn end_line(&mut self, text: &mut Vec<u8>) -> Result<()> {
        let Some(mut line) = self.line.take() else { return Ok(()) };
        line.end_group(text)?;
        line.json.iter().for_each(|json| json.close(text));
        let columns_left = self.headings.as_ref().map_or(0, Vec::len) - line.columns_begun;
        text.extend(std::iter::repeat_n(b',', columns_left));
        text.push(b'\n');
        Ok(())
    }
}

impl Line {
    fn write_csv(
        &mut self,
        headings: &[Heading],
        names: &Names,
        content: &Content,
        text: &mut Vec<u8>,
    ) -> Result<()> {
        let fits =
            |heading: &Heading| heading.column == names.outer() && heading.family == names.family;
        if !headings[..self.columns_begun].last().is_some_and(fits) {
            self.end_group(text)?;
            let ahead = headings[self.columns_begun..].iter().position(fits).ok_or_else(changed)?;
            text.extend(std::iter::repeat_n(b',', ahead + 1));
            self.columns_begun += ahead + 1;
        }
        if names.super_column.is_some() {
            let group = self.group.get_or_insert_default();
            group.push(if group.is_empty() { b'{' } else { b',' });
            write_string(&names.column, group);
            group.push(b':');
            return content.write_json(group);
        }
        if headings[self.columns_begun - 1].json {
            let mut json = Vec::new();
            content.write_json(&mut json)?;
            return write_json_field(&json, text);
        }
        match Parser::stored().parse(text_of(names, content).ok_or_else(changed)?) {
            Ok(Value::String(value)) => write_field(&value, text),
            _ => return Err(malformed()),
        }
        Ok(())
    }

    fn end_group(&mut self, text: &mut Vec<u8>) -> Result<()> {
        let Some(mut group) = self.group.take() else { return Ok(()) };
        group.push(b'}');
        write_json_field(&group, text)
    }
}

/// The JSON of a cell that CSV can show as plain text.
fn text_of<'a>(names: &Names, content: &'a Content) -> Option<&'a [u8]> {
    match content {
        Content::Json(json) if json.starts_with(b"\"") && names.super_column.is_none() => {
            Some(json)
        }
        _ => None,
    }
}

fn write_json_field(json: &[u8], text: &mut Vec<u8>) -> Result<()> {
    write_field(str::from_utf8(json).map_err(|_| malformed())?, text);
    Ok(())
}

/// Only a leaderless table, which has no snapshots, can change between the two passes.
fn changed() -> Error {
    Error::conflict(
        "the table's columns changed after the CSV header was written: use format=jsonl",
    )
}

#[cfg(test)]
mod tests {
    use plait_cluster::Space;
    use plait_input::ReadOptions;
    use proptest::prelude::*;

    use super::*;
    use crate::record::{Lifetime, Version};
    use crate::{layout, read_file};

    type Cells = BTreeMap<[String; 3], Value>;

    const NAME: &str = "([a=' ,;|\"\n\r\t.%:ü{\\[-]|:json|%41|sep=){1,3}";

    fn cell([row, family, column]: &[String; 3], value: &Value) -> Cell {
        let key = Space::REPLIES.key(b"", &layout::named(&layout::family(row, family, 0), column));
        let (lifetime, content) = (Lifetime::OfFamily, Content::of(value).unwrap());
        Cell { key, versions: vec![Version { timestamp: None, lifetime, content }] }
    }

    fn export(cells: &Cells, format: ExportFormat, limits: &Limits) -> Vec<u8> {
        let (mut text, mut columns) = (Vec::new(), Columns::default());
        cells.iter().for_each(|(names, value)| columns.add(&cell(names, value)).unwrap());
        let mut writer = match format {
            ExportFormat::JsonLines => Writer::json(limits),
            ExportFormat::Csv => Writer::csv(columns, limits, &mut text),
        };
        for (names, value) in cells {
            writer.write(&cell(names, value), &mut text).unwrap();
        }
        writer.end_line(&mut text).unwrap();
        text
    }

    fn import(text: &[u8], limits: &Limits) -> Result<Cells> {
        let mut cells = Cells::new();
        read_file(text, ReadOptions::default(), None, limits, |_, mutation| {
            for (family, change) in mutation.changes() {
                let names = [mutation.row.as_str(), family, &change.column].map(str::to_owned);
                cells.insert(names, change.content.as_ref().unwrap().to_value(limits)?);
            }
            Ok(())
        })?;
        Ok(cells)
    }

    fn value() -> impl Strategy<Value = Value> {
        prop_oneof![
            4 => "([a=+@' ,;\"\n\r\t{ü-]|1|true|\\{\"a){0,3}".prop_map(Value::String),
            1 => any::<i64>().prop_map(Value::Integer),
            1 => prop::num::f64::NORMAL.prop_map(Value::Double),
            1 => any::<[u8; 2]>().prop_map(|bytes| Content::Raw(bytes.to_vec().into()).to_value(&Limits::default()).unwrap()),
            1 => Just(Value::Array(vec![Value::Null, "=1".into()])),
        ]
    }

    #[test]
    fn formulas_stay_text_and_numbers_stay_numbers() {
        let values = ["=1+1", " @x", "-1+2", "+1", "-84.4", "'=1", "'a", "a;=1", "007", ""];
        let names = |index: usize| ["=k".to_owned(), "f".to_owned(), index.to_string()];
        let cells = values.iter().enumerate().map(|(index, &text)| (names(index), text.into()));
        let text = export(&cells.collect(), ExportFormat::Csv, &Limits::default());
        assert_eq!(
            String::from_utf8(text).unwrap().lines().nth(1),
            Some(r#"'=k,'=1+1,' @x,'-1+2,'+1,-84.4,''=1,'a,"a;=1",007,"""#)
        );
    }

    #[test]
    fn csv_with_a_brace_on_a_line_of_its_own_is_not_taken_for_json() {
        let cells = Cells::from([(["\n{", "f", "c"].map(str::to_owned), "a".into())]);
        let limits = Limits::default();
        assert_eq!(import(&export(&cells, ExportFormat::Csv, &limits), &limits), Ok(cells));
    }

    proptest! {
        #[test]
        fn an_import_reads_back_what_an_export_writes(
            cells in prop::collection::btree_map(["a|b|[a=' ,;|\"\n\t{-]{1,3}", NAME, NAME], value(), 0..8),
        ) {
            let limits = Limits { max_value_bytes: 400, ..Limits::default() };
            for format in [ExportFormat::JsonLines, ExportFormat::Csv] {
                let text = export(&cells, format, &limits);
                prop_assert_eq!(import(&text, &limits), Ok(cells.clone()), "{}", String::from_utf8_lossy(&text));
            }
        }
    }
}
