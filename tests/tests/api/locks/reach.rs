//! What a lock covers: absences, ranges, index entries and whole objects.

use plait_tests::{Api, on_one_and_three};
use serde_json::json;

use super::{assert_locked, begin, for_share, for_update, waiting};
use crate::slots::{Model, Slots};

on_one_and_three!(
    a_locking_read_keeps_out_phantoms_and_nothing_else,
    claims_of_a_unique_value_queue,
    a_whole_object_is_locked_through_intentions,
    an_import_locks_what_it_writes,
    what_cannot_lock_is_refused,
);

async fn a_locking_read_keeps_out_phantoms_and_nothing_else(api: Api) {
    let slots = Slots::new(&api);
    let collection = format!("/v1/collections/{}", slots.name);
    api.put(&format!("{collection}/indexes/by_value"), json!({"keys": {"value": 1}})).await.ok();
    slots.put(&api, Model::Document, "low", 1).await.ok();
    slots.put(&api, Model::Document, "high", 15).await.ok();
    let (holder, other) = (begin(&api).await, begin(&api).await);

    for_update(holder.get(&slots.document("absent"))).await.problem(404, "not_found");
    let find = json!({"filter": {"value": {"$gte": 10, "$lt": 20}}});
    for_update(holder.post(&format!("{collection}/find"), find)).await.ok();
    let rows = holder.get(&format!("/v1/tables/{}/rows", slots.name)).query("prefix", "in");
    for_update(rows).await.ok();
    let select = holder.get(&slots.sparql()).query("query", "SELECT * { <urn:slot:inside> ?p ?o }");
    for_update(select).await.ok();

    assert_locked(slots.put(&other, Model::Document, "absent", 0)).await;
    assert_locked(other.patch(&slots.document("high"), json!({"$set": {"more": 1}}))).await;
    assert_locked(slots.put(&other, Model::Document, "low", 12)).await;
    for model in Model::ALL {
        assert_locked(slots.put(&other, model, "inside", 10)).await;
        assert_locked(slots.put(&api, model, "inside", 10)).await;
        slots.put(&other, model, "outside", 20).query("lock_timeout_ms", 0).await.ok();
    }
    other.commit().await.ok();
    slots.put(&holder, Model::Document, "inside", 11).await.ok();
    holder.commit().await.ok();
}

async fn claims_of_a_unique_value_queue(api: Api) {
    let slots = Slots::new(&api);
    let index = format!("/v1/collections/{}/indexes/by_value", slots.name);
    api.put(&index, json!({"keys": {"value": 1}, "unique": true})).await.ok();
    let (first, second) = (begin(&api).await, begin(&api).await);
    slots.put(&first, Model::Document, "a", 7).await.ok();
    let claim =
        waiting(&api, Some(&second), &first, slots.put(&second, Model::Document, "b", 7)).await;
    first.commit().await.ok();
    claim.await.unwrap().problem(409, "duplicate_key");
    slots.put(&second, Model::Document, "b", 8).await.ok();
    second.commit().await.ok();
}

async fn a_whole_object_is_locked_through_intentions(api: Api) {
    let slots = Slots::new(&api);
    let node = json!({"statement": "CREATE ()"});
    for (kind, model) in ["collections", "tables", "rdf", "graphs"].into_iter().zip(0..) {
        let lock = |inside: &Api, mode| {
            inside.post(&format!("/v1/{kind}/{}/lock", slots.name), json!({"mode": mode}))
        };
        let write = |inside: &Api, key| match Model::ALL.get(model) {
            Some(&model) => slots.put(inside, model, key, 1),
            None => inside.post(&format!("/v1/graphs/{}/cypher", slots.name), &node),
        };
        let (writer, whole, other) = (begin(&api).await, begin(&api).await, begin(&api).await);
        write(&writer, "a").await.ok();
        let locked = waiting(&api, Some(&whole), &writer, lock(&whole, "shared")).await;
        write(&writer, "b").await.ok();
        writer.commit().await.ok();
        locked.await.unwrap().expect(204);
        if let Some(&model) = Model::ALL.get(model) {
            assert_eq!(slots.scan(&whole, model, 0).await.len(), 2);
        }
        lock(&other, "shared").await.expect(204);
        assert_locked(write(&api, "c")).await;
        assert_locked(lock(&whole, "exclusive")).await;
        other.rollback().await.expect(204);
        lock(&whole, "exclusive").await.expect(204);
        let reader = begin(&api).await;
        if model == 0 {
            reader.get(&slots.document("a")).await.ok();
            assert_locked(for_share(reader.get(&slots.document("a")))).await;
        }
        write(&whole, "c").await.ok();
        whole.commit().await.ok();
    }
}

async fn an_import_locks_what_it_writes(api: Api) {
    let slots = Slots::new(&api);
    let (importer, path) = (begin(&api).await, format!("/v1/collections/{}/import", slots.name));
    importer.post(&path, "{\"_id\": \"a\", \"value\": 1}\n").await.ok();
    assert_locked(slots.put(&api, Model::Document, "a", 2)).await;
    importer.commit().await.ok();
    assert_eq!(slots.get(&api, Model::Document, "a").await, Some(1));
}

async fn what_cannot_lock_is_refused(api: Api) {
    let slots = Slots::new(&api);
    let (path, lock) = (slots.document("a"), format!("/v1/tables/{}/lock", slots.name));
    let reader = api.begin_with(json!({"locking": "pessimistic", "read_only": true})).await;
    let (optimist, inside) = (api.begin().await, begin(&api).await);
    let operation = json!({"method": "GET", "path": format!("{path}?for_update=true")});
    for (call, cause) in [
        (for_update(api.get(&path)), "Plait-Transaction"),
        (for_share(optimist.get(&path)), "pessimistic"),
        (for_update(reader.get(&path)), "read-only"),
        (for_share(for_update(inside.get(&path))), "only one"),
        (inside.get(&path).query("for_update", 1), "true or false"),
        (inside.get(&path).query("lock_timeout_ms", -1), "milliseconds"),
        (inside.post("/v1/batch", json!({"operations": [operation]})), "whole batch"),
        (api.post(&lock, ""), "pessimistic"),
        (inside.post(&lock, json!({"mode": "total"})), "exclusive"),
        (api.post("/v1/transactions", json!({"age": 1})), "pessimistic"),
        (api.get("/v1/transactions").query("cursor", "next"), "cursor"),
    ] {
        call.await.problem(400, "bad_request").mentions(cause);
    }
    api.put(&format!("/v1/tables/{}", slots.name), json!({"replication": "leaderless"})).await.ok();
    begin(&api).await.post(&lock, "").await.problem(422, "unsupported").mentions("leaderless");
}
