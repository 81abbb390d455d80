//! The one place where bytes become text.
//!
//! The encoding is the one that a byte-order mark names, else the one given, else UTF-16 if the
//! first bytes look like it. Failing those, the text is ASCII until its first other byte, which
//! settles between UTF-8 and Windows-1252 however late it comes.

mod source;
mod western;

use std::io::{self, BufRead, Read};
use std::str::FromStr;

use encoding_rs::{Decoder, DecoderResult, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use plait_core::{Error, Result};

use self::source::Source;
use self::western::Western;
use crate::at_line;
use crate::position::Position;

/// A run of bytes beyond ASCII is judged whole, or by this much of it.
const JUDGED_RUN_BYTES: usize = 1024;

/// A character encoding, by any of its usual labels: `utf-8`, `latin1`, `shift_jis`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encoding(&'static encoding_rs::Encoding);

impl Encoding {
    pub const UTF_8: Self = Self(UTF_8);

    /// The `charset` parameter. UTF-8 says nothing, as many clients claim it for any bytes.
    pub fn from_content_type(content_type: &str) -> Result<Option<Self>> {
        let mut parameters = content_type.split(';').filter_map(|part| part.split_once('='));
        let charset = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("charset"));
        let label = charset.map(|(_, label)| label.trim().trim_matches('"'));
        // `file --mime` calls gzip "binary" and whatever starts with ASCII "us-ascii".
        let label = label.filter(|label| !["binary", "us-ascii"].contains(label));
        Ok(label.map(str::parse).transpose()?.filter(|&encoding| encoding != Self::UTF_8))
    }
}

impl FromStr for Encoding {
    type Err = Error;

    fn from_str(label: &str) -> Result<Self> {
        let known = match label.to_ascii_lowercase().as_str() {
            "cp932" => "shift_jis",
            "cp936" => "gbk",
            "cp949" => "euc-kr",
            "cp950" => "big5",
            "latin-1" => "latin1",
            "utf16" => "utf-16",
            _ => label,
        };
        let encoding = encoding_rs::Encoding::for_label_no_replacement(known.as_bytes());
        encoding.map(Self).ok_or_else(|| {
            Error::bad_request(format!(
                "unknown encoding {label:?}: expected a name such as utf-8, utf-16le, \
                 windows-1252 or shift_jis"
            ))
        })
    }
}

/// The error that a [`Text`] or its source reported through [`Read`].
pub fn error_from_io(error: io::Error) -> Error {
    error
        .downcast()
        .unwrap_or_else(|error| Error::bad_request(format!("the input cannot be read: {error}")))
}

enum Mode {
    AsciiSoFar,
    /// `inferred` if nothing but the earlier text says that this is the encoding.
    Strict {
        decoder: Decoder,
        inferred: bool,
    },
    Western(Western),
}

/// Valid UTF-8 without a byte-order mark, from bytes that may be gzipped and in another encoding.
///
/// Pass an error from [`Read`] to [`error_from_io`]. The source can report its own
/// [`plait_core::Error`] by wrapping it in [`io::Error::other`].
pub struct Text<R> {
    source: Source<R>,
    mode: Mode,
    decoded: Vec<u8>,
    consumed_bytes: usize,
    /// Where `decoded` ends.
    position: Position,
    /// What follows `decoded`, once that is known: the end, or a fault.
    end: Option<Result<()>>,
}

impl<R: Read> Text<R> {
    pub fn new(reader: R, encoding: Option<Encoding>) -> Result<Self> {
        let source = Source::open(reader)?;
        let marked = encoding_rs::Encoding::for_bom(source.bytes()).map(|(encoding, _)| encoding);
        let known = marked.or(encoding.map(|given| given.0));
        let mode = match known.or_else(|| unmarked_utf16(source.bytes())) {
            Some(encoding) => Mode::Strict { decoder: encoding.new_decoder(), inferred: false },
            None => Mode::AsciiSoFar,
        };
        let position = Position::START;
        Ok(Self { source, mode, decoded: Vec::new(), consumed_bytes: 0, position, end: None })
    }

    /// The text ahead, without consuming it: at least `size_bytes`, unless the end or a fault
    /// comes sooner.
    pub fn peek(&mut self, size_bytes: usize) -> &[u8] {
        while self.decoded.len() - self.consumed_bytes < size_bytes && self.end.is_none() {
            self.decoded.drain(..std::mem::take(&mut self.consumed_bytes));
            self.decode_more();
        }
        &self.decoded[self.consumed_bytes..]
    }

    /// Some of the text ahead, which is empty only at the end.
    pub(crate) fn fill(&mut self) -> Result<&[u8]> {
        if self.peek(1).is_empty()
            && let Some(Err(error)) = &self.end
        {
            return Err(error.clone());
        }
        Ok(&self.decoded[self.consumed_bytes..])
    }

    fn decode_more(&mut self) {
        let start = self.decoded.len();
        let progress = self.decode_buffered();
        self.position.advance(&self.decoded[start..]);
        let end = match progress {
            Err(error) => Some(Err(error)),
            Ok(true) => None,
            Ok(false) => self.source.end().cloned().or_else(|| {
                self.source.read_more();
                None
            }),
        };
        self.end = end.map(|end| end.map_err(|error| at_line(error, self.position.line)));
    }

    /// Returns whether it got anywhere without more bytes.
    fn decode_buffered(&mut self) -> Result<bool> {
        let bytes = self.source.bytes();
        let last = matches!(self.source.end(), Some(Ok(())));
        let read_bytes = match &mut self.mode {
            Mode::Strict { decoder, inferred } => {
                if bytes.is_empty() && !last {
                    return Ok(false);
                }
                if !decode_strictly(decoder, bytes, last, &mut self.decoded) {
                    return Err(malformed(decoder.encoding(), *inferred));
                }
                self.source.consume(bytes.len());
                // A decoder takes nothing after its last bytes.
                return Ok(!last);
            }
            _ if bytes.first().is_none_or(u8::is_ascii) => {
                let ascii_bytes = encoding_rs::Encoding::ascii_valid_up_to(bytes);
                self.decoded.extend_from_slice(&bytes[..ascii_bytes]);
                ascii_bytes
            }
            Mode::AsciiSoFar => {
                let Some(run) = leading_run(bytes, last) else { return Ok(false) };
                self.mode = mode_for(run);
                return Ok(true);
            }
            Mode::Western(western) => {
                let Some(run) = leading_run(bytes, last) else { return Ok(false) };
                western.check(run)?;
                let (text, _) = WINDOWS_1252.decode_without_bom_handling(run);
                self.decoded.extend_from_slice(text.as_bytes());
                run.len()
            }
        };
        self.source.consume(read_bytes);
        Ok(read_bytes > 0)
    }
}

impl<R: Read> BufRead for Text<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.fill().map_err(io::Error::other)
    }

    fn consume(&mut self, size_bytes: usize) {
        self.consumed_bytes += size_bytes;
    }
}

impl<R: Read> Read for Text<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size_bytes = self.fill_buf()?.read(buffer)?;
        self.consume(size_bytes);
        Ok(size_bytes)
    }
}

/// The bytes before the next ASCII one, or `None` if more of them may follow.
fn leading_run(bytes: &[u8], last: bool) -> Option<&[u8]> {
    let bytes = &bytes[..bytes.len().min(JUDGED_RUN_BYTES)];
    match bytes.iter().position(u8::is_ascii) {
        Some(end) => Some(&bytes[..end]),
        None => (last || bytes.len() == JUDGED_RUN_BYTES).then_some(bytes),
    }
}

fn mode_for(first_run: &[u8]) -> Mode {
    match std::str::from_utf8(first_run) {
        Err(error) if error.error_len().is_some() || first_run.len() < JUDGED_RUN_BYTES => {
            Mode::Western(Western::default())
        }
        _ => Mode::Strict { decoder: UTF_8.new_decoder_without_bom_handling(), inferred: true },
    }
}

/// Appends the text up to the first malformed sequence, and returns whether there was none.
fn decode_strictly(decoder: &mut Decoder, bytes: &[u8], last: bool, text: &mut Vec<u8>) -> bool {
    let start = text.len();
    let room_bytes = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    text.resize(start + room_bytes.expect("one read is small"), 0);
    let (result, _, written_bytes) =
        decoder.decode_to_utf8_without_replacement(bytes, &mut text[start..], last);
    text.truncate(start + written_bytes);
    result == DecoderResult::InputEmpty
}

fn malformed(encoding: &'static encoding_rs::Encoding, inferred: bool) -> Error {
    Error::bad_request(if inferred {
        "the file mixes encodings: this line is not UTF-8, though earlier text is. Save the file \
         as UTF-8, or name its encoding with the option encoding"
            .to_owned()
    } else {
        format!("this line is not valid in the file's encoding, {}", encoding.name())
    })
}

/// Digits, separators and line ends are ASCII in any language, and in UTF-16 each has a zero byte,
/// always on the same side.
fn unmarked_utf16(start: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    let (units, _) = start[..start.len().min(source::SNIFFED_BYTES)].as_chunks::<2>();
    let zeros = |side: usize| units.iter().filter(|unit| unit[side] == 0).count();
    let marks = |side: usize| {
        zeros(side) >= 2 && zeros(side) * 8 >= units.len() && zeros(side) > 4 * zeros(1 - side)
    };
    [(1, UTF_16LE), (0, UTF_16BE)].into_iter().find(|&(side, _)| marks(side)).map(|found| found.1)
}
