//! Reads a backup twice: once to check all of it, and only then to fill a data directory.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use plait_cluster::Seed;
use plait_core::{Error, Result};

use crate::section::{Page, Summary, Verifier};

const READ_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pass {
    Verifying,
    Writing,
}

/// Is told how many bytes of the file a pass has read.
type Progress<'a> = &'a dyn Fn(Pass, u64);

/// Blocks.
pub fn verify(backup: &Path, progress: Progress) -> Result<Summary> {
    read(backup, &|size_bytes| progress(Pass::Verifying, size_bytes), &mut |_| Ok(()))
}

/// Blocks. The next start on `data` founds a cluster that holds what the backup does.
pub fn restore(backup: &Path, data: &Path, progress: Progress) -> Result<Summary> {
    Seed::check_room(data)?;
    verify(backup, progress)?;
    let seed = Seed::create(data)?;
    let mut write = |page| match page {
        Page::Keys(entries) => seed.put(&entries),
        Page::Leaderless(records) => records.plant(seed.disk()),
    };
    let written = read(backup, &|size_bytes| progress(Pass::Writing, size_bytes), &mut write);
    let finished = written.and_then(|summary| seed.finish(summary.snapshot).map(|()| summary));
    finished.map_err(|error| {
        error.at(format!("the restore did not finish, and {} must be deleted", data.display()))
    })
}

fn read(
    backup: &Path,
    progress: &dyn Fn(u64),
    take: &mut dyn FnMut(Page) -> Result<()>,
) -> Result<Summary> {
    let unreadable = |error| Error::internal(format!("cannot read {}: {error}", backup.display()));
    let mut file = File::open(backup).map_err(unreadable)?;
    let (mut verifier, mut buffer, mut size_bytes) = (Verifier::default(), vec![0; READ_BYTES], 0);
    loop {
        match file.read(&mut buffer).map_err(unreadable)? {
            0 => return verifier.finish(),
            count => {
                verifier.push_with(&buffer[..count], take)?;
                size_bytes += count as u64;
                progress(size_bytes);
            }
        }
    }
}
