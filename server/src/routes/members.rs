//! Changes to the cluster itself: removing a node, the replication factor, and recovery.

use std::collections::BTreeSet;
use std::time::Instant;

use axum::extract::State;
use http::StatusCode;
use plait_cluster::{NodeId, Recovery, Revival, ShardId};
use plait_core::{Error, Result};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::api::{Access, Call, Json, Path, Reply, Routes, Server, parse_object, routes};

pub fn register(routes: Routes) -> Routes {
    routes.control(routes!(remove_node)).control(routes!(set_replicas)).control(routes!(recover))
}

/// Fails for a request that expects to be rolled back with a transaction.
fn deadline(server: &Server, call: &Call) -> Result<Instant> {
    if call.options.transaction.is_some() {
        let detail = "the cluster is not changed in a transaction: leave out Plait-Transaction";
        return Err(plait_core::Error::bad_request(detail));
    }
    Ok(Instant::now() + call.options.timeout(Access::Write, server.node.limits()))
}

#[derive(Serialize, ToSchema)]
struct NodeLeaving {
    id: u64,
    /// `leaving`.
    state: &'static str,
}

/// Drains and removes a node, be it up or down. Safe to repeat.
#[utoipa::path(delete, path = "/v1/cluster/nodes/{id}", tag = "cluster",
    params(("id" = u64, Path)),
    responses((status = 202, description = "Under way until /v1/cluster no longer lists the node.", body = NodeLeaving)))]
async fn remove_node(
    State(server): State<Server>,
    Path(id): Path<String>,
    call: Call,
) -> Reply<(StatusCode, Json<NodeLeaving>)> {
    let not_a_number = |_| Error::bad_request(format!("a node's id is a number, not {id:.60?}"));
    let id = id.parse().map_err(not_a_number)?;
    server.node.remove(NodeId(id), deadline(&server, &call)?).await?;
    Ok((StatusCode::ACCEPTED, Json(NodeLeaving { id, state: "leaving" })))
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ReplicationFactor {
    /// Copies of each shard, from 1 to 9. With fewer nodes, each holds one.
    replicas: usize,
}

/// Changes how many copies of each shard are kept.
#[utoipa::path(put, path = "/v1/cluster/replicas", tag = "cluster", request_body = ReplicationFactor,
    responses((status = 202, description = "Under way until the cluster is settled.", body = ReplicationFactor)))]
async fn set_replicas(
    State(server): State<Server>,
    call: Call,
) -> Reply<(StatusCode, Json<ReplicationFactor>)> {
    let factor: ReplicationFactor = parse_object(&call.body, server.node.limits(), 0)?;
    server.node.set_replicas(factor.replicas, deadline(&server, &call)?).await?;
    Ok((StatusCode::ACCEPTED, Json(factor)))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct RecoveryRequest {
    /// The nodes that are gone for good. All others must be up.
    lost: Vec<u64>,
    /// Without it, nothing is changed.
    #[serde(default)]
    confirm: bool,
}

#[derive(Serialize, ToSchema)]
struct RecoveryView {
    /// False if this is only what would happen.
    recovered: bool,
    survivors: Vec<u64>,
    /// The groups that have lost their majority. All others have lost nothing.
    groups: Vec<RevivalView>,
    /// The shards in which leaderless tables have lost theirs.
    leaderless_shards: Vec<u16>,
    /// Prepared on a survivor, and decided in one of `groups`.
    transactions_in_doubt: usize,
    /// What may have been lost, in sentences.
    warnings: Vec<String>,
}

#[derive(Serialize, ToSchema)]
struct RevivalView {
    /// Null for the meta group.
    shard: Option<u16>,
    /// The node whose replica it goes on from. Null if none is left, and it starts empty.
    source: Option<u64>,
    /// No commit through this timestamp is lost. Null if that is not known.
    complete_through: Option<u64>,
}

/// Goes on after the permanent loss of a majority, and says what may have been lost.
#[utoipa::path(post, path = "/v1/cluster/recover", tag = "cluster", request_body = RecoveryRequest,
    responses((status = 200, description = "What was done, or would be.", body = RecoveryView)))]
async fn recover(State(server): State<Server>, call: Call) -> Reply<Json<RecoveryView>> {
    deadline(&server, &call)?;
    let RecoveryRequest { lost, confirm } = parse_object(&call.body, server.node.limits(), 0)?;
    let lost: BTreeSet<_> = lost.into_iter().map(NodeId).collect();
    let recovery: Recovery = server.node.recover(lost, confirm).await?;
    let revival_view = |revival: &Revival| RevivalView {
        shard: (revival.shard != ShardId::META).then_some(revival.shard.0),
        source: revival.source.map(|node| node.0),
        complete_through: revival.complete_through.map(|timestamp| timestamp.0),
    };
    Ok(Json(RecoveryView {
        recovered: confirm,
        survivors: recovery.survivors.iter().map(|node| node.0).collect(),
        groups: recovery.revivals.iter().map(revival_view).collect(),
        leaderless_shards: recovery.leaderless.iter().map(|shard| shard.0).collect(),
        transactions_in_doubt: recovery.transactions_in_doubt,
        warnings: recovery.warnings(),
    }))
}
