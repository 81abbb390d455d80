//! Writes statements in any format, a chunk at a time.

use std::io::{self, BufWriter, Write};
use std::sync::mpsc::{Receiver, Sender, channel};

use oxrdf::vocab::rdf;
use oxrdf::{QuadRef, TermRef};
use oxrdfio::{RdfSerializer, WriterQuadSerializer};
use plait_core::{Error, Result};

use super::Format;

const CHUNK_BYTES: usize = 64 * 1024;

pub struct Writer {
    format: Format,
    serializer: WriterQuadSerializer<BufWriter<Outlet>>,
    chunks: Receiver<Vec<u8>>,
}

/// The serializer owns its output, so what it has written comes back through a channel.
struct Outlet(Sender<Vec<u8>>);

impl Write for Outlet {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send(bytes.to_vec()).map_err(io::Error::other)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Writer {
    pub fn new(format: Format) -> Self {
        let (sender, chunks) = channel();
        let outlet = BufWriter::with_capacity(CHUNK_BYTES, Outlet(sender));
        let serializer = RdfSerializer::from_format(format.syntax()).for_writer(outlet);
        Self { format, serializer, chunks }
    }

    /// `unsupported` for a statement that the format cannot express.
    pub fn write(&mut self, quad: QuadRef<'_>) -> Result<()> {
        if self.format == Format::RdfXml {
            // The serializer makes element names of predicates and classes.
            let class = match quad.object {
                TermRef::NamedNode(class) if quad.predicate == rdf::TYPE => Some(class),
                _ => None,
            };
            let mut names = class.into_iter().chain([quad.predicate]);
            if let Some(name) = names.find(|name| !ends_in_xml_name(name.as_str())) {
                return Err(inexpressible(
                    self.format,
                    format!("{name} does not end in an XML name"),
                ));
            }
        }
        self.serializer.serialize_quad(quad).map_err(|error| inexpressible(self.format, error))
    }

    /// The text written so far; empty until there is a chunk's worth.
    pub fn take(&mut self) -> Result<Vec<u8>> {
        drain(&self.chunks, self.format)
    }

    /// The rest of the text.
    pub fn finish(self) -> Result<Vec<u8>> {
        let flushed = self.serializer.finish().and_then(|mut outlet| outlet.flush());
        flushed.map_err(|error| inexpressible(self.format, error))?;
        drain(&self.chunks, self.format)
    }
}

fn drain(chunks: &Receiver<Vec<u8>>, format: Format) -> Result<Vec<u8>> {
    let text = chunks.try_iter().reduce(|text, chunk| [text, chunk].concat()).unwrap_or_default();
    if format == Format::RdfXml { escape_for_xml(text) } else { Ok(text) }
}

fn inexpressible(format: Format, why: impl std::fmt::Display) -> Error {
    Error::unsupported(format!(
        "{format} cannot express this data, so ask for another format: {why}"
    ))
}

fn ends_in_xml_name(iri: &str) -> bool {
    let mut name =
        iri.chars().rev().take_while(|&last| last.is_alphanumeric() || "_-.".contains(last));
    name.any(|first| first.is_alphabetic() || first == '_')
}

/// The XML serializers write control characters as they are. A reader would turn a carriage return
/// into a line feed, and refuse the others.
pub(crate) fn escape_for_xml(text: Vec<u8>) -> Result<Vec<u8>> {
    if let Some(control) = text.iter().find(|&&byte| byte < b' ' && !b"\t\n\r".contains(&byte)) {
        return Err(Error::unsupported(format!(
            "XML cannot hold the character U+{control:04X} of a literal: ask for another format"
        )));
    }
    if !text.contains(&b'\r') {
        return Ok(text);
    }
    Ok(text.split(|&byte| byte == b'\r').collect::<Vec<_>>().join(&b"&#13;"[..]))
}
