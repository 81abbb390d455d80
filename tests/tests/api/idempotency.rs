//! `Idempotency-Key`.

use futures::future::join_all;
use plait_tests::{Api, Call, Cluster, Reply, on_one_and_three};
use serde_json::json;

use crate::slots::{Model, Slots};

on_one_and_three!(
    concurrent_copies_apply_once_and_get_one_reply,
    every_kind_of_write_is_covered,
    a_key_belongs_to_one_request,
    a_refusal_is_an_outcome_too,
    a_key_holds_inside_a_transaction,
);

const KEY: &str = "idempotency-key";

fn increment(api: &Api, slots: &Slots) -> Call {
    api.patch(&slots.document("a"), json!({ "$inc": { "value": 1 } })).header(KEY, &slots.name)
}

#[track_caller]
fn assert_same(first: &Reply, repeat: &Reply) {
    assert_eq!((first.status, first.text()), (repeat.status, repeat.text()));
    for header in ["plait-timestamp", "etag", "content-type"] {
        assert_eq!(first.headers.get(header), repeat.headers.get(header), "{header}: {repeat:?}");
    }
}

async fn counter(api: &Api) -> Slots {
    let slots = Slots::new(api);
    slots.put(api, Model::Document, "a", 0).await.ok();
    slots
}

async fn concurrent_copies_apply_once_and_get_one_reply(api: Api) {
    let slots = counter(&api).await;
    let copy = async |index| increment(&api, &slots).query("timeout_ms", 60_000 + index).await.ok();
    let replies = join_all((0..8).map(copy)).await;
    replies.iter().for_each(|reply| assert_same(&replies[0], reply));
    assert_eq!(slots.get(&api, Model::Document, "a").await, Some(1));
}

async fn every_kind_of_write_is_covered(api: Api) {
    let slots = Slots::new(&api);
    let collection = format!("/v1/collections/{}", slots.name);
    let insert = json!({ "method": "POST", "path": format!("{collection}/docs"), "body": {} });
    for (path, content_type, body) in [
        (format!("{collection}/docs"), "application/json", "{}".into()),
        (format!("{collection}/import"), "application/x-ndjson", "{}\n".into()),
        ("/v1/batch".into(), "application/json", json!({ "operations": [insert] }).to_string()),
        (slots.sparql(), "application/sparql-update", "INSERT DATA { _:new <urn:value> 1 }".into()),
    ] {
        let key = api.name("key");
        let send = || api.post(&path, &body).content_type(content_type).header(KEY, &key);
        assert_same(&send().await.ok(), &send().await);
    }
    assert_eq!(api.post(&format!("{collection}/count"), "").await.ok().json()["count"], 3);
    assert_eq!(slots.scan(&api, Model::Rdf, 0).await.len(), 1);

    let drop = || api.delete(&collection).header(KEY, &slots.name);
    assert_same(&drop().await.expect(204), &drop().await);
}

async fn a_key_belongs_to_one_request(api: Api) {
    let slots = counter(&api).await;
    increment(&api, &slots).await.ok();
    let other = increment(&api, &slots).body(json!({ "$inc": { "value": 2 } }));
    other.await.problem(400, "bad_request").mentions("different request");
    let conditional = increment(&api, &slots).header("if-match", "*");
    conditional.await.problem(400, "bad_request").mentions("different request");
    assert_eq!(slots.get(&api, Model::Document, "a").await, Some(1));

    let put = |key: &str| slots.put(&api, Model::Document, "b", 1).header(KEY, key);
    put("").await.problem(400, "bad_request").mentions("empty");
    put(&"k".repeat(4097)).await.problem(413, "too_large").mentions("max_key_bytes");
}

async fn a_refusal_is_an_outcome_too(api: Api) {
    let slots = Slots::new(&api);
    let refused = increment(&api, &slots).await.problem(404, "not_found");
    slots.put(&api, Model::Document, "a", 0).await.ok();
    assert_same(&refused, &increment(&api, &slots).await);
    assert_eq!(slots.get(&api, Model::Document, "a").await, Some(0));
}

async fn a_key_holds_inside_a_transaction(api: Api) {
    let slots = counter(&api).await;
    let abandoned = api.begin().await;
    increment(&abandoned, &slots).await.ok();
    abandoned.rollback().await.ok();

    let transaction = api.begin().await;
    let first = increment(&transaction, &slots).await.ok();
    assert_same(&first, &increment(&transaction, &slots).await);
    let committed = transaction.commit().await.ok().timestamp();
    let late = increment(&api, &slots).await.ok();
    assert_eq!((late.text(), late.timestamp()), (first.text(), committed));
    assert_eq!(slots.get(&api, Model::Document, "a").await, Some(1));
}

#[tokio::test]
async fn the_first_reply_outlasts_a_kill() {
    let cluster = Cluster::one_node().await;
    let slots = counter(&cluster.api()).await;
    let first = increment(&cluster.api(), &slots).await.ok();
    cluster.kill_and_restart().await;
    assert_same(&first, &increment(&cluster.api(), &slots).await);
    assert_eq!(slots.get(&cluster.api(), Model::Document, "a").await, Some(1));
}
