//! `/v1/graphs/{name}`: Cypher, REST for nodes and edges, and files.

mod cypher;
mod edges;
mod files;
mod nodes;
mod schema;
mod script;
mod statements;

use axum::extract::FromRequestParts;
use http::request::Parts;
use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_graph::Graph;
use plait_property::{Map, json};
use plait_value::{Parser, Value as Json};
use serde_json::value::RawValue;

pub use self::statements::Statements;
use crate::api::{Listing, Path, Problem, RawJson, Reply, Routes, Server, off_thread, routes};

pub fn register(routes: Routes) -> Routes {
    routes
        .either(routes!(cypher::run_cypher), cypher::access)
        .read(routes!(nodes::list_nodes))
        .write(routes!(nodes::create_node))
        .read(routes!(nodes::get_node))
        .write(routes!(nodes::replace_node, nodes::update_node, nodes::delete_node))
        .read(routes!(nodes::list_neighbours))
        .read(routes!(edges::list_edges))
        .write(routes!(edges::create_edge))
        .read(routes!(edges::get_edge))
        .write(routes!(edges::replace_edge, edges::update_edge, edges::delete_edge))
        .import(routes!(files::import_graph))
        .export(routes!(files::export_graph))
}

/// The graph that the path names. It is not opened yet, since a cursor first moves the snapshot.
struct Named {
    name: String,
    server: Server,
}

impl FromRequestParts<Server> for Named {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, server: &Server) -> Reply<Self> {
        let Path(name) = Path::from_request_parts(parts, server).await?;
        Ok(Self { name, server: *server })
    }
}

impl Named {
    async fn open(&self, transaction: &Transaction) -> Result<Graph> {
        Graph::open(transaction, &self.name, &self.server.graph_ids).await
    }
}

/// A member of a request's body, with its numbers exact. One that is left out is null.
fn member(name: &str, text: Option<&RawValue>, transaction: &Transaction) -> Result<Json> {
    let text = text.map_or("null", RawValue::get);
    let parsed =
        off_thread(text.len(), || Parser::plain(transaction.limits()).parse(text.as_bytes()));
    parsed.map_err(|error| error.at(name))
}

/// `base` with the members of `properties`, of which a null removes one.
fn with_properties(
    mut base: Map,
    properties: Option<&RawValue>,
    transaction: &Transaction,
) -> Result<Map> {
    base.extend(plait_graph::file::properties(member("properties", properties, transaction)?)?);
    base.retain(|_, value| !value.is_null());
    Ok(base)
}

fn missing(noun: &str, id: &str) -> Error {
    Error::not_found(format!("there is no {noun} with the elementId {id:.60?}"))
}

/// `{"FIELD": [...], "cursor": ...}`.
fn page<T>(
    field: &str,
    items: impl IntoIterator<Item = T>,
    write_item: impl FnMut(&mut Vec<u8>, T),
    (listing, transaction, position): (Listing, &Transaction, Option<Vec<u8>>),
) -> RawJson {
    let mut out = format!("{{\"{field}\":").into_bytes();
    json::write_list(&mut out, items, write_item);
    let cursor = position.map(|position| listing.cursor(transaction, &position));
    out.extend(format!(",\"cursor\":{}}}", serde_json::json!(cursor)).as_bytes());
    RawJson(out)
}
