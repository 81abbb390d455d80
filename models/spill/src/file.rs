//! Records in a scratch file, each as its length in four bytes and then itself.
//!
//! A file is written at its end only, and read by position, so any number of readers share it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use plait_core::{Error, Result};

use crate::scratch::{Scratch, blocking};

pub const LENGTH_BYTES: usize = size_of::<u32>();

/// How much to read or write at once, for someone who may hold `memory_bytes`.
pub fn block_bytes(memory_bytes: usize) -> usize {
    (memory_bytes / 64).clamp(1024, 256 * 1024)
}

/// Appends one record, which is `parts` joined.
pub fn frame(records: &mut Vec<u8>, parts: &[&[u8]]) -> Result<()> {
    records.extend(length_of(parts.iter().map(|part| part.len()).sum())?);
    parts.iter().for_each(|part| records.extend_from_slice(part));
    Ok(())
}

pub fn length_of(size_bytes: usize) -> Result<[u8; LENGTH_BYTES]> {
    let length = u32::try_from(size_bytes);
    length.map(u32::to_le_bytes).map_err(|_| Error::too_large("a record to spill is over 4 GiB"))
}

/// The first record of `records` and what follows it, if it is there whole.
pub fn unframe(records: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = records.split_first_chunk()?;
    rest.split_at_checked(u32::from_le_bytes(*length) as usize)
}

pub struct Writer {
    scratch: Scratch,
    file: Arc<File>,
    written_bytes: u64,
    block: Vec<u8>,
    block_bytes: usize,
}

impl Writer {
    pub fn new(scratch: Scratch, block_bytes: usize) -> Result<Self> {
        let file = Arc::new(scratch.file()?);
        Ok(Self { scratch, file, written_bytes: 0, block: Vec::new(), block_bytes })
    }

    pub fn push(&mut self, record: &[u8]) -> Result<()> {
        frame(&mut self.block, &[record])?;
        if self.block.len() >= self.block_bytes { self.flush() } else { Ok(()) }
    }

    /// Writes records that are framed already.
    pub fn append(&mut self, records: &[u8]) -> Result<()> {
        self.scratch.claim(records.len())?;
        blocking(|| self.file.write_all_at(records, self.written_bytes)).map_err(failed)?;
        self.written_bytes += records.len() as u64;
        Ok(())
    }

    /// Everything pushed since `start`, which is 0 or the end of an earlier extent.
    pub fn extent_from(&mut self, start: u64) -> Result<Extent> {
        self.flush()?;
        Ok(Extent { file: self.file.clone(), bytes: start..self.written_bytes })
    }

    fn flush(&mut self) -> Result<()> {
        let mut block = std::mem::take(&mut self.block);
        self.append(&block)?;
        block.clear();
        self.block = block;
        Ok(())
    }
}

/// Whole records that lie together in a file.
#[derive(Clone)]
pub struct Extent {
    file: Arc<File>,
    pub bytes: Range<u64>,
}

pub struct Reader {
    unread: Extent,
    block: Vec<u8>,
    block_bytes: usize,
    /// Where the current record lies in `block`.
    current: Range<usize>,
}

impl Reader {
    /// It stands before the first record.
    pub fn new(extent: Extent, block_bytes: usize) -> Self {
        Self { unread: extent, block: Vec::new(), block_bytes, current: 0..0 }
    }

    pub fn current(&self) -> &[u8] {
        &self.block[self.current.clone()]
    }

    /// Where in the file the record after the current one starts.
    pub fn offset(&self) -> u64 {
        self.unread.bytes.start - (self.block.len() - self.current.end) as u64
    }

    /// Moves to the next record, and says whether there is one.
    pub fn advance(&mut self, before_reading: &dyn Fn() -> Result<()>) -> Result<bool> {
        loop {
            let rest = &self.block[self.current.end..];
            if let Some((record, _)) = unframe(rest) {
                let start = self.current.end + LENGTH_BYTES;
                self.current = start..start + record.len();
                return Ok(true);
            }
            if self.unread.bytes.is_empty() {
                return if rest.is_empty() { Ok(false) } else { Err(cut_short()) };
            }
            let record_bytes = rest.first_chunk().map_or(0, |length| u32::from_le_bytes(*length));
            let missing_bytes = (LENGTH_BYTES + record_bytes as usize).saturating_sub(rest.len());
            before_reading()?;
            self.read_more(missing_bytes.max(self.block_bytes))?;
        }
    }

    fn read_more(&mut self, wanted_bytes: usize) -> Result<()> {
        let Extent { file, bytes } = &mut self.unread;
        self.block.drain(..self.current.end);
        self.current = 0..0;
        let size_bytes = (bytes.end - bytes.start).min(wanted_bytes as u64);
        let kept_bytes = self.block.len();
        self.block.reserve_exact(size_bytes as usize);
        self.block.resize(kept_bytes + size_bytes as usize, 0);
        blocking(|| file.read_exact_at(&mut self.block[kept_bytes..], bytes.start))
            .map_err(failed)?;
        bytes.start += size_bytes;
        Ok(())
    }
}

pub fn cut_short() -> Error {
    Error::corruption("a scratch file ends inside a record")
}

fn failed(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            Error::limit_exceeded("the query needs more scratch space than the data disk has free")
        }
        _ => Error::internal(format!("a scratch file failed: {error}")),
    }
}
