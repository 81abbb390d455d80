//! Splits text into rows of fields, as RFC 4180 has it but with any line end and separator.
//!
//! The splitter is our own because the usual ones forgive a quote that is never closed, and so
//! swallow the rows after it. Here only a separator or a line end may follow a closing quote.

use plait_core::{Error, Result};

use crate::at_line;

/// Keeps a line of nothing but separators from taking many times its size in memory.
const MAX_FIELDS: usize = 1 << 21;

#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    pub text: &'a str,
    pub quoted: bool,
    /// Whether a space follows the separator.
    pub padded: bool,
}

impl<'a> Field<'a> {
    /// Quotes protect the spaces inside them.
    pub fn trimmed(&self) -> &'a str {
        if self.quoted { self.text } else { self.text.trim() }
    }

    pub fn is_blank(&self) -> bool {
        self.trimmed().is_empty()
    }
}

#[derive(Clone, Copy, Default)]
struct FieldEnd {
    offset: usize,
    quoted: bool,
    padded: bool,
}

#[derive(Clone, Default)]
pub(super) struct Row {
    pub line: u64,
    text: String,
    ends: Vec<FieldEnd>,
}

impl Row {
    pub fn width(&self) -> usize {
        self.ends.len()
    }

    /// The width without the blank fields at the end.
    pub fn used_width(&self) -> usize {
        self.fields().rposition(|field| !field.is_blank()).map_or(0, |last| last + 1)
    }

    pub fn fields(&self) -> impl DoubleEndedIterator<Item = Field<'_>> + ExactSizeIterator {
        self.ends.iter().enumerate().map(|(index, end)| {
            let start = index.checked_sub(1).map_or(0, |previous| self.ends[previous].offset);
            Field { text: &self.text[start..end.offset], quoted: end.quoted, padded: end.padded }
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    BetweenRows,
    /// Nothing but spaces since the separator.
    FieldStart,
    Unquoted,
    Quoted,
    /// A quote inside quotes: the field's end, or the first of a doubled pair.
    AfterQuote,
    /// Spaces after the closing quote.
    Closed,
}

pub(super) struct Splitter {
    separator: u8,
    quotes: bool,
    state: State,
    row: Row,
    bytes: Vec<u8>,
    field: FieldEnd,
    line: u64,
    first_line: u64,
    quote_line: u64,
    after_carriage_return: bool,
}

impl Splitter {
    pub fn new(separator: u8, quotes: bool) -> Self {
        Self {
            separator,
            quotes,
            state: State::BetweenRows,
            row: Row { line: 1, ..Row::default() },
            bytes: Vec::new(),
            field: FieldEnd::default(),
            line: 1,
            first_line: 1,
            quote_line: 1,
            after_carriage_return: false,
        }
    }

    /// Earlier lines are passed over unread, whatever quotes they hold.
    pub fn skip_to_line(&mut self, line: u64) {
        self.first_line = line;
    }

    pub fn separator(&self) -> u8 {
        self.separator
    }

    /// The row that was last completed. Of one under way, only the line is right.
    pub fn row(&self) -> &Row {
        &self.row
    }

    /// What to blame when the text runs on for too long.
    pub fn what_is_open(&self) -> &'static str {
        match self.state {
            State::Quoted => "the row, in which a quote may be left unclosed,",
            _ => "the row",
        }
    }

    /// Returns how many bytes it took, and whether they complete a row.
    pub fn feed(&mut self, text: &[u8]) -> Result<(usize, bool)> {
        for (index, &byte) in text.iter().enumerate() {
            let line_end = byte == b'\n' || byte == b'\r';
            if self.state == State::BetweenRows && !line_end && self.line >= self.first_line {
                self.start_row();
            }
            let complete = self.take(byte, line_end)?;
            self.line += u64::from(line_end && !(byte == b'\n' && self.after_carriage_return));
            self.after_carriage_return = byte == b'\r';
            if complete {
                return Ok((index + 1, true));
            }
        }
        Ok((text.len(), false))
    }

    /// Returns whether the end of the text completes a row.
    pub fn finish(&mut self) -> Result<bool> {
        match self.state {
            State::BetweenRows => Ok(false),
            State::Quoted => Err(self.quote_error("is never closed")),
            _ => self.end_row(),
        }
    }

    fn start_row(&mut self) {
        self.row.line = self.line;
        self.row.ends.clear();
        self.bytes = std::mem::take(&mut self.row.text).into_bytes();
        self.bytes.clear();
        self.field = FieldEnd::default();
        self.state = State::FieldStart;
    }

    fn take(&mut self, byte: u8, line_end: bool) -> Result<bool> {
        match (self.state, byte) {
            (State::BetweenRows, _) => {}
            (State::Quoted, b'"') => self.state = State::AfterQuote,
            (State::Quoted, _) => self.bytes.push(byte),
            _ if line_end => return self.end_row(),
            _ if byte == self.separator => self.end_field()?,
            (State::Unquoted, _) => self.bytes.push(byte),
            (State::FieldStart, b'"') if self.quotes => {
                self.bytes.truncate(self.field.offset);
                (self.state, self.quote_line, self.field.quoted) = (State::Quoted, self.line, true);
            }
            (State::FieldStart, b' ') => {
                self.bytes.push(byte);
                self.field.padded = true;
            }
            (State::FieldStart, _) => {
                self.bytes.push(byte);
                self.state = State::Unquoted;
            }
            (State::AfterQuote, b'"') => {
                self.bytes.push(byte);
                self.state = State::Quoted;
            }
            (State::AfterQuote | State::Closed, b' ') => self.state = State::Closed,
            (State::AfterQuote | State::Closed, _) => {
                let line = self.line;
                return Err(self.quote_error(&format!(
                    "is not closed properly: text follows the next quote, on line {line}"
                )));
            }
        }
        Ok(false)
    }

    fn end_field(&mut self) -> Result<()> {
        if self.row.ends.len() == MAX_FIELDS {
            let error = Error::too_large(format!("the row has more than {MAX_FIELDS} fields"));
            return Err(at_line(error, self.row.line));
        }
        let offset = self.bytes.len();
        self.row.ends.push(FieldEnd { offset, ..self.field });
        self.field = FieldEnd { offset, quoted: false, padded: false };
        self.state = State::FieldStart;
        Ok(())
    }

    fn end_row(&mut self) -> Result<bool> {
        self.end_field()?;
        self.state = State::BetweenRows;
        // Only a sample, which is cut anywhere, can end inside a character.
        let text = String::from_utf8(std::mem::take(&mut self.bytes));
        self.row.text = text.map_err(|_| Error::bad_request("the text ends inside a character"))?;
        Ok(true)
    }

    fn quote_error(&self, fault: &str) -> Error {
        let error = Error::bad_request(format!(
            "the quote that opens field {} on line {} {fault}. Write a quote inside a value as \
             \"\", or use the option quotes=false if this file does not quote its values",
            self.row.ends.len() + 1,
            self.quote_line
        ));
        at_line(error, self.row.line)
    }
}
