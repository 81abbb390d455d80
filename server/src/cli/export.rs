//! `plait export`: streams one snapshot to standard output or to a file.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use flate2::Compression;
use flate2::write::GzEncoder;
use futures::TryStreamExt;
use indicatif::ProgressBar;
use plait_client::{Download, Method};

use super::transfer::{Model, Target, format_of, is_gzip, progress_bar, shown};

/// What any new file has, before the umask.
const NEW_FILE_MODE: u32 = 0o666;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Target,
    /// Appears only once it is whole; gzipped if its name ends in .gz [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// jsonl; csv for a table; nquads, trig, turtle, ntriples, rdfxml or jsonld for RDF [default:
    /// from the file's name, else jsonl or nquads]
    #[arg(long)]
    format: Option<String>,
    /// Compress, whatever the file's name
    #[arg(long)]
    gzip: bool,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let output = arguments.output.as_deref().filter(|&path| path != "-");
    let format = arguments.format.clone().or_else(|| output.and_then(format_of));
    let format = match (arguments.target.model, format.as_deref()) {
        (Model::Collection | Model::Table | Model::Graph, Some("jsonl" | "ndjson" | "json")) => {
            None
        }
        (Model::Collection, Some(other)) => {
            bail!("a collection is exported as jsonl, not {other:?}")
        }
        (Model::Graph, Some(other)) => bail!("a graph is exported as jsonl, not {other:?}"),
        _ => format,
    };
    let request = arguments.target.request(Method::GET, "export")?;
    let download = request.optional_query("format", format).download().await?;
    let Some(path) = output else {
        let copied = copy(download, io::stdout(), arguments.gzip, &ProgressBar::hidden()).await;
        return copied.or_else(|error| match error.downcast_ref::<io::Error>() {
            // The reader, such as `head`, has what it wants.
            Some(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            _ => Err(error.context("the export is incomplete")),
        });
    };
    let saved = save(download, path, arguments.gzip || is_gzip(path)).await;
    saved.with_context(|| format!("{} is not written", shown(path)))
}

/// Writes beside `path` and then renames, so that a failure leaves whatever was there.
async fn save(download: Download, path: &Path, gzip: bool) -> Result<()> {
    let bar = progress_bar(shown(path), None);
    let present = path.symlink_metadata().ok();
    // A rename would replace a link, a pipe or a device instead of writing to it.
    if present.as_ref().is_some_and(|present| !present.is_file()) {
        return copy(download, File::create(path)?, gzip, &bar).await;
    }
    let mode = present.map_or(Permissions::from_mode(NEW_FILE_MODE), |old| old.permissions());
    let folder = path.parent().unwrap_or(Path::new("."));
    let part = tempfile::Builder::new().prefix(".plait-").permissions(mode).tempfile_in(folder)?;
    tokio::select! {
        copied = copy(download, part.as_file(), gzip, &bar) => copied?,
        _ = tokio::signal::ctrl_c() => bail!("interrupted"),
    }
    part.as_file().sync_all()?;
    part.persist(path)?;
    Ok(())
}

async fn copy(
    mut download: Download,
    mut writer: impl Write,
    gzip: bool,
    bar: &ProgressBar,
) -> Result<()> {
    // Into a buffer, since an encoder that is dropped ends its output as if it were whole.
    let mut encoder = gzip.then(|| GzEncoder::new(Vec::new(), Compression::default()));
    while let Some(chunk) = download.try_next().await? {
        match &mut encoder {
            Some(encoder) => {
                encoder.write_all(&chunk)?;
                writer.write_all(&std::mem::take(encoder.get_mut()))?;
            }
            None => writer.write_all(&chunk)?,
        }
        bar.inc(chunk.len() as u64);
    }
    if let Some(encoder) = encoder {
        writer.write_all(&encoder.finish()?)?;
    }
    Ok(writer.flush()?)
}
