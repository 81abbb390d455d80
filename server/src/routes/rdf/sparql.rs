//! `/sparql`: the SPARQL 1.1 Protocol.

use axum::body::Body;
use axum::extract::State;
use axum::response::IntoResponse;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::header::{CONTENT_TYPE, HOST, VARY};
use http::{HeaderMap, StatusCode, Uri};
use plait_cluster::Transaction;
use plait_rdf::sparql::{self, Answer, Chunks, Formats, Request, ResultsFormat};
use plait_rdf::syntax::Format;
use plait_rdf::{Dataset, NamedNode};
use utoipa::IntoParams;

use super::accept;
use super::operation::{Operation, body_fields};
use crate::api::{Access, Json, Parameters, Path, Reply, Routes, Server, routes};

pub fn register(routes: Routes) -> Routes {
    routes.read(routes!(get_sparql)).either(routes!(post_sparql), access)
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query, rename_all = "kebab-case")]
#[expect(dead_code, reason = "they may repeat, so `Parameters` reads them")]
struct QueryOptions {
    /// Without one, GET answers with the service description.
    query: Option<String>,
    /// The graphs whose merge is the default graph, in the place of FROM.
    default_graph_uri: Option<Vec<String>>,
    /// In the place of FROM NAMED.
    named_graph_uri: Option<Vec<String>>,
    /// `rdfs` or `owl`: patterns also match what these rules entail.
    inference: Option<String>,
    /// Runs the query, and answers with its plan and its cost instead.
    explain: Option<bool>,
    /// `json`, `xml`, `csv`, `tsv`, an RDF format or a media type, in the place of Accept.
    format: Option<String>,
    /// The same as `format`.
    output: Option<String>,
    /// The same as `format`.
    results: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query, rename_all = "kebab-case")]
#[expect(dead_code, reason = "they may repeat, so `Parameters` reads them")]
struct UpdateOptions {
    /// In the place of USING.
    using_graph_uri: Option<Vec<String>>,
    /// In the place of USING NAMED.
    using_named_graph_uri: Option<Vec<String>>,
}

/// Runs a SPARQL query, or describes the endpoint.
#[utoipa::path(get, path = "/v1/rdf/{name}/sparql", params(("name" = String, Path), QueryOptions),
    responses((status = 200, description = "The answer, in the format that Accept asks for.",
        content((Object = "application/sparql-results+json"), (String = "application/sparql-results+xml"),
            (String = "text/csv"), (String = "text/tab-separated-values"), (String = "text/turtle"),
            (String = "application/n-triples"), (String = "application/n-quads"),
            (String = "application/trig"), (String = "application/rdf+xml"),
            (Object = "application/ld+json"), (Object = "application/json")))))]
async fn get_sparql(
    State(server): State<Server>,
    transaction: Transaction,
    Path(name): Path<String>,
    Parameters(fields): Parameters,
    uri: Uri,
    headers: HeaderMap,
) -> Reply {
    match Operation::new(fields)? {
        operation @ Operation { text: None, .. } => describe(&server, &operation, &uri, &headers),
        operation => run(&server, &transaction, &name, operation, &headers).await,
    }
}

/// Runs a SPARQL query or update, sent as it is or as the form field `query` or `update`.
#[utoipa::path(post, path = "/v1/rdf/{name}/sparql",
    params(("name" = String, Path), QueryOptions, UpdateOptions),
    request_body(content((String = "application/sparql-query"), (String = "application/sparql-update"),
        (Object = "application/x-www-form-urlencoded"))),
    responses((status = 200, description = "The answer to a query, as for GET.",
        content((Object = "application/sparql-results+json"), (String = "application/sparql-results+xml"),
            (String = "text/csv"), (String = "text/tab-separated-values"), (String = "text/turtle"),
            (String = "application/n-triples"), (String = "application/n-quads"),
            (String = "application/trig"), (String = "application/rdf+xml"),
            (Object = "application/ld+json"), (Object = "application/json"))),
        (status = 204, description = "The update is done.")))]
async fn post_sparql(
    State(server): State<Server>,
    transaction: Transaction,
    Path(name): Path<String>,
    Parameters(mut fields): Parameters,
    headers: HeaderMap,
    body: Bytes,
) -> Reply {
    fields.extend(body_fields(&headers, &body)?);
    run(&server, &transaction, &name, Operation::new(fields)?, &headers).await
}

fn access(headers: &HeaderMap, body: &[u8]) -> Access {
    let fields = body_fields(headers, body).unwrap_or_default();
    if fields.iter().any(|(name, _)| name == "update") { Access::Write } else { Access::Read }
}

fn formats(operation: &Operation, headers: &HeaderMap) -> Formats {
    let results = || accept::choose(headers, &ResultsFormat::ALL, ResultsFormat::media_types);
    let graph = || accept::choose(headers, &Format::FOR_GRAPHS, Format::media_types);
    Formats {
        results: operation.results_format.or_else(results),
        graph: operation.graph_format.or_else(graph),
    }
}

fn negotiated(media_types: &'static [&'static str], body: impl Into<Body>) -> Reply {
    Ok(([(CONTENT_TYPE, accept::content_type(media_types)), (VARY, "Accept")], body.into())
        .into_response())
}

fn describe(server: &Server, operation: &Operation, uri: &Uri, headers: &HeaderMap) -> Reply {
    // Whoever takes no RDF has more likely forgotten the query.
    let format = formats(operation, headers).graph.ok_or_else(Operation::not_one)?;
    let host = headers.get(HOST).and_then(|host| host.to_str().ok());
    let endpoint =
        host.and_then(|host| NamedNode::new(format!("http://{host}{}", uri.path())).ok());
    let federates = server.fetcher.allows_any();
    negotiated(
        format.media_types(),
        sparql::description(endpoint, operation.inference, federates, format)?,
    )
}

async fn run(
    server: &Server,
    transaction: &Transaction,
    name: &str,
    operation: Operation,
    headers: &HeaderMap,
) -> Reply {
    let mut formats = formats(&operation, headers);
    // Clients that are set to JSON or XML results ask for those whatever the query is.
    formats.graph = formats.graph.or(match formats.results {
        Some(ResultsFormat::Json) => Some(Format::JsonLd),
        Some(ResultsFormat::Xml) => Some(Format::RdfXml),
        _ => None,
    });
    let Operation { text, is_update, graphs, inference, explains, .. } = operation;
    let text = text.ok_or_else(Operation::not_one)?;
    let request = Request { text, graphs, inference, remote: server.fetcher.clone() };
    let dataset = Dataset::open(transaction, name).await?;
    if is_update {
        sparql::update(&dataset, request).await?;
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    if explains {
        return Ok(Json(sparql::explain(&dataset, request).await?).into_response());
    }
    match sparql::query(&dataset, request, formats).await? {
        Answer::Text(media_types, chunks) => negotiated(media_types, body_of(chunks)),
        Answer::NeedsResultsFormat => {
            Err(accept::not_acceptable(&ResultsFormat::ALL, ResultsFormat::media_types))
        }
        Answer::NeedsGraphFormat => {
            Err(accept::not_acceptable(&Format::FOR_GRAPHS, Format::media_types))
        }
    }
}

/// A later failure breaks the connection, so that no client takes a part for the whole.
fn body_of(mut chunks: Chunks) -> Body {
    let first = std::mem::take(&mut chunks.first);
    if chunks.is_complete() {
        return first.into();
    }
    let rest = stream::try_unfold(chunks, |mut chunks| async {
        plait_core::Result::Ok(chunks.read().await?.map(|chunk| (chunk, chunks)))
    });
    let rest = rest.inspect_err(|error: &plait_core::Error| {
        tracing::warn!("a SPARQL answer broke off: {:?}", error.detail);
    });
    Body::from_stream(stream::iter([Ok(first)]).chain(rest))
}
