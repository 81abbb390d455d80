//! How one RDF term is spelled in bytes. This is part of the disk format.
//!
//! A term is a tag, UTF-8 text, and `FF`, which UTF-8 never contains. So no term is a prefix of
//! another, and two terms are the same RDF term exactly when their bytes are equal: nothing is
//! normalised, and `"01"^^xsd:integer` stays apart from `"1"^^xsd:integer`.
//!
//! | Term | Bytes |
//! |---|---|
//! | IRI | `IRI + n`, the IRI without namespace `n`, `FF` |
//! | blank node | `BLANK`, label, `FF` |
//! | string | `STRING`, text, `FF` |
//! | tagged string | `TAGGED`, language, `FE`, text, `FF` |
//! | typed literal | `TYPED + n`, the datatype without namespace `n`, `FE`, text, `FF` |
//!
//! In a key, a term of more than `MAX_INLINE_BYTES` stands as `DIGEST` and its SHA-256.

use oxrdf::vocab::xsd;
use oxrdf::{BlankNodeRef, GraphNameRef, LiteralRef, NamedNodeRef, Quad, QuadRef, Term, TermRef};
use plait_core::{Error, Limits, Result};
use sha2::{Digest, Sha256};

const BLANK: u8 = 0x01;
const STRING: u8 = 0x02;
const TAGGED: u8 = 0x03;
const DIGEST: u8 = 0x04;
const IRI: u8 = 0x10;
const TYPED: u8 = 0x20;
const SEPARATOR: u8 = 0xFE;
const END: u8 = 0xFF;

pub(crate) const DIGEST_BYTES: usize = 32;
const MAX_INLINE_BYTES: usize = 256;

pub(crate) const XSD: &str = "http://www.w3.org/2001/XMLSchema#";

/// Closed for good: a further namespace would give stored terms a second spelling.
const NAMESPACES: [&str; 5] = [
    "",
    "http://www.w3.org/1999/02/22-rdf-syntax-ns#",
    "http://www.w3.org/2000/01/rdf-schema#",
    XSD,
    "http://www.w3.org/2002/07/owl#",
];

pub(crate) fn encode(term: TermRef<'_>) -> Vec<u8> {
    let (tag, qualifier, text) = match term {
        TermRef::NamedNode(node) => {
            let (namespace, rest) = split_namespace(node.as_str());
            (IRI + namespace, None, rest)
        }
        TermRef::BlankNode(node) => (BLANK, None, node.as_str()),
        TermRef::Literal(literal) => match literal.language() {
            Some(language) => (TAGGED, Some(language), literal.value()),
            None if literal.datatype() == xsd::STRING => (STRING, None, literal.value()),
            None => {
                let (namespace, rest) = split_namespace(literal.datatype().as_str());
                (TYPED + namespace, Some(rest), literal.value())
            }
        },
    };
    let mut bytes = Vec::with_capacity(2 + qualifier.map_or(0, |text| text.len() + 1) + text.len());
    bytes.push(tag);
    if let Some(qualifier) = qualifier {
        bytes.extend_from_slice(qualifier.as_bytes());
        bytes.push(SEPARATOR);
    }
    bytes.extend_from_slice(text.as_bytes());
    bytes.push(END);
    bytes
}

fn split_namespace(iri: &str) -> (u8, &str) {
    (1..)
        .zip(&NAMESPACES[1..])
        .find_map(|(number, namespace)| Some((number, iri.strip_prefix(namespace)?)))
        .unwrap_or((0, iri))
}

/// The default graph has no name, and is spelled as no bytes.
pub(crate) fn encode_graph(graph: GraphNameRef<'_>) -> Vec<u8> {
    match graph {
        GraphNameRef::NamedNode(node) => encode(node.into()),
        GraphNameRef::BlankNode(node) => encode(node.into()),
        GraphNameRef::DefaultGraph => Vec::new(),
    }
}

/// The parts of an encoded term, borrowed from it.
#[derive(Clone, Copy)]
pub(crate) enum View<'a> {
    Iri { namespace: &'static str, rest: &'a str },
    Blank(&'a str),
    String(&'a str),
    Tagged { language: &'a str, text: &'a str },
    Typed { namespace: &'static str, name: &'a str, text: &'a str },
}

pub(crate) fn view(bytes: &[u8]) -> Result<View<'_>> {
    let [tag, body @ .., END] = bytes else { return Err(malformed()) };
    let qualified = || {
        let split = body.iter().position(|&byte| byte == SEPARATOR).ok_or_else(malformed)?;
        Ok::<_, Error>((text(&body[..split])?, text(&body[split + 1..])?))
    };
    let namespace = |number: u8| NAMESPACES.get(usize::from(number)).copied().ok_or_else(malformed);
    Ok(match *tag {
        BLANK => View::Blank(text(body)?),
        STRING => View::String(text(body)?),
        TAGGED => qualified().map(|(language, text)| View::Tagged { language, text })?,
        IRI..TYPED => View::Iri { namespace: namespace(tag - IRI)?, rest: text(body)? },
        TYPED.. => {
            let (name, text) = qualified()?;
            View::Typed { namespace: namespace(tag - TYPED)?, name, text }
        }
        _ => return Err(malformed()),
    })
}

pub(crate) fn decode(bytes: &[u8]) -> Result<Term> {
    let iri = |parts: [&str; 2]| oxrdf::NamedNode::new_unchecked(parts.concat());
    Ok(match view(bytes)? {
        View::Iri { namespace, rest } => iri([namespace, rest]).into(),
        View::Blank(label) => BlankNodeRef::new_unchecked(label).into(),
        View::String(text) => LiteralRef::new_simple_literal(text).into(),
        View::Tagged { language, text } => {
            LiteralRef::new_language_tagged_literal_unchecked(text, language).into()
        }
        View::Typed { namespace, name, text } => {
            oxrdf::Literal::new_typed_literal(text, iri([namespace, name])).into()
        }
    })
}

fn text(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| malformed())
}

pub(crate) fn malformed() -> Error {
    Error::corruption("a stored RDF statement is malformed")
}

pub(crate) fn is_literal(term: &[u8]) -> bool {
    matches!(term, [STRING | TAGGED | TYPED.., ..])
}

pub(crate) fn is_iri(term: &[u8]) -> bool {
    matches!(term, [IRI..TYPED, ..])
}

pub(crate) fn is_blank(term: &[u8]) -> bool {
    matches!(term, [BLANK, ..])
}

/// Whether a key holds only the digest of this term.
pub(crate) fn is_long(term: &[u8]) -> bool {
    term.len() > MAX_INLINE_BYTES
}

pub(crate) fn is_digest(key_part: &[u8]) -> bool {
    key_part.first() == Some(&DIGEST)
}

/// The term as it stands in keys.
pub(crate) fn key_part(term: &[u8]) -> std::borrow::Cow<'_, [u8]> {
    if is_long(term) { [&[DIGEST], &Sha256::digest(term)[..]].concat().into() } else { term.into() }
}

/// Takes the first term or digest off `bytes`.
pub(crate) fn take<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8]> {
    let size_bytes = if is_digest(bytes) {
        1 + DIGEST_BYTES
    } else {
        1 + memchr::memchr(END, bytes).ok_or_else(malformed)?
    };
    bytes.split_off(..size_bytes).ok_or_else(malformed)
}

/// A statement as the encodings of its subject, predicate, object and graph.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct EncodedQuad(pub(crate) [Vec<u8>; 4]);

impl EncodedQuad {
    /// `too_large` if a term is past `max_value_bytes`.
    pub fn new(quad: QuadRef<'_>, limits: &Limits) -> Result<Self> {
        let graph = match quad.graph_name {
            GraphNameRef::NamedNode(node) => node,
            _ => NamedNodeRef::new_unchecked(""),
        };
        for term in [quad.subject.into(), quad.predicate.into(), quad.object, graph.into()] {
            limits.check_value("an RDF term", text_bytes(term))?;
        }
        Ok(Self([
            encode(quad.subject.into()),
            encode(quad.predicate.into()),
            encode(quad.object),
            encode_graph(quad.graph_name),
        ]))
    }

    pub fn decode(&self) -> Result<Quad> {
        Self::decode_terms(self.0.each_ref().map(Vec::as_slice))
    }

    pub(crate) fn decode_terms([subject, predicate, object, graph]: [&[u8]; 4]) -> Result<Quad> {
        let node = |term| oxrdf::NamedOrBlankNode::try_from(decode(term)?).map_err(|_| malformed());
        Ok(Quad {
            subject: node(subject)?,
            predicate: decode(predicate)?.try_into().map_err(|_| malformed())?,
            object: decode(object)?,
            graph_name: match graph.is_empty() {
                true => oxrdf::GraphName::DefaultGraph,
                false => node(graph)?.into(),
            },
        })
    }

    pub fn size_bytes(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }
}

fn text_bytes(term: TermRef<'_>) -> usize {
    match term {
        TermRef::NamedNode(node) => node.as_str().len(),
        TermRef::BlankNode(node) => node.as_str().len(),
        TermRef::Literal(literal) => literal.value().len().max(literal.datatype().as_str().len()),
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use oxrdf::{BlankNode, Literal, NamedNode};
    use proptest::prelude::*;

    use super::*;

    pub(crate) fn iri() -> impl Strategy<Value = NamedNode> {
        let namespace = prop::sample::select(vec!["urn:x:", NAMESPACES[1], NAMESPACES[3]]);
        (namespace, "[ab]{0,2}|string|a{250,252}")
            .prop_map(|(namespace, rest)| NamedNode::new(format!("{namespace}{rest}")).unwrap())
    }

    pub(crate) fn any_term() -> impl Strategy<Value = Term> {
        let value = "[a\u{0}\u{ff}\u{10ffff}\"\n]{0,2}|0?1|b{253,256}|c{5000}";
        prop_oneof![
            iri().prop_map(Term::from),
            "b[0-9]".prop_map(|label| BlankNode::new(label).unwrap().into()),
            value.prop_map(|value| Literal::new_simple_literal(value).into()),
            (value, "en|en-gb").prop_map(|(value, language)| {
                Literal::new_language_tagged_literal(value, language).unwrap().into()
            }),
            (value, iri()).prop_map(|(value, iri)| Literal::new_typed_literal(value, iri).into()),
        ]
    }

    #[test]
    fn the_disk_format_is_fixed() {
        let encoded = |text: &str| encode(text.parse::<Term>().unwrap().as_ref());
        assert_eq!(encoded("<urn:a>"), b"\x10urn:a\xFF");
        assert_eq!(encoded("<http://www.w3.org/2002/07/owl#Class>"), b"\x14Class\xFF");
        assert_eq!(encoded("_:x"), b"\x01x\xFF");
        assert_eq!(encoded("\"a\""), b"\x02a\xFF");
        assert_eq!(encoded("\"a\"@en"), b"\x03en\xFEa\xFF");
        assert_eq!(encoded("+01"), b"\x23integer\xFE+01\xFF");
    }

    proptest! {
        #[test]
        fn round_trips(term in any_term()) {
            let bytes = encode(term.as_ref());
            prop_assert_eq!(is_literal(&bytes), term.is_literal());
            prop_assert_eq!(decode(&bytes).unwrap(), term);
        }

        #[test]
        fn key_parts_are_distinct_and_self_delimiting(left in any_term(), right in any_term()) {
            let part = |term: &Term| key_part(&encode(term.as_ref())).into_owned();
            prop_assert_eq!(part(&left).starts_with(&part(&right)), left == right);
            let key = [part(&left), part(&right)].concat();
            let mut rest = key.as_slice();
            prop_assert_eq!(take(&mut rest).unwrap(), part(&left));
            prop_assert_eq!(rest, part(&right));
        }

        #[test]
        fn damaged_bytes_never_panic(bytes in prop::collection::vec(any::<u8>(), 0..6)) {
            let _ = decode(&[&bytes[..], &[END]].concat());
            let _ = take(&mut bytes.as_slice());
        }
    }
}
