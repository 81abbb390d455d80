//! Opening a database whose journal is synced, and finding out whether that has lost anything.
//!
//! A journal that has lost its end looks just like one that was cut off in the middle of a write,
//! which is harmless. A [`Mark`] outside it tells them apart. It is written after each sync and
//! never synced itself, so it can lag behind the journal but cannot run ahead of it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use plait_core::{Error, Result};
use rocksdb::{DB, DBRecoveryMode, Options};
use xxhash_rust::xxh3::xxh3_64;

use crate::directory::io_error;
use crate::rocks;

pub fn options(is_new: bool) -> Options {
    let mut options = rocks::base_options(is_new);
    // The default mode drops everything after a damaged record without a word. This one allows
    // only a last record that is cut short, which a crash in the middle of a write leaves behind.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_track_and_verify_wals_in_manifest(true);
    options
}

pub fn open(options: &Options, path: &Path, mark: &Path, is_new: bool) -> Result<(DB, Mark)> {
    if !is_new {
        // Opening for writing rewrites the files, so damage must be found before that.
        let database = DB::open_for_read_only(options, path, false).map_err(rocks::open_failure)?;
        Mark::check(mark, database.latest_sequence_number())?;
    }
    Ok((DB::open(options, path).map_err(rocks::open_failure)?, Mark::open(mark)?))
}

pub struct Mark {
    file: File,
    path: PathBuf,
}

impl Mark {
    fn check(path: &Path, recovered_sequence: u64) -> Result<()> {
        // A power cut may leave the mark missing or torn, and then it proves nothing.
        let stored = fs::read(path).unwrap_or_default();
        let Some(sequence) = stored.first_chunk().map(|bytes| u64::from_be_bytes(*bytes)) else {
            return Ok(());
        };
        if stored != encode(sequence) || sequence <= recovered_sequence {
            return Ok(());
        }
        Err(Error::corruption(format!(
            "it is corrupt or truncated: it ends at write {recovered_sequence}, but write \
             {sequence} had been synced"
        )))
    }

    fn open(path: &Path) -> Result<Self> {
        let file = File::options().create(true).write(true).truncate(false).open(path);
        Ok(Self { file: file.map_err(io_error("open", path))?, path: path.to_owned() })
    }

    pub fn set(&self, sequence: u64) -> Result<()> {
        self.file.write_all_at(&encode(sequence), 0).map_err(io_error("write", &self.path))
    }
}

fn encode(sequence: u64) -> Vec<u8> {
    let sequence = sequence.to_be_bytes();
    [sequence, xxh3_64(&sequence).to_be_bytes()].concat()
}
