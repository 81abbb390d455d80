//! Pessimistic transactions.

mod client;
mod contention;
mod listing;
mod reach;
mod snapshots;

use plait_tests::{Api, Call, Reply, eventually};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

async fn begin(api: &Api) -> Api {
    api.begin_with(json!({"locking": "pessimistic"})).await
}

fn for_update(call: Call) -> Call {
    call.query("for_update", true)
}

fn for_share(call: Call) -> Call {
    call.query("for_share", true)
}

async fn assert_locked(call: Call) {
    call.query("lock_timeout_ms", 0).await.problem(409, "locked").mentions("lock_timeout_ms");
}

/// Other tests have transactions too, so this finds the first that `is_wanted`, once there is one.
async fn listed(api: &Api, is_wanted: impl Fn(&Value) -> bool) -> Value {
    eventually("the transaction is listed", || async {
        let listing = api.get("/v1/transactions").query("limit", 10_000).await.ok().json();
        listing["transactions"].as_array().unwrap().iter().find(|one| is_wanted(one)).cloned()
    })
    .await
}

/// Sends a request, and returns once it waits for `holder`. `waiter` is its transaction, if any.
async fn waiting(api: &Api, waiter: Option<&Api>, holder: &Api, call: Call) -> JoinHandle<Reply> {
    let reply = tokio::spawn(call.query("timeout_ms", 60_000).into_future());
    listed(api, |one| {
        assert!(!reply.is_finished(), "the request did not wait");
        let is_waiter = match waiter {
            Some(waiter) => one["id"] == waiter.transaction_id(),
            None => one["single_request"] == true,
        };
        is_waiter && one["waits_for"] == json!([holder.transaction_id()])
    })
    .await;
    reply
}
