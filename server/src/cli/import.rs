//! `plait import`: streams files to a node, one after another.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use futures::TryStreamExt;
use plait_client::{ErrorKind, Method, Upload};
use plait_graph::file::{self, Contents};
use plait_input::{ReadOptions, parse_separator};
use serde::Deserialize;
use tokio::io::AsyncRead;
use tokio_util::io::ReaderStream;

use super::transfer::{Model, Target, format_of, progress_bar, shown};

const CHUNK_BYTES: usize = 256 * 1024;
const STANDARD_INPUT: &str = "-";

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Target,
    /// Plain or gzipped; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The column or field that holds each row's key, document's _id or node's id
    #[arg(long, value_name = "COLUMN", allow_hyphen_values = true)]
    key: Option<String>,
    /// jsonl, json, csv, tsv, cypher, turtle, ntriples, nquads, trig, rdfxml or jsonld [default:
    /// from the file's name, else its content]
    #[arg(long)]
    format: Option<String>,
    /// Such as windows-1251 [default: UTF-8, UTF-16 or Windows-1252, as the file shows]
    #[arg(long)]
    encoding: Option<String>,
    /// Table: the family that takes the file's columns [default: data]
    #[arg(long)]
    family: Option<String>,
    /// Graph: a label for every node
    #[arg(long)]
    label: Option<String>,
    /// Graph: the type of the edges that have none
    #[arg(long = "type", value_name = "TYPE")]
    kind: Option<String>,
    /// Collection or graph: what to do where an id holds something different [default: refuse]
    #[arg(long, value_parser = ["refuse", "replace"])]
    on_duplicate: Option<String>,
    /// RDF: the base for relative IRIs
    #[arg(long, value_name = "IRI")]
    base: Option<String>,
    /// CSV: comma, semicolon, tab, pipe, or the character itself
    #[arg(long)]
    separator: Option<String>,
    /// CSV: the line that names the columns
    #[arg(long, value_name = "LINE")]
    header_line: Option<u64>,
    /// CSV: auto, a list such as age:integer,price:number, or both [default: all is text]
    #[arg(long)]
    types: Option<String>,
    /// CSV: drop the spaces around unquoted values
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    trim: Option<bool>,
    /// CSV: --quotes=false reads a double quote as any other character
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    quotes: Option<bool>,
    /// CSV: an empty field is the empty text, rather than no value
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    keep_empty: Option<bool>,
}

#[derive(Deserialize)]
struct Imported {
    imported: u64,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    // A mistake in the command should show before anything is stored.
    drop(arguments.target.request(Method::POST, "import")?);
    for path in arguments.files.iter().filter(|&path| path != STANDARD_INPUT) {
        let found =
            std::fs::metadata(path).with_context(|| format!("cannot read {}", shown(path)))?;
        if found.is_dir() {
            bail!("{} is a folder: name the files in it", shown(path));
        }
    }
    let noun = match arguments.target.model {
        Model::Table => "row",
        Model::Rdf => "statement",
        Model::Collection => "document",
        Model::Graph => "record",
    };
    for (index, path) in in_order(&arguments).into_iter().enumerate() {
        let name = if path == STANDARD_INPUT { "standard input".to_owned() } else { shown(path) };
        let count = import(&arguments, path, &name).await.with_context(|| {
            match arguments.files.len() - index - 1 {
                0 => name.clone(),
                _ => format!("{name} (the files after it are not imported)"),
            }
        })?;
        let plural = if count == 1 { "" } else { "s" };
        _ = writeln!(std::io::stdout(), "Imported {count} {noun}{plural} from {name}");
    }
    Ok(())
}

/// As given, but for a graph's files of edges, which wait for its last file of nodes. A shell's
/// `*.csv` puts `edges.csv` before `nodes.csv`.
fn in_order(arguments: &Arguments) -> Vec<&PathBuf> {
    let mut files: Vec<&PathBuf> = arguments.files.iter().collect();
    if arguments.target.model != Model::Graph {
        return files;
    }
    let options = ReadOptions {
        encoding: arguments.encoding.as_ref().and_then(|label| label.parse().ok()),
        separator: arguments.separator.as_ref().and_then(|name| parse_separator(name).ok()),
        header_line: arguments.header_line,
        ..ReadOptions::default()
    };
    // A pipe can be read only once.
    let contents = |path: &Path| {
        let file = (path != STANDARD_INPUT && path.is_file())
            .then(|| std::fs::File::open(path).ok())??;
        file::csv_contents(file, &options)
    };
    if let Some(last) = files.iter().rposition(|path| contents(path) == Some(Contents::Nodes)) {
        files[..=last].sort_by_cached_key(|path| contents(path) == Some(Contents::Edges));
    }
    files
}

async fn import(arguments: &Arguments, path: &Path, name: &str) -> Result<u64> {
    let request = arguments
        .target
        .request(Method::POST, "import")?
        .optional_query("format", arguments.format.clone().or_else(|| format_of(path)))
        .optional_query("key", arguments.key.as_ref())
        .optional_query("encoding", arguments.encoding.as_ref())
        .optional_query("family", arguments.family.as_ref())
        .optional_query("label", arguments.label.as_ref())
        .optional_query("type", arguments.kind.as_ref())
        .optional_query("on_duplicate", arguments.on_duplicate.as_ref())
        .optional_query("base", arguments.base.as_ref())
        .optional_query("separator", arguments.separator.as_ref())
        .optional_query("header_line", arguments.header_line)
        .optional_query("types", arguments.types.as_ref())
        .optional_query("trim", arguments.trim)
        .optional_query("quotes", arguments.quotes)
        .optional_query("keep_empty", arguments.keep_empty);
    let (reader, size_bytes) = open(path).await?;
    let bar = progress_bar(name.to_owned(), size_bytes);
    let sent = bar.clone();
    let chunks = ReaderStream::with_capacity(reader, CHUNK_BYTES)
        .inspect_ok(move |chunk| sent.inc(chunk.len() as u64));
    let reply = request.upload(Upload::from_stream(chunks)).await;
    bar.finish_and_clear();
    match reply {
        Err(error) if error.kind() == ErrorKind::OutcomeUnknown && error.status().is_none() => {
            bail!("{error}. The start of the file may be stored")
        }
        reply => Ok(reply?.json::<Imported>()?.imported),
    }
}

/// With the size in bytes, if it is known.
async fn open(path: &Path) -> Result<(Box<dyn AsyncRead + Send + Unpin>, Option<u64>)> {
    if path == STANDARD_INPUT {
        return Ok((Box::new(tokio::io::stdin()), None));
    }
    let file = tokio::fs::File::open(path).await?;
    let found = file.metadata().await?;
    Ok((Box::new(file), found.is_file().then_some(found.len())))
}
