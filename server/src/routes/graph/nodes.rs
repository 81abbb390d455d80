//! `/nodes`: one node at a time, the nodes with a label, and a node's neighbours.

use http::StatusCode;
use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_graph::Graph;
use plait_graph::file::{self, FileId};
use plait_property::{Direction, Name, Node, NodeId, json};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use super::edges::GraphEdge;
use super::{Named, member, missing, page, with_properties};
use crate::api::{Json, Listing, Path, Query, RawJson, Reply, page_size};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NodeContents {
    #[schema(value_type = Option<Vec<String>>)]
    labels: Option<Box<RawValue>>,
    /// A value that JSON lacks is written as `{"$type": "Date", "_value": "2015-07-21"}`.
    #[schema(value_type = Option<Object>)]
    properties: Option<Box<RawValue>>,
}

impl NodeContents {
    fn applied_to(&self, base: Node, transaction: &Transaction) -> Result<Node> {
        let labels = match self.labels.as_deref() {
            None => base.labels,
            given => file::labels(member("labels", given, transaction)?)?,
        };
        let properties = with_properties(base.properties, self.properties.as_deref(), transaction)?;
        Ok(Node { labels, properties })
    }
}

/// Describes a node, which is written as in a Cypher result.
#[derive(ToSchema)]
#[schema(rename_all = "camelCase")]
#[expect(dead_code)]
struct GraphNode {
    element_id: String,
    labels: Vec<String>,
    #[schema(value_type = Object)]
    properties: (),
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct NodePage {
    nodes: Vec<GraphNode>,
    /// Null on the last page.
    cursor: Option<String>,
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct Neighbour {
    edge: GraphEdge,
    node: GraphNode,
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct NeighbourPage {
    neighbours: Vec<Neighbour>,
    /// Null on the last page.
    cursor: Option<String>,
}

fn reply(id: NodeId, node: &Node) -> RawJson {
    let mut out = Vec::new();
    json::write_node(&mut out, id, node);
    RawJson(out)
}

async fn find(graph: &Graph, text: &str) -> Result<(NodeId, Node)> {
    let id = text.parse().map_err(|_| missing("node", text))?;
    let node = graph.nodes(&[id], None).await?.pop().flatten();
    Ok((id, node.ok_or_else(|| missing("node", text))?))
}

/// Creates a node.
#[utoipa::path(post, path = "/v1/graphs/{name}/nodes", params(("name" = String, Path)),
    request_body = NodeContents,
    responses((status = 201, description = "The node, with its id.", body = GraphNode)))]
pub async fn create_node(
    transaction: Transaction,
    named: Named,
    Json(contents): Json<NodeContents>,
) -> Reply<(StatusCode, RawJson)> {
    let nodes = [contents.applied_to(Node::default(), &transaction)?];
    let ids = named.open(&transaction).await?.create_nodes(&nodes).await?;
    Ok((StatusCode::CREATED, reply(ids[0], &nodes[0])))
}

/// Reads a node.
#[utoipa::path(get, path = "/v1/graphs/{name}/nodes/{id}",
    params(("name" = String, Path), ("id" = String, Path)),
    responses((status = 200, description = "The node.", body = GraphNode)))]
pub async fn get_node(
    transaction: Transaction,
    named: Named,
    Path((_, id)): Path<(String, String)>,
) -> Reply<RawJson> {
    let (id, node) = find(&named.open(&transaction).await?, &id).await?;
    Ok(reply(id, &node))
}

/// Replaces a node's labels and properties. Its edges stay.
#[utoipa::path(put, path = "/v1/graphs/{name}/nodes/{id}",
    params(("name" = String, Path), ("id" = String, Path)), request_body = NodeContents,
    responses((status = 200, description = "The new node.", body = GraphNode)))]
pub async fn replace_node(
    transaction: Transaction,
    named: Named,
    Path((_, id)): Path<(String, String)>,
    Json(contents): Json<NodeContents>,
) -> Reply<RawJson> {
    change(&transaction, &named, &id, contents, |_| Node::default()).await
}

/// Sets some properties of a node, where null removes one. Labels, if given, replace its own.
#[utoipa::path(patch, path = "/v1/graphs/{name}/nodes/{id}",
    params(("name" = String, Path), ("id" = String, Path)), request_body = NodeContents,
    responses((status = 200, description = "The new node.", body = GraphNode)))]
pub async fn update_node(
    transaction: Transaction,
    named: Named,
    Path((_, id)): Path<(String, String)>,
    Json(contents): Json<NodeContents>,
) -> Reply<RawJson> {
    change(&transaction, &named, &id, contents, Node::clone).await
}

async fn change(
    transaction: &Transaction,
    named: &Named,
    id: &str,
    contents: NodeContents,
    kept: fn(&Node) -> Node,
) -> Reply<RawJson> {
    let graph = named.open(transaction).await?;
    let (id, before) = find(&graph, id).await?;
    let after = contents.applied_to(kept(&before), transaction)?;
    graph.update_node(id, &before, &after).await?;
    Ok(reply(id, &after))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct DeleteOptions {
    /// Deletes its edges too. Without it, a node that has any is refused.
    detach: Option<bool>,
}

/// Deletes a node.
#[utoipa::path(delete, path = "/v1/graphs/{name}/nodes/{id}",
    params(("name" = String, Path), ("id" = String, Path), DeleteOptions),
    responses((status = 204, description = "Deleted.")))]
pub async fn delete_node(
    transaction: Transaction,
    named: Named,
    Path((_, id)): Path<(String, String)>,
    Query(options): Query<DeleteOptions>,
) -> Reply<StatusCode> {
    let graph = named.open(&transaction).await?;
    let (id, _) = find(&graph, &id).await?;
    if options.detach == Some(true) {
        graph.detach(id).await?;
    }
    graph.delete_nodes(&[id]).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct NodeListing {
    /// Only the nodes that have it.
    label: Option<String>,
    /// Only the node that an imported file called by this id.
    import_id: Option<String>,
    /// The group of `import_id`, as in the heading `:ID(Group)`.
    import_group: Option<String>,
    /// The most nodes in one page; 1,000 unless given.
    limit: Option<usize>,
    /// From the page before.
    cursor: Option<String>,
}

/// Lists nodes in the order of their ids.
#[utoipa::path(get, path = "/v1/graphs/{name}/nodes", params(("name" = String, Path), NodeListing),
    responses((status = 200, description = "One page.", body = NodePage)))]
pub async fn list_nodes(
    transaction: Transaction,
    named: Named,
    Query(options): Query<NodeListing>,
) -> Reply<RawJson> {
    let NodeListing { label, import_id, import_group, limit, cursor } = options;
    let (limit, listing) =
        (page_size(limit)?, Listing::new(&("nodes", &named.name, &label, &import_id)));
    let position = listing.resume(&transaction, cursor.as_deref()).await?;
    let graph = named.open(&transaction).await?;
    let (ids, position) = match (import_id, import_group) {
        (None, None) => graph.scan_nodes(label.as_deref()).page(position.as_deref(), limit).await?,
        (None, Some(_)) => return Err(Error::bad_request("import_group needs import_id").into()),
        (Some(id), group) => {
            let id = FileId { group: group.unwrap_or_default().into(), id };
            (Vec::from_iter(graph.imported_node(&id).await?), None)
        }
    };
    let nodes = ids.iter().zip(graph.nodes(&ids, None).await?).filter_map(|(&id, node)| {
        Some((id, node.filter(|node| label.as_ref().is_none_or(|label| node.has_label(label)))?))
    });
    let write = |out: &mut Vec<u8>, (id, node): (NodeId, Node)| json::write_node(out, id, &node);
    Ok(page("nodes", nodes, write, (listing, &transaction, position)))
}

#[derive(Clone, Copy, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum EdgeDirection {
    Out,
    In,
    Both,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct NeighbourListing {
    /// `both` unless given.
    #[param(inline)]
    direction: Option<EdgeDirection>,
    /// Only over edges of this type.
    #[serde(rename = "type")]
    kind: Option<String>,
    /// The most edges in one page; 1,000 unless given.
    limit: Option<usize>,
    /// From the page before.
    cursor: Option<String>,
}

/// Lists a node's edges, each with the node at its other end.
#[utoipa::path(get, path = "/v1/graphs/{name}/nodes/{id}/neighbours",
    params(("name" = String, Path), ("id" = String, Path), NeighbourListing),
    responses((status = 200, description = "One page.", body = NeighbourPage)))]
pub async fn list_neighbours(
    transaction: Transaction,
    named: Named,
    Path((_, id)): Path<(String, String)>,
    Query(options): Query<NeighbourListing>,
) -> Reply<RawJson> {
    let listing = Listing::new(&("neighbours", &named.name, &id, options.direction, &options.kind));
    let position = listing.resume(&transaction, options.cursor.as_deref()).await?;
    let graph = named.open(&transaction).await?;
    let (id, _) = find(&graph, &id).await?;
    let direction = match options.direction {
        Some(EdgeDirection::Out) => Direction::Outgoing,
        Some(EdgeDirection::In) => Direction::Incoming,
        Some(EdgeDirection::Both) | None => Direction::Both,
    };
    let walk = graph.expand(&[id], direction, options.kind.map(Name::from).as_slice());
    let (hops, position) = walk.page(position.as_deref(), page_size(options.limit)?).await?;
    let (others, edges): (Vec<_>, Vec<_>) =
        hops.into_iter().map(|(_, edge)| (edge.other(id), edge)).unzip();
    let (nodes, properties) =
        futures::try_join!(graph.nodes(&others, None), graph.edge_properties(&edges))?;
    let write = |out: &mut Vec<u8>, index: usize| {
        out.extend(br#"{"edge":"#);
        json::write_edge(
            out,
            &edges[index],
            properties[index].as_ref().unwrap_or(&Default::default()),
        );
        out.extend(br#","node":"#);
        json::write_node(out, others[index], nodes[index].as_ref().unwrap_or(&Node::default()));
        out.push(b'}');
    };
    Ok(page("neighbours", 0..edges.len(), write, (listing, &transaction, position)))
}
