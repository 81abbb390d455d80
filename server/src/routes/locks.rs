//! Locking a whole collection, table, dataset or graph, which is the same for every model.

use bytes::Bytes;
use http::StatusCode;
use plait_cluster::{Kind, LockMode, Transaction};
use serde::Deserialize;
use utoipa::ToSchema;

use crate::api::{Path, Reply, Routes, parse_object, routes};

pub fn register(routes: Routes) -> Routes {
    routes
        .write(routes!(lock_collection))
        .write(routes!(lock_table))
        .write(routes!(lock_dataset))
        .write(routes!(lock_graph))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct WholeLock {
    /// `exclusive` unless given.
    mode: Option<WholeLockMode>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum WholeLockMode {
    Shared,
    Exclusive,
}

macro_rules! lock_route {
    ($kind:literal, $name:ident $path:literal) => {
        /// Locks all of it until the pessimistic transaction ends.
        #[utoipa::path(post, path = $path, params(("name" = String, Path)),
            request_body = Option<WholeLock>, responses((status = 204, description = "Locked.")))]
        async fn $name(transaction: Transaction, Path(name): Path<String>, body: Bytes) -> Reply<StatusCode> {
            lock(&transaction, Kind($kind), &name, &body).await
        }
    };
}

lock_route!(b'c', lock_collection "/v1/collections/{name}/lock");
lock_route!(b't', lock_table "/v1/tables/{name}/lock");
lock_route!(b'r', lock_dataset "/v1/rdf/{name}/lock");
lock_route!(b'g', lock_graph "/v1/graphs/{name}/lock");

async fn lock(transaction: &Transaction, kind: Kind, name: &str, body: &[u8]) -> Reply<StatusCode> {
    let WholeLock { mode } = parse_object(body, transaction.limits(), 0)?;
    let mode = match mode {
        Some(WholeLockMode::Shared) => LockMode::Shared,
        Some(WholeLockMode::Exclusive) | None => LockMode::Exclusive,
    };
    transaction.want_whole(&transaction.object(kind, name).await?, mode)?;
    Ok(StatusCode::NO_CONTENT)
}
