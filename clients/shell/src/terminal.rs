//! Statements from a person, with line editing and history.

use std::fs::DirBuilder;
use std::io::IsTerminal;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::history::FileHistory;
use rustyline::validate::Validator;
use rustyline::{CompletionType, Config, Context, Editor, Helper};
use tokio::runtime::Handle;

use crate::output::harmless;
use crate::session::{self, Session};
use crate::split::Splitter;
use crate::{documents, tables};

const HISTORY_ENTRIES: usize = 1000;

pub fn run(runtime: &Handle, session: &mut Session, history: Option<PathBuf>) -> Result<()> {
    let config = Config::builder().max_history_size(HISTORY_ENTRIES)?.history_ignore_space(true);
    let config = config.completion_type(CompletionType::List).build();
    let mut editor = Editor::<Words, FileHistory>::with_config(config)?;
    editor.set_helper(Some(Words));
    let mut history = history.or_else(default_history);
    if let Some(path) = &history {
        // There is none at first. If it cannot be written, that is said below.
        _ = editor.load_history(path);
    }
    session.output.note("Type help for the commands, and Ctrl-D to leave.")?;

    let (mut splitter, mut entry) = (Splitter::default(), Vec::new());
    while !session.wants_exit {
        let prompt = if splitter.is_within_statement() { "... ".into() } else { session.prompt() };
        let typed = match editor.readline(&prompt) {
            Ok(typed) => typed,
            Err(ReadlineError::Interrupted) => {
                (splitter, entry) = Default::default();
                continue;
            }
            Err(ReadlineError::Eof) => break,
            Err(error) => return Err(error.into()),
        };
        let screen = editor.dimensions().filter(|_| std::io::stdout().is_terminal());
        session.output.width = screen.map(|(columns, _)| columns.into());
        if let Err(error) = run_lines(runtime, session, &mut splitter, &typed) {
            // What was pasted after it is dropped, or a commit might follow a failed write.
            splitter = Splitter::default();
            eprintln!("error: {}", harmless(&format!("{error:#}")));
        }
        entry.push(typed);
        if !splitter.is_within_statement() {
            editor.add_history_entry(std::mem::take(&mut entry).join("\n"))?;
            if let Some(Err(error)) = history.as_deref().map(|path| save(&mut editor, path)) {
                eprintln!("the history is not saved: {error}");
                history = None;
            }
        }
    }
    Ok(())
}

fn run_lines(
    runtime: &Handle,
    session: &mut Session,
    splitter: &mut Splitter,
    typed: &str,
) -> Result<()> {
    for line in typed.split('\n') {
        splitter.push(line);
        while !session.wants_exit
            && let Some(statement) = splitter.next(|word| session.language_of(word))
        {
            runtime.block_on(async {
                tokio::select! {
                    outcome = session.run(&statement) => outcome,
                    _ = tokio::signal::ctrl_c() => Err(anyhow!("interrupted; a write may still take effect")),
                }
            })?;
        }
    }
    Ok(())
}

fn default_history() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
    Some(state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("plait/history"))
}

fn save(editor: &mut Editor<Words, FileHistory>, path: &Path) -> Result<()> {
    // The library would change the mode of /dev/null, which is a usual way to keep no history.
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        return Ok(());
    }
    if let Some(folder) = path.parent() {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    }
    Ok(editor.append_history(path)?)
}

/// Completes commands, and the models after them.
struct Words;

impl Completer for Words {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        at: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let (before, start) = line[..at].rsplit_once(' ').unwrap_or(("", &line[..at]));
        let mut words = match before.trim() {
            "" => [&session::COMMANDS[..], &documents::COMMANDS, &tables::COMMANDS].concat(),
            "use" | "list" => session::MODELS.map(|(name, _)| name).into(),
            _ => Vec::new(),
        };
        words.retain(|word| word.starts_with(start));
        words.sort_unstable();
        words.dedup();
        Ok((at - start.len(), words.into_iter().map(|word| format!("{word} ")).collect()))
    }
}

impl Hinter for Words {
    type Hint = String;
}

impl Highlighter for Words {}
impl Validator for Words {}
impl Helper for Words {}
