//! `plait backup` and `plait restore`.

use std::fs::{self, File};
use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use futures::TryStreamExt;
use indicatif::{HumanBytes, HumanCount, ProgressBar};
use parking_lot::Mutex;
use plait_backup::{Pass, Summary, Verifier};
use plait_client::Download;

use super::Remote;
use super::serve::stop_requested;
use super::transfer::{progress_bar, shown};

const FILE: &str = "backup.plait";
/// How often progress is written to a standard error that is no terminal.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct Backup {
    /// A new or empty directory
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Args)]
pub struct Restore {
    /// What `plait backup` wrote
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// A new or empty data directory, on which `plait serve` then starts a new cluster
    #[arg(long, env = "PLAIT_DATA", value_name = "DIR", required_unless_present = "verify_only")]
    data: Option<PathBuf>,
    /// Check that the backup is whole, and write nothing
    #[arg(long)]
    verify_only: bool,
}

pub async fn backup(Backup { folder, remote }: Backup) -> Result<()> {
    let mut entries = fs::read_dir(&folder).into_iter().flatten().flatten();
    ensure!(
        entries.all(|entry| entry.file_name() == "lost+found"),
        "{} is not empty: a backup goes into a new or empty directory",
        shown(&folder)
    );
    let download = remote.client()?.backup().await?;
    let stop = stop_requested(false)?;
    let saved = tokio::select! {
        saved = save(download, &folder) => saved,
        () = stop => bail!("interrupted: no backup is written"),
    };
    let summary = saved.with_context(|| format!("no backup is written to {}", shown(&folder)))?;
    report(&format!("backed up to {}", shown(&folder)), summary)
}

/// The file gets its name only once it is whole and synced, and only its owner may read it.
async fn save(mut download: Download, folder: &Path) -> Result<Summary> {
    fs::create_dir_all(folder)?;
    let mut part = tempfile::Builder::new().prefix("partial-").tempfile_in(folder)?;
    let (mut verifier, mut size_bytes, progress) = (Verifier::default(), 0, Progress::new(None));
    while let Some(chunk) = download.try_next().await.context("the node's log may say why")? {
        verifier.push(&chunk)?;
        part.write_all(&chunk)?;
        size_bytes += chunk.len() as u64;
        progress.show(&format!("{} records,", HumanCount(verifier.records())), size_bytes);
    }
    let summary = verifier.finish()?;
    part.as_file().sync_all()?;
    part.persist_noclobber(folder.join(FILE))?;
    File::open(folder)?.sync_all()?;
    // The directory itself may be new to its parent.
    File::open(folder.join("..")).map_or(Ok(()), |parent| parent.sync_all())?;
    Ok(summary)
}

pub fn restore(Restore { folder, data, verify_only }: Restore) -> Result<()> {
    let file = folder.join(FILE);
    let missing = || format!("{} holds no whole backup: cannot read its {FILE}", shown(&folder));
    let progress = Progress::new(Some(fs::metadata(&file).with_context(missing)?.len()));
    let show = |pass, size_bytes| match pass {
        Pass::Verifying => progress.show("verifying", size_bytes),
        Pass::Writing => progress.show("restoring", size_bytes),
    };
    let (done, summary) = match data.filter(|_| !verify_only) {
        Some(data) => {
            (format!("restored to {}", shown(&data)), plait_backup::restore(&file, &data, &show))
        }
        None => (format!("verified {}", shown(&folder)), plait_backup::verify(&file, &show)),
    };
    drop(progress);
    report(&done, summary?)
}

fn report(done: &str, Summary { snapshot, records, size_bytes }: Summary) -> Result<()> {
    let (records, size) = (HumanCount(records), HumanBytes(size_bytes));
    Ok(writeln!(
        std::io::stdout(),
        "{done}: {records} records, {size}, as of timestamp {snapshot}"
    )?)
}

/// A bar on a terminal, and otherwise a line now and then.
struct Progress {
    bar: ProgressBar,
    next_line: Option<Mutex<Instant>>,
}

impl Progress {
    fn new(size_bytes: Option<u64>) -> Self {
        let next_line = (!std::io::stderr().is_terminal()).then(|| Instant::now() + LOG_INTERVAL);
        Self { bar: progress_bar(String::new(), size_bytes), next_line: next_line.map(Mutex::new) }
    }

    fn show(&self, what: &str, size_bytes: u64) {
        self.bar.set_message(what.to_owned());
        self.bar.set_position(size_bytes);
        let mut next_line = self.next_line.as_ref().map(Mutex::lock);
        if let Some(due) = next_line.as_deref_mut().filter(|due| **due <= Instant::now()) {
            *due = Instant::now() + LOG_INTERVAL;
            let total = self.bar.length().map(|total| format!(" of {}", HumanBytes(total)));
            let (size, total) = (HumanBytes(size_bytes), total.unwrap_or_default());
            _ = writeln!(std::io::stderr(), "{what} {size}{total}");
        }
    }
}
