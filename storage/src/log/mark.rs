//! How far the commit log is known to have been synced, kept outside it.
//!
//! A log that has lost its end looks just like one that was cut off in the middle of a write,
//! which is harmless. The mark tells them apart. It is written after each sync and never synced
//! itself, so it can lag behind the log but cannot run ahead of it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use plait_core::{Error, Result};
use xxhash_rust::xxh3::xxh3_64;

use crate::directory::io_error;

pub struct Mark {
    file: File,
    path: PathBuf,
}

impl Mark {
    pub fn check(path: &Path, recovered_sequence: u64) -> Result<()> {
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

    pub fn open(path: &Path) -> Result<Self> {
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
