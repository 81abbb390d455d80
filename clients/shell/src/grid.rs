//! Records as a table.

use std::collections::HashSet;

use serde_json::Value;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::output::{Rows, harmless, is_harmful};

const SEPARATOR: &str = " | ";
/// Records that share few fields would make a table of mostly blanks.
const MAX_COLUMNS: usize = 64;
/// A longer cell sticks out, rather than have every other padded to its length.
const WIDEST: usize = 200;
const NARROWEST: usize = 8;

/// `None` if there are too many columns for a table.
pub fn draw(rows: &Rows, screen_width: Option<usize>) -> Option<Vec<String>> {
    let mut seen = HashSet::new();
    let names = rows.columns.iter().chain(rows.records.iter().flat_map(|record| record.keys()));
    let columns: Vec<_> = names.filter(|&name| seen.insert(name)).take(MAX_COLUMNS + 1).collect();
    if columns.is_empty() || columns.len() > MAX_COLUMNS {
        return None;
    }
    let mut cells = vec![columns.iter().map(|name| (harmless(name), false)).collect::<Vec<_>>()];
    cells.extend(rows.records.iter().map(|record| {
        let cell = |value| (harmless(&text(rows, value)), Value::is_number(value));
        columns.iter().map(|&name| record.get(name).map(cell).unwrap_or_default()).collect()
    }));

    let widest = |column: usize| cells.iter().map(|row| row[column].0.width()).max().unwrap_or(0);
    let mut widths: Vec<_> = (0..columns.len()).map(widest).collect();
    let cap = match screen_width {
        Some(screen_width) => fit(&widths, screen_width)?,
        None => WIDEST,
    };
    widths.iter_mut().for_each(|width| *width = cap.min(*width));

    let line = |row: &Vec<(String, bool)>| {
        let padded = row.iter().zip(&widths).map(|((text, is_number), &width)| {
            let text = if screen_width.is_some() { cut(text, width) } else { text.clone() };
            let padding = " ".repeat(width.saturating_sub(text.width()));
            if *is_number { padding + &text } else { text + &padding }
        });
        padded.collect::<Vec<_>>().join(SEPARATOR).trim_end().to_owned()
    };
    let mut lines: Vec<_> = cells.iter().map(line).collect();
    lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect::<Vec<_>>().join("-+-"));
    Some(lines)
}

/// The most that a column may take if all are to fit.
fn fit(widths: &[usize], screen_width: usize) -> Option<usize> {
    let room = screen_width.checked_sub(SEPARATOR.len() * (widths.len() - 1))?;
    let fits = |cap: &usize| widths.iter().map(|width| width.min(cap)).sum::<usize>() <= room;
    (NARROWEST..=screen_width).rev().find(fits)
}

/// A string keeps its quotes where it could be taken for something else, or hides something.
fn text(rows: &Rows, value: &Value) -> String {
    let is_bare = |text: &str| {
        !text.is_empty()
            && text.trim() == text
            && !text.contains(|letter| is_harmful(letter) || letter == '|')
            && serde_json::from_str::<serde::de::IgnoredAny>(text).is_err()
    };
    (rows.notation)(value).unwrap_or_else(|| match value {
        Value::String(text) if is_bare(text) => text.clone(),
        _ => value.to_string(),
    })
}

fn cut(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.into();
    }
    let mut used = 0;
    let fitting = text.chars().take_while(|letter| {
        used += letter.width().unwrap_or(0);
        used < width
    });
    fitting.chain(['…']).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    #[test]
    fn columns_line_up_and_types_can_be_told_apart() {
        let records = [
            json!({"a": "東京", "n": 5}),
            json!({"a": "5", "z": null}),
            json!({"a": "x\ny", "n": 1.5}),
        ];
        assert_eq!(
            draw(&Rows::new(records), None).unwrap(),
            [
                "a      | n   | z",
                "-------+-----+-----",
                "東京   |   5 |",
                "\"5\"    |     | null",
                "\"x\\ny\" | 1.5 |",
            ]
        );
    }

    proptest! {
        #[test]
        fn any_text_fits_the_screen_and_cannot_steer_it(
            texts in prop::collection::vec("[a東\\x00-\\x20\\x7f-\\x9f\u{202e}]{0,40}", 1..5),
            width in 45..100usize,
        ) {
            let records = texts.iter().map(|text| json!({ text: text, "list": [text] })).take(3);
            for line in draw(&Rows::new(records), Some(width)).unwrap() {
                prop_assert!(line.width() <= width && !line.contains(is_harmful), "{:?}", line);
            }
        }
    }
}
