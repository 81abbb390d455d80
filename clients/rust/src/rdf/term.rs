//! RDF terms and statements.

use std::fmt::{self, Display, Formatter, Write};

use serde::Deserialize;

const XSD: &str = "http://www.w3.org/2001/XMLSchema#";

/// An IRI, a blank node or a literal.
///
/// It displays as one SPARQL term whatever its text, so `format!("ASK {{ ?s ?p {term} }}")` is safe
/// with users' input. The server refuses a malformed IRI or language tag.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(tag = "type")]
#[non_exhaustive]
pub enum Term {
    #[serde(rename = "uri")]
    Iri { value: String },
    /// In a query or an update its label is only a local name; a [`Pattern`] finds the stored node.
    ///
    /// [`Pattern`]: super::Pattern
    #[serde(rename = "bnode")]
    Blank { value: String },
    /// A plain string has neither a language nor a datatype.
    #[serde(rename = "literal")]
    #[non_exhaustive]
    Literal {
        value: String,
        #[serde(rename = "xml:lang")]
        language: Option<String>,
        datatype: Option<String>,
    },
}

impl Term {
    pub fn iri(iri: impl Into<String>) -> Self {
        Self::Iri { value: iri.into() }
    }

    pub fn blank(label: impl Into<String>) -> Self {
        Self::Blank { value: label.into() }
    }

    pub fn string(text: impl Into<String>) -> Self {
        Self::Literal { value: text.into(), language: None, datatype: None }
    }

    pub fn tagged(text: impl Into<String>, language: &str) -> Self {
        let language = Some(language.to_ascii_lowercase());
        Self::Literal { value: text.into(), language, datatype: None }
    }

    pub fn typed(text: impl Into<String>, datatype: impl Into<String>) -> Self {
        let datatype = Some(datatype.into()).filter(|iri| iri.strip_prefix(XSD) != Some("string"));
        Self::Literal { value: text.into(), language: None, datatype }
    }

    /// The IRI, the label, or the literal's text as it was stored.
    pub fn value(&self) -> &str {
        let (Self::Iri { value } | Self::Blank { value } | Self::Literal { value, .. }) = self;
        value
    }
}

impl From<i64> for Term {
    fn from(number: i64) -> Self {
        Self::typed(number.to_string(), format!("{XSD}integer"))
    }
}

impl From<f64> for Term {
    fn from(number: f64) -> Self {
        Self::typed(format!("{number:?}").replace("inf", "INF"), format!("{XSD}double"))
    }
}

impl From<bool> for Term {
    fn from(truth: bool) -> Self {
        Self::typed(truth.to_string(), format!("{XSD}boolean"))
    }
}

impl Display for Term {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Iri { value } => write_iri(formatter, value),
            Self::Blank { value } => {
                formatter.write_str(if value.is_empty() { "_:_" } else { "_:" })?;
                write_name(formatter, value, '_', |letter| letter.is_ascii_alphanumeric())
            }
            Self::Literal { value, language, datatype } => {
                write_delimited(formatter, ['"', '"'], value, "\"\\")?;
                match (language, datatype) {
                    // No tag may hold `%`, so a malformed one is a syntax error and nothing else.
                    (Some(language), _) => {
                        formatter.write_str(if language.is_empty() { "@%" } else { "@" })?;
                        let is_plain =
                            |letter: char| letter.is_ascii_alphanumeric() || letter == '-';
                        write_name(formatter, language, '%', is_plain)
                    }
                    (None, Some(datatype)) => {
                        formatter.write_str("^^")?;
                        write_iri(formatter, datatype)
                    }
                    (None, None) => Ok(()),
                }
            }
        }
    }
}

fn write_iri(formatter: &mut Formatter<'_>, iri: &str) -> fmt::Result {
    write_delimited(formatter, ['<', '>'], iri, "<>\"{}|^`\\ ")
}

fn write_delimited(
    formatter: &mut Formatter<'_>,
    [open, close]: [char; 2],
    text: &str,
    escaped: &str,
) -> fmt::Result {
    formatter.write_char(open)?;
    for letter in text.chars() {
        match letter.is_ascii_control() || escaped.contains(letter) {
            true => write!(formatter, "\\u{:04X}", u32::from(letter))?,
            false => formatter.write_char(letter)?,
        }
    }
    formatter.write_char(close)
}

fn write_name(
    formatter: &mut Formatter<'_>,
    name: &str,
    escape: char,
    is_plain: fn(char) -> bool,
) -> fmt::Result {
    name.chars().try_for_each(|letter| match is_plain(letter) {
        true => formatter.write_char(letter),
        false => write!(formatter, "{escape}{:06X}", u32::from(letter)),
    })
}

/// A triple, and the graph that it is in.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[non_exhaustive]
pub struct Triple {
    pub subject: Term,
    pub predicate: Term,
    pub object: Term,
    /// `None` for the default graph.
    pub graph: Option<Term>,
}

impl Triple {
    pub fn new(subject: Term, predicate: Term, object: impl Into<Term>) -> Self {
        Self { subject, predicate, object: object.into(), graph: None }
    }

    #[must_use]
    pub fn in_graph(self, graph: Term) -> Self {
        Self { graph: Some(graph), ..self }
    }
}

/// As it stands in `INSERT DATA`.
impl Display for Triple {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let Self { subject, predicate, object, graph } = self;
        match graph {
            Some(graph) => {
                write!(formatter, "GRAPH {graph} {{ {subject} {predicate} {object} }} .")
            }
            None => write!(formatter, "{subject} {predicate} {object} ."),
        }
    }
}
