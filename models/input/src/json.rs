//! Cuts JSON text into objects, which follow one another or are the elements of an array.
//!
//! Cutting only counts brackets outside strings; the value parser then judges each piece. So one
//! reader serves JSON Lines, pretty-printed objects and arrays of any length.

use std::io::{BufRead, Read};

use plait_core::{Error, Limits, Result};
use plait_value::{Parser, Value};

use crate::position::Position;
use crate::records::find_name;
use crate::{JsonDialect, ReadOptions, Record, Text, at_line, line_of};

/// Joining files leaves one at the start of each.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Outside,
    ArrayStart,
    AfterElement,
    AfterComma,
}

pub(crate) struct JsonRecords<R> {
    text: Text<R>,
    position: Position,
    place: Place,
    piece: Vec<u8>,
    key: Option<String>,
    dialect: JsonDialect,
    limits: Limits,
}

impl<R: Read> JsonRecords<R> {
    pub fn new(
        text: Text<R>,
        options: &ReadOptions,
        dialect: JsonDialect,
        limits: &Limits,
    ) -> Self {
        Self {
            text,
            position: Position::START,
            place: Place::Outside,
            piece: Vec::new(),
            key: options.key.clone(),
            dialect,
            limits: *limits,
        }
    }

    pub fn next_record(&mut self) -> Result<Option<Record>> {
        if !self.find_object()? {
            return Ok(None);
        }
        let start = self.position;
        self.cut_piece(start.line)?;
        let Value::Object(fields) = self.parse_piece(start)? else {
            return Err(start.locate(Error::bad_request("a record must be an object with fields")));
        };
        let key = self.key.as_ref().map(|key| find_name(|| fields.names(), key, "field"));
        let key_index = key.transpose().map_err(|error| at_line(error, start.line))?;
        Ok(Some(Record { line: start.line, size_bytes: self.piece.len(), fields, key_index }))
    }

    /// Moves to the next record's brace, and returns whether there is one.
    fn find_object(&mut self) -> Result<bool> {
        let mut skipped_bytes = 0;
        loop {
            let next = self.text.fill()?.first().copied();
            let mut size_bytes = 1;
            self.place = match (self.place, next) {
                (Place::Outside, None) => return Ok(false),
                (Place::Outside, Some(b'{')) => return Ok(true),
                (Place::ArrayStart | Place::AfterComma, Some(b'{')) => {
                    self.place = Place::AfterElement;
                    return Ok(true);
                }
                (place, Some(b' ' | b'\t' | b'\r' | b'\n')) => place,
                (Place::Outside, Some(b'[')) => Place::ArrayStart,
                (Place::ArrayStart | Place::AfterElement, Some(b']')) => Place::Outside,
                (Place::AfterElement, Some(b',')) => Place::AfterComma,
                (Place::Outside, _) if self.text.peek(1).starts_with(BYTE_ORDER_MARK) => {
                    size_bytes = BYTE_ORDER_MARK.len();
                    Place::Outside
                }
                _ => return Err(self.unexpected()),
            };
            self.position.advance(&self.text.peek(size_bytes)[..size_bytes]);
            self.text.consume(size_bytes);
            skipped_bytes += size_bytes;
            let checked = self.limits.check_value("the space between two records", skipped_bytes);
            checked.map_err(|error| at_line(error, self.position.line))?;
        }
    }

    fn unexpected(&mut self) -> Error {
        let expected = match self.place {
            Place::AfterElement => "',' or ']' after the array's element",
            _ => "a JSON object, which starts with '{'",
        };
        let ahead = self.text.peek(1).utf8_chunks().next();
        let detail = match ahead.and_then(|chunk| chunk.valid().chars().next()) {
            Some(found) => format!("expected {expected}, found {found:?}"),
            None => format!("expected {expected}, but the file ends"),
        };
        self.position.locate(Error::bad_request(detail))
    }

    fn cut_piece(&mut self, line: u64) -> Result<()> {
        self.piece.clear();
        let mut cutter = Cutter::default();
        loop {
            let ahead = self.text.fill()?;
            let end = cutter.find_end(ahead).or(ahead.is_empty().then_some(0));
            let taken = &ahead[..end.unwrap_or(ahead.len())];
            self.piece.extend_from_slice(taken);
            self.position.advance(taken);
            let taken_bytes = taken.len();
            self.text.consume(taken_bytes);
            let size_bytes = self.piece.len().saturating_sub(self.dialect.envelope_bytes);
            let checked = self.limits.check_value("the record", size_bytes);
            checked.map_err(|error| at_line(error, line))?;
            if end.is_some() {
                return Ok(());
            }
        }
    }

    fn parse_piece(&self, start: Position) -> Result<Value> {
        let parser = if self.dialect.extended { Parser::extended } else { Parser::plain };
        let parser = parser(&self.limits).envelope(self.dialect.envelope_levels);
        let parsed =
            parser.starting_at(start.line, start.column).parse(self.piece.trim_ascii_end());
        parsed.map_err(|error| match line_of(&error) {
            Some(line) if line == start.line => error,
            _ => at_line(error.at("the record that starts here is malformed"), start.line),
        })
    }
}

/// Finds where an object ends, or where it is plain that it never will.
#[derive(Default)]
struct Cutter {
    depth: usize,
    in_string: bool,
    escaped: bool,
    /// The last byte outside strings that is not space.
    last_token: u8,
    at_line_start: bool,
}

impl Cutter {
    fn find_end(&mut self, text: &[u8]) -> Option<usize> {
        for (index, &byte) in text.iter().enumerate() {
            if self.in_string {
                match byte {
                    b'\n' | b'\r' => return Some(index),
                    _ if self.escaped => self.escaped = false,
                    b'\\' => self.escaped = true,
                    b'"' => self.in_string = false,
                    _ => {}
                }
                continue;
            }
            match byte {
                b'\n' | b'\r' => self.at_line_start = true,
                b' ' | b'\t' => {}
                // No value can start here, so this is the next record and the last lacks its end.
                b'{' if self.at_line_start && !b":,[".contains(&self.last_token) => {
                    return Some(index);
                }
                b'}' | b']' if self.depth == 1 => return Some(index + 1),
                _ => self.take_token(byte),
            }
        }
        None
    }

    fn take_token(&mut self, byte: u8) {
        match byte {
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => self.depth -= 1,
            b'"' => self.in_string = true,
            _ => {}
        }
        (self.last_token, self.at_line_start) = (byte, false);
    }
}
