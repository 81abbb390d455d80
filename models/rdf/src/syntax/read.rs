//! Reads the statements of a file, in bounded memory.

use std::cell::Cell;
use std::io::{self, Read};
use std::rc::Rc;

use oxrdf::{GraphName, Literal, NamedNode, NamedNodeRef, Quad, TermRef};
use oxrdfio::{RdfParseError, RdfParser, RdfSyntaxError, ReaderQuadParser};
use plait_core::{Error, Limits, Result};
use plait_input::{Encoding, Text, at_line, error_from_io};

use super::Format;
use super::json::Documents;
use super::turtle::TurtleGuard;
use super::xml::{self, XmlGuard};
use crate::EncodedQuad;
use crate::blank::BlankNodeScope;

const SNIFFED_BYTES: usize = 64 * 1024;

#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// By default taken from the content.
    pub format: Option<Format>,
    pub encoding: Option<Encoding>,
    /// For relative IRIs.
    pub base: Option<NamedNode>,
    /// The one graph that every statement goes to. The file may then name no other.
    pub graph: Option<GraphName>,
}

/// The statements of one file, whose blank nodes are its own. It ends after the first error.
pub struct Reader<R: Read> {
    statements: Option<Statements<R>>,
    progress: Rc<Progress>,
    format: Format,
    graph: Option<GraphName>,
    scope: BlankNodeScope,
    limits: Limits,
}

enum Statements<R: Read> {
    Turtle(ReaderQuadParser<TurtleGuard<Text<R>>>),
    Xml(ReaderQuadParser<XmlGuard<Text<R>>>),
    JsonLd(Documents<Text<R>>),
}

/// How far a guard has fed its parser.
#[derive(Default)]
pub(super) struct Progress {
    pub finished_lines: Cell<u64>,
    pub bytes_since_statement: Cell<usize>,
}

impl Progress {
    pub fn line(&self) -> u64 {
        self.finished_lines.get() + 1
    }

    /// What a guard returns through `Read`.
    pub fn fault(&self, error: Error) -> io::Error {
        io::Error::other(at_line(error, self.line()))
    }
}

impl<R: Read> Reader<R> {
    pub fn new(bytes: R, options: ReadOptions, limits: Limits) -> Result<Self> {
        let mut text = Text::new(bytes, options.encoding)?;
        if options.encoding.is_none() {
            xml::check_declared_encoding(text.peek(SNIFFED_BYTES))?;
        }
        let start = text.peek(SNIFFED_BYTES);
        let sniff = || Format::sniff(start, start.len() < SNIFFED_BYTES);
        let format = options.format.unwrap_or_else(sniff);
        let mut parser = RdfParser::from_format(format.syntax());
        if let Some(base) = options.base {
            let based = parser.with_base_iri(base.into_string());
            parser = based.map_err(|error| Error::bad_request(format!("the base IRI: {error}")))?;
        }
        let progress = Rc::new(Progress::default());
        let statements = Some(match format {
            Format::JsonLd => Statements::JsonLd(Documents::new(text, parser, limits)),
            // A strict parser remembers every rdf:ID, so `accept` checks the terms instead.
            Format::RdfXml => {
                Statements::Xml(parser.lenient().for_reader(XmlGuard::new(text, &progress, limits)))
            }
            _ => Statements::Turtle(parser.for_reader(TurtleGuard::new(text, &progress, limits))),
        });
        let (graph, scope) = (options.graph, BlankNodeScope::new());
        Ok(Self { statements, progress, format, graph, scope, limits })
    }

    /// Only the RDF/XML parser is never ahead of its last statement.
    fn locate(&self, error: Error) -> Error {
        match &self.statements {
            Some(Statements::JsonLd(documents)) => documents.locate(error),
            Some(Statements::Xml(_)) => at_line(error, self.progress.line()),
            _ => error.at(format_args!("line {} or a little before", self.progress.line())),
        }
    }

    fn next_quad(&mut self) -> Option<Result<Quad>> {
        let quad = match self.statements.as_mut()? {
            Statements::Turtle(parser) => parser.next()?,
            Statements::Xml(parser) => parser.next()?,
            Statements::JsonLd(documents) => return documents.next(),
        };
        self.progress.bytes_since_statement.set(0);
        Some(quad.map_err(|error| match error {
            RdfParseError::Syntax(error) => {
                match (invalid(&error, self.format), error.location()) {
                    (error, None) => self.locate(error),
                    (error, Some(span)) => error.at(format_args!(
                        "line {}, column {}",
                        span.start.line + 1,
                        span.start.column + 1
                    )),
                }
            }
            RdfParseError::Io(error) if error.kind() == io::ErrorKind::OutOfMemory => {
                self.locate(Error::too_large("a term is too large: a line holds less than 16 MiB"))
            }
            RdfParseError::Io(error) => error_from_io(error),
        }))
    }

    fn accept(&self, mut quad: Quad) -> Result<EncodedQuad> {
        if self.format == Format::RdfXml {
            [quad.subject.as_ref().into(), quad.predicate.as_ref().into(), quad.object.as_ref()]
                .into_iter()
                .try_for_each(check_term)?;
        }
        if let Some(graph) = &self.graph {
            if !quad.graph_name.is_default_graph() && quad.graph_name != *graph {
                return Err(Error::bad_request(format!(
                    "the file has statements in the graph {}, but the request names another: \
                     send it to the whole dataset",
                    quad.graph_name
                )));
            }
            quad.graph_name = graph.clone();
        }
        self.scope.rename(&mut quad);
        EncodedQuad::new(quad.as_ref(), &self.limits)
    }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<EncodedQuad>;

    fn next(&mut self) -> Option<Self::Item> {
        let quad = self.next_quad()?;
        let quad = quad.and_then(|quad| self.accept(quad).map_err(|error| self.locate(error)));
        if quad.is_err() {
            self.statements = None;
        }
        Some(quad)
    }
}

/// The parser's complaint, without the place that it may name.
pub(super) fn invalid(error: &RdfSyntaxError, format: Format) -> Error {
    let message = error.to_string();
    let located = message.strip_prefix("Parser error ").and_then(|rest| rest.split_once(": "));
    let cause = located.map_or(&*message, |(_, cause)| cause);
    if format == Format::JsonLd && cause.contains("LoadDocumentCallback") {
        return Error::unsupported(
            "a remote JSON-LD context is not supported: Plait fetches nothing. \
             Put the context into the file",
        );
    }
    let hint = match cause.contains("No scheme found") {
        true => "; a relative IRI needs a base, in the file or as the option base",
        false => "",
    };
    Error::bad_request(format!("not valid {format}: {cause:.300}{hint}"))
}

fn check_term(term: TermRef<'_>) -> Result<()> {
    let valid = match term {
        TermRef::NamedNode(node) => NamedNodeRef::new(node.as_str()).is_ok(),
        TermRef::BlankNode(_) => true,
        TermRef::Literal(literal) => match literal.language() {
            Some(language) => Literal::new_language_tagged_literal("", language).is_ok(),
            None => NamedNodeRef::new(literal.datatype().as_str()).is_ok(),
        },
    };
    if valid {
        return Ok(());
    }
    Err(Error::bad_request(format!(
        "{:.200} has a malformed IRI or language; a relative IRI needs xml:base or the option base",
        term.to_string()
    )))
}
