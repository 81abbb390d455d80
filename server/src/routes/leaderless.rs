//! What a node says about its copies of leaderless tables.

use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;

use crate::api::{Json, Reply, Routes, Server, routes};

pub fn register(routes: Routes) -> Routes {
    routes.control(routes!(leaderless))
}

/// The counts are since the node started.
#[derive(Serialize, ToSchema)]
struct LeaderlessView {
    /// The shards that this node holds.
    shards: Vec<LeaderlessShardView>,
    /// Writes that this node keeps for replicas that missed them.
    hint_bytes: u64,
    hints_delivered: u64,
    /// Left to anti-entropy.
    hints_dropped: u64,
    /// Reads that repaired a replica before their reply.
    read_repairs: u64,
    /// Calls to a further replica because one was slow.
    hedges: u64,
    /// To other replicas, by anti-entropy and when replicas change.
    records_sent: u64,
    /// All background calls that this node made, and their replies.
    repair_bytes: u64,
    /// Records that this node has had freed of tombstones or expired versions.
    records_purged: u64,
}

#[derive(Serialize, ToSchema)]
struct LeaderlessShardView {
    id: u16,
    /// Cells and tombstones, of all leaderless tables.
    records: u64,
    /// The same on two nodes exactly if their copies are.
    digest: String,
}

/// This node's copies of leaderless tables, and their repair.
#[utoipa::path(get, path = "/v1/cluster/leaderless",
    responses((status = 200, description = "This node's part.", body = LeaderlessView)))]
async fn leaderless(State(server): State<Server>) -> Reply<Json<LeaderlessView>> {
    let status = plait_leaderless::status(&server.node).await?;
    let shards = status.shards.iter().map(|shard| LeaderlessShardView {
        id: shard.id.0,
        records: shard.records,
        digest: format!("{:032x}", shard.digest),
    });
    Ok(Json(LeaderlessView {
        shards: shards.collect(),
        hint_bytes: status.hint_bytes,
        hints_delivered: status.hints_delivered,
        hints_dropped: status.hints_dropped,
        read_repairs: status.read_repairs,
        hedges: status.hedges,
        records_sent: status.records_sent,
        repair_bytes: status.repair_bytes,
        records_purged: status.records_purged,
    }))
}
