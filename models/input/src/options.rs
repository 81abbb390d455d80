//! What a user can say about a file. Whatever is left out is taken from the file itself.

use std::str::FromStr;

use plait_core::{Error, Result};

use crate::{Encoding, Types};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Objects, one after another or in an array. JSON Lines is one such layout.
    Json,
    /// Separated by commas, semicolons, tabs or pipes.
    Csv,
    Tsv,
}

impl Format {
    /// `None` for a type that says nothing, such as the form type that curl sends unasked.
    pub fn from_content_type(content_type: &str) -> Option<Self> {
        let media_type = content_type.split(';').next()?.trim().to_ascii_lowercase();
        let subtype = media_type.split_once('/')?.1;
        match subtype.strip_prefix("x-").unwrap_or(subtype) {
            "json" | "jsonl" | "ndjson" | "jsonlines" | "json-lines" => Some(Self::Json),
            "csv" | "comma-separated-values" => Some(Self::Csv),
            "tsv" | "tab-separated-values" => Some(Self::Tsv),
            _ => None,
        }
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "json" | "jsonl" | "ndjson" => Ok(Self::Json),
            "csv" => Ok(Self::Csv),
            "tsv" => Ok(Self::Tsv),
            _ => Err(Error::bad_request(format!(
                "unknown format {name:?}: expected jsonl, json, csv or tsv"
            ))),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    pub format: Option<Format>,
    pub encoding: Option<Encoding>,
    /// The column or field that every record must have. It matches regardless of letter case and
    /// padding where only one does.
    pub key: Option<String>,
    /// This option and the rest apply to CSV and TSV alone.
    pub separator: Option<u8>,
    /// The line that names the columns. Those above it are skipped.
    pub header_line: Option<u64>,
    pub types: Option<Types>,
    /// Whether spaces around unquoted values are dropped. By default they are if the header has
    /// them after each separator.
    pub trim: Option<bool>,
    /// `false` reads a double quote as any other character.
    pub quotes: Option<bool>,
    /// Whether an empty field is the empty text. By default it is no value at all.
    pub keep_empty: Option<bool>,
}

impl ReadOptions {
    /// The name of a given option that means nothing to JSON.
    pub fn csv_option(&self) -> Option<&'static str> {
        let given = [
            ("separator", self.separator.is_some()),
            ("header_line", self.header_line.is_some()),
            ("types", self.types.is_some()),
            ("trim", self.trim.is_some()),
            ("quotes", self.quotes.is_some()),
            ("keep_empty", self.keep_empty.is_some()),
        ];
        given.into_iter().find_map(|(name, given)| given.then_some(name))
    }
}

/// How a model reads the JSON of one record.
#[derive(Clone, Copy, Debug, Default)]
pub struct JsonDialect {
    /// Extended JSON, in which `{"$date": ...}` is a date.
    pub extended: bool,
    /// The levels and bytes that only carry the user's values and so count against no limit.
    pub envelope_levels: usize,
    pub envelope_bytes: usize,
}

impl JsonDialect {
    pub const EXTENDED: Self = Self { extended: true, envelope_levels: 0, envelope_bytes: 0 };
}

/// A separator by its name, or as the character itself.
pub fn parse_separator(text: &str) -> Result<u8> {
    match (text, text.as_bytes()) {
        ("comma", _) => Ok(b','),
        ("semicolon", _) => Ok(b';'),
        ("tab" | "\\t", _) => Ok(b'\t'),
        ("pipe", _) => Ok(b'|'),
        (_, &[byte]) if !byte.is_ascii_alphanumeric() && !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err(Error::bad_request(format!(
            "{text:?} cannot be a separator: expected comma, semicolon, tab, pipe or one ASCII \
             punctuation mark"
        ))),
    }
}
