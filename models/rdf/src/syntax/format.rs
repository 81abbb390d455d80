//! The formats, and how to tell them by name, media type or content.

use std::str::FromStr;

use oxrdfio::{JsonLdProfileSet, RdfFormat, RdfParser};
use plait_core::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Turtle,
    NTriples,
    NQuads,
    TriG,
    RdfXml,
    JsonLd,
}

impl Format {
    /// Best first, for one graph and for a whole dataset.
    pub const FOR_GRAPHS: [Self; 6] =
        [Self::Turtle, Self::NTriples, Self::RdfXml, Self::JsonLd, Self::NQuads, Self::TriG];
    pub const FOR_DATASETS: [Self; 6] =
        [Self::NQuads, Self::TriG, Self::JsonLd, Self::Turtle, Self::NTriples, Self::RdfXml];

    /// The first is the proper one.
    pub fn media_types(self) -> &'static [&'static str] {
        match self {
            Self::Turtle => {
                &["text/turtle", "application/x-turtle", "application/turtle", "text/n3"]
            }
            Self::NTriples => &["application/n-triples", "text/plain"],
            Self::NQuads => &["application/n-quads", "text/x-nquads", "text/nquads"],
            Self::TriG => &["application/trig", "application/x-trig"],
            Self::RdfXml => &["application/rdf+xml", "application/xml", "text/xml"],
            Self::JsonLd => &["application/ld+json", "application/json"],
        }
    }

    /// `None` for a type that says nothing, such as the form type that curl sends unasked.
    pub fn from_media_type(media_type: &str) -> Result<Option<Self>> {
        const VAGUE: [&str; 6] = [
            "",
            "text/plain",
            "application/octet-stream",
            "application/x-www-form-urlencoded",
            "application/gzip",
            "application/x-gzip",
        ];
        if VAGUE.contains(&media_type) {
            return Ok(None);
        }
        let mut formats = Self::FOR_GRAPHS.into_iter();
        formats.find(|format| format.media_types().contains(&media_type)).map(Some).ok_or_else(
            || {
                let known = Self::FOR_GRAPHS.map(|format| format.media_types()[0]).join(", ");
                Error::unsupported(format!(
                    "{media_type} is not an RDF format: send one of {known}"
                ))
            },
        )
    }

    pub fn has_named_graphs(self) -> bool {
        self.syntax().supports_datasets()
    }

    /// Judges by the start of the text. TriG includes Turtle, and N-Quads includes N-Triples.
    pub(super) fn sniff(start: &[u8], is_whole: bool) -> Self {
        let visible: Vec<u8> =
            start.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).take(3).collect();
        let first_tag = start.trim_ascii_start().split(|&byte| byte == b'>').next().unwrap_or(&[]);
        match visible[..] {
            [b'{', b'"', ..] | [b'[', b'{', ..] | [b'[', b']'] => Self::JsonLd,
            // An IRI has no spaces, and a root element has attributes.
            [b'<', b'?' | b'!', ..] if first_tag.iter().any(u8::is_ascii_whitespace) => {
                Self::RdfXml
            }
            [b'<', ..]
                if first_tag.windows(5).any(|word| word == b"xmlns")
                    && first_tag.contains(&b'=') =>
            {
                Self::RdfXml
            }
            _ => {
                let lines_end = start.iter().rposition(|byte| b"\r\n".contains(byte)).unwrap_or(0);
                let lines = if is_whole { start } else { &start[..lines_end] };
                let mut quads =
                    RdfParser::from_format(RdfFormat::NQuads).for_slice(lines).peekable();
                let has_graph = |quad: &oxrdf::Quad| !quad.graph_name.is_default_graph();
                let begins_as_quads = quads.peek().is_some_and(Result::is_ok);
                let is_quads = quads
                    .find(|quad| quad.as_ref().map_or(true, has_graph))
                    .is_none_or(|quad| quad.is_ok());
                if begins_as_quads && is_quads { Self::NQuads } else { Self::TriG }
            }
        }
    }

    pub(crate) fn syntax(self) -> RdfFormat {
        match self {
            Self::Turtle => RdfFormat::Turtle,
            Self::NTriples => RdfFormat::NTriples,
            Self::NQuads => RdfFormat::NQuads,
            Self::TriG => RdfFormat::TriG,
            Self::RdfXml => RdfFormat::RdfXml,
            Self::JsonLd => RdfFormat::JsonLd { profile: JsonLdProfileSet::empty() },
        }
    }
}

impl std::fmt::Display for Format {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.syntax().fmt(formatter)
    }
}

/// By its name or its file extension.
impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().replace(['-', '/'], "").as_str() {
            "turtle" | "ttl" => Ok(Self::Turtle),
            "ntriples" | "nt" => Ok(Self::NTriples),
            "nquads" | "nq" => Ok(Self::NQuads),
            "trig" => Ok(Self::TriG),
            "rdfxml" | "rdf" | "xml" => Ok(Self::RdfXml),
            "jsonld" | "json" => Ok(Self::JsonLd),
            _ => Err(Error::bad_request(format!(
                "unknown format {name:?}: expected turtle, ntriples, nquads, trig, rdfxml or jsonld"
            ))),
        }
    }
}
