//! Each limit: input just within it works, and input past it is refused with the limit's name.

use plait_tests::{Api, Call, Cluster, eventually, shared};
use serde_json::json;

use crate::slots::{Model, Slots};

const MIB: usize = 1024 * 1024;

/// A document of exactly this size.
fn document(size_bytes: usize) -> String {
    format!("{{\"text\":\"{}\"}}", "a".repeat(size_bytes - 11))
}

fn nested(levels: usize) -> String {
    format!("{}1{}", "{\"a\":".repeat(levels), "}".repeat(levels))
}

async fn check_sizes(api: &Api, key_bytes: usize, value_bytes: usize, nesting: usize) {
    let slots = Slots::new(api);
    for model in [Model::Document, Model::Table] {
        slots.put(api, model, &"k".repeat(key_bytes), 1).await.ok();
        let too_long = slots.put(api, model, &"k".repeat(key_bytes + 1), 1);
        too_long.await.problem(413, "too_large").mentions("max_key_bytes");
    }

    // The stored document also holds its `_id`.
    let path = slots.document("a");
    api.put(&path, document(value_bytes - 100)).query("timeout_ms", 60_000).await.ok();
    api.put(&path, document(value_bytes + 1))
        .await
        .problem(413, "too_large")
        .mentions("max_value_bytes");

    let in_batch = |body: String| {
        format!(r#"{{"operations":[{{"method":"PUT","path":"{path}","body":{body}}}]}}"#)
    };
    api.put(&path, nested(nesting)).await.ok();
    api.post("/v1/batch", in_batch(nested(nesting))).await.ok();
    let brackets =
        |count: usize| format!("ASK {{ FILTER{}1{} }}", "(".repeat(count), ")".repeat(count));
    for depth in [nesting + 1, value_bytes.min(400_000) / 8] {
        for too_deep in [
            api.put(&path, nested(depth)),
            api.post("/v1/batch", in_batch(nested(depth))),
            api.post("/v1/transactions", nested(depth)),
            api.post(&slots.sparql(), brackets(depth)).content_type("application/sparql-query"),
        ] {
            too_deep.await.problem(400, "bad_request").mentions("max_nesting");
        }
    }
}

/// Writes documents until the transaction is full, and returns how many fitted.
async fn fill_transaction(api: &Api, document_bytes: usize) -> usize {
    let (slots, transaction, body) = (Slots::new(api), api.begin().await, document(document_bytes));
    for count in 0..100 {
        let reply = transaction.put(&slots.document(&count.to_string()), &body).await;
        if !reply.is_ok() {
            reply.problem(413, "too_large").mentions("max_transaction_bytes");
            transaction.rollback().await.ok();
            return count;
        }
    }
    panic!("the transaction never filled up");
}

/// A query over the cross product of 100 triples with themselves, `power` times.
async fn cross_product(api: &Api, power: usize, select: &str, modifiers: &str) -> Call {
    let path = Slots::new(api).sparql();
    let triples: String = (0..100).map(|n| format!("<urn:s:{n}> <urn:p> {n} . ")).collect();
    let insert = api.post(&path, format!("INSERT DATA {{ {triples} }}"));
    insert.content_type("application/sparql-update").await.ok();
    let patterns: String = (0..power).map(|n| format!("?s{n} <urn:p> ?o{n} . ")).collect();
    api.get(&path).query("query", format!("SELECT {select} {{ {patterns} }} {modifiers}"))
}

#[tokio::test]
async fn the_default_sizes_hold() {
    let api = shared::one_node().await;
    check_sizes(&api, 4096, 16 * MIB, 100).await;
    assert_eq!(fill_transaction(&api, 4 * MIB).await, 15);
}

#[tokio::test]
async fn sizes_and_memory_can_be_set() {
    let flags = [
        "--max-key-bytes=32",
        "--max-value-bytes=10000",
        "--max-nesting=10",
        "--max-transaction-bytes=50000",
        "--max-query-memory-bytes=200000",
    ];
    let cluster = Cluster::builder().flags(&flags).start().await;
    let api = cluster.api();
    check_sizes(&api, 32, 10_000, 10).await;
    assert_eq!(fill_transaction(&api, 9000).await, 5);

    let lines = format!("{}\n", document(5000)).repeat(40);
    let imported = api.post("/v1/collections/large/import", &lines).await.ok();
    assert_eq!(imported.json()["imported"], 40, "an import is larger than any other limit");
    let keyed = api.post("/v1/collections/large/import", &lines).header("idempotency-key", "k");
    keyed.await.problem(413, "too_large").mentions("Idempotency-Key");

    let read =
        json!({ "method": "POST", "path": "/v1/collections/large/find", "body": { "limit": 1 } });
    for too_hungry in [
        cross_product(&api, 3, "*", "ORDER BY ?o2 ?o1").await,
        api.post("/v1/batch", json!({ "operations": vec![read; 50] })),
    ] {
        too_hungry.await.problem(422, "limit_exceeded").mentions("max_query_memory_bytes");
    }
}

#[tokio::test]
async fn queries_transactions_and_history_end_in_time() {
    let flags = ["--query-timeout-ms=300", "--idle-transaction-ms=2000", "--history-ms=2000"];
    let cluster = Cluster::builder().flags(&flags).start().await;
    let (api, slots) = (cluster.api(), Slots::new(&cluster.api()));
    let patient = |path: &str| api.get(path).query("timeout_ms", 60_000);
    slots.put(&api, Model::Table, "a", 1).await.ok();
    let written = slots.put(&api, Model::Table, "b", 1).await.ok().timestamp();
    let rows = format!("/v1/tables/{}/rows?limit=1", slots.name);
    let cursor = patient(&rows).await.ok().json()["cursor"].as_str().unwrap().to_string();
    let idle = api.begin().await;
    slots.put(&idle, Model::Document, "a", 1).await.ok();

    let endless = cross_product(&api, 6, "(COUNT(*) AS ?count)", "").await;
    endless.await.problem(422, "limit_exceeded").mentions("timeout");

    let state = format!("/v1/transactions/{}", idle.transaction_id());
    eventually("the idle transaction ends", || async {
        (api.get(&state).await.ok().json()["state"] == "aborted").then_some(())
    })
    .await;
    idle.commit().await.problem(410, "expired").mentions("idle");
    patient(&slots.document("a")).await.problem(404, "not_found");

    for (option, value) in [("as_of", written.to_string()), ("cursor", cursor)] {
        let refusal = eventually("the history is gone", || async {
            Some(patient(&rows).query(option, &value).await).filter(|reply| !reply.is_ok())
        });
        refusal.await.problem(410, "expired").mentions("history");
    }
}

#[tokio::test]
async fn a_write_without_a_majority_ends_at_its_deadline() {
    let cluster = Cluster::builder().nodes(2).flags(&["--write-timeout-ms=300"]).start().await;
    let api = cluster.node(0).api();
    cluster.node(1).kill();
    // The default of 10 s would outlast this patience.
    let write =
        api.put("/v1/collections/c/docs/a", "{}").patience(std::time::Duration::from_secs(9));
    let reply = write.await;
    assert!(["unavailable", "outcome_unknown"].contains(&reply.code().as_str()), "{reply:?}");
    api.get("/health").await.ok();
    eventually("it is not ready", || async { (!api.is_ready().await).then_some(()) }).await;
}
