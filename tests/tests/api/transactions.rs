//! The life of an interactive transaction, at its coordinator and at other nodes.

use futures::future::join_all;
use plait_tests::{Api, Cluster, eventually, on_one_and_three};
use serde_json::{Value, json};

use crate::slots::{Model, Slots};

on_one_and_three!(
    writes_of_all_models_appear_together_at_commit,
    a_rollback_leaves_nothing,
    a_failed_request_undoes_only_itself,
    a_conflict_is_final,
    disjoint_first_writes_never_conflict,
    lone_requests_retry_their_conflicts,
    a_read_only_transaction_keeps_its_snapshot,
    as_of_reads_the_past,
    imports_and_exports_run_inside,
    what_a_transaction_cannot_do_is_refused,
);

async fn state(api: &Api, transaction: &Api) -> Value {
    let path = format!("/v1/transactions/{}", transaction.transaction_id());
    api.get(&path).await.ok().json()["state"].clone()
}

async fn writes_of_all_models_appear_together_at_commit(api: Api) {
    let (slots, transaction) = (Slots::new(&api), api.begin().await);
    for model in Model::ALL {
        slots.put(&transaction, model, "a", 1).await.ok();
        assert_eq!(slots.get(&transaction, model, "a").await, Some(1));
        assert_eq!(slots.get(&api, model, "a").await, None);
    }
    assert_eq!(state(&api, &transaction).await, "open");

    let committed = transaction.commit().await.expect(200);
    assert_eq!(committed.json(), json!({ "timestamp": committed.timestamp() }));
    for (node, model) in Model::ALL.into_iter().enumerate() {
        assert_eq!(slots.get(&api, model, "a").await, Some(1));
        assert_eq!(transaction.at(node).commit().await.expect(200).json(), committed.json());
        assert_eq!(state(&api.at(node), &transaction).await, "committed");
    }
    transaction.rollback().await.problem(410, "expired").mentions("committed");
    transaction.get(&slots.document("a")).await.problem(410, "expired");
}

async fn a_rollback_leaves_nothing(api: Api) {
    let (slots, transaction) = (Slots::new(&api), api.begin().await);
    for model in Model::ALL {
        slots.put(&transaction, model, "a", 1).await.ok();
    }
    for model in Model::ALL {
        transaction.rollback().await.expect(204);
        assert_eq!(slots.get(&api, model, "a").await, None);
    }
    assert_eq!(state(&api, &transaction).await, "aborted");
    assert!(matches!(transaction.commit().await.status, 409 | 410));
    api.delete(&format!("/v1/collections/{}", slots.name)).await.problem(404, "not_found");
}

async fn a_failed_request_undoes_only_itself(api: Api) {
    let (slots, transaction) = (Slots::new(&api), api.begin().await);
    slots.put(&transaction, Model::Document, "a", 1).await.ok();
    let both = json!([{ "_id": "b", "value": 2 }, { "_id": "a", "value": 3 }]);
    let insert = transaction.post(&format!("/v1/collections/{}/docs", slots.name), both);
    insert.await.problem(409, "duplicate_key");
    transaction.commit().await.ok();
    assert_eq!(slots.scan(&api, Model::Document, 0).await, [("a".into(), 1)].into());
}

async fn a_conflict_is_final(api: Api) {
    let (slots, loser) = (Slots::new(&api), api.begin().await);
    assert_eq!(slots.get(&loser, Model::Document, "a").await, None);
    slots.put(&loser, Model::Table, "b", 1).await.ok();
    slots.put(&api, Model::Document, "a", 1).await.ok();
    for _ in 0..3 {
        loser.commit().await.problem(409, "conflict");
    }
    assert_eq!(state(&api, &loser).await, "aborted");
    assert_eq!(slots.get(&api, Model::Table, "b").await, None);
}

async fn disjoint_first_writes_never_conflict(api: Api) {
    let slots = Slots::new(&api);
    let mut transactions = Vec::new();
    for index in 0..6 {
        let (transaction, key) = (api.begin().await, format!("key{index}"));
        for model in Model::ALL {
            assert_eq!(slots.get(&transaction, model, &key).await, None);
            slots.put(&transaction, model, &key, index).await.ok();
        }
        transactions.push(transaction);
    }
    // Four commit at once, and two after the objects have come to exist.
    for group in transactions.chunks(4) {
        join_all(group.iter().map(async |transaction| transaction.commit().await.ok())).await;
    }
    for model in Model::ALL {
        assert_eq!(slots.scan(&api, model, 0).await.len(), 6);
    }
}

async fn lone_requests_retry_their_conflicts(api: Api) {
    let slots = Slots::new(&api);
    slots.put(&api, Model::Document, "a", 0).await.ok();
    let increment = async |_| {
        let update = api.patch(&slots.document("a"), json!({ "$inc": { "value": 1 } }));
        update.query("timeout_ms", 60_000).await.ok()
    };
    join_all((0..16).map(increment)).await;
    assert_eq!(slots.get(&api, Model::Document, "a").await, Some(16));
}

async fn a_read_only_transaction_keeps_its_snapshot(api: Api) {
    let slots = Slots::new(&api);
    let reader = api.begin_with(json!({ "read_only": true })).await;
    for model in Model::ALL {
        slots.put(&api, model, "a", 1).await.ok();
        assert_eq!(slots.get(&reader, model, "a").await, None);
        slots.put(&reader, model, "b", 1).await.problem(400, "bad_request").mentions("read-only");
    }
    reader.commit().await.ok();
}

async fn as_of_reads_the_past(api: Api) {
    let slots = Slots::new(&api);
    for model in Model::ALL {
        let first = slots.put(&api, model, "a", 1).await.ok().timestamp();
        slots.put(&api, model, "a", 2).await.ok();
        for (as_of, value) in [(first - 1, None), (first, Some(1))] {
            let opened = api.post("/v1/transactions", "").query("as_of", as_of).await.expect(201);
            assert_eq!(opened.timestamp(), as_of);
            let past = api.within(opened.json()["id"].as_str().unwrap());
            assert_eq!(slots.get(&past, model, "a").await, value);
            slots.put(&past, model, "a", 3).await.problem(400, "bad_request");
        }
        let write = slots.put(&api, model, "a", 3).query("as_of", first);
        write.await.problem(400, "bad_request").mentions("as_of");
    }
    let first = slots.put(&api, Model::Document, "b", 1).await.ok().timestamp();
    api.delete(&slots.document("b")).await.ok();
    let past = api.get(&slots.document("b")).query("as_of", first).await.ok();
    assert_eq!((past.timestamp(), past.json()["value"].as_i64()), (first, Some(1)));
    let future = api.get(&slots.document("b")).query("as_of", u64::MAX / 2);
    future.await.problem(400, "bad_request");
}

async fn imports_and_exports_run_inside(api: Api) {
    let path = format!("/v1/collections/{}", api.name("imported"));
    let lines: String = (0..3000).map(|id| format!("{{\"_id\":{id}}}\n")).collect();
    let transaction = api.within(api.at(0).begin().await.transaction_id());
    transaction.at(1).post(&format!("{path}/import"), &lines).await.ok();
    let broken = "{\"_id\":\"extra\"}\n{oops}\n";
    transaction.at(2).post(&format!("{path}/import"), broken).await.problem(400, "bad_request");

    let exported = transaction.at(2).get(&format!("{path}/export")).await.ok();
    assert_eq!(exported.text().lines().count(), 3000);
    assert_eq!(api.post(&format!("{path}/count"), "{}").await.ok().json()["count"], 0);
    transaction.at(1).commit().await.ok();
    assert_eq!(api.post(&format!("{path}/count"), "{}").await.ok().json()["count"], 3000);
}

async fn what_a_transaction_cannot_do_is_refused(api: Api) {
    let open = |settings: Value| api.post("/v1/transactions", settings);
    open(json!({ "isolation": "chaos" }))
        .await
        .problem(400, "bad_request")
        .mentions("serializable");
    open(json!({ "readonly": true })).await.problem(400, "bad_request").mentions("readonly");
    open(json!({})).header("idempotency-key", "k").await.problem(422, "unsupported");

    let path = Slots::new(&api).document("a");
    let transaction = api.begin_with(json!({ "locking": "optimistic" })).await;
    transaction.post("/v1/transactions", "").await.problem(400, "bad_request").mentions("nest");
    transaction.get(&path).query("as_of", 1).await.problem(400, "bad_request").mentions("as_of");
    transaction.put(&path, "{}").query("consistency", "all").await.problem(400, "bad_request");
    transaction.put(&path, "{}").await.ok();
    transaction.commit().query("consistency", "all").await.ok();

    api.within("nonsense").put(&path, "{}").await.problem(404, "not_found");
    api.within("nonsense").commit().await.problem(404, "not_found");
}

#[tokio::test]
async fn a_commit_can_be_repeated_after_a_kill() {
    let cluster = Cluster::one_node().await;
    let (api, slots) = (cluster.api(), Slots::new(&cluster.api()));
    let (finished, unfinished) = (api.begin().await, api.begin().await);
    slots.put(&finished, Model::Document, "a", 1).await.ok();
    slots.put(&unfinished, Model::Document, "b", 1).await.ok();
    let committed = finished.commit().await.ok().json();
    cluster.kill_and_restart().await;

    let api = cluster.api();
    assert_eq!(api.within(finished.transaction_id()).commit().await.ok().json(), committed);
    let unfinished = api.within(unfinished.transaction_id());
    slots.put(&unfinished, Model::Document, "c", 1).await.problem(410, "expired");
    assert!(matches!(unfinished.commit().await.status, 409 | 410));
    assert_eq!(state(&api, &unfinished).await, "aborted");
    assert_eq!(slots.scan(&api, Model::Document, 0).await, [("a".into(), 1)].into());
}

#[tokio::test]
async fn other_nodes_settle_for_a_lost_coordinator() {
    let cluster = Cluster::three_nodes().await;
    let (api, slots) = (cluster.api(), Slots::new(&cluster.api()));
    let (finished, unfinished) = (api.at(0).begin().await, api.at(0).begin().await);
    let [finished, unfinished] =
        [finished, unfinished].map(|opened| api.at(1).within(opened.transaction_id()));
    slots.put(&finished, Model::Document, "a", 1).await.ok();
    slots.put(&unfinished, Model::Document, "b", 1).await.ok();
    let committed = finished.commit().await.ok().json();

    // A paused coordinator may still take the write when it wakes; a read has no outcome to doubt.
    cluster.node(0).pause();
    let write = slots.put(&unfinished, Model::Document, "c", 1).query("timeout_ms", 100);
    write.await.problem(504, "outcome_unknown");
    let read = unfinished.get(&slots.document("b")).query("timeout_ms", 100);
    assert_eq!(read.await.problem(503, "unavailable").header("retry-after"), "1");

    cluster.node(0).kill();
    let elsewhere = api.at(2).within(unfinished.transaction_id());
    slots.put(&elsewhere, Model::Document, "d", 1).await.problem(503, "unavailable");
    eventually("the others serve", || async { api.at(1).is_ready().await.then_some(()) }).await;
    assert_eq!(finished.commit().await.ok().json(), committed);
    assert_eq!(state(&api.at(2), &finished).await, "committed");
    unfinished.rollback().await.expect(204);
    assert_eq!(state(&api.at(2), &unfinished).await, "aborted");
    assert_eq!(slots.scan(&api.at(1), Model::Document, 0).await, [("a".into(), 1)].into());
}
