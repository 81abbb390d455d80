//! Writing values as compact, relaxed Extended JSON.
//!
//! A value that plain JSON can hold comes out as plain JSON. Equal values give equal text.

use std::fmt;
use std::io::Write;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::SignedDuration;

use crate::extended::EPOCH;
use crate::{Object, Value};

/// The first instant of the year 10000. Relaxed Extended JSON spells out dates from 1970 to here.
const SPELLED_DATES_END_MS: i64 = 253_402_300_800_000;

impl Value {
    pub fn to_json(&self) -> Vec<u8> {
        let mut text = Vec::new();
        self.write_json(&mut text);
        text
    }

    pub fn write_json(&self, text: &mut Vec<u8>) {
        match self {
            Self::Null => text.extend_from_slice(b"null"),
            Self::Bool(truth) => append(text, format_args!("{truth}")),
            Self::Integer(number) => append(text, format_args!("{number}")),
            Self::Double(number) => write_double(*number, text),
            Self::String(string) => write_string(string, text),
            Self::Array(items) => write_array(items, text),
            Self::Object(object) => object.write_json(text),
            Self::Decimal(number) => {
                append(text, format_args!(r#"{{"$numberDecimal":"{number}"}}"#));
            }
            Self::ObjectId(id) => append(text, format_args!(r#"{{"$oid":"{id}"}}"#)),
            Self::Date(since_1970_ms) => write_date(*since_1970_ms, text),
            Self::Binary(binary) => {
                text.extend_from_slice(br#"{"$binary":{"base64":""#);
                text.extend_from_slice(BASE64_STANDARD.encode(&binary.bytes).as_bytes());
                append(text, format_args!(r#"","subType":"{:02x}"}}}}"#, binary.subtype));
            }
            Self::Regex(regex) => {
                text.extend_from_slice(br#"{"$regularExpression":{"pattern":"#);
                write_string(&regex.pattern, text);
                text.extend_from_slice(br#","options":"#);
                write_string(&regex.options, text);
                text.extend_from_slice(b"}}");
            }
            Self::Timestamp { seconds, increment } => {
                append(text, format_args!(r#"{{"$timestamp":{{"t":{seconds},"i":{increment}}}}}"#));
            }
            Self::MinKey => text.extend_from_slice(br#"{"$minKey":1}"#),
            Self::MaxKey => text.extend_from_slice(br#"{"$maxKey":1}"#),
        }
    }
}

/// The value's JSON.
impl fmt::Display for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.to_json()))
    }
}

impl Object {
    pub fn write_json(&self, text: &mut Vec<u8>) {
        text.push(b'{');
        for (index, (name, value)) in self.iter().enumerate() {
            if index > 0 {
                text.push(b',');
            }
            write_string(name, text);
            text.push(b':');
            value.write_json(text);
        }
        text.push(b'}');
    }
}

/// Appends `string` in quotes, escaping only what JSON demands.
pub fn write_string(string: &str, text: &mut Vec<u8>) {
    text.push(b'"');
    let mut rest = string.as_bytes();
    loop {
        let (plain, tail) = rest.split_at(plain_prefix_bytes(rest));
        text.extend_from_slice(plain);
        let Some((&byte, tail)) = tail.split_first() else { break };
        match byte {
            b'"' | b'\\' => text.extend_from_slice(&[b'\\', byte]),
            b'\n' => text.extend_from_slice(b"\\n"),
            b'\r' => text.extend_from_slice(b"\\r"),
            b'\t' => text.extend_from_slice(b"\\t"),
            _ => append(text, format_args!("\\u{byte:04x}")),
        }
        rest = tail;
    }
    text.push(b'"');
}

/// How many leading bytes stand for themselves inside a JSON string.
pub(crate) fn plain_prefix_bytes(bytes: &[u8]) -> usize {
    let is_special = |byte: &u8| (*byte == b'"') | (*byte == b'\\') | (*byte < 0x20);
    // A block is tested without a branch, and so in a few vector instructions.
    let is_plain =
        |block: &&[u8; 16]| !block.iter().fold(false, |any, byte| any | is_special(byte));
    let skipped = 16 * bytes.as_chunks().0.iter().take_while(is_plain).count();
    skipped + bytes[skipped..].iter().take_while(|byte| !is_special(byte)).count()
}

fn write_array(items: &[Value], text: &mut Vec<u8>) {
    text.push(b'[');
    for (index, item) in items.iter().enumerate() {
        if index > 0 {
            text.push(b',');
        }
        item.write_json(text);
    }
    text.push(b']');
}

fn write_double(number: f64, text: &mut Vec<u8>) {
    let name = match number {
        f64::INFINITY => "Infinity",
        f64::NEG_INFINITY => "-Infinity",
        _ if number.is_nan() => "NaN",
        // `Debug` gives the shortest digits that read back, always with a point or an exponent.
        _ => return append(text, format_args!("{number:?}")),
    };
    append(text, format_args!(r#"{{"$numberDouble":"{name}"}}"#));
}

fn write_date(since_1970_ms: i64, text: &mut Vec<u8>) {
    if !(0..SPELLED_DATES_END_MS).contains(&since_1970_ms) {
        return append(text, format_args!(r#"{{"$date":{{"$numberLong":"{since_1970_ms}"}}}}"#));
    }
    let time = EPOCH.saturating_add(SignedDuration::from_millis(since_1970_ms));
    let decimals = if since_1970_ms % 1000 == 0 { 0 } else { 3 };
    append(text, format_args!(r#"{{"$date":"{time:.decimals$}Z"}}"#));
}

fn append(text: &mut Vec<u8>, arguments: fmt::Arguments<'_>) {
    text.write_fmt(arguments).expect("a vector takes every write");
}
