//! Splits of shards: by hand, and when they happen by themselves.

use std::time::Instant;

use axum::extract::State;
use plait_cluster::{ShardId, Splitting};
use plait_core::Error;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::api::{Access, Call, Json, Path, Reply, Routes, Server, parse_object, routes};

pub fn register(routes: Routes) -> Routes {
    routes.control(routes!(split_shard)).control(routes!(get_splitting, change_splitting))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct SplitOrder {
    /// The position of the ring at which the new shard begins; by default near the middle. With
    /// it, the request is safe to repeat.
    at: Option<u16>,
}

#[derive(Serialize, ToSchema)]
struct SplitDone {
    /// The new shard.
    id: u16,
}

#[derive(Serialize, ToSchema)]
struct SplittingView {
    /// Shards split so that there are more of them than nodes.
    on_join: bool,
    /// A shard splits when it holds more than `max_shard_bytes`.
    on_size: bool,
    max_shard_bytes: u64,
}

/// What is left out stays as it is.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct SplittingChange {
    on_join: Option<bool>,
    on_size: Option<bool>,
    max_shard_bytes: Option<u64>,
}

/// Splits a shard in two. No data is copied.
#[utoipa::path(post, path = "/v1/cluster/shards/{id}/split", params(("id" = u16, Path)),
    request_body = Option<SplitOrder>,
    responses((status = 200, description = "It is split.", body = SplitDone)))]
async fn split_shard(
    State(server): State<Server>,
    Path(id): Path<String>,
    call: Call,
) -> Reply<Json<SplitDone>> {
    let id = id.parse().map_err(|_| Error::not_found(format!("there is no shard {id:?}")))?;
    let SplitOrder { at } = parse_object(&call.body, server.node.limits(), 0)?;
    let new = server.node.split(ShardId(id), at, deadline(&server, &call)).await?;
    Ok(Json(SplitDone { id: new.0 }))
}

/// When shards split by themselves.
#[utoipa::path(get, path = "/v1/cluster/splitting",
    responses((status = 200, description = "What holds.", body = SplittingView)))]
async fn get_splitting(State(server): State<Server>, call: Call) -> Reply<Json<SplittingView>> {
    apply(&server, &call, SplittingChange::default()).await
}

/// Changes when shards split by themselves, in the whole cluster.
#[utoipa::path(patch, path = "/v1/cluster/splitting", request_body = SplittingChange,
    responses((status = 200, description = "What holds now.", body = SplittingView)))]
async fn change_splitting(State(server): State<Server>, call: Call) -> Reply<Json<SplittingView>> {
    apply(&server, &call, parse_object(&call.body, server.node.limits(), 0)?).await
}

async fn apply(server: &Server, call: &Call, wish: SplittingChange) -> Reply<Json<SplittingView>> {
    let change = |splitting: &mut Splitting| {
        splitting.on_join = wish.on_join.unwrap_or(splitting.on_join);
        splitting.on_size = wish.on_size.unwrap_or(splitting.on_size);
        splitting.max_shard_bytes = wish.max_shard_bytes.unwrap_or(splitting.max_shard_bytes);
    };
    let Splitting { on_join, on_size, max_shard_bytes } =
        server.node.change_splitting(&change, deadline(server, call)).await?;
    Ok(Json(SplittingView { on_join, on_size, max_shard_bytes }))
}

fn deadline(server: &Server, call: &Call) -> Instant {
    Instant::now() + call.options.timeout(Access::Write, server.node.limits())
}
