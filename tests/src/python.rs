//! Python, for the peers and the standard tools that Plait is compared with.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use tokio::process::Command;

/// The interpreter that has the packages of `tests/python/requirements/ENVIRONMENT.txt`. Its first
/// run on a machine installs them.
pub fn command(environment: &str) -> Command {
    let mut command = Command::new(folder().join("../../scripts/python.sh"));
    command.arg(environment).env("no_proxy", "127.0.0.1").stdin(Stdio::null()).kill_on_drop(true);
    command
}

/// A file of `tests/python`.
pub fn script(name: &str) -> PathBuf {
    folder().join(name)
}

/// What the command prints, or an error with all its output if it fails.
pub async fn run(command: &mut Command) -> Result<String> {
    let output = command.output().await.context("cannot start Python")?;
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(output.status.success(), "Python ended with {}:\n{stdout}{stderr}", output.status);
    Ok(stdout.into_owned())
}

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("python")
}
