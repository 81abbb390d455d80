//! What a node says about itself and its cluster.

use std::time::{Duration, Instant};

use axum::extract::State;
use plait_cluster::{MoveState, MoveStatus, NodeState, NodeStatus, ShardId, ShardStatus};
use plait_core::Error;
use serde::Serialize;
use utoipa::ToSchema;

use crate::api::{Call, Json, Need, RawJson, Reply, Routes, Server, routes};

/// Probes are impatient, and ask again.
const READY_TIMEOUT: Duration = Duration::from_secs(1);

pub fn register(routes: Routes) -> Routes {
    let routes = routes
        .needs(Need::Nothing)
        .control(routes!(health))
        .needs(Need::Nothing)
        .control(routes!(ready))
        .needs(Need::Nothing)
        .control(routes!(openapi))
        .needs(Need::Token)
        .control(routes!(cluster));
    #[cfg(any(debug_assertions, feature = "faults"))]
    let routes = routes.control(routes!(set_faults));
    routes
}

#[derive(Serialize, ToSchema)]
struct Health {
    status: &'static str,
}

/// Answers while the process lives.
#[utoipa::path(get, path = "/health", tag = "cluster",
    responses((status = 200, description = "Alive.", body = Health)))]
async fn health() -> Json<Health> {
    Json(Health { status: "alive" })
}

/// Says whether every shard can serve quorum requests through this node.
#[utoipa::path(get, path = "/ready", tag = "cluster",
    responses((status = 200, description = "Ready.", body = Health)))]
async fn ready(State(server): State<Server>, call: Call) -> Reply<Json<Health>> {
    let deadline = Instant::now() + call.options.timeout.unwrap_or(READY_TIMEOUT);
    server.node.ready(deadline).await.map_err(|error| Error::unavailable(error.detail))?;
    Ok(Json(Health { status: "ready" }))
}

/// This document.
#[utoipa::path(get, path = "/openapi.json", tag = "cluster",
    responses((status = 200, description = "OpenAPI 3.1.", body = Object)))]
async fn openapi(State(server): State<Server>) -> RawJson {
    RawJson(server.openapi.get().cloned().unwrap_or_default())
}

#[derive(Serialize, ToSchema)]
struct ClusterView {
    /// The node that answers.
    node: u64,
    /// Every shard has a primary and its intended replicas, and nothing is moving.
    settled: bool,
    meta_primary: Option<u64>,
    meta_term: u64,
    /// The replication factor.
    replicas: usize,
    nodes: Vec<NodeView>,
    shards: Vec<ShardView>,
    /// The groups whose replicas are changing.
    moves: Vec<MoveView>,
}

#[derive(Serialize, ToSchema)]
struct MoveView {
    /// Null for the meta group.
    shard: Option<u16>,
    /// The nodes that are giving it up.
    from: Vec<u64>,
    /// The nodes that do not vote in it yet.
    to: Vec<u64>,
    /// `waiting`, `copying`, `switching` or `handing_over`.
    state: &'static str,
    /// Of the copy that is under way.
    sent_bytes: u64,
}

#[derive(Serialize, ToSchema)]
struct NodeView {
    id: u64,
    url: String,
    /// What `--join` takes.
    peer_address: String,
    zone: Option<String>,
    /// `up`, `down`, `joining` or `leaving`.
    state: &'static str,
}

#[derive(Serialize, ToSchema)]
struct ShardView {
    id: u16,
    /// It holds the positions of the ring from `id` up to, and without, this one.
    end: u16,
    primary: Option<u64>,
    /// Rises with every election.
    term: u64,
    replicas: Vec<u64>,
}

/// The nodes and shards, as this node sees them.
#[utoipa::path(get, path = "/v1/cluster",
    responses((status = 200, description = "The cluster.", body = ClusterView)))]
async fn cluster(State(server): State<Server>) -> Json<ClusterView> {
    let status = server.node.status().await;
    Json(ClusterView {
        node: status.node.0,
        settled: status.settled,
        meta_primary: status.meta_primary.map(|id| id.0),
        meta_term: status.meta_term,
        nodes: status.nodes.into_iter().map(node_view).collect(),
        shards: status.shards.into_iter().map(shard_view).collect(),
        replicas: status.replication_factor,
        moves: status.moves.into_iter().map(move_view).collect(),
    })
}

fn move_view(moving: MoveStatus) -> MoveView {
    MoveView {
        shard: (moving.shard != ShardId::META).then_some(moving.shard.0),
        from: moving.from.iter().map(|id| id.0).collect(),
        to: moving.to.iter().map(|id| id.0).collect(),
        state: match moving.state {
            MoveState::Waiting => "waiting",
            MoveState::Copying => "copying",
            MoveState::Switching => "switching",
            MoveState::HandingOver => "handing_over",
        },
        sent_bytes: moving.sent_bytes,
    }
}

fn node_view(node: NodeStatus) -> NodeView {
    let state = match node.state {
        NodeState::Up => "up",
        NodeState::Down => "down",
        NodeState::Joining => "joining",
        NodeState::Leaving => "leaving",
    };
    let NodeStatus { id, url, peer_address, zone, .. } = node;
    NodeView { id: id.0, url, peer_address, zone, state }
}

fn shard_view(shard: ShardStatus) -> ShardView {
    ShardView {
        id: shard.id.0,
        end: shard.end,
        primary: shard.primary.map(|id| id.0),
        term: shard.term,
        replicas: shard.replicas.iter().map(|id| id.0).collect(),
    }
}

/// Replaces the faults in force in this process. Absent from a release build.
#[cfg(any(debug_assertions, feature = "faults"))]
#[utoipa::path(put, path = "/debug/faults", request_body = Object,
    responses((status = 204, description = "In force.")))]
async fn set_faults(Json(faults): Json<plait_cluster::faults::Faults>) -> http::StatusCode {
    plait_cluster::faults::set(faults);
    http::StatusCode::NO_CONTENT
}
