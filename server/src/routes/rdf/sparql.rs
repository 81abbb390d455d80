//! `/sparql`: the SPARQL 1.1 Protocol.

use axum::response::IntoResponse;
use bytes::Bytes;
use http::header::{CONTENT_TYPE, VARY};
use http::{HeaderMap, StatusCode};
use percent_encoding::percent_decode_str;
use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_rdf::Dataset;
use plait_rdf::sparql::{self, Answer, Formats, Graphs, ResultsFormat};
use plait_rdf::syntax::Format;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::{accept, target};
use crate::api::{Access, Parameters, Path, Reply, Routes, media_type, off_thread};

const QUERY_TYPE: &str = "application/sparql-query";
const UPDATE_TYPE: &str = "application/sparql-update";
const FIELDS: [&str; 7] = [
    "query",
    "update",
    "default-graph-uri",
    "named-graph-uri",
    "using-graph-uri",
    "using-named-graph-uri",
    "inference",
];

type Fields = Vec<(String, String)>;

pub fn register(routes: Routes) -> Routes {
    routes.read(routes!(get_sparql)).either(routes!(post_sparql), access)
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query, rename_all = "kebab-case")]
#[expect(dead_code, reason = "they may repeat, so `Parameters` reads them")]
struct QueryOptions {
    query: Option<String>,
    /// The graphs whose merge is the default graph, in the place of FROM.
    default_graph_uri: Option<Vec<String>>,
    /// In the place of FROM NAMED.
    named_graph_uri: Option<Vec<String>>,
    /// Not supported yet.
    inference: Option<String>,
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

/// Runs a SPARQL query.
#[utoipa::path(get, path = "/v1/rdf/{name}/sparql", params(("name" = String, Path), QueryOptions),
    responses((status = 200, description = "The answer, in the format that Accept asks for.",
        content((Object = "application/sparql-results+json"), (String = "application/sparql-results+xml"),
            (String = "text/csv"), (String = "text/tab-separated-values"), (String = "text/turtle")))))]
async fn get_sparql(
    transaction: Transaction,
    Path(name): Path<String>,
    Parameters(fields): Parameters,
    headers: HeaderMap,
) -> Reply {
    run(&transaction, &name, fields, &headers).await
}

/// Runs a SPARQL query or update, sent as it is or as the form field `query` or `update`.
#[utoipa::path(post, path = "/v1/rdf/{name}/sparql",
    params(("name" = String, Path), QueryOptions, UpdateOptions),
    request_body(content((String = "application/sparql-query"), (String = "application/sparql-update"),
        (Object = "application/x-www-form-urlencoded"))),
    responses((status = 200, description = "The answer to a query, as for GET.",
            content((Object = "application/sparql-results+json"), (String = "text/turtle"))),
        (status = 204, description = "The update is done.")))]
async fn post_sparql(
    transaction: Transaction,
    Path(name): Path<String>,
    Parameters(mut fields): Parameters,
    headers: HeaderMap,
    body: Bytes,
) -> Reply {
    fields.extend(body_fields(&headers, &body)?);
    run(&transaction, &name, fields, &headers).await
}

fn access(headers: &HeaderMap, body: &[u8]) -> Access {
    let has_update = |fields: Fields| fields.iter().any(|(name, _)| name == "update");
    if body_fields(headers, body).is_ok_and(has_update) { Access::Write } else { Access::Read }
}

/// Without one of SPARQL's own types, the text tells a form from a query and an update.
fn body_fields(headers: &HeaderMap, body: &[u8]) -> Result<Fields> {
    off_thread(body.len(), || {
        let text = str::from_utf8(body).map_err(|error| {
            let line =
                1 + body[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            Error::bad_request(format!("line {line}: SPARQL must be sent as UTF-8"))
        })?;
        let field = match media_type(headers).as_str() {
            QUERY_TYPE => "query",
            UPDATE_TYPE => "update",
            _ if text.is_empty() => return Ok(Vec::new()),
            _ if starts_with_field(text) => return form_fields(text),
            _ if sparql::is_update(text) => "update",
            _ => "query",
        };
        Ok(vec![(field.into(), text.into())])
    })
}

fn starts_with_field(text: &str) -> bool {
    let is_in_name = |letter: char| letter.is_ascii_alphanumeric() || "-_".contains(letter);
    let after_name = text.trim_start_matches(is_in_name);
    after_name.len() < text.len() && after_name.starts_with('=')
}

/// A form with spaces in it was typed rather than encoded, as with `curl -d 'query=...'`. Its `+`
/// is then a plus, and its `&` starts a field only before the name of one.
fn form_fields(text: &str) -> Result<Fields> {
    let text = text.trim_end();
    let is_typed = text.contains([' ', '\n']);
    let starts_field = |rest: &str| {
        FIELDS.iter().any(|name| rest.strip_prefix(name).is_some_and(|rest| rest.starts_with('=')))
    };
    let separators = text.match_indices('&').map(|(at, _)| at);
    let ends = separators.filter(|&at| !is_typed || starts_field(&text[at + 1..]));
    let decode = |part: &str| {
        let part = if is_typed { part.to_owned() } else { part.replace('+', " ") };
        let decoded = percent_decode_str(&part).decode_utf8().map(String::from);
        decoded.map_err(|_| Error::bad_request("the form's percent-encoded bytes are not UTF-8"))
    };
    let mut start = 0;
    ends.chain([text.len()])
        .map(|end| &text[std::mem::replace(&mut start, end + 1)..end])
        .filter(|field| !field.is_empty())
        .map(|field| field.split_once('=').unwrap_or((field, "")))
        .map(|(name, value)| Ok((decode(name)?, decode(value)?)))
        .collect()
}

struct Operation {
    text: String,
    is_update: bool,
    graphs: Graphs,
}

fn operation(fields: Fields) -> Result<Operation> {
    let is_update = fields.iter().any(|(name, _)| name == "update");
    let (mut texts, mut graphs) = (Vec::new(), Graphs::default());
    for (name, value) in fields {
        match (name.as_str(), is_update) {
            ("query" | "update", _) => texts.push(value),
            ("default-graph-uri", false) | ("using-graph-uri", true) => {
                graphs.default.push(target::iri(&name, &value)?);
            }
            ("named-graph-uri", false) | ("using-named-graph-uri", true) => {
                graphs.named.push(target::iri(&name, &value)?);
            }
            ("inference", _) => return Err(Error::unsupported("inference is not supported yet")),
            _ => {
                let kind = if is_update { "an update" } else { "a query" };
                return Err(Error::bad_request(format!("{kind} has no option {name:.100?}")));
            }
        }
    }
    let Ok([text]) = <[String; 1]>::try_from(texts) else {
        return Err(Error::bad_request("give exactly one query, or POST exactly one update"));
    };
    Ok(Operation { text, is_update, graphs })
}

async fn run(transaction: &Transaction, name: &str, fields: Fields, headers: &HeaderMap) -> Reply {
    let Operation { text, is_update, graphs } = operation(fields)?;
    let dataset = Dataset::open(transaction, name).await?;
    if is_update {
        sparql::update(&dataset, text, graphs).await?;
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    let formats = Formats {
        results: accept::choose(headers, &ResultsFormat::ALL, ResultsFormat::media_types),
        graph: accept::choose(headers, &Format::FOR_GRAPHS, Format::media_types),
    };
    let (media_types, body) = match sparql::query(&dataset, text, graphs, formats).await? {
        Answer::Results(format, body) => (format.media_types(), body),
        Answer::Graph(format, body) => (format.media_types(), body),
        Answer::NeedsResultsFormat => {
            return Err(accept::not_acceptable(&ResultsFormat::ALL, ResultsFormat::media_types));
        }
        Answer::NeedsGraphFormat => {
            return Err(accept::not_acceptable(&Format::FOR_GRAPHS, Format::media_types));
        }
    };
    Ok(([(CONTENT_TYPE, accept::content_type(media_types)), (VARY, "Accept")], body)
        .into_response())
}
