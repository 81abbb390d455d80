//! Hands the RDF/XML parser one piece of markup at a time, after checking it.
//!
//! The parser has no limits on depth, on the size of a text, or on what entities expand to, and it
//! takes a file that stops in the middle for a whole one. It also reads only UTF-8, which the text
//! is by now, so the XML declaration is left out.

use std::collections::HashMap;
use std::io::{self, BufRead, Read};
use std::rc::Rc;

use plait_core::{Error, Limits, Result};
use plait_input::{Encoding, at_line};

use super::read::Progress;

/// Entities abbreviate namespaces, and need no more.
const MAX_ENTITY_BYTES: usize = 4096;
const MAX_ALL_ENTITIES_BYTES: usize = 1 << 20;

/// Refuses to guess where the declaration names an encoding that is not recognised unaided.
pub(super) fn check_declared_encoding(start: &[u8]) -> Result<()> {
    let declaration =
        start.strip_prefix(b"<?xml ").and_then(|rest| rest.split(|&b| b == b'>').next());
    let declaration = String::from_utf8_lossy(declaration.unwrap_or_default());
    let label =
        declaration.split_once("encoding").and_then(|(_, rest)| rest.split(['"', '\'']).nth(1));
    let Some(label) = label else { return Ok(()) };
    let declared = label.parse::<Encoding>().map_err(|error| at_line(error, 1))?;
    if ["utf-8", "utf-16le", "utf-16be", "latin1"].iter().any(|name| name.parse() == Ok(declared)) {
        return Ok(());
    }
    let detail = format!("the file declares the encoding {label}: give it as the option encoding");
    Err(at_line(Error::bad_request(detail), 1))
}

pub(super) struct XmlGuard<R> {
    text: R,
    progress: Rc<Progress>,
    limits: Limits,
    /// Some text and the markup that follows it.
    piece: Vec<u8>,
    delivered_bytes: usize,
    depth: usize,
    /// The expanded size of each entity.
    entities: HashMap<Vec<u8>, usize>,
    all_entities_bytes: usize,
}

impl<R: BufRead> XmlGuard<R> {
    pub fn new(text: R, progress: &Rc<Progress>, limits: Limits) -> Self {
        Self {
            text,
            progress: progress.clone(),
            limits,
            piece: Vec::new(),
            delivered_bytes: 0,
            depth: 0,
            entities: HashMap::new(),
            all_entities_bytes: 0,
        }
    }

    /// A literal and its markup, or an element that gives its statements only at its end.
    fn check_held(&self, size_bytes: usize) -> Result<()> {
        self.limits.check_value("an XML element", size_bytes / 2)
    }

    /// Appends up to and including `end`, and returns whether it came before the end of the file.
    fn take_through(&mut self, end: u8) -> io::Result<bool> {
        let start = self.piece.len();
        let room_bytes = (2 * self.limits.max_value_bytes + 2).saturating_sub(start);
        (&mut self.text).take(room_bytes as u64).read_until(end, &mut self.piece)?;
        self.check_held(self.piece.len()).map_err(|error| self.progress.fault(error))?;
        Ok(self.piece[start..].last() == Some(&end))
    }

    /// Appends the rest of the markup that starts at `start`.
    fn take_markup(&mut self, start: usize) -> io::Result<bool> {
        let (mut scanned, mut quote, mut open) = (start, None, 0);
        while self.take_through(b'>')? {
            let (markup, new) = (&self.piece[start..], &self.piece[scanned..]);
            scanned = self.piece.len();
            let is_whole = match markup {
                [b'<', b'!', b'-', b'-', rest @ ..] => rest.ends_with(b"-->"),
                [b'<', b'!', b'[', rest @ ..] => rest.ends_with(b"]]>"),
                [b'<', b'?', rest @ ..] => rest.ends_with(b"?>"),
                // Like the parser, this counts brackets even between quotes.
                [b'<', b'!', ..] => {
                    open = open + count(new, b'<') - 1;
                    open == 0
                }
                _ => {
                    for &byte in new.iter().filter(|byte| matches!(byte, b'"' | b'\'')) {
                        quote = quote.map_or(Some(byte), |open| (open != byte).then_some(open));
                    }
                    quote.is_none()
                }
            };
            if is_whole {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn next_piece(&mut self) -> io::Result<()> {
        self.piece.clear();
        self.delivered_bytes = 0;
        let has_markup = self.take_through(b'<')?;
        let start = self.piece.len() - usize::from(has_markup);
        let is_whole = if has_markup { self.take_markup(start)? } else { self.depth == 0 };
        self.progress.finished_lines.update(|lines| lines + count(&self.piece, b'\n') as u64);
        let checked = match is_whole {
            true => self.check_piece(start),
            false => Err(Error::bad_request("not valid RDF/XML: the file ends inside an element")),
        };
        if self.piece.contains(&b'\r') {
            normalize_line_ends(&mut self.piece);
        }
        checked.map_err(|error| self.progress.fault(error))
    }

    fn check_piece(&mut self, markup_start: usize) -> Result<()> {
        match &self.piece[markup_start..] {
            [b'<', b'?', b'x', b'm', b'l', b' ' | b'\t' | b'\r' | b'\n', ..] => {
                self.piece.truncate(markup_start);
                self.piece.extend(b"<!---->");
            }
            [b'<', b'!', b'D' | b'd', ..] => self.declare_entities(markup_start)?,
            [] | [b'<', b'!' | b'?', ..] | [.., b'/', b'>'] => {}
            [b'<', b'/', ..] => self.depth = self.depth.saturating_sub(1),
            _ => self.depth += 1,
        }
        // One level of RDF is two elements: a node and a property.
        self.limits.check_nesting("the file", self.depth / 2)?;
        let held = &self.progress.bytes_since_statement;
        held.set(held.get() + self.expanded_bytes(&self.piece));
        self.check_held(held.get())
    }

    fn expanded_bytes(&self, text: &[u8]) -> usize {
        if self.entities.is_empty() {
            return text.len();
        }
        let references = text.split(|&byte| byte == b'&').skip(1);
        let names = references.filter_map(|rest| rest.split(|&byte| byte == b';').next());
        text.len() + names.filter_map(|name| self.entities.get(name)).sum::<usize>()
    }

    /// Finds the declarations as the parser does.
    fn declare_entities(&mut self, markup_start: usize) -> Result<()> {
        let doctype = String::from_utf8_lossy(&self.piece[markup_start..]).into_owned();
        for declaration in doctype.split('<').filter_map(|rest| rest.strip_prefix("!ENTITY")) {
            let declaration = declaration.trim_start();
            let declaration = declaration.strip_prefix('%').unwrap_or(declaration).trim_start();
            let (name, rest) =
                declaration.split_once(|next: char| next.is_ascii_whitespace()).unwrap_or_default();
            if ["SYSTEM", "PUBLIC"].iter().any(|word| rest.trim_start().starts_with(word)) {
                return Err(Error::unsupported("an external XML entity is not supported"));
            }
            let size_bytes = self.expanded_bytes(rest.as_bytes());
            self.all_entities_bytes += size_bytes;
            if size_bytes > MAX_ENTITY_BYTES || self.all_entities_bytes > MAX_ALL_ENTITIES_BYTES {
                return Err(Error::too_large(format!(
                    "the XML entity {name:.40} expands too far: one may hold {MAX_ENTITY_BYTES} \
                     bytes, and all together {MAX_ALL_ENTITIES_BYTES}"
                )));
            }
            self.entities.insert(name.into(), size_bytes);
        }
        // The parser takes only double quotes around a value, and many files have single ones.
        if !self.entities.is_empty() && !doctype.contains('"') {
            self.piece.truncate(markup_start);
            self.piece.extend(doctype.replace('\'', "\"").as_bytes());
        }
        Ok(())
    }
}

impl<R: BufRead> Read for XmlGuard<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.delivered_bytes == self.piece.len() {
            self.next_piece()?;
        }
        let size_bytes = (&self.piece[self.delivered_bytes..]).read(buffer)?;
        self.delivered_bytes += size_bytes;
        Ok(size_bytes)
    }
}

fn count(text: &[u8], wanted: u8) -> usize {
    text.iter().filter(|&&byte| byte == wanted).count()
}

/// XML reads CRLF and a lone CR as LF.
fn normalize_line_ends(text: &mut Vec<u8>) {
    let mut previous = 0;
    text.retain_mut(|byte| {
        let is_second_half = std::mem::replace(&mut previous, *byte) == b'\r' && *byte == b'\n';
        if *byte == b'\r' {
            *byte = b'\n';
        }
        !is_second_half
    });
}
