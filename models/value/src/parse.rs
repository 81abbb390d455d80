//! Reading JSON text (RFC 8259) into values.

use plait_core::{Error, Limits, Result};

use crate::write::plain_prefix_bytes;
use crate::{Object, Value, extended};

/// The levels of braces in the deepest spelling of one Extended JSON value. They are not nesting,
/// so that a date is allowed wherever a number is.
const WRAPPER_LEVELS: usize = 2;

/// How to read a text: `Parser::extended(limits).parse(body)`.
#[derive(Clone, Copy, Debug)]
pub struct Parser<'a> {
    /// `None` for text that was checked when it was stored, perhaps under other limits.
    limits: Option<&'a Limits>,
    extended: bool,
    envelope_levels: usize,
    first_line: u64,
    first_column: u64,
}

impl<'a> Parser<'a> {
    /// Plain JSON, in which `{"$date": 1}` is an object like any other.
    pub fn plain(limits: &'a Limits) -> Self {
        Self { limits: Some(limits), extended: false, ..Self::stored() }
    }

    /// Extended JSON, canonical or relaxed.
    pub fn extended(limits: &'a Limits) -> Self {
        Self { limits: Some(limits), ..Self::stored() }
    }

    /// Extended JSON that Plait wrote itself, at any depth.
    pub fn stored() -> Self {
        Self { limits: None, extended: true, envelope_levels: 0, first_line: 1, first_column: 1 }
    }

    /// One value of a text that Plait wrote itself, with a short cut for the commonest. `None` if
    /// it is damaged.
    #[inline]
    pub fn stored_value(text: &[u8]) -> Option<Value> {
        const DIGITS_THAT_ALWAYS_FIT: usize = 18;
        let add_digit =
            |sum, digit: &u8| digit.is_ascii_digit().then(|| 10 * sum + i64::from(digit - b'0'));
        let quick = match text {
            b"true" => Some(Value::Bool(true)),
            b"false" => Some(Value::Bool(false)),
            [_, ..] if text.len() <= DIGITS_THAT_ALWAYS_FIT => {
                text.iter().try_fold(0, add_digit).map(Value::Integer)
            }
            _ => None,
        };
        quick.or_else(|| Parser::stored().parse(text).ok())
    }

    /// The outer `levels` only carry the user's values and do not count against `max_nesting`.
    pub fn envelope(self, levels: usize) -> Self {
        Self { envelope_levels: levels, ..self }
    }

    /// For a text cut from a file: where it starts, counted from 1.
    pub fn starting_at(self, line: u64, column: u64) -> Self {
        Self { first_line: line, first_column: column, ..self }
    }

    /// Reads exactly one value. An error starts with `line L, column C: `.
    pub fn parse(self, bytes: &[u8]) -> Result<Value> {
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        let text = std::str::from_utf8(bytes).map_err(|error| {
            self.locate(Error::bad_request("the text is not UTF-8"), &bytes[..error.valid_up_to()])
        })?;
        let mut reader = Reader { parser: self, text, offset: 0 };
        reader.whole_text().map_err(|error| self.locate(error, &bytes[..reader.offset]))
    }

    fn locate(self, error: Error, before: &[u8]) -> Error {
        let (mut line, mut column) = (self.first_line, self.first_column);
        for &byte in before {
            match byte {
                b'\n' => (line, column) = (line + 1, 1),
                // A column is a character, and these bytes continue one.
                0x80..0xC0 => {}
                _ => column += 1,
            }
        }
        error.at(format_args!("line {line}, column {column}"))
    }
}

/// A method that fails leaves `offset` at the fault.
struct Reader<'a> {
    parser: Parser<'a>,
    text: &'a str,
    offset: usize,
}

impl Reader<'_> {
    fn whole_text(&mut self) -> Result<Value> {
        let (value, _) = self.value(0)?;
        match self.skip_space() {
            None => Ok(value),
            Some(_) => Err(self.expected("the end of the text")),
        }
    }

    /// Reads a value inside `depth` brackets, and returns it with its own levels of nesting.
    fn value(&mut self, depth: usize) -> Result<(Value, usize)> {
        let scalar = match self.skip_space() {
            Some(bracket @ (b'{' | b'[')) => return self.container(bracket, depth),
            Some(b'"') => Value::String(self.string()?),
            Some(b'-' | b'0'..=b'9') => self.number()?,
            _ if self.take_word("null") => Value::Null,
            _ if self.take_word("true") => Value::Bool(true),
            _ if self.take_word("false") => Value::Bool(false),
            _ => return Err(self.expected("a JSON value")),
        };
        Ok((scalar, 0))
    }

    fn container(&mut self, bracket: u8, depth: usize) -> Result<(Value, usize)> {
        let start = self.offset;
        // This bounds the recursion. Whether braces nest or wrap is known only once they close.
        let unsure_levels = if self.parser.extended { WRAPPER_LEVELS } else { 0 };
        self.check_nesting((depth + 1).saturating_sub(unsure_levels))?;
        self.offset += 1;
        let (value, levels) = match bracket {
            b'[' => self.array(depth + 1)?,
            _ => self.object(depth + 1)?,
        };
        let end = std::mem::replace(&mut self.offset, start);
        let value = match value {
            Value::Object(object) => self.finish_object(object)?,
            array => array,
        };
        let nests = matches!(value, Value::Array(_) | Value::Object(_));
        let levels = if nests { levels + 1 } else { 0 };
        if depth == 0 {
            self.check_nesting(levels)?;
        }
        self.offset = end;
        Ok((value, levels))
    }

    fn check_nesting(&self, levels: usize) -> Result<()> {
        let levels = levels.saturating_sub(self.parser.envelope_levels);
        self.parser.limits.map_or(Ok(()), |limits| limits.check_nesting("the JSON", levels))
    }

    fn array(&mut self, depth: usize) -> Result<(Value, usize)> {
        let (mut items, mut deepest) = (Vec::new(), 0);
        while !self.take(b']') {
            if !items.is_empty() && !self.take(b',') {
                return Err(self.expected("',' or ']'"));
            }
            let (item, levels) = self.value(depth)?;
            items.push(item);
            deepest = deepest.max(levels);
        }
        // Spare room in millions of tiny containers would be most of a value's memory.
        items.shrink_to_fit();
        Ok((Value::Array(items), deepest))
    }

    fn object(&mut self, depth: usize) -> Result<(Value, usize)> {
        let (mut object, mut deepest) = (Object::new(), 0);
        while !self.take(b'}') {
            if !object.is_empty() && !self.take(b',') {
                return Err(self.expected("',' or '}'"));
            }
            if self.skip_space() != Some(b'"') {
                return Err(self.expected("a field name in double quotes"));
            }
            let name = self.string()?;
            if !self.take(b':') {
                return Err(self.expected("':'"));
            }
            let (value, levels) = self.value(depth)?;
            object.push(name, value);
            deepest = deepest.max(levels);
        }
        object.shrink_to_fit();
        Ok((Value::Object(object), deepest))
    }

    fn finish_object(&self, object: Object) -> Result<Value> {
        if let Some(name) = object.repeated_name() {
            return Err(Error::bad_request(format!("this object has the field {name:?} twice")));
        }
        if self.parser.extended { extended::interpret(object) } else { Ok(Value::Object(object)) }
    }

    fn string(&mut self) -> Result<String> {
        let mut string = String::new();
        self.offset += 1;
        loop {
            let rest = &self.text[self.offset..];
            let plain = &rest[..plain_prefix_bytes(rest.as_bytes())];
            string.push_str(plain);
            self.offset += plain.len();
            match self.peek() {
                Some(b'"') => break,
                Some(b'\\') => string.push(self.escape()?),
                Some(_) => return Err(self.expected("'\"', or an escape for a control character")),
                None => return Err(self.expected("'\"'")),
            }
        }
        self.offset += 1;
        Ok(string)
    }

    fn escape(&mut self) -> Result<char> {
        let character = match self.text.as_bytes().get(self.offset + 1) {
            Some(b'u') => return self.unicode_escape(),
            Some(&byte @ (b'"' | b'\\' | b'/')) => char::from(byte),
            Some(b'b') => '\u{8}',
            Some(b'f') => '\u{c}',
            Some(b'n') => '\n',
            Some(b'r') => '\r',
            Some(b't') => '\t',
            _ => return Err(Error::bad_request(r"unknown escape: write a backslash as \\")),
        };
        self.offset += 2;
        Ok(character)
    }

    fn unicode_escape(&mut self) -> Result<char> {
        const ESCAPE_BYTES: usize = r"\u0000".len();
        let code_unit = |index: usize| {
            let start = self.offset + index * ESCAPE_BYTES;
            let digits = self.text.get(start..start + ESCAPE_BYTES)?.strip_prefix(r"\u")?;
            crate::value::bytes_from_hex(digits).map(u16::from_be_bytes)
        };
        let character = match char::decode_utf16((0..2).map_while(code_unit)).next() {
            Some(Ok(character)) => character,
            Some(Err(_)) => {
                return Err(Error::bad_request("this escape is half of a surrogate pair"));
            }
            None => return Err(Error::bad_request(r"\u needs four hexadecimal digits")),
        };
        self.offset += character.len_utf16() * ESCAPE_BYTES;
        Ok(character)
    }

    fn number(&mut self) -> Result<Value> {
        let start = self.offset;
        self.take_word("-");
        if !self.take_word("0") {
            self.digits()?;
        } else if self.peek().is_some_and(|byte| byte.is_ascii_digit()) {
            self.offset = start;
            return Err(Error::bad_request("a number cannot start with 0: quote it to keep it"));
        }
        let integer_end = self.offset;
        if self.take_word(".") {
            self.digits()?;
        }
        if matches!(self.peek(), Some(b'e' | b'E')) {
            self.offset += 1;
            self.offset += usize::from(matches!(self.peek(), Some(b'+' | b'-')));
            self.digits()?;
        }
        let literal = &self.text[start..self.offset];
        // Only a double can hold the sign of `-0`.
        let number = if self.offset == integer_end && literal != "-0" {
            literal.parse().map(Value::Integer).map_err(|_| self.integer_too_large())
        } else {
            finite_double(literal).map(Value::Double).ok_or_else(|| {
                Error::bad_request("this number is outside the range of a 64-bit double")
            })
        };
        number.inspect_err(|_| self.offset = start)
    }

    fn integer_too_large(&self) -> Error {
        let decimal = if self.parser.extended { r#" or as {"$numberDecimal": "..."}"# } else { "" };
        Error::bad_request(format!(
            "this integer does not fit in a signed 64-bit integer: write it as a string{decimal}"
        ))
    }

    fn digits(&mut self) -> Result<()> {
        let start = self.offset;
        while let Some(b'0'..=b'9') = self.peek() {
            self.offset += 1;
        }
        if self.offset == start { Err(self.expected("a digit")) } else { Ok(()) }
    }

    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.offset).copied()
    }

    /// Returns the byte after the space.
    fn skip_space(&mut self) -> Option<u8> {
        loop {
            match self.peek() {
                Some(b' ' | b'\n' | b'\r' | b'\t') => self.offset += 1,
                other => return other,
            }
        }
    }

    fn take(&mut self, punctuation: u8) -> bool {
        let found = self.skip_space() == Some(punctuation);
        self.offset += usize::from(found);
        found
    }

    fn take_word(&mut self, word: &str) -> bool {
        let found = self.text.as_bytes()[self.offset..].starts_with(word.as_bytes());
        self.offset += if found { word.len() } else { 0 };
        found
    }

    fn expected(&self, what: &str) -> Error {
        Error::bad_request(match self.text[self.offset..].chars().next() {
            Some(found) => format!("expected {what}, found {found:?}"),
            None => format!("expected {what}, but the text ends"),
        })
    }
}

/// The nearest double, unless the number is so large or so small that nothing of it is left.
pub(crate) fn finite_double(literal: &str) -> Option<f64> {
    let number: f64 = literal.parse().ok()?;
    let mut mantissa = literal.bytes().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let vanished = number == 0.0 && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (number.is_finite() && !vanished).then_some(number)
}
