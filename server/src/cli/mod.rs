//! The command line. Each subcommand is one file with its `Arguments` and its `run`.

mod backup;
mod bench;
mod certificates;
mod cluster;
mod credentials;
mod dev;
mod export;
mod import;
mod ports;
mod remote;
mod serve;
mod settings;
mod shell;
mod splits;
mod status;
mod token;
mod transfer;

use std::io::Write;

use clap::{CommandFactory, Parser, Subcommand};

pub use remote::Remote;

/// Parsers and evaluators recurse as deeply as `max_nesting` allows. Untouched stack costs nothing.
const THREAD_STACK_BYTES: usize = 16 * 1024 * 1024;

/// A distributed database for tables, documents, graphs and RDF, with one transaction across all.
#[derive(Parser)]
#[command(name = "plait", version)]
struct CommandLine {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run one node
    Serve(Box<serve::Arguments>),
    /// Run a cluster on this machine
    Dev(dev::Arguments),
    /// Make the TLS certificates of a cluster's nodes
    Certificates(certificates::Arguments),
    /// Issue, list, change and revoke tokens
    #[command(subcommand)]
    Token(token::Action),
    /// Load files into a collection, a table, a graph or an RDF dataset
    Import(Box<import::Arguments>),
    /// Write out a collection, a table, a graph or an RDF dataset, from one snapshot
    Export(export::Arguments),
    /// Save one snapshot of a running cluster
    Backup(backup::Backup),
    /// Check a backup, and make from it the data directory of a new cluster's first node
    Restore(backup::Restore),
    /// Show the nodes and shards of a cluster
    Status(Remote),
    /// Remove a node, split shards, change the replication factor, or recover from a lost majority
    #[command(subcommand)]
    Cluster(cluster::Arguments),
    /// Run queries and transactions, typed or piped in
    Shell(shell::Arguments),
    /// Print the script that completes this command's arguments in a shell
    Completions { shell: clap_complete::Shell },
    /// Measure a cluster's throughput and latency
    Bench(bench::Arguments),
}

impl Command {
    async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Serve(arguments) => serve::run(*arguments).await,
            Self::Dev(arguments) => dev::run(arguments).await,
            Self::Certificates(arguments) => certificates::run(arguments),
            Self::Token(action) => token::run(action).await,
            Self::Import(arguments) => import::run(*arguments).await,
            Self::Export(arguments) => export::run(arguments).await,
            Self::Backup(arguments) => backup::backup(arguments).await,
            Self::Restore(arguments) => backup::restore(arguments),
            Self::Status(remote) => status::run(remote).await,
            Self::Cluster(arguments) => cluster::run(arguments).await,
            Self::Shell(arguments) => shell::run(arguments).await,
            Self::Completions { shell } => shell::completions(shell, CommandLine::command()),
            Self::Bench(arguments) => bench::run(arguments).await,
        }
    }
}

pub fn main() -> ! {
    let command = CommandLine::parse().command;
    let outcome = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_stack_size(THREAD_STACK_BYTES)
        .build()
        .map_err(anyhow::Error::from)
        .and_then(|runtime| {
            let outcome = runtime.block_on(command.run());
            // A query that outlived the drain must not hold up the exit.
            runtime.shutdown_background();
            outcome
        });
    plait_telemetry::flush_log();
    match outcome {
        Ok(()) => exit(0),
        Err(error) => {
            eprintln!("plait: {error:#}");
            exit(1)
        }
    }
}

/// Ends the process without running C++'s static destructors. Threads that were not waited for may
/// still be inside RocksDB, which aborts when it finds one of its global locks destroyed.
#[allow(unsafe_code)]
fn exit(status: i32) -> ! {
    // SAFETY: this is POSIX's signature, and the function has no preconditions.
    unsafe extern "C" {
        safe fn _exit(status: std::ffi::c_int) -> !;
    }
    _ = std::io::stdout().flush();
    _exit(status)
}
