//! Every way to write a record fires its triggers.

use plait_tests::{Api, eventually, on_one_and_three};
use serde_json::{Value, json};

use super::Owner;

async fn every_write_of_a_document_fires(api: Api) {
    let (items, source) = (Owner::collection(&api), Owner::collection(&api));
    let log = items.logged().await;
    let item = |id: u64, n: u64| json!({"_id": id, "n": n});
    let (inserted, deleted) =
        (|new| json!(["insert", null, new]), |old| json!(["delete", old, null]));
    let updated = |id, old, new| json!(["update", item(id, old), item(id, new)]);
    let post = |route, body: Value| api.post(&items.at(route), body);
    api.post(&source.at("docs"), json!([item(3, 7), item(5, 0)])).await.ok();
    let increment = json!({"$inc": {"n": 1}});
    let operation = json!({"method": "DELETE", "path": items.at("docs/5")});
    for (call, events) in [
        (api.put(&items.at("docs/1"), item(1, 0)), json!([inserted(item(1, 0))])),
        (api.put(&items.at("docs/1"), item(1, 0)), json!([])),
        (api.patch(&items.at("docs/1"), &increment), json!([updated(1, 0, 1)])),
        (post("docs", json!([item(2, 0)])), json!([inserted(item(2, 0))])),
        (
            post("update", json!({"filter": {}, "update": increment, "many": true})),
            json!([updated(1, 1, 2), updated(2, 0, 1)]),
        ),
        (
            post("update", json!({"filter": {"_id": 3}, "update": increment, "upsert": true})),
            json!([inserted(item(3, 1))]),
        ),
        (
            post("find-and-modify", json!({"filter": {"_id": 1}, "remove": true})),
            json!([deleted(item(1, 2))]),
        ),
        (
            post("import?on_duplicate=replace", json!([item(2, 9), item(4, 0)])),
            json!([updated(2, 1, 9), inserted(item(4, 0))]),
        ),
        (
            api.post(&source.at("aggregate"), json!({"pipeline": [{"$merge": items.name}]})),
            json!([updated(3, 1, 7), inserted(item(5, 0))]),
        ),
        (api.post("/v1/batch", json!({"operations": [operation]})), json!([deleted(item(5, 0))])),
        (
            post("delete", json!({"filter": {"n": {"$gt": 0}}, "many": true})),
            json!([deleted(item(2, 9)), deleted(item(3, 7))]),
        ),
    ] {
        call.await.ok();
        log.assert_drained(events).await;
    }
}

async fn every_write_of_a_row_fires(api: Api) {
    let table = Owner::table(&api);
    let log = table.logged().await;
    let row = |cells: Value| json!({"key": "r", "cells": {"data": cells}});
    let (one, both) = (row(json!({"a": 1})), row(json!({"a": 1, "n": 2})));
    let post = |route, body: Value| api.post(&table.at(route), body);
    let twice = json!([{"key": "r", "cells": {"data": {"a": 5}}}, {"key": "r", "cells": {"data": {"a": 1}}}]);
    let absent = json!({"family": "data", "column": "n", "value": null});
    for (call, events) in [
        (api.patch(&table.at("rows/r"), json!({"data": {"a": 1}})), json!([["insert", null, one]])),
        (post("mutate", json!({"rows": twice})), json!([])),
        (
            post("rows/r/increment", json!({"family": "data", "column": "n", "by": 2, "max": 2})),
            json!([["update", one, both]]),
        ),
        (api.delete(&table.at("rows/r?family=data&columns=n")), json!([["update", both, one]])),
        (
            post("rows/r/check-and-mutate", json!({"if": [absent], "then": {"delete": [{}]}})),
            json!([["delete", one, null]]),
        ),
        (api.delete(&table.at("rows/r")), json!([])),
        (
            api.post(&table.at("import?key=k"), "k,a\nr,x\n"),
            json!([["insert", null, row(json!({"a": "x"}))]]),
        ),
    ] {
        call.await.ok();
        log.assert_drained(events).await;
    }
}

async fn a_refused_expiry_keeps_only_its_own_document(api: Api) {
    let sessions = Owner::collection(&api);
    let refusal = json!({"condition": {"key": {"$in": [0, 3]}}, "reject": "kept"});
    sessions.define("keep", "before", json!("delete"), refusal).await.ok();
    let log = sessions.logged().await;
    let session = |id| json!({"_id": id, "at": {"$date": "2001-01-01T00:00:00Z"}});
    api.post(&sessions.at("docs"), Value::from_iter((0..6).map(session))).await.ok();
    api.put(&sessions.at("indexes/at"), json!({"keys": {"at": 1}, "ttl_seconds": 1})).await.ok();
    eventually("the others have expired", || async {
        (sessions.documents().await == json!([session(0), session(3)])).then_some(())
    })
    .await;
    let deletes = api.post(&log.at("count"), json!({"filter": {"operation": "delete"}})).await;
    assert_eq!(deletes.json()["count"], 4);
}

async fn an_import_names_the_record_that_a_trigger_refuses(api: Api) {
    let items = Owner::collection(&api);
    let refusal = json!({"condition": {"new.a.b": 1}, "reject": {"$concat": ["not ", "$key"]}});
    items.define("no", "after", json!("insert"), refusal).await.ok();
    let lines = "{\"_id\": \"x\"}\n{\"_id\": \"y\", \"a\": [{\"b\": 1}]}\n{\"_id\": \"z\"}\n";
    let reply = api.post(&items.at("import"), lines).await.problem(409, "constraint_violated");
    assert_eq!(reply.mentions("\"no\"").mentions("not y").json()["line"], 2);
    assert_eq!(items.documents().await, json!([{"_id": "x"}]));
}

on_one_and_three!(
    every_write_of_a_document_fires,
    every_write_of_a_row_fires,
    a_refused_expiry_keeps_only_its_own_document,
    an_import_names_the_record_that_a_trigger_refuses,
);
