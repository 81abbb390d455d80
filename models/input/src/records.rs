//! The records of a file, whatever its format.

use std::io::Read;

use plait_core::{Error, Limits, Result};
use plait_value::{Object, Value};

use crate::csv::CsvRecords;
use crate::json::JsonRecords;
use crate::{Format, JsonDialect, ReadOptions, Text};

/// How much of a file's start its layout is judged by.
const SAMPLE_LINES: usize = 40;
const SAMPLE_BYTES: usize = 256 * 1024;

/// A JSON object or a CSV row.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    /// Where it starts.
    pub line: u64,
    /// About the size of its JSON.
    pub size_bytes: usize,
    pub fields: Object,
    pub(crate) key_index: Option<usize>,
}

impl Record {
    /// The name and value of the field that [`ReadOptions::key`] picked, if it was given.
    pub fn key(&self) -> Option<(&str, &Value)> {
        self.fields.iter().nth(self.key_index?)
    }

    /// Removes the key from `fields`.
    pub fn take_key(&mut self) -> Option<(String, Value)> {
        let name = self.key()?.0.to_owned();
        self.key_index = None;
        self.fields.remove(&name).map(|value| (name, value))
    }
}

/// An iterator that ends after its first error.
pub struct Records<R>(Reader<R>);

enum Reader<R> {
    Json(Box<JsonRecords<R>>),
    Csv(Box<CsvRecords<R>>),
    Finished,
}

impl<R: Read> Records<R> {
    pub fn open(
        reader: R,
        options: &ReadOptions,
        dialect: JsonDialect,
        limits: &Limits,
    ) -> Result<Self> {
        let mut text = Text::new(reader, options.encoding)?;
        let json = match options.format {
            Some(format) => format == Format::Json,
            None => starts_as_json(text.peek(2)) || looks_like_json(sample(&mut text)),
        };
        let reader = match (json, options.csv_option()) {
            (true, Some(option)) => {
                let detail = format!("the option {option} is for CSV, but this file is JSON");
                return Err(Error::bad_request(detail));
            }
            (true, None) => {
                Reader::Json(Box::new(JsonRecords::new(text, options, dialect, limits)))
            }
            (false, _) => match CsvRecords::open(text, options, dialect, limits)? {
                Some(records) => Reader::Csv(Box::new(records)),
                None => Reader::Finished,
            },
        };
        Ok(Self(reader))
    }

    /// The names in the header, if this is CSV. A column without a name has an empty one.
    pub fn columns(&self) -> Option<Vec<&str>> {
        match &self.0 {
            Reader::Csv(records) => Some(records.names().collect()),
            _ => None,
        }
    }
}

impl<R: Read> Iterator for Records<R> {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Result<Record>> {
        let next = match &mut self.0 {
            Reader::Json(records) => records.next_record(),
            Reader::Csv(records) => records.next_record(),
            Reader::Finished => Ok(None),
        };
        if !matches!(next, Ok(Some(_))) {
            self.0 = Reader::Finished;
        }
        next.transpose()
    }
}

/// The first lines, the same however the bytes arrive. A very long last one is cut short.
pub(crate) fn sample<R: Read>(text: &mut Text<R>) -> &[u8] {
    let (mut size_bytes, mut lines, mut previous) = (0, 0, 0);
    while lines < SAMPLE_LINES && size_bytes < SAMPLE_BYTES {
        let Some(&byte) = text.peek(size_bytes + 1).get(size_bytes) else { break };
        lines += usize::from(byte == b'\r' || (byte == b'\n' && previous != b'\r'));
        (size_bytes, previous) = (size_bytes + 1, byte);
    }
    &text.peek(size_bytes)[..size_bytes]
}

fn starts_as_json(text: &[u8]) -> bool {
    text.starts_with(b"{") || text.starts_with(b"[{")
}

/// JSON under a stray line or two counts, so that it is refused rather than misread as CSV.
/// The column names `[id],[name]` do not, nor a quoted field whose last line is `{`.
fn looks_like_json(sample: &[u8]) -> bool {
    let sample = sample.trim_ascii_start();
    let mut lines = sample.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_empty());
    let first = lines.next().unwrap_or_default();
    let comment =
        [b"#".as_slice(), b"//", b"/*", b"```"].iter().any(|mark| first.starts_with(mark));
    match sample {
        [b'{', ..] => true,
        [b'[', rest @ ..] => !rest.first().is_some_and(u8::is_ascii_alphabetic),
        _ => lines.take(3).any(|line| {
            matches!(line, [b'{', b'"', next, ..] if !b"\",;\t|".contains(next))
                || (comment && matches!(line, [b'{' | b'[', ..]))
        }),
    }
}

/// Finds `wanted` as it is spelled, or else as the only name that differs just in case or padding.
pub(crate) fn find_name<'a, Names: Iterator<Item = &'a str>>(
    names: impl Fn() -> Names,
    wanted: &str,
    noun: &str,
) -> Result<usize> {
    const LISTED_NAMES: usize = 20;
    if let Some(index) = names().position(|name| name == wanted) {
        return Ok(index);
    }
    let mut alike = names().enumerate().filter(|(_, name)| are_alike(name, wanted));
    match (alike.next(), alike.next()) {
        (Some((index, _)), None) => Ok(index),
        (Some((_, first)), Some((_, second))) => Err(Error::bad_request(format!(
            "{wanted:?} could be the {noun} {first:?} or {second:?}: spell it exactly"
        ))),
        (None, _) => {
            let listed: Vec<String> = names().take(LISTED_NAMES).map(quote_briefly).collect();
            let more = if names().nth(LISTED_NAMES).is_some() { ", ..." } else { "" };
            let listed = listed.join(", ");
            Err(Error::bad_request(format!("there is no {noun} {wanted:?} among [{listed}{more}]")))
        }
    }
}

pub(crate) fn are_alike(left: &str, right: &str) -> bool {
    let [left, right] = [left, right].map(|name| name.trim().chars().flat_map(char::to_lowercase));
    left.eq(right)
}

/// A user's text for a message, which stays short however long the text is.
pub(crate) fn quote_briefly(text: &str) -> String {
    const SHOWN_BYTES: usize = 60;
    let shown = &text[..text.floor_char_boundary(SHOWN_BYTES)];
    format!("{shown:?}{}", if shown.len() < text.len() { "..." } else { "" })
}
