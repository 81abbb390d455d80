//! `/triples`: the statements that match one pattern, in pages.

use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_rdf::vocab::xsd;
use plait_rdf::{Dataset, EncodedQuad, GraphName, NamedOrBlankNode, Pattern, Term};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::target;
use crate::api::{Json, Listing, Path, Query, Reply, Routes, off_thread, page_size, routes};

pub fn register(routes: Routes) -> Routes {
    routes.read(routes!(list_triples))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct TripleOptions {
    /// The subject: an IRI, or a blank node as Plait wrote it. Empty or absent matches any.
    s: Option<String>,
    /// The predicate: an IRI.
    p: Option<String>,
    /// The object: also a literal, as in `"chat"@fr` or `42`.
    o: Option<String>,
    /// The graph: an IRI, or `default`. Without it, every graph.
    g: Option<String>,
    /// The most triples in one page; 1,000 unless given.
    limit: Option<usize>,
    /// From the page before.
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct TriplePage {
    triples: Vec<Triple>,
    /// Null on the last page.
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Triple {
    subject: RdfTerm,
    predicate: RdfTerm,
    object: RdfTerm,
    /// Null for the default graph.
    graph: Option<RdfTerm>,
}

/// A term as SPARQL's JSON results spell it.
#[derive(Serialize, ToSchema)]
struct RdfTerm {
    /// `uri`, `bnode` or `literal`.
    r#type: &'static str,
    value: String,
    #[serde(rename = "xml:lang", skip_serializing_if = "Option::is_none")]
    language: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    datatype: Option<String>,
}

/// Lists the triples that match a pattern.
#[utoipa::path(get, path = "/v1/rdf/{name}/triples", params(("name" = String, Path), TripleOptions),
    responses((status = 200, description = "One page.", body = TriplePage)))]
async fn list_triples(
    transaction: Transaction,
    Path(name): Path<String>,
    Query(options): Query<TripleOptions>,
) -> Reply<Json<TriplePage>> {
    let TripleOptions { s, p, o, g, limit, cursor } = options;
    let terms = [s, p, o, g].map(|term| term.filter(|text| !text.is_empty()));
    let (pattern, limit) = (pattern(&terms)?, page_size(limit)?);
    let listing = Listing::new(&("triples", &name, &terms));
    let position = listing.resume(&transaction, cursor.as_deref()).await?;
    let mut matches = Dataset::open(&transaction, &name).await?.matches(&pattern);
    if let Some(position) = position {
        matches = matches.after(&position)?;
    }
    let (quads, position) = matches.page(limit).await?;
    let size_bytes = quads.iter().map(EncodedQuad::size_bytes).sum();
    Ok(Json(TriplePage {
        triples: off_thread(size_bytes, || quads.iter().map(triple).collect::<Result<_>>())?,
        cursor: position.map(|position| listing.cursor(&transaction, &position)),
    }))
}

fn pattern([s, p, o, g]: &[Option<String>; 4]) -> Result<Pattern> {
    let graph = |text| match text {
        "default" => Ok(GraphName::DefaultGraph),
        _ => node("g", text).map(Into::into),
    };
    Ok(Pattern {
        subject: s.as_deref().map(|text| node("s", text)).transpose()?,
        predicate: p.as_deref().map(|text| target::iri("p", text)).transpose()?,
        object: o.as_deref().map(|text| term("o", text)).transpose()?,
        graph: g.as_deref().map(graph).transpose()?,
    })
}

fn term(option: &str, text: &str) -> Result<Term> {
    text.parse().or_else(|cause| {
        target::iri(option, text).map(Into::into).map_err(|_| {
            Error::bad_request(format!(
                "{option} must be an absolute IRI, a blank node, a number or a literal in double \
                 quotes, not {text:.200?}: {cause}"
            ))
        })
    })
}

fn node(option: &str, text: &str) -> Result<NamedOrBlankNode> {
    let is_literal = |_| Error::bad_request(format!("{option} cannot be a literal"));
    term(option, text)?.try_into().map_err(is_literal)
}

fn triple(quad: &EncodedQuad) -> Result<Triple> {
    let quad = quad.decode()?;
    Ok(Triple {
        subject: rdf_term(quad.subject.into()),
        predicate: rdf_term(quad.predicate.into()),
        object: rdf_term(quad.object),
        graph: match quad.graph_name {
            GraphName::NamedNode(name) => Some(rdf_term(name.into())),
            GraphName::BlankNode(name) => Some(rdf_term(name.into())),
            GraphName::DefaultGraph => None,
        },
    })
}

fn rdf_term(term: Term) -> RdfTerm {
    let (r#type, (value, datatype, language)) = match term {
        Term::NamedNode(node) => ("uri", (node.into_string(), None, None)),
        Term::BlankNode(node) => ("bnode", (node.into_string(), None, None)),
        Term::Literal(literal) => ("literal", literal.destruct()),
    };
    let datatype = datatype.filter(|datatype| *datatype != xsd::STRING);
    RdfTerm { r#type, value, language, datatype: datatype.map(|iri| iri.into_string()) }
}
