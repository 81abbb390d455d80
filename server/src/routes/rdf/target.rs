//! Which part of a dataset a request means.

use plait_core::{Error, Result};
use plait_rdf::{GraphName, NamedNode};

/// The graph that `?graph=` or `?default` names; `None` for the whole dataset.
pub fn graph(graph: Option<&str>, default: Option<&str>) -> Result<Option<GraphName>> {
    match (graph, default) {
        (None, None) => Ok(None),
        (Some(name), None) => Ok(Some(iri("graph", name)?.into())),
        (None, Some("" | "true")) => Ok(Some(GraphName::DefaultGraph)),
        (None, Some(_)) => Err(Error::bad_request("the option default takes no value")),
        (Some(_), Some(_)) => Err(Error::bad_request("give either graph or default, not both")),
    }
}

/// The value of `option` as an absolute IRI, with or without angle brackets.
pub fn iri(option: &str, text: &str) -> Result<NamedNode> {
    let bare = text.strip_prefix('<').and_then(|rest| rest.strip_suffix('>')).unwrap_or(text);
    NamedNode::new(bare).map_err(|error| {
        Error::bad_request(format!("{option} must be an absolute IRI, not {text:.200?}: {error}"))
    })
}

pub fn missing(graph: &GraphName) -> Error {
    Error::not_found(format!("there is no graph {graph}"))
}
