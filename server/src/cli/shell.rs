//! `plait shell` and `plait completions`.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use super::Remote;
use super::transfer::Model;

/// Enough for an election, and short enough for someone who is waiting.
const RETRY_PERIOD: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Arguments {
    /// What to start with, as after `use`
    #[arg(requires = "name")]
    model: Option<Model>,
    /// The collection, table, graph or dataset
    name: Option<String>,
    /// Run these statements in place of standard input
    #[arg(long, short, value_name = "STATEMENTS")]
    command: Option<String>,
    /// Print JSON Lines in place of tables
    #[arg(long)]
    json: bool,
    /// Where typed statements are kept [default: ~/.local/state/plait/history]
    #[arg(long, env = "PLAIT_SHELL_HISTORY", value_name = "FILE")]
    history: Option<PathBuf>,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let Arguments { model, name, command, json, history, remote } = arguments;
    let client = remote.builder()?.retry_period(RETRY_PERIOD).build()?;
    let model = model.map(|model| match model {
        Model::Collection => plait_client::Model::Collection,
        Model::Table => plait_client::Model::Table,
        Model::Graph => plait_client::Model::Graph,
        Model::Rdf => plait_client::Model::Rdf,
    });
    let settings = plait_shell::Settings { target: model.zip(name), command, json, history };
    let runtime = tokio::runtime::Handle::current();
    tokio::task::spawn_blocking(move || plait_shell::run(&runtime, client, settings)).await?
}

pub fn completions(shell: clap_complete::Shell, mut command: clap::Command) -> Result<()> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "plait", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
