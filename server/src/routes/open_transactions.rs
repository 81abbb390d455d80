//! The open transactions of the whole cluster, and who waits for whom.

use std::time::{Duration, Instant};

use axum::extract::State;
use plait_cluster::{Activity, Isolation, Listed};
use plait_core::{Error, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::api::{Access, Call, Json, Query, Reply, Routes, Server, page_size, routes};

/// Each node sends a page, so a larger `limit` counts as this.
const LARGEST_PAGE: usize = 10_000;

pub fn register(routes: Routes) -> Routes {
    routes.control(routes!(list_transactions))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Paging {
    /// The most transactions in one page; 1,000 unless given.
    limit: Option<usize>,
    /// From the page before.
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct OpenTransactions {
    transactions: Vec<OpenTransaction>,
    /// Null on the last page.
    cursor: Option<String>,
    /// The nodes that did not answer. Their transactions are missing.
    unreachable: Vec<u64>,
}

#[derive(Serialize, ToSchema)]
struct OpenTransaction {
    id: String,
    /// The node that it lives on.
    node: u64,
    /// The name of the token that began it, if tokens are in use.
    token: Option<String>,
    /// `idle`, `running`, `waiting` or `committing`.
    state: &'static str,
    isolation: &'static str,
    /// `optimistic` or `pessimistic`.
    locking: &'static str,
    read_only: bool,
    /// It is a request on its own, which takes locks after a conflict.
    single_request: bool,
    /// The timestamp at which it began.
    began: u64,
    /// The timestamp at which its first attempt began.
    age: u64,
    open_ms: u64,
    /// Since its last request ended; 0 during one.
    idle_ms: u64,
    written_bytes: usize,
    /// How many keys, ranges and whole objects it has locked.
    locks: usize,
    /// The transactions whose locks it waits for.
    waits_for: Vec<String>,
}

impl From<Listed> for OpenTransaction {
    fn from(listed: Listed) -> Self {
        let (state, idle) = match listed.activity {
            Activity::Idle(idle) => ("idle", idle),
            Activity::Running => ("running", Duration::ZERO),
            Activity::Waiting => ("waiting", Duration::ZERO),
            Activity::Committing => ("committing", Duration::ZERO),
        };
        Self {
            id: listed.id.to_string(),
            node: listed.id.coordinator().0,
            token: listed.token,
            state,
            isolation: match listed.isolation {
                Isolation::Serializable => "serializable",
                Isolation::Snapshot => "snapshot",
                Isolation::ReadCommitted => "read_committed",
            },
            locking: if listed.age.is_some() { "pessimistic" } else { "optimistic" },
            read_only: listed.read_only,
            single_request: listed.is_single,
            began: listed.id.began().0,
            age: listed.age.unwrap_or(listed.id.began()).0,
            open_ms: listed.open_for.as_millis() as u64,
            idle_ms: idle.as_millis() as u64,
            written_bytes: listed.written_bytes,
            locks: listed.locks,
            waits_for: listed.waits_for.iter().map(ToString::to_string).collect(),
        }
    }
}

/// Lists the open transactions of all nodes, in the order in which they began.
#[utoipa::path(get, path = "/v1/transactions", params(Paging),
    responses((status = 200, description = "One page.", body = OpenTransactions)))]
async fn list_transactions(
    State(server): State<Server>,
    Query(paging): Query<Paging>,
    call: Call,
) -> Reply<Json<OpenTransactions>> {
    let node = &server.node;
    let limit = page_size(paging.limit)?.min(LARGEST_PAGE);
    let after = paging.cursor.map_or(Ok(0), |cursor| u64::from_str_radix(&cursor, 16));
    let after = after.map_err(|_| Error::bad_request("the cursor is not one of this listing"))?;
    let deadline = Instant::now() + call.options.timeout(Access::Read, node.limits());
    let mut listing = node.open_transactions(Timestamp(after), limit + 1, deadline).await;
    let cursor = (listing.transactions.len() > limit)
        .then(|| format!("{:x}", listing.transactions[limit - 1].id.began().0));
    listing.transactions.truncate(limit);
    Ok(Json(OpenTransactions {
        transactions: listing.transactions.into_iter().map(Into::into).collect(),
        cursor,
        unreachable: listing.unreachable.iter().map(|node| node.0).collect(),
    }))
}
