//! `/metrics`, for Prometheus.

use axum::extract::State;
use axum::response::IntoResponse;
use http::header::CONTENT_TYPE;

use crate::api::{Need, Reply, Routes, Server, routes};

pub fn register(routes: Routes) -> Routes {
    routes.needs(Need::Token).control(routes!(metrics))
}

/// This node's metrics. It asks no other node, so it answers also when cut off.
#[utoipa::path(get, path = "/metrics", tag = "cluster",
    responses((status = 200, description = "Prometheus's text format.",
        body = String, content_type = "text/plain")))]
async fn metrics(State(server): State<Server>) -> Reply {
    let text = plait_telemetry::scrape(server.node.clone()).await?;
    Ok(([(CONTENT_TYPE, plait_telemetry::METRICS_MEDIA_TYPE)], text).into_response())
}
