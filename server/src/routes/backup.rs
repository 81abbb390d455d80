//! A backup of the whole cluster.

use axum::extract::State;
use plait_core::Error;

use crate::api::{Access, Call, Reply, Routes, Server, overload, routes, stamp};
use crate::import::export;

pub fn register(routes: Routes) -> Routes {
    routes.control(routes!(backup))
}

/// Streams one snapshot of everything, in the form that `plait restore` reads.
///
/// `timeout_ms` holds for each page of it. A failure after the first byte breaks the connection.
#[utoipa::path(get, path = "/v1/backup",
    responses((status = 200, description = "The backup.", content_type = "application/octet-stream",
        headers(("Plait-Timestamp" = i64, description = "The snapshot.")))))]
async fn backup(State(server): State<Server>, call: Call) -> Reply {
    let (node, options) = (&server.node, &call.options);
    if let Some(name) = options.first_common_except("timeout_ms") {
        return Err(Error::bad_request(format!(
            "a backup is of the present, as a quorum has it, and does not take {name}"
        ))
        .into());
    }
    overload::enter(&call.parts)?;
    let transaction = node.begin(options.for_transaction(Access::Read, node.limits())).await?;
    let snapshot = transaction.snapshot();
    tracing::info!("a backup of the snapshot {snapshot} begins");
    let frames = plait_backup::take(transaction, options.timeout(Access::Read, node.limits()));
    Ok(stamp(export(&call.parts.headers, "application/octet-stream", frames).await?, snapshot))
}
