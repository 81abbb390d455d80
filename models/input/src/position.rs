//! Lines and columns, both counted from 1. LF, CRLF and a lone CR each end a line.

use plait_core::Error;

pub fn at_line(error: Error, line: u64) -> Error {
    error.at(format_args!("line {line}"))
}

/// The line that an error starts by naming.
pub fn line_of(error: &Error) -> Option<u64> {
    error.detail.strip_prefix("line ")?.split([':', ',', ' ']).next()?.parse().ok()
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Position {
    pub line: u64,
    pub column: u64,
    after_carriage_return: bool,
}

impl Position {
    pub const START: Self = Self { line: 1, column: 1, after_carriage_return: false };

    pub fn advance(&mut self, mut text: &[u8]) {
        while let Some(end) = memchr::memchr2(b'\n', b'\r', text) {
            let completes_crlf = text[..=end] == *b"\n" && self.after_carriage_return;
            (self.line, self.column) = (self.line + u64::from(!completes_crlf), 1);
            self.after_carriage_return = text[end] == b'\r';
            text = &text[end + 1..];
        }
        // A column is a character, and these bytes continue one.
        self.column += text.iter().filter(|byte| !(0x80..0xC0).contains(*byte)).count() as u64;
        self.after_carriage_return &= text.is_empty();
    }

    pub fn locate(self, error: Error) -> Error {
        error.at(format_args!("line {}, column {}", self.line, self.column))
    }
}
