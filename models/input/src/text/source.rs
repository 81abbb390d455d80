//! The bytes of a file, with gzip taken off and other containers refused.

use std::io::{self, Chain, Cursor, Read};

use flate2::read::MultiGzDecoder;
use plait_core::{Error, Result};

use super::error_from_io;

/// How much of a file's start tells what it is.
pub(super) const SNIFFED_BYTES: usize = 128;
const READ_BYTES: usize = 64 * 1024;
const GZIP_MAGIC: &[u8] = b"\x1F\x8B";

const SAVE_AS_TEXT: &str = "save it as CSV or JSON";
const UNPACK: &str = "unpack it, or compress it with gzip";
const SAVE_AS_UTF8: &str = "save it in the encoding UTF-8";

/// First bytes, what they mean, and what to do about it.
const REFUSED: &[(&[u8], &str, &str)] = &[
    (b"PK\x03\x04", "a zip archive or an Excel workbook (xlsx)", "unpack it, or save it as CSV"),
    (b"\xD0\xCF\x11\xE0", "an Excel workbook (xls)", SAVE_AS_TEXT),
    (b"PAR1\x15", "a Parquet file", SAVE_AS_TEXT),
    (b"SQLite format 3\0", "an SQLite database", SAVE_AS_TEXT),
    (b"%PDF-", "a PDF document", SAVE_AS_TEXT),
    (b"\x28\xB5\x2F\xFD", "compressed with Zstandard", UNPACK),
    (b"\xFD7zXZ\0", "compressed with xz", UNPACK),
    (b"BZh91AY&SY", "compressed with bzip2", UNPACK),
    (b"7z\xBC\xAF", "a 7z archive", UNPACK),
    (GZIP_MAGIC, "compressed with gzip twice", "unpack it once"),
    (b"\xFF\xFE\0\0", "UTF-32", SAVE_AS_UTF8),
    (b"\0\0\xFE\xFF", "UTF-32", SAVE_AS_UTF8),
];

/// The reader, behind the bytes that were taken from it to look for gzip.
type Rewound<R> = Chain<Cursor<Vec<u8>>, R>;

enum Reader<R> {
    Plain(Rewound<R>),
    Gzip(Box<MultiGzDecoder<Rewound<R>>>),
}

pub(super) struct Source<R> {
    reader: Reader<R>,
    buffer: Box<[u8]>,
    unread: std::ops::Range<usize>,
    end: Option<Result<()>>,
}

impl<R: Read> Source<R> {
    pub fn open(mut reader: R) -> Result<Self> {
        let mut magic = Vec::new();
        let magic_bytes = GZIP_MAGIC.len() as u64;
        reader.by_ref().take(magic_bytes).read_to_end(&mut magic).map_err(error_from_io)?;
        let gzipped = magic == GZIP_MAGIC;
        let rewound = Cursor::new(magic).chain(reader);
        let reader = match gzipped {
            true => Reader::Gzip(Box::new(MultiGzDecoder::new(rewound))),
            false => Reader::Plain(rewound),
        };
        let buffer = vec![0; READ_BYTES].into();
        let mut source = Self { reader, buffer, unread: 0..0, end: None };
        while source.unread.len() < SNIFFED_BYTES && source.end.is_none() {
            source.read_more();
        }
        refuse_other_than_text(source.bytes())?;
        Ok(source)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.unread.clone()]
    }

    pub fn consume(&mut self, size_bytes: usize) {
        self.unread.start += size_bytes;
    }

    /// What follows `bytes`, once that is known: the end, or a fault.
    pub fn end(&self) -> Option<&Result<()>> {
        self.end.as_ref()
    }

    /// Call it only while `bytes` is short.
    pub fn read_more(&mut self) {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        let room = &mut self.buffer[self.unread.end..];
        let read = match &mut self.reader {
            Reader::Plain(reader) => reader.read(room),
            Reader::Gzip(reader) => reader.read(room).map_err(explain_gzip),
        };
        match read {
            Ok(0) => self.end = Some(Ok(())),
            Ok(size_bytes) => self.unread.end += size_bytes,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => self.end = Some(Err(error_from_io(error))),
        }
    }
}

fn explain_gzip(error: io::Error) -> io::Error {
    let detail = match error.kind() {
        io::ErrorKind::UnexpectedEof => "the gzip data is cut short".to_owned(),
        io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData => {
            format!("the gzip data is damaged: {error}")
        }
        _ => return error,
    };
    io::Error::other(Error::bad_request(detail))
}

fn refuse_other_than_text(start: &[u8]) -> Result<()> {
    let (what, advice) = match REFUSED.iter().find(|(magic, ..)| start.starts_with(magic)) {
        Some(&(_, what, advice)) => (what, advice),
        None => match start {
            [1..=255, 0, 0, 0, 1..=255, _, 0, 0, ..] | [0, 0, 0, 1..=255, 0, 0, _, 1..=255, ..] => {
                ("UTF-32", SAVE_AS_UTF8)
            }
            _ if start.get(96..SNIFFED_BYTES).is_some_and(is_tar_header) => {
                ("a tar archive", "unpack it")
            }
            _ => return Ok(()),
        },
    };
    Err(Error::bad_request(format!("the file is {what}, which Plait does not read: {advice}")))
}

/// The padding that ends a tar entry's name, then its mode in octal.
fn is_tar_header(bytes: &[u8]) -> bool {
    bytes.starts_with(b"\0\0\0\x00000")
}
