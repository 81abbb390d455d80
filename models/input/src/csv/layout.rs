//! Finds a file's separator and header in its first lines.
//!
//! Each separator is tried, and the one under which most rows are as wide as the header wins. The
//! header is the first row unless there is plain evidence that this is a title. Without such
//! evidence a title is taken for the header, and the rows under it are refused as too wide.

use std::cmp::Reverse;

use super::row::{Row, Splitter};
use crate::records::are_alike;
use crate::{Format, ReadOptions, parse_separator};

/// Of those that fit equally well the last wins, since values hold commas most often.
const SEPARATORS: [u8; 4] = *b",|;\t";

pub(super) struct Layout {
    pub separator: u8,
    /// The header is the first row with text from this line on.
    pub header_line: u64,
}

impl Layout {
    pub fn detect(sample: &[u8], options: &ReadOptions) -> Self {
        let declared = declared_separator(sample);
        let first_line = options.header_line.unwrap_or(if declared.is_some() { 2 } else { 1 });
        let by_format = (options.format == Some(Format::Tsv)).then_some(b'\t');
        let known = options.separator.or(declared).or(by_format);
        let candidates = known.as_ref().map_or(SEPARATORS.as_slice(), std::slice::from_ref);
        let fits = candidates.iter().filter_map(|&separator| {
            let rows = split(sample, separator, first_line, options);
            let key = options.key.as_deref();
            let index = if options.header_line.is_some() { 0 } else { header_index(&rows, key) };
            let (header, below) = (rows.get(index)?, &rows[index + 1..]);
            let width = header.used_width();
            let fit = (has_key(header, key), width > 1, fitting(header, below), Reverse(index));
            Some(((fit, width), Self { separator, header_line: header.line }))
        });
        match fits.max_by_key(|(fit, _)| *fit) {
            Some(((_, 1), layout)) => Self { separator: candidates[0], ..layout },
            Some((_, layout)) => layout,
            None => Self { separator: candidates[0], header_line: first_line },
        }
    }
}

/// Excel's first line, `sep=;`.
fn declared_separator(sample: &[u8]) -> Option<u8> {
    let line = sample.split(|byte| b"\r\n".contains(byte)).next()?;
    let line = std::str::from_utf8(line).ok()?.trim_matches('"').to_ascii_lowercase();
    parse_separator(line.strip_prefix("sep=")?.get(..1)?).ok()
}

/// The rows with text, up to the first fault.
fn split(mut sample: &[u8], separator: u8, first_line: u64, options: &ReadOptions) -> Vec<Row> {
    let mut splitter = Splitter::new(separator, options.quotes.unwrap_or(true));
    splitter.skip_to_line(first_line);
    let mut rows = Vec::new();
    while let Ok((taken_bytes, complete)) = splitter.feed(sample) {
        if !complete && splitter.finish() != Ok(true) {
            break;
        }
        rows.push(splitter.row().clone());
        sample = &sample[taken_bytes..];
    }
    rows.retain(|row| row.used_width() > 0);
    rows
}

fn header_index(rows: &[Row], key: Option<&str>) -> usize {
    let heads = |index: usize| {
        let below = &rows[index + 1..];
        fitting(&rows[index], below) * 2 >= below.len()
    };
    // Under a row that could head it, a field that spells the key's name is just a value.
    let could_head = |above: &Row, row: &Row| {
        above.fields().filter(|field| !field.is_blank()).count() >= row.used_width()
    };
    let mut with_key = (0..rows.len()).filter(|&index| {
        let row = &rows[index];
        has_key(row, key) && !rows[..index].iter().any(|above| could_head(above, row))
    });
    let first_with_key = with_key.clone().next();
    // A first row with the key is the header even if the rows under it are ragged.
    if let Some(index) = with_key.find(|&index| heads(index)).or(first_with_key) {
        return index;
    }
    let mut widest_above = 0;
    for (index, row) in rows.iter().enumerate() {
        let set_apart = index > 0 && row.line > rows[index - 1].line + 1;
        let under_title = widest_above == 1 || set_apart;
        if under_title && row.used_width() > widest_above && is_all_names(row) && heads(index) {
            return index;
        }
        // From here on this is a table, and a wider row further down is a fault in it.
        let below = &rows[index + 1..];
        if row.used_width() > 1 && fitting(row, below) * 2 > below.len() {
            break;
        }
        widest_above = widest_above.max(row.used_width());
    }
    0
}

fn has_key(row: &Row, key: Option<&str>) -> bool {
    key.is_some_and(|key| row.fields().any(|field| are_alike(field.text, key)))
}

/// How many of `rows` are as wide as `header`.
fn fitting(header: &Row, rows: &[Row]) -> usize {
    let width = header.used_width();
    rows.iter().filter(|row| (row.used_width()..=row.width()).contains(&width)).count()
}

/// Years can head columns, but a row that starts with a number is data.
fn is_all_names(row: &Row) -> bool {
    let mut fields = row.fields().take(row.used_width());
    fields.next().is_some_and(|first| first.trimmed().parse::<f64>().is_err())
        && fields.all(|field| !field.is_blank())
}
