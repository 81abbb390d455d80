//! A table's newest versions as a file, in key order and one chunk at a time.

use std::collections::BTreeMap;

use plait_cluster::{Direction, Scan};
use plait_core::{Error, Limits, Result};
use plait_value::{Parser, Value};

use super::KEY;
use super::csv::{Heading, write_field};
use crate::Table;
use crate::row::{Cell, RowJson};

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
    scan: Scan,
    stage: Stage,
}

enum Stage {
    /// A CSV header needs a first pass over the snapshot.
    Surveying(Columns),
    Writing(Writer),
    Done,
}

impl Export {
    pub fn new(table: Table, format: ExportFormat) -> Self {
        let stage = match format {
            ExportFormat::JsonLines => Stage::Writing(Writer::json(table.transaction.limits())),
            ExportFormat::Csv => Stage::Surveying(Columns::default()),
        };
        Self { scan: scan_all(&table), table, stage }
    }

    /// `None` at the end. A chunk may be empty, and may end inside a line.
    pub async fn next_chunk(&mut self) -> Result<Option<Vec<u8>>> {
        if matches!(self.stage, Stage::Done) {
            return Ok(None);
        }
        let mut chunk = Vec::new();
        for _ in 0..CHUNK_CELLS {
            let entry = self.scan.next().await?;
            match (entry.map(|entry| self.table.decode(entry, 1)).transpose()?, &mut self.stage) {
                (Some((_, None)), _) | (_, Stage::Done) => {}
                (Some((_, Some(cell))), Stage::Surveying(columns)) => columns.add(cell)?,
                (Some((row, Some(cell))), Stage::Writing(writer)) => {
                    writer.write(row, &cell, &mut chunk)?
                }
                (None, Stage::Surveying(columns)) => {
                    let limits = self.table.transaction.limits();
                    self.stage =
                        Stage::Writing(Writer::csv(std::mem::take(columns), limits, &mut chunk));
                    self.scan = scan_all(&self.table);
                }
                (None, Stage::Writing(writer)) => {
                    writer.end_line(&mut chunk);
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

fn scan_all(table: &Table) -> Scan {
    table.transaction.scan(table.all_cells(), Direction::Forward)
}

/// For each family and column, whether it has a value other than text.
#[derive(Default)]
struct Columns(BTreeMap<(String, String), bool>);

impl Columns {
    fn add(&mut self, cell: Cell) -> Result<()> {
        *self.0.entry((cell.family, cell.column)).or_default() |= !cell.json.starts_with(b"\"");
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

    fn write(&mut self, row: String, cell: &Cell, text: &mut Vec<u8>) -> Result<()> {
        let size_bytes = row.len() + cell.size_bytes();
        let goes_on =
            |line: &Line| line.row == row && line.size_bytes + size_bytes <= self.full_line_bytes;
        if !self.line.as_ref().is_some_and(goes_on) {
            self.end_line(text);
        }
        let line = self.line.get_or_insert_with(|| {
            let json = self.headings.is_none().then(|| RowJson::open(&row, text));
            if json.is_none() {
                write_field(&row, text);
            }
            Line { row, size_bytes: 0, json, columns_begun: 0 }
        });
        line.size_bytes += size_bytes;
        if let Some(json) = &mut line.json {
            json.name(cell, text);
            text.extend_from_slice(&cell.json);
            return Ok(());
        }
        for heading in &self.headings.as_deref().unwrap_or_default()[line.columns_begun..] {
            text.push(b',');
            line.columns_begun += 1;
            if heading.column == cell.column && heading.family == cell.family {
                return write_cell(cell, heading.json, text);
            }
        }
        Err(Error::internal("the table changed between the two passes of its export"))
    }

    fn end_line(&mut self, text: &mut Vec<u8>) {
        let Some(line) = self.line.take() else { return };
        line.json.iter().for_each(|json| json.close(text));
        let columns_left = self.headings.as_ref().map_or(0, Vec::len) - line.columns_begun;
        text.extend(std::iter::repeat_n(b',', columns_left));
        text.push(b'\n');
    }
}

fn write_cell(cell: &Cell, as_json: bool, text: &mut Vec<u8>) -> Result<()> {
    let malformed = || Error::corruption("a stored cell is not JSON");
    if as_json {
        write_field(std::str::from_utf8(&cell.json).map_err(|_| malformed())?, text);
    } else {
        let Ok(Value::String(value)) = Parser::stored().parse(&cell.json) else {
            return Err(malformed());
        };
        write_field(&value, text);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use plait_input::ReadOptions;
    use proptest::prelude::*;

    use super::*;
    use crate::layout::{self, Stored};
    use crate::read_file;

    type Cells = BTreeMap<[String; 3], Value>;

    const NAME: &str = "([a=' ,;|\"\n\r\t.%:ü{\\[-]|:json|%41|sep=){1,3}";

    fn cell([_, family, column]: &[String; 3], value: &Value) -> Cell {
        let (family, column, json) = (family.clone(), column.clone(), value.to_json().into());
        Cell { family, column, json, committed: None, older: Vec::new(), older_json: Vec::new() }
    }

    fn export(cells: &Cells, format: ExportFormat, limits: &Limits) -> Vec<u8> {
        let (mut text, mut columns) = (Vec::new(), Columns::default());
        cells.iter().for_each(|(names, value)| columns.add(cell(names, value)).unwrap());
        let mut writer = match format {
            ExportFormat::JsonLines => Writer::json(limits),
            ExportFormat::Csv => Writer::csv(columns, limits, &mut text),
        };
        for (names, value) in cells {
            writer.write(names[0].clone(), &cell(names, value), &mut text).unwrap();
        }
        writer.end_line(&mut text);
        text
    }

    fn import(text: &[u8], limits: &Limits) -> Result<Cells> {
        let mut cells = Cells::new();
        read_file(text, ReadOptions::default(), None, limits, |_, mutation| {
            for (_, change) in mutation.changes() {
                let json = Stored::decode(change.stored.clone().unwrap())?.json;
                cells.insert(layout::names(&change.suffix)?, Parser::plain(limits).parse(&json)?);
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
