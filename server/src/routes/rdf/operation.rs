//! What a request to `/sparql` asks for, read from its URL and its body.

use http::HeaderMap;
use percent_encoding::percent_decode_str;
use plait_core::{Error, Result};
use plait_rdf::sparql::{self, Graphs, Inference, ResultsFormat};
use plait_rdf::syntax::Format;

use super::target;
use crate::api::{media_type, off_thread};

const QUERY_TYPE: &str = "application/sparql-query";
const UPDATE_TYPE: &str = "application/sparql-update";
const FIELDS: [&str; 11] = [
    "query",
    "update",
    "default-graph-uri",
    "named-graph-uri",
    "using-graph-uri",
    "using-named-graph-uri",
    "inference",
    "explain",
    "format",
    "output",
    "results",
];

type Fields = Vec<(String, String)>;

#[derive(Default)]
pub struct Operation {
    /// `None` asks the endpoint to describe itself.
    pub text: Option<String>,
    pub is_update: bool,
    pub graphs: Graphs,
    pub inference: Option<Inference>,
    pub explains: bool,
    /// What the options name, in the place of Accept.
    pub results_format: Option<ResultsFormat>,
    pub graph_format: Option<Format>,
}

impl Operation {
    pub fn new(fields: Fields) -> Result<Self> {
        let is_update = fields.iter().any(|(name, _)| name == "update");
        let (mut operation, mut inference) = (Self { is_update, ..Self::default() }, None);
        for (name, value) in fields {
            match (name.as_str(), is_update) {
                ("query" | "update", _) if operation.text.is_some() => return Err(Self::not_one()),
                ("query" | "update", _) => operation.text = Some(value),
                ("default-graph-uri", false) | ("using-graph-uri", true) => {
                    operation.graphs.default.push(target::iri(&name, &value)?);
                }
                ("named-graph-uri", false) | ("using-named-graph-uri", true) => {
                    operation.graphs.named.push(target::iri(&name, &value)?);
                }
                ("inference", _) => {
                    operation.inference = Inference::from_name(&value)?;
                    if *inference.get_or_insert(operation.inference) != operation.inference {
                        return Err(Error::bad_request(
                            "inference is given twice, and differently",
                        ));
                    }
                }
                ("explain", false) => operation.explains = flag(&name, &value)?,
                ("format" | "output" | "results", _) => operation.set_format(&name, &value)?,
                _ => {
                    let kind = if is_update { "an update" } else { "a query" };
                    return Err(Error::bad_request(format!("{kind} has no option {name:.100?}")));
                }
            }
        }
        Ok(operation)
    }

    pub fn not_one() -> Error {
        Error::bad_request("give exactly one query, or POST exactly one update")
    }

    /// Clients send one name under all three options, whatever kind of answer their query has.
    fn set_format(&mut self, option: &str, value: &str) -> Result<()> {
        // Of a list, the first counts. An unescaped plus arrives as a space.
        let first = value.split(',').next().unwrap_or_default();
        let name = first.to_ascii_lowercase().replace(' ', "+");
        let is_named = |types: &[&str]| {
            types.iter().any(|full| *full == name || full.split('/').nth(1) == Some(&name))
        };
        let mut results = ResultsFormat::ALL.into_iter();
        let results =
            results.find(|format| format.name() == name || is_named(format.media_types()));
        let graph = Format::FOR_GRAPHS.into_iter().find(|format| is_named(format.media_types()));
        let graph = name.parse().ok().or(graph);
        if results.is_none() && graph.is_none() && !name.is_empty() {
            return Err(Error::bad_request(format!(
                "{option} must be json, xml, csv, tsv, an RDF format or a media type, not {value:.100?}"
            )));
        }
        self.results_format = self.results_format.or(results);
        self.graph_format = self.graph_format.or(graph);
        Ok(())
    }
}

fn flag(option: &str, value: &str) -> Result<bool> {
    match value {
        "" | "true" => Ok(true),
        "false" => Ok(false),
        _ => Err(Error::bad_request(format!("{option} must be true or false, not {value:.100?}"))),
    }
}

/// Without one of SPARQL's own types, the text tells a form from a query and an update.
pub fn body_fields(headers: &HeaderMap, body: &[u8]) -> Result<Fields> {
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
