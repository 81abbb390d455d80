//! `/edges`: one edge at a time, and the edges of a type.

use http::StatusCode;
use plait_cluster::Transaction;
use plait_core::Result;
use plait_graph::Graph;
use plait_property::{Edge, Map, NewEdge, json};
use serde::Deserialize;
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use super::{Named, missing, page, with_properties};
use crate::api::{Json, Listing, Path, Query, RawJson, Reply, page_size};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct EdgeToCreate {
    #[serde(rename = "type")]
    kind: String,
    /// Also accepted as `start`.
    #[serde(alias = "start")]
    start_node_element_id: String,
    /// Also accepted as `end`.
    #[serde(alias = "end")]
    end_node_element_id: String,
    #[schema(value_type = Option<Object>)]
    properties: Option<Box<RawValue>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct EdgeContents {
    #[schema(value_type = Option<Object>)]
    properties: Option<Box<RawValue>>,
}

/// Describes an edge, which is written as in a Cypher result.
#[derive(ToSchema)]
#[schema(rename_all = "camelCase")]
#[expect(dead_code)]
pub struct GraphEdge {
    element_id: String,
    start_node_element_id: String,
    end_node_element_id: String,
    r#type: String,
    #[schema(value_type = Object)]
    properties: (),
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct EdgePage {
    edges: Vec<GraphEdge>,
    /// Null on the last page.
    cursor: Option<String>,
}

fn reply(edge: &Edge, properties: &Map) -> RawJson {
    let mut out = Vec::new();
    json::write_edge(&mut out, edge, properties);
    RawJson(out)
}

async fn find(graph: &Graph, text: &str) -> Result<(Edge, Map)> {
    let id = text.parse().map_err(|_| missing("edge", text))?;
    let mut edges = Vec::from_iter(graph.find_edges(&[id]).await?.pop().flatten());
    let properties = graph.edge_properties(&edges).await?.pop().flatten();
    edges.pop().zip(properties).ok_or_else(|| missing("edge", text))
}

/// Creates an edge between two nodes that exist.
#[utoipa::path(post, path = "/v1/graphs/{name}/edges", params(("name" = String, Path)),
    request_body = EdgeToCreate,
    responses((status = 201, description = "The edge, with its id.", body = GraphEdge)))]
pub async fn create_edge(
    transaction: Transaction,
    named: Named,
    Json(wanted): Json<EdgeToCreate>,
) -> Reply<(StatusCode, RawJson)> {
    let node = |text: &str| text.parse().map_err(|_| missing("node", text));
    let new = [NewEdge {
        kind: wanted.kind.into(),
        start: node(&wanted.start_node_element_id)?,
        end: node(&wanted.end_node_element_id)?,
        properties: with_properties(Map::new(), wanted.properties.as_deref(), &transaction)?,
    }];
    let edges = named.open(&transaction).await?.create_edges(&new).await?;
    Ok((StatusCode::CREATED, reply(&edges[0], &new[0].properties)))
}

/// Reads an edge.
#[utoipa::path(get, path = "/v1/graphs/{name}/edges/{id}",
    params(("name" = String, Path), ("id" = String, Path)),
    responses((status = 200, description = "The edge.", body = GraphEdge)))]
pub async fn get_edge(
    transaction: Transaction,
    named: Named,
    Path((_, id)): Path<(String, String)>,
) -> Reply<RawJson> {
    let (edge, properties) = find(&named.open(&transaction).await?, &id).await?;
    Ok(reply(&edge, &properties))
}

/// Replaces an edge's properties. Its type and its ends never change.
#[utoipa::path(put, path = "/v1/graphs/{name}/edges/{id}",
    params(("name" = String, Path), ("id" = String, Path)), request_body = EdgeContents,
    responses((status = 200, description = "The new edge.", body = GraphEdge)))]
pub async fn replace_edge(
    transaction: Transaction,
    named: Named,
    Path((_, id)): Path<(String, String)>,
    Json(contents): Json<EdgeContents>,
) -> Reply<RawJson> {
    change(&transaction, &named, &id, contents, |_| Map::new()).await
}

/// Sets some properties of an edge, where null removes one.
#[utoipa::path(patch, path = "/v1/graphs/{name}/edges/{id}",
    params(("name" = String, Path), ("id" = String, Path)), request_body = EdgeContents,
    responses((status = 200, description = "The new edge.", body = GraphEdge)))]
pub async fn update_edge(
    transaction: Transaction,
    named: Named,
    Path((_, id)): Path<(String, String)>,
    Json(contents): Json<EdgeContents>,
) -> Reply<RawJson> {
    change(&transaction, &named, &id, contents, |all| all).await
}

async fn change(
    transaction: &Transaction,
    named: &Named,
    id: &str,
    contents: EdgeContents,
    kept: fn(Map) -> Map,
) -> Reply<RawJson> {
    let graph = named.open(transaction).await?;
    let (edge, before) = find(&graph, id).await?;
    let after = with_properties(kept(before), contents.properties.as_deref(), transaction)?;
    graph.update_edge(&edge, &after)?;
    Ok(reply(&edge, &after))
}

/// Deletes an edge, at both its ends.
#[utoipa::path(delete, path = "/v1/graphs/{name}/edges/{id}",
    params(("name" = String, Path), ("id" = String, Path)),
    responses((status = 204, description = "Deleted.")))]
pub async fn delete_edge(
    transaction: Transaction,
    named: Named,
    Path((_, id)): Path<(String, String)>,
) -> Reply<StatusCode> {
    let graph = named.open(&transaction).await?;
    graph.delete_edge(&find(&graph, &id).await?.0)?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct EdgeListing {
    /// Only the edges of this type.
    #[serde(rename = "type")]
    kind: Option<String>,
    /// The most edges in one page; 1,000 unless given.
    limit: Option<usize>,
    /// From the page before.
    cursor: Option<String>,
}

/// Lists edges by type, and then in the order of their ids.
#[utoipa::path(get, path = "/v1/graphs/{name}/edges", params(("name" = String, Path), EdgeListing),
    responses((status = 200, description = "One page.", body = EdgePage)))]
pub async fn list_edges(
    transaction: Transaction,
    named: Named,
    Query(options): Query<EdgeListing>,
) -> Reply<RawJson> {
    let listing = Listing::new(&("edges", &named.name, &options.kind));
    let position = listing.resume(&transaction, options.cursor.as_deref()).await?;
    let walk = named.open(&transaction).await?.scan_edge_records(options.kind.as_deref());
    let (edges, position) = walk.page(position.as_deref(), page_size(options.limit)?).await?;
    let write = |out: &mut Vec<u8>, (edge, map): (Edge, Map)| json::write_edge(out, &edge, &map);
    Ok(page("edges", edges, write, (listing, &transaction, position)))
}
