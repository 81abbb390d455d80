//! CSV and TSV: a header that names the columns, then one record for each row that is not empty.

mod layout;
mod row;
mod types;

use std::collections::HashMap;
use std::io::{BufRead, Read};

use plait_core::{Error, Limits, Result};
use plait_value::{Object, Value};

use self::layout::Layout;
use self::row::{Field, Row, Splitter};
use self::types::Type;
pub use self::types::Types;
use crate::records::{find_name, quote_briefly, sample};
use crate::{JsonDialect, ReadOptions, Record, Text, at_line};

/// For the row numbers that pandas and R write under a blank heading.
const UNNAMED_FIRST_COLUMN: &str = "column_1";

struct Column {
    name: String,
    value_type: Type,
}

pub(crate) struct CsvRecords<R> {
    text: Text<R>,
    splitter: Splitter,
    /// Up to the last one with a name.
    columns: Vec<Column>,
    header_line: u64,
    key_column: Option<usize>,
    trim: bool,
    keep_empty: bool,
    /// Where even the header is all in quotes, quotes say nothing about a value.
    quotes_everything: bool,
    dialect: JsonDialect,
    limits: Limits,
}

impl<R: Read> CsvRecords<R> {
    /// `None` if the file has no text at all.
    pub fn open(
        mut text: Text<R>,
        options: &ReadOptions,
        dialect: JsonDialect,
        limits: &Limits,
    ) -> Result<Option<Self>> {
        let start = sample(&mut text);
        let one_line = !start.iter().any(|byte| b"\r\n".contains(byte));
        let layout = Layout::detect(start, options);
        let mut records = Self {
            text,
            splitter: Splitter::new(layout.separator, options.quotes.unwrap_or(true)),
            columns: Vec::new(),
            header_line: layout.header_line,
            key_column: None,
            trim: false,
            keep_empty: options.keep_empty.unwrap_or(false),
            quotes_everything: false,
            dialect,
            limits: *limits,
        };
        records.splitter.skip_to_line(layout.header_line);
        if !records.next_row()? {
            return match options.header_line {
                Some(line) => Err(Error::bad_request(format!("the file ends before line {line}"))),
                None => Ok(None),
            };
        }
        records.header_line = records.splitter.row().line;
        if one_line && options.format.is_none() && records.text.peek(1).is_empty() {
            return Err(Error::bad_request(
                "line 1: the file is neither JSON nor CSV, since it has no line end. If curl sent \
                 it, use --data-binary, as -d drops line ends",
            ));
        }
        records.read_header(options).map_err(|error| at_line(error, records.header_line))?;
        Ok(Some(records))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().map(|column| column.name.as_str())
    }

    pub fn next_record(&mut self) -> Result<Option<Record>> {
        if !self.next_row()? {
            return Ok(None);
        }
        let row = self.splitter.row();
        self.record(row).map(Some).map_err(|error| at_line(error, row.line))
    }

    /// Moves to the next row that is not empty, and returns whether there is one.
    fn next_row(&mut self) -> Result<bool> {
        let mut size_bytes = 0;
        loop {
            let ahead = self.text.fill()?;
            let at_end = ahead.is_empty();
            let (taken_bytes, complete) =
                if at_end { (0, self.splitter.finish()?) } else { self.splitter.feed(ahead)? };
            self.text.consume(taken_bytes);
            size_bytes += taken_bytes;
            let counted_bytes = size_bytes.saturating_sub(self.dialect.envelope_bytes);
            let checked = self.limits.check_value(self.splitter.what_is_open(), counted_bytes);
            checked.map_err(|error| at_line(error, self.splitter.row().line))?;
            if complete && self.splitter.row().used_width() > 0 {
                return Ok(true);
            }
            if at_end {
                return Ok(false);
            }
        }
    }

    fn read_header(&mut self, options: &ReadOptions) -> Result<()> {
        let header = self.splitter.row();
        let fields: Vec<Field> = header.fields().take(header.used_width()).collect();
        let padded = fields.len() > 1 && fields[1..].iter().all(|field| field.padded);
        self.trim = options.trim.unwrap_or(padded);
        self.quotes_everything = fields.iter().all(|field| field.quoted);
        let mut names: Vec<&str> = fields.iter().map(Field::trimmed).collect();
        if names[0].is_empty() && !names[1..].contains(&"") {
            names[0] = UNNAMED_FIRST_COLUMN;
        }
        check_names(&names, options)?;
        let find = |name: &str| find_name(|| names.iter().copied(), name, "column");
        self.key_column = options.key.as_deref().map(find).transpose()?;
        let types = options.types.clone().unwrap_or_default();
        let types = types.of_columns(names.len(), self.key_column, find)?;
        let columns = names.into_iter().map(str::to_owned).zip(types);
        self.columns = columns.map(|(name, value_type)| Column { name, value_type }).collect();
        Ok(())
    }

    fn record(&self, row: &Row) -> Result<Record> {
        if row.width() < self.columns.len() || row.used_width() > self.columns.len() {
            return Err(self.ragged(row));
        }
        let (mut fields, mut size_bytes, mut key_index) = (Object::new(), 0, None);
        for (index, (column, field)) in self.columns.iter().zip(row.fields()).enumerate() {
            if column.name.is_empty() {
                self.check_unnamed(index, field)?;
                continue;
            }
            let value = self.value(column, field);
            let value =
                value.map_err(|error| error.at(format_args!("column {:?}", column.name)))?;
            if self.key_column == Some(index) {
                if value.is_none() {
                    let detail = format!("the key column {:?} is empty", column.name);
                    return Err(Error::bad_request(detail));
                }
                key_index = Some(fields.len());
            }
            if let Some(value) = value {
                size_bytes += column.name.len() + field.text.len() + r#""":"","#.len();
                fields.push(column.name.clone(), value);
            }
        }
        Ok(Record { line: row.line, size_bytes, fields, key_index })
    }

    fn value(&self, column: &Column, field: Field) -> Result<Option<Value>> {
        let text = if self.trim { field.trimmed() } else { field.text };
        let meant_as_text = field.quoted && !self.quotes_everything;
        match column.value_type {
            Type::Text | Type::Auto if meant_as_text => Ok(Some(text.into())),
            Type::Text | Type::Auto if text.is_empty() => Ok(self.keep_empty.then(|| "".into())),
            Type::Text => Ok(Some(text.into())),
            Type::Auto => Ok(Some(types::infer(text))),
            _ if text.trim().is_empty() => Ok(None),
            other => other.convert(text.trim(), self.dialect, &self.limits).map(Some),
        }
    }

    fn check_unnamed(&self, index: usize, field: Field) -> Result<()> {
        if field.is_blank() {
            return Ok(());
        }
        Err(Error::bad_request(format!(
            "column {} has the value {} but no name in the header on line {}. Name it, or give \
             the header's line with the option header_line",
            index + 1,
            quote_briefly(field.text),
            self.header_line
        )))
    }

    fn ragged(&self, row: &Row) -> Error {
        let advice = match row.width() < self.columns.len() {
            true => "Every row needs all its separators",
            false => "A value that holds the separator needs double quotes",
        };
        Error::bad_request(format!(
            "the row has {} field(s), but the header on line {} has {}, separated by {:?}. \
             {advice}; if the header or separator is another, use the option header_line or \
             separator",
            row.width(),
            self.header_line,
            self.columns.len(),
            char::from(self.splitter.separator())
        ))
    }
}

fn check_names(names: &[&str], options: &ReadOptions) -> Result<()> {
    // Any text at all is a CSV file of one column, so that takes some sign that it is meant.
    let meant = options.format.is_some() || options.key.is_some() || options.csv_option().is_some();
    if names.len() == 1 && !meant {
        return Err(Error::bad_request(format!(
            "{} starts neither JSON nor CSV with several columns: name the format with the \
             option format",
            quote_briefly(names[0])
        )));
    }
    let mut seen = HashMap::new();
    for (index, &name) in names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
        if name.contains('\0') {
            return Err(Error::bad_request(
                "the header has a zero byte, so this is not text, or it needs the option encoding",
            ));
        }
        if let Some(earlier) = seen.insert(name, index) {
            return Err(Error::bad_request(format!(
                "the header has the duplicate name {} in columns {} and {}: rename one",
                quote_briefly(name),
                earlier + 1,
                index + 1
            )));
        }
    }
    Ok(())
}
