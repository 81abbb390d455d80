//! Cuts a JSON-LD file into documents that its parser can hold.
//!
//! The parser keeps each top-level object whole, with all its statements, because a `@context` may
//! come last. So a top-level array is cut between its elements, and an object that is too large is
//! cut between the elements of its `@graph`, each part getting the members that came before. That
//! keeps the meaning only if those are `@context` and `@id` and none follow; anything else that
//! large is refused.

use std::io::BufRead;

use oxrdf::Quad;
use oxrdfio::RdfParser;
use plait_core::{Error, Limits, Result};
use plait_input::{at_line, error_from_io};

use super::{Format, read};

/// What the parser may hold, as estimated from the number of values and the longest IRI.
const MAX_HELD_BYTES: usize = 256 << 20;
const BYTES_PER_VALUE: usize = 400;
/// Once a file is being cut, a document ends at the next chance after this many bytes.
const DOCUMENT_BYTES: usize = 256 << 10;
/// The parser recurses through terms that are defined by other terms.
const MAX_CONTEXT_MEMBERS: usize = 20_000;
const STACK_BYTES: usize = 256 << 20;

pub(super) struct Documents<R> {
    text: R,
    parser: RdfParser,
    cutter: Cutter,
    quads: std::vec::IntoIter<Result<Quad>>,
    /// The lines of the document that `quads` came from.
    lines: (u64, u64),
    has_ended: bool,
}

impl<R: BufRead> Documents<R> {
    pub fn new(text: R, parser: RdfParser, limits: Limits) -> Self {
        let cutter = Cutter { limits, line: 1, first_line: 1, ..Cutter::default() };
        Self {
            text,
            parser,
            cutter,
            quads: Vec::new().into_iter(),
            lines: (1, 1),
            has_ended: false,
        }
    }

    pub fn next(&mut self) -> Option<Result<Quad>> {
        loop {
            if let Some(quad) = self.quads.next() {
                return Some(quad);
            }
            if self.has_ended {
                return None;
            }
            match self.next_document().and_then(|document| self.parse(&document)) {
                Ok(quads) => self.quads = quads.into_iter(),
                Err(error) => return Some(Err(error)),
            }
        }
    }

    pub fn locate(&self, error: Error) -> Error {
        match self.lines {
            (first, last) if first == last => at_line(error, first),
            (first, last) => error.at(format_args!("line {first} to {last}")),
        }
    }

    fn next_document(&mut self) -> Result<Vec<u8>> {
        let first_line = self.cutter.first_line;
        loop {
            let bytes = self.text.fill_buf().map_err(error_from_io)?;
            if bytes.is_empty() {
                (self.has_ended, self.lines) = (true, (first_line, self.cutter.line));
                return Ok(std::mem::take(&mut self.cutter.document));
            }
            let (mut used_bytes, mut document) = (0, None);
            while document.is_none() && used_bytes < bytes.len() {
                let passed = self.cutter.pass(bytes[used_bytes]);
                document = passed.map_err(|error| at_line(error, self.cutter.line))?;
                used_bytes += 1;
            }
            self.text.consume(used_bytes);
            if let Some(document) = document {
                self.lines = (first_line, self.cutter.first_line);
                return Ok(document);
            }
        }
    }

    fn parse(&self, document: &[u8]) -> Result<Vec<Result<Quad>>> {
        let parser = self.parser.clone();
        let parse = move || {
            let mut quads = Vec::new();
            let outcome =
                parser.for_slice(document).try_for_each(|quad| quad.map(|q| quads.push(q)));
            (quads, outcome.err())
        };
        let (quads, fault) = std::thread::scope(|scope| {
            let thread =
                std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, parse);
            let thread =
                thread.map_err(|error| Error::unavailable(format!("no thread: {error}")))?;
            thread.join().map_err(|_| self.locate(Error::bad_request("not valid JSON-LD")))
        })?;
        let fault =
            fault.map(|fault| match (read::invalid(&fault, Format::JsonLd), fault.location()) {
                (error, Some(span)) => Err(at_line(error, self.lines.0 + span.start.line)),
                (error, None) => Err(self.locate(error)),
            });
        Ok(quads.into_iter().map(Ok).chain(fault).collect())
    }
}

/// A comma at which the document may end.
#[derive(Clone, Copy)]
struct Cut {
    offset: usize,
    line: u64,
    values: usize,
    is_in_graph: bool,
}

#[derive(Default)]
struct Cutter {
    limits: Limits,
    document: Vec<u8>,
    line: u64,
    first_line: u64,
    depth: usize,
    is_in_array: bool,
    /// Where the string that is being read, or was read last, starts.
    string_start: usize,
    is_in_string: bool,
    is_escaped: bool,
    values: usize,
    longest_iri_bytes: usize,
    /// The depth at which the open `@context` was named, and how many members it has had.
    context: Option<(usize, usize)>,
    object: TopObject,
    last_cut: Option<Cut>,
}

/// The top-level object that is being read.
#[derive(Default)]
struct TopObject {
    start: usize,
    has_id: bool,
    has_other_members: bool,
    graph_follows: bool,
    /// From its start to the opening bracket of its `@graph`, if that is its latest member and may be cut.
    header: Option<Vec<u8>>,
    is_cut: bool,
}

impl Cutter {
    /// Returns a document when one is complete.
    fn pass(&mut self, byte: u8) -> Result<Option<Vec<u8>>> {
        self.document.push(byte);
        self.line += u64::from(byte == b'\n');
        match byte {
            _ if std::mem::take(&mut self.is_escaped) => {}
            b'"' if self.is_in_string => self.end_string(),
            _ if self.is_in_string => self.is_escaped = byte == b'\\',
            b'"' => (self.is_in_string, self.string_start) = (true, self.document.len()),
            b'{' | b'[' => self.open(byte)?,
            b'}' | b']' => self.close(),
            b':' => self.name_member()?,
            b',' => self.separate(),
            _ => {}
        }
        let held_bytes = self.values * (BYTES_PER_VALUE + self.longest_iri_bytes);
        let is_full =
            self.document.len() / 2 > self.limits.max_value_bytes || held_bytes > MAX_HELD_BYTES;
        let header_bytes = self.object.header.as_ref().map_or(0, Vec::len);
        let is_due = |cut: &Cut| {
            (self.object.is_cut || !cut.is_in_graph)
                && cut.offset > DOCUMENT_BYTES + 8 * header_bytes
        };
        match self.last_cut {
            Some(cut) if is_full || is_due(&cut) => Ok(Some(self.cut(cut))),
            _ if is_full => Err(too_large()),
            _ => Ok(None),
        }
    }

    /// The depth of the members of a top-level object.
    fn member_depth(&self) -> usize {
        1 + usize::from(self.is_in_array)
    }

    fn end_string(&mut self) {
        self.is_in_string = false;
        let string = &self.document[self.string_start..];
        if !string.contains(&b' ') {
            self.longest_iri_bytes = self.longest_iri_bytes.max(string.len());
        }
    }

    fn open(&mut self, bracket: u8) -> Result<()> {
        self.is_in_array |= self.depth == 0 && bracket == b'[';
        self.depth += 1;
        self.values += 1;
        if self.depth == self.member_depth() {
            let has_other_members = bracket == b'[';
            let start = self.document.len() - 1;
            self.object = TopObject { start, has_other_members, ..TopObject::default() };
        }
        // In an array, a graph without an id would be a new blank node in each part.
        let may_cut = !self.object.has_other_members && (self.object.has_id || !self.is_in_array);
        if std::mem::take(&mut self.object.graph_follows) && bracket == b'[' && may_cut {
            let header = self.document[self.object.start..].iter();
            let on_one_line = |&byte: &u8| if matches!(byte, b'\n' | b'\r') { b' ' } else { byte };
            self.object.header = Some(header.map(on_one_line).collect());
        }
        self.limits.check_nesting("the file", self.depth)
    }

    fn close(&mut self) {
        self.depth = self.depth.saturating_sub(1);
        self.context.take_if(|(depth, _)| self.depth <= *depth);
    }

    fn name_member(&mut self) -> Result<()> {
        let rest = self.document.get(self.string_start..).unwrap_or_default();
        let is = |name: &[u8]| rest.starts_with(name);
        if let Some((_, members)) = &mut self.context {
            *members += 1;
            if *members > MAX_CONTEXT_MEMBERS {
                let detail =
                    format!("a JSON-LD context has more than {MAX_CONTEXT_MEMBERS} members");
                return Err(Error::too_large(detail));
            }
        } else if is(b"@context\"") {
            self.context = Some((self.depth, 0));
        }
        if self.depth == self.member_depth() {
            if self.object.is_cut {
                return Err(too_large());
            }
            self.object.header = None;
            self.last_cut.take_if(|cut| cut.is_in_graph);
            self.object.graph_follows = is(b"@graph\"");
            self.object.has_id |= is(b"@id\"");
            self.object.has_other_members |=
                !is(b"@graph\"") && !is(b"@id\"") && !is(b"@context\"");
        }
        Ok(())
    }

    fn separate(&mut self) {
        self.values += 1;
        self.context.take_if(|(depth, _)| self.depth <= *depth);
        let is_in_graph = self.object.header.is_some() && self.depth == self.member_depth() + 1;
        if is_in_graph || (self.is_in_array && self.depth == 1) {
            let offset = self.document.len() - 1;
            self.last_cut = Some(Cut { offset, line: self.line, values: self.values, is_in_graph });
        }
    }

    /// Closes the document at the comma, and reopens the next one at the same place.
    fn cut(&mut self, cut: Cut) -> Vec<u8> {
        let header = self.object.header.as_deref().filter(|_| cut.is_in_graph).unwrap_or_default();
        let (open, close) = if self.is_in_array { ("[", "]") } else { ("", "") };
        let next = [open.as_bytes(), header, &self.document[cut.offset + 1..]].concat();
        let moved =
            |offset: usize| (offset + open.len() + header.len()).saturating_sub(cut.offset + 1);
        (self.string_start, self.object.start) =
            (moved(self.string_start), moved(self.object.start));
        if header.is_empty() && self.depth == 1 {
            self.longest_iri_bytes = 0;
        }
        self.object.is_cut |= cut.is_in_graph;
        (self.values, self.first_line, self.last_cut) = (self.values - cut.values, cut.line, None);
        let mut document = std::mem::replace(&mut self.document, next);
        document.truncate(cut.offset);
        document.extend([if cut.is_in_graph { "]}" } else { "" }, close].concat().as_bytes());
        document
    }
}

fn too_large() -> Error {
    Error::too_large(
        "this JSON-LD object is too large to read whole (see max_value_bytes). Make the file an \
         array of smaller objects, or one object with @context first and @graph last",
    )
}
