//! What the shell prints. No control character in it comes from data.

use std::fmt::Write as _;
use std::io::Write;

use anyhow::{Context, Result};
use serde_json::{Map, Value};

use crate::grid;

pub type Record = Map<String, Value>;

pub struct Rows {
    /// Those that come first, and show even if no record has them.
    pub columns: Vec<String>,
    pub records: Vec<Record>,
    /// A model's own way to write a value in a table.
    pub notation: fn(&Value) -> Option<String>,
}

impl Rows {
    pub fn new(records: impl IntoIterator<Item = Value>) -> Self {
        let record = |value| match value {
            Value::Object(record) => record,
            value => Map::from_iter([("value".into(), value)]),
        };
        let records = records.into_iter().map(record).collect();
        Self { columns: Vec::new(), records, notation: |_| None }
    }
}

pub struct Output {
    pub json: bool,
    /// Of the terminal, to which tables are cut down. Without one nothing is cut.
    pub width: Option<usize>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, width: None }
    }

    pub fn rows(&self, rows: Rows) -> Result<()> {
        match if self.json { None } else { grid::draw(&rows, self.width) } {
            Some(lines) => write(lines),
            None => write(rows.records.into_iter().map(|it| Value::Object(it).to_string())),
        }
    }

    pub fn row(&self, record: Value) -> Result<()> {
        self.rows(Rows::new([record]))
    }

    pub fn counted(&self, rows: Rows) -> Result<()> {
        let count = rows.records.len();
        self.rows(rows)?;
        self.count(count, "")
    }

    pub fn count(&self, count: usize, remark: &str) -> Result<()> {
        self.note(&format!("{count} row{}{remark}", if count == 1 { "" } else { "s" }))
    }

    /// For people, and so kept out of JSON Lines.
    pub fn note(&self, text: &str) -> Result<()> {
        if self.json { Ok(()) } else { self.text(text) }
    }

    pub fn text(&self, text: &str) -> Result<()> {
        write(text.lines().map(Into::into))
    }
}

fn write(lines: impl IntoIterator<Item = String>) -> Result<()> {
    let mut output = std::io::BufWriter::new(std::io::stdout().lock());
    let written = lines.into_iter().try_for_each(|line| writeln!(output, "{}", harmless(&line)));
    written.and_then(|()| output.flush()).context("cannot write the output")
}

/// What would steer a terminal, or reorder the text on it.
pub fn is_harmful(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes as JSON does, so that JSON keeps its meaning.
pub fn harmless(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        match is_harmful(letter) {
            true => _ = write!(shown, "\\u{:04x}", u32::from(letter)),
            false => shown.push(letter),
        }
    }
    shown
}
