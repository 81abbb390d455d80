//! A set of documents that is large enough to lie on every shard of a test's cluster.

use plait_tests::{Api, Call, Reply, eventually};
use serde_json::{Value, json};

pub const DOCUMENTS: usize = 32;

pub fn path(index: usize) -> String {
    format!("/v1/collections/spread/docs/d{index:02}")
}

/// One request that gives every document this value.
pub fn write(api: &Api, value: u64) -> Call {
    let put = |index| json!({"method": "PUT", "path": path(index), "body": {"value": value}});
    api.post("/v1/batch", json!({"operations": (0..DOCUMENTS).map(put).collect::<Value>()}))
}

pub fn read(api: &Api) -> Call {
    api.post("/v1/collections/spread/find", json!({}))
}

fn values(reply: Reply) -> Vec<u64> {
    let page = reply.ok().json();
    let documents = page["documents"].as_array().unwrap();
    documents.iter().map(|one| one["value"].as_u64().unwrap()).collect()
}

/// The value in a reply to [`read`], which all the documents must share.
#[track_caller]
pub fn value(reply: Reply) -> u64 {
    let values = values(reply);
    assert!(values.len() == DOCUMENTS && values.iter().all(|&one| one == values[0]), "{values:?}");
    values[0]
}

/// Waits until the node's own replicas have the value. Each shard gets it in its own time, and a
/// read with `Plait-After` would not show that: it goes to the primary of one that is behind.
pub async fn await_replicated(api: &Api, value: u64) {
    eventually("the node's replicas have the write", || async {
        let reply = persist(|| read(api).query("consistency", "one")).await;
        (values(reply) == [value; DOCUMENTS]).then_some(())
    })
    .await;
}

/// Repeats a request for as long as a failover can explain its failure.
pub async fn persist(call: impl Fn() -> Call) -> Reply {
    eventually("the request gets a firm answer", || async {
        let reply = call().await;
        (reply.status != 503 && reply.status != 504).then_some(reply)
    })
    .await
}
