//! What `plait import` and `plait export` share: their target, file names and progress bars.

use std::path::Path;

use anyhow::Result;
use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use plait_client::{Method, Request};

use super::Remote;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Model {
    /// JSON documents
    Collection,
    /// A wide-column table
    Table,
    /// A property graph
    Graph,
    /// An RDF dataset
    Rdf,
}

#[derive(Args)]
pub struct Target {
    pub model: Model,
    /// The collection, table, graph or dataset
    pub name: String,
    /// RDF: the IRI of one named graph, rather than the whole dataset
    #[arg(long, value_name = "IRI")]
    graph: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

impl Target {
    /// A request to the target's route `action`.
    pub fn request(&self, method: Method, action: &str) -> Result<Request> {
        let segment = match self.model {
            Model::Collection => "collections",
            Model::Table => "tables",
            Model::Rdf => "rdf",
            Model::Graph => "graphs",
        };
        let request = self.remote.client()?.request(method, &[segment, &self.name, action]);
        Ok(request.optional_query("graph", self.graph.as_ref()))
    }
}

/// The format that a name such as `a.csv` or `a.TTL.gz` shows.
pub fn format_of(path: &Path) -> Option<String> {
    let unpacked = if is_gzip(path) { Path::new(path.file_stem()?) } else { path };
    let extension = unpacked.extension()?.to_str()?.to_ascii_lowercase();
    let known = [
        "json", "jsonl", "ndjson", "csv", "tsv", "ttl", "nt", "nq", "trig", "rdf", "jsonld",
        "cypher", "cql",
    ];
    known.contains(&extension.as_str()).then_some(extension)
}

pub fn is_gzip(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gz"))
}

/// A file's name for a terminal, which must not receive its control characters.
pub fn shown(path: &Path) -> String {
    path.to_string_lossy().replace(char::is_control, "\u{fffd}")
}

/// On standard error, and only if that is a terminal.
pub fn progress_bar(name: String, size_bytes: Option<u64>) -> ProgressBar {
    let (bar, template) = match size_bytes {
        Some(size_bytes) => (
            ProgressBar::new(size_bytes),
            "{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta} left",
        ),
        None => (ProgressBar::no_length(), "{msg} {bytes} {bytes_per_sec}"),
    };
    let style = ProgressStyle::with_template(template).expect("the template is sound");
    bar.with_style(style).with_message(name).with_finish(ProgressFinish::AndClear)
}
