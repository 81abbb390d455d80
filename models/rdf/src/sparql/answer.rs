//! Writes the answer of a query in the caller's format, a chunk at a time.

use std::cell::RefCell;
use std::io::{self, Write};

use oxrdf::{GraphName, Variable};
use plait_core::{Error, Result};
use sparesults::{QueryResultsFormat, QueryResultsSerializer, WriterSolutionsSerializer};

use super::meter;
use super::row::{Row, Slot, Term};
use super::source::Quad;
use crate::EncodedQuad;
use crate::syntax::{Format, Writer, escape_for_xml};

/// Nothing is sent until the answer is complete or this long, so a query that fails before then
/// gets a proper error.
const FIRST_CHUNK_BYTES: usize = 1 << 20;
const CHUNK_BYTES: usize = 64 << 10;

/// For the answers of SELECT and ASK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResultsFormat {
    Json,
    Xml,
    Csv,
    Tsv,
}

impl ResultsFormat {
    pub const ALL: [Self; 4] = [Self::Json, Self::Xml, Self::Csv, Self::Tsv];

    /// The first is the proper one.
    pub fn media_types(self) -> &'static [&'static str] {
        match self {
            Self::Json => &["application/sparql-results+json", "application/json"],
            Self::Xml => &["application/sparql-results+xml", "application/xml", "text/xml"],
            Self::Csv => &["text/csv"],
            Self::Tsv => &["text/tab-separated-values"],
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Json => "json",
            Self::Xml => "xml",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
        }
    }

    pub(super) fn syntax(self) -> QueryResultsFormat {
        match self {
            Self::Json => QueryResultsFormat::Json,
            Self::Xml => QueryResultsFormat::Xml,
            Self::Csv => QueryResultsFormat::Csv,
            Self::Tsv => QueryResultsFormat::Tsv,
        }
    }
}

/// What the caller takes for each kind of answer, if anything.
#[derive(Clone, Copy, Debug)]
pub struct Formats {
    pub results: Option<ResultsFormat>,
    pub graph: Option<Format>,
}

/// Gathers text, and hands it on in chunks.
pub(super) struct Output<'a> {
    text: RefCell<Vec<u8>>,
    chunk_bytes: std::cell::Cell<usize>,
    /// It is XML whose control characters have yet to be dealt with.
    needs_escapes: bool,
    /// Also takes whether the chunk is the last.
    send: &'a dyn Fn(Vec<u8>, bool) -> Result<()>,
}

impl<'a> Output<'a> {
    pub fn new(needs_escapes: bool, send: &'a dyn Fn(Vec<u8>, bool) -> Result<()>) -> Self {
        Self {
            text: RefCell::default(),
            chunk_bytes: FIRST_CHUNK_BYTES.into(),
            needs_escapes,
            send,
        }
    }

    fn send_if_full(&self) -> Result<()> {
        if self.text.borrow().len() < self.chunk_bytes.get() {
            return Ok(());
        }
        self.chunk_bytes.set(CHUNK_BYTES);
        self.send(false)
    }

    fn send(&self, is_last: bool) -> Result<()> {
        let text = self.text.take();
        (self.send)(if self.needs_escapes { escape_for_xml(text)? } else { text }, is_last)
    }

    pub fn boolean(&self, format: ResultsFormat, holds: bool) -> Result<()> {
        let serializer = QueryResultsSerializer::from_format(format.syntax());
        serializer.serialize_boolean_to_writer(self, holds).map_err(unwritable)?;
        self.send(true)
    }
}

impl Write for &Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.text.borrow_mut().write(bytes)
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.text.borrow_mut().write_all(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) struct Solutions<'a> {
    output: &'a Output<'a>,
    serializer: WriterSolutionsSerializer<&'a Output<'a>>,
    variables: &'a [(Variable, Slot)],
}

impl<'a> Solutions<'a> {
    pub fn new(
        output: &'a Output<'a>,
        format: ResultsFormat,
        variables: &'a [(Variable, Slot)],
    ) -> Result<Self> {
        let names = variables.iter().map(|(name, _)| name.clone()).collect();
        let serializer = QueryResultsSerializer::from_format(format.syntax());
        let serializer =
            serializer.serialize_solutions_to_writer(output, names).map_err(unwritable)?;
        Ok(Self { output, serializer, variables })
    }

    pub fn write(&mut self, row: &Row) -> Result<()> {
        let (mut bindings, mut charge) =
            (Vec::with_capacity(self.variables.len()), meter::Charge::default());
        for (name, slot) in self.variables {
            if let Some(term) = &row[*slot] {
                // One large term may stand in many columns.
                charge.add(term.len())?;
                bindings.push((name, term.decode()?));
            }
        }
        self.serializer
            .serialize(bindings.iter().map(|(name, term)| (*name, term)))
            .map_err(unwritable)?;
        self.output.send_if_full()
    }

    pub fn finish(self) -> Result<()> {
        self.serializer.finish().map_err(unwritable)?.send(true)
    }
}

pub(super) struct Triples<'a> {
    output: &'a Output<'a>,
    writer: Writer,
}

impl<'a> Triples<'a> {
    pub fn new(output: &'a Output<'a>, format: Format) -> Self {
        Self { output, writer: Writer::new(format) }
    }

    pub fn write(&mut self, quad: &Quad) -> Result<()> {
        meter::work(quad.iter().map(Term::size_bytes).sum())?;
        let mut quad = EncodedQuad::decode_terms(quad.each_ref().map(|term| &**term))?;
        quad.graph_name = GraphName::DefaultGraph;
        self.writer.write(quad.as_ref())?;
        self.output.text.borrow_mut().extend(self.writer.take()?);
        self.output.send_if_full()
    }

    pub fn finish(self) -> Result<()> {
        self.output.text.borrow_mut().extend(self.writer.finish()?);
        self.output.send(true)
    }
}

fn unwritable(error: io::Error) -> Error {
    Error::query_failed(format!("the answer cannot be written in this format: {error}"))
}
