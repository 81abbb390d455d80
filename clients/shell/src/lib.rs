//! `plait shell`: commands, Cypher and SPARQL, typed at a terminal or piped in.
//!
//! | Module | Its job |
//! |---|---|
//! | `split`, `arguments` | cut the input into statements, and a command into its parts |
//! | `session` | runs a statement, and holds what lasts between them |
//! | `documents`, `tables`, `graphs`, `rdf` | the statements of each model |
//! | `output`, `grid` | write results; nothing else writes what came from the server |
//! | `terminal`, `script` | the two ways in |

mod arguments;
mod documents;
mod graphs;
mod grid;
mod output;
mod pager;
mod rdf;
mod script;
mod session;
mod split;
mod tables;
mod terminal;

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use plait_client::{Client, Model};
use tokio::runtime::Handle;

use output::{Output, harmless};
use session::Session;

pub struct Settings {
    /// What to start with, as after `use`.
    pub target: Option<(Model, String)>,
    /// Statements to run in place of standard input.
    pub command: Option<String>,
    /// JSON Lines in place of tables.
    pub json: bool,
    pub history: Option<PathBuf>,
}

/// Blocks until the input ends, so it must run outside `runtime`'s own threads.
pub fn run(runtime: &Handle, client: Client, settings: Settings) -> Result<()> {
    let mut session = Session::new(client, settings.target, Output::new(settings.json));
    let outcome = match settings.command {
        Some(text) => script::run(runtime, &mut session, text.as_bytes()),
        None if std::io::stdin().is_terminal() => {
            terminal::run(runtime, &mut session, settings.history)
        }
        None => script::run(runtime, &mut session, std::io::stdin().lock()),
    };
    let ended = runtime.block_on(session.end());
    outcome.and(ended).map_err(|error| anyhow!(harmless(&format!("{error:#}"))))
}
