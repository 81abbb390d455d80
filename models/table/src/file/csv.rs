//! The CSV that an export writes: text that a spreadsheet shows as text, and that loses nothing.
//!
//! An empty field is no cell, and `""` is the empty text. A column with any value other than text
//! has `:json` after its name, and all its fields are JSON.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::CELLS;

const JSON_SUFFIX: &str = ":json";
/// Put before text that would be run as a formula.
const GUARD: char = '\'';

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Heading {
    pub family: String,
    pub column: String,
    pub json: bool,
}

impl Heading {
    pub fn parse(text: &str) -> Option<Self> {
        let path = text.strip_prefix(CELLS)?.strip_prefix('.')?;
        let plain = path.strip_suffix(JSON_SUFFIX);
        let (family, column) = plain.unwrap_or(path).split_once('.')?;
        let decode = |name| Some(percent_decode_str(name).decode_utf8().ok()?.into_owned());
        Some(Self { family: decode(family)?, column: decode(column)?, json: plain.is_some() })
    }

    pub fn to_text(&self) -> String {
        let family = escape(&self.family, |letter| letter == '.');
        let column =
            escape(&self.column, |letter| letter == ':' && self.column.ends_with(JSON_SUFFIX));
        format!("{CELLS}.{family}.{column}{}", if self.json { JSON_SUFFIX } else { "" })
    }
}

fn escape(name: &str, is_special: impl Fn(char) -> bool) -> String {
    let mut escaped = String::with_capacity(name.len());
    for letter in name.chars() {
        if letter == '%' || letter.is_ascii_control() || is_special(letter) {
            escaped.push_str(&format!("%{:02X}", u32::from(letter)));
        } else {
            escaped.push(letter);
        }
    }
    escaped
}

pub(super) fn write_field(field: &str, text: &mut Vec<u8>) {
    let field: Cow<str> =
        if needs_guard(field) { format!("{GUARD}{field}").into() } else { field.into() };
    // A spreadsheet may split at any of these separators, and find a formula after it.
    let plain = !field.is_empty()
        && field.trim() == field
        && !field.contains([',', ';', '\t', '"', '\r', '\n']);
    if plain {
        return text.extend_from_slice(field.as_bytes());
    }
    text.push(b'"');
    text.extend_from_slice(field.replace('"', "\"\"").as_bytes());
    text.push(b'"');
}

/// The text that [`write_field`] was given.
pub(super) fn unguard(field: &str) -> &str {
    field.strip_prefix(GUARD).filter(|rest| needs_guard(rest)).unwrap_or(field)
}

/// Text that only looks guarded gets a guard too, so that taking one off is never wrong.
fn needs_guard(field: &str) -> bool {
    let field = field.trim_start_matches(GUARD);
    let is_number = |digits: &str| {
        digits.starts_with(|first: char| first.is_ascii_digit()) && digits.parse::<f64>().is_ok()
    };
    let signs = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    field.starts_with(['\t', '\r', '\n'])
        || (field.trim_start().starts_with(signs)
            && !field.strip_prefix('-').is_some_and(is_number))
}
