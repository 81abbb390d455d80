//! Telling a Cypher script from the other files of a graph, and reading its statements.

use std::io::{BufRead, Read};

use plait_core::{Limits, Result};
use plait_cypher::{ScriptStatement, Splitter, Statement};
use plait_input::{Text, at_line, error_from_io};

const SAMPLE_BYTES: usize = 16 * 1024;
const FIRST_WORDS: [&str; 9] =
    ["create", "merge", "match", "optional", "unwind", "with", "call", "drop", "foreach"];

/// Whether its first statement starts with a clause. A heading such as `created,by` does not.
pub fn is_script<R: Read>(text: &mut Text<R>) -> bool {
    let (sample, mut splitter) = (text.peek(SAMPLE_BYTES), Splitter::default());
    let sample = String::from_utf8_lossy(&sample[..sample.len().min(SAMPLE_BYTES)]);
    let first = splitter.push(&sample).into_iter().next().or_else(|| splitter.finish());
    let Some(ScriptStatement { text, .. }) = first else { return !sample.trim().is_empty() };
    let word = text.split(|letter: char| letter.is_whitespace() || letter == '(').next();
    word.is_some_and(|word| FIRST_WORDS.iter().any(|known| known.eq_ignore_ascii_case(word)))
}

/// Gives `take` each statement, with the line on which it starts.
pub fn read<R: Read>(
    mut text: Text<R>,
    limits: &Limits,
    mut take: impl FnMut(u64, Statement) -> Result<()>,
) -> Result<()> {
    let mut prepare = |ScriptStatement { text, line }| {
        let checked = limits.check_value("the statement", text.len());
        let prepared = checked.and_then(|()| plait_cypher::prepare(&text, limits));
        take(line as u64, prepared.map_err(|error| at_line(error, line as u64))?)
    };
    let mut splitter = Splitter::default();
    loop {
        // The text comes in whole characters.
        let piece = text.fill_buf().map_err(error_from_io)?;
        let (size_bytes, statements) =
            (piece.len(), splitter.push(&String::from_utf8_lossy(piece)));
        text.consume(size_bytes);
        statements.into_iter().try_for_each(&mut prepare)?;
        if size_bytes == 0 || splitter.pending_bytes() > limits.max_value_bytes {
            return splitter.finish().map_or(Ok(()), prepare);
        }
    }
}
