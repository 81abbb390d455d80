//! The bytes of a backup: the line `plait backup format 1`, and then frames.
//!
//! | Bytes | Hold |
//! |---|---|
//! | 4 | the length of the payload, big-endian |
//! | 8 | a check of the length, so that a damaged one claims no memory |
//! | any | the payload: one section, compressed with DEFLATE |
//! | 8 | a check of the payload |
//!
//! A check is XXH3-64, seeded with the check before it. So a frame that is missing, repeated, out
//! of place or from another backup fails like a flipped bit.

use std::io::Read;

use bytes::{Buf, BytesMut};
use flate2::Compression;
use flate2::bufread::{DeflateDecoder, DeflateEncoder};
use plait_core::{Error, Result};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const FORMAT_VERSION: u32 = 1;
const FIRST_WORDS: &str = "plait backup format ";
const LONGEST_FIRST_LINE: usize = 32;
const LENGTH_BYTES: usize = 4;
const CHECK_BYTES: usize = 8;
/// A page travels between nodes in one message, and none is larger.
const LARGEST_SECTION: u64 = u32::MAX as u64;

#[derive(Default)]
pub struct Framer {
    /// `None` before the first frame.
    check: Option<u64>,
}

impl Framer {
    /// The bytes that follow those of the call before.
    pub fn frame(&mut self, section: &[u8]) -> Result<Vec<u8>> {
        let mut payload = Vec::new();
        let packed = DeflateEncoder::new(section, Compression::fast()).read_to_end(&mut payload);
        let length = packed.ok().and_then(|length| u32::try_from(length).ok());
        let length = length.ok_or_else(|| Error::internal("a page does not fit in a frame"))?;
        let mut frame = match self.check {
            None => format!("{FIRST_WORDS}{FORMAT_VERSION}\n").into_bytes(),
            Some(_) => Vec::new(),
        };
        for part in [&length.to_be_bytes()[..], &payload] {
            let check = xxh3_64_with_seed(part, self.check.unwrap_or_default());
            frame.extend_from_slice(part);
            frame.extend(self.check.insert(check).to_be_bytes());
        }
        Ok(frame)
    }
}

/// Takes a backup in pieces of any size, and holds at most one frame of it.
#[derive(Default)]
pub struct Unframer {
    pending: BytesMut,
    /// How many bytes have been found sound.
    pub offset: u64,
    check: u64,
}

impl Unframer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.pending.extend_from_slice(bytes);
    }

    pub fn is_drained(&self) -> bool {
        self.pending.is_empty()
    }

    /// `None` until all of the next section has been pushed.
    pub fn next_section(&mut self) -> Result<Option<Vec<u8>>> {
        if self.offset == 0 && !self.take_first_line()? {
            return Ok(None);
        }
        let Some((length, check)) = self.checked(0, LENGTH_BYTES, self.check)? else {
            return Ok(None);
        };
        let (start, length) = (LENGTH_BYTES + CHECK_BYTES, { length }.get_u32() as usize);
        let Some((payload, check)) = self.checked(start, length, check)? else { return Ok(None) };
        let mut section = Vec::new();
        let unpacked = DeflateDecoder::new(payload).take(LARGEST_SECTION).read_to_end(&mut section);
        unpacked.map_err(|_| self.damaged("a frame cannot be unpacked"))?;
        self.check = check;
        self.advance(start + length + CHECK_BYTES);
        Ok(Some(section))
    }

    /// A run of the pending bytes and the check that follows it, if both have arrived.
    fn checked(&self, start: usize, length: usize, seed: u64) -> Result<Option<(&[u8], u64)>> {
        let both = self.pending.get(start..start + length + CHECK_BYTES);
        let Some((part, check)) = both.and_then(<[u8]>::split_last_chunk) else { return Ok(None) };
        match u64::from_be_bytes(*check) {
            check if check == xxh3_64_with_seed(part, seed) => Ok(Some((part, check))),
            _ => Err(self.damaged("a checksum does not match")),
        }
    }

    fn take_first_line(&mut self) -> Result<bool> {
        let start = &self.pending[..self.pending.len().min(LONGEST_FIRST_LINE)];
        let end = start.iter().position(|&byte| byte == b'\n');
        if end.is_none() && start.len() < LONGEST_FIRST_LINE {
            return Ok(false);
        }
        let line = String::from_utf8_lossy(&start[..end.unwrap_or_default()]);
        match line.strip_prefix(FIRST_WORDS).and_then(|version| version.parse().ok()) {
            Some(FORMAT_VERSION) => self.advance(line.len() + 1),
            Some(version) if version > FORMAT_VERSION => {
                return Err(Error::unsupported(format!(
                    "the backup has format version {version}, which is newer than this Plait's \
                     version {FORMAT_VERSION}: upgrade Plait"
                )));
            }
            _ => {
                return Err(Error::corruption(format!(
                    "this is not a Plait backup, or it is damaged: it does not start with \
                     \"{FIRST_WORDS}{FORMAT_VERSION}\""
                )));
            }
        }
        Ok(true)
    }

    fn advance(&mut self, size_bytes: usize) {
        self.pending.advance(size_bytes);
        self.offset += size_bytes as u64;
    }

    pub fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        Error::corruption(format!("the backup is damaged near byte {}: {cause}", self.offset))
    }
}
