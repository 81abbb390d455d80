//! Interactive transactions: open, commit, roll back, and ask what became of one.

use std::time::{Duration, Instant};

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::header::LOCATION;
use http::{Method, StatusCode};
use plait_cluster::{Isolation, State as TransactionState, TransactionId};
use plait_core::{Error, ErrorKind, Result, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::api::{
    Access, Call, Json, LONGEST_DURATION, Need, Path, Reply, Routes, Server, parse_object, routes,
    stamp,
};

/// What is left for reading the durable record when the coordinator used up the deadline.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(2);

pub fn register(routes: Routes) -> Routes {
    routes
        .needs(Need::Token)
        .control(routes!(open))
        .needs(Need::Token)
        .control(routes!(commit))
        .needs(Need::Token)
        .control(routes!(state, rollback))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TransactionSettings {
    isolation: Option<IsolationLevel>,
    /// A read-only transaction never conflicts, and refuses writes.
    read_only: Option<bool>,
    locking: Option<Locking>,
    /// How long each request may wait for locks, if not until its deadline; 0 for not at all.
    lock_timeout_ms: Option<u64>,
    /// For a rerun: the `age` that the attempt before it was given.
    age: Option<u64>,
}

/// `repeatable_read` runs as `snapshot`, and `read_uncommitted` as `read_committed`.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum IsolationLevel {
    Serializable,
    Snapshot,
    RepeatableRead,
    ReadCommitted,
    ReadUncommitted,
}

/// In a `pessimistic` transaction, writes and reads with `for_update` wait for locks.
#[derive(Deserialize, PartialEq, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Locking {
    Optimistic,
    Pessimistic,
}

#[derive(Serialize, ToSchema)]
struct TransactionOpened {
    /// Send it as `Plait-Transaction`.
    id: String,
    /// If it is pessimistic: when its first attempt began. The oldest gets a lock first.
    #[serde(skip_serializing_if = "Option::is_none")]
    age: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct TransactionCommitted {
    timestamp: u64,
}

#[derive(Serialize, ToSchema)]
struct TransactionStatus {
    /// `open`, `committed` or `aborted`.
    state: &'static str,
    /// When it committed.
    #[serde(skip_serializing_if = "Option::is_none")]
    timestamp: Option<u64>,
}

/// Opens a transaction.
#[utoipa::path(post, path = "/v1/transactions", request_body = Option<TransactionSettings>,
    responses((status = 201, description = "Open.", body = TransactionOpened)))]
async fn open(State(server): State<Server>, call: Call) -> Reply {
    let node = &server.node;
    let settings: TransactionSettings = parse_object(&call.body, node.limits(), 0)?;
    check_opening(&call, &settings)?;
    let mut options = call.options.for_transaction(Access::Write, node.limits());
    options.read_only = settings.read_only.unwrap_or(call.options.as_of.is_some());
    options.isolation = match settings.isolation.unwrap_or(IsolationLevel::Serializable) {
        IsolationLevel::Serializable => Isolation::Serializable,
        IsolationLevel::Snapshot | IsolationLevel::RepeatableRead => Isolation::Snapshot,
        IsolationLevel::ReadCommitted | IsolationLevel::ReadUncommitted => Isolation::ReadCommitted,
    };
    let is_pessimistic = settings.locking == Some(Locking::Pessimistic);
    options.age = is_pessimistic.then(|| settings.age.map_or(Timestamp::MAX, Timestamp));
    let lock_timeout = settings.lock_timeout_ms.map(Duration::from_millis);
    options.lock_timeout =
        lock_timeout.map(|timeout| timeout.min(LONGEST_DURATION)).or(options.lock_timeout);
    let (deadline, age) = (options.deadline, options.age);
    let id = node.open(options).await?;
    let snapshot = node.statement(id, deadline).await?.transaction().snapshot();
    let location = [(LOCATION, format!("/v1/transactions/{id}"))];
    let age = age.map(|age| age.min(id.began()).0);
    let opened = Json(TransactionOpened { id: id.to_string(), age });
    Ok(stamp((StatusCode::CREATED, location, opened).into_response(), snapshot))
}

fn check_opening(call: &Call, settings: &TransactionSettings) -> Result<()> {
    let is_about_locks = settings.age.or(settings.lock_timeout_ms).is_some();
    if is_about_locks && settings.locking != Some(Locking::Pessimistic) {
        return Err(Error::bad_request(
            "age and lock_timeout_ms need \"locking\": \"pessimistic\"",
        ));
    }
    if call.options.transaction.is_some() {
        return Err(Error::bad_request("transactions do not nest: leave out Plait-Transaction"));
    }
    if call.options.idempotency_key.is_some() {
        return Err(Error::unsupported(
            "an Idempotency-Key cannot cover an interactive transaction: \
             repeat its commit, which is safe, or send the key with /v1/batch",
        ));
    }
    if call.options.as_of.is_some() && settings.read_only == Some(false) {
        return Err(Error::bad_request("as_of reads the past, so the transaction is read-only"));
    }
    Ok(())
}

/// Commits. Safe to repeat, at any node.
#[utoipa::path(post, path = "/v1/transactions/{id}/commit", params(("id" = String, Path)),
    responses((status = 200, description = "Committed.", body = TransactionCommitted)))]
async fn commit(State(server): State<Server>, Path(id): Path<String>, call: Call) -> Reply {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Nothing {}
    let Nothing {} = parse_object(&call.body, server.node.limits(), 0)?;

    at_coordinator(&server, &id, &call, async |id, deadline| {
        let committed = server.node.commit(id, call.options.consistency, deadline).await?;
        Ok(stamp(Json(TransactionCommitted { timestamp: committed.0 }).into_response(), committed))
    })
    .await
}

/// Says whether a transaction is open, committed or aborted.
#[utoipa::path(get, path = "/v1/transactions/{id}", params(("id" = String, Path)),
    responses((status = 200, description = "Its state.", body = TransactionStatus)))]
async fn state(State(server): State<Server>, Path(id): Path<String>, call: Call) -> Reply {
    at_coordinator(&server, &id, &call, async |id, deadline| {
        let reply = |state, timestamp| Json(TransactionStatus { state, timestamp }).into_response();
        Ok(match server.node.state(id, deadline).await? {
            TransactionState::Open => reply("open", None),
            TransactionState::Aborted => reply("aborted", None),
            TransactionState::Committed(at) => stamp(reply("committed", Some(at.0)), at),
        })
    })
    .await
}

/// Rolls back, and interrupts the request that it is running. Safe to repeat, at any node.
#[utoipa::path(delete, path = "/v1/transactions/{id}", params(("id" = String, Path)),
    responses((status = 204, description = "Rolled back.")))]
async fn rollback(State(server): State<Server>, Path(id): Path<String>, call: Call) -> Reply {
    at_coordinator(&server, &id, &call, async |id, deadline| {
        match server.node.rollback(id, deadline).await? {
            TransactionState::Aborted => Ok(StatusCode::NO_CONTENT.into_response()),
            TransactionState::Open => Err(Error::outcome_unknown("the transaction is still open")),
            // Not `conflict`, which would tell the client to run the transaction again.
            TransactionState::Committed(at) => Err(Error::expired(format!(
                "too late to roll back: the transaction committed at {at}"
            ))),
        }
    })
    .await
}

/// Runs `settle` at the transaction's coordinator or, if that does not answer, here, where the
/// node goes by the transaction's durable record.
async fn at_coordinator(
    server: &Server,
    id: &str,
    call: &Call,
    settle: impl AsyncFnOnce(TransactionId, Instant) -> Result<Response>,
) -> Reply {
    let id: TransactionId = id.parse()?;
    // An administrator may look at anyone's transaction and roll it back, but not commit it.
    if call.parts.method == Method::POST || !call.options.caller.is_admin() {
        id.check_owner(&call.options.caller)?;
    }
    if call.options.transaction.is_some_and(|named| named != id) {
        return Err(Error::bad_request(
            "Plait-Transaction and the path name different transactions",
        )
        .into());
    }
    if call.options.as_of.is_some() {
        return Err(
            Error::bad_request("as_of belongs to the request that opens a transaction").into()
        );
    }
    let timeout = call.options.timeout(Access::Write, server.node.limits());
    let deadline = Instant::now() + timeout;
    let Some(coordinator) = server.relay.target(id, &call.parts) else {
        return Ok(settle(id, deadline).await?);
    };
    let failure = match server.relay.send(coordinator, call.request(), timeout).await {
        Ok(response) => return Ok(response),
        Err(failure) => failure,
    };
    let mut outcome = settle(id, deadline.max(Instant::now() + timeout.min(SETTLE_TIMEOUT))).await;
    if let Err(error) = &mut outcome
        && error.kind == ErrorKind::Unavailable
        && failure.may_have_arrived
        && !call.parts.method.is_safe()
    {
        error.kind = ErrorKind::OutcomeUnknown;
    }
    Ok(outcome?)
}
