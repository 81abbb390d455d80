//! Statements from a pipe or a file. The first that fails ends the run.

use std::io::BufRead;

use anyhow::{Context, Result};
use tokio::runtime::Handle;

use crate::session::Session;
use crate::split::{Splitter, Statement};

pub fn run(runtime: &Handle, session: &mut Session, input: impl BufRead) -> Result<()> {
    let run = |session: &mut Session, statement: Statement| {
        let outcome = runtime.block_on(session.run(&statement));
        outcome.with_context(|| format!("the statement on line {}", statement.line))
    };
    let mut splitter = Splitter::default();
    for (index, line) in input.split(b'\n').enumerate() {
        // A carriage return stays, since it may be part of a string.
        let line = String::from_utf8(line.context("cannot read the input")?);
        let line = line.with_context(|| format!("line {} is not UTF-8", index + 1))?;
        splitter.push(if index == 0 { line.trim_start_matches('\u{feff}') } else { &line });
        while let Some(statement) = splitter.next(|word| session.language_of(word)) {
            run(session, statement)?;
            if session.wants_exit {
                return Ok(());
            }
        }
    }
    splitter.finish().map_or(Ok(()), |statement| run(session, statement))
}
