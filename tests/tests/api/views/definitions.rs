//! Defining, listing and dropping views.

use std::time::Duration;

use plait_client::views::Definition;
use plait_tests::{Api, eventually, on_one_and_three};
use serde_json::{Value, json};

use super::Viewed;

async fn the_client_defines_refreshes_reads_and_removes(api: Api) {
    let (client, source, name) = (api.client(), api.name("source"), api.name("view"));
    let (view, definition) =
        (client.view(&name), Definition::new(&source, [json!({"$count": "n"})]));
    assert_eq!(view.define(&definition).await.unwrap().definition, definition);
    client.collection(&source).insert(&json!({})).await.unwrap();
    let (before, _) = view.snapshot::<Value>().await.unwrap();
    let status = view.refresh().await.unwrap();
    let (after, reflects) = view.snapshot::<Value>().await.unwrap();
    assert_eq!((status.timestamp, status.incremental), (Some(reflects), true));
    assert_eq!(
        [before.count(&json!({})).await.unwrap(), after.count(&json!({})).await.unwrap()],
        [0, 1]
    );

    let timely = definition.max_staleness(Duration::from_secs(60));
    assert_eq!(view.define(&timely).await.unwrap().full_refreshes, 1);
    let listed = client.views().into_vec().await.unwrap();
    assert!(listed.iter().any(|status| status.name == name && status.definition == timely));
    assert!(view.remove().await.unwrap() && !view.remove().await.unwrap());
    assert_eq!(view.status().await.unwrap(), None);
}

async fn a_view_defined_in_a_transaction_is_filled_after_it(api: Api) {
    let inside = api.begin().await;
    let mut viewed = Viewed::new(&inside, json!([]));
    viewed.write("docs", json!({"_id": 1})).await.ok();
    assert_eq!(viewed.define(Value::Null).await.ok().json()["timestamp"], Value::Null);
    viewed.find(json!({})).await.problem(503, "unavailable");
    viewed.refresh().await.problem(422, "unsupported");
    inside.commit().await.ok();
    viewed.api = api.clone();
    eventually("the view is filled", || async {
        api.get(&viewed.path()).await.ok().json()["timestamp"].as_u64()
    })
    .await;
    assert_eq!(viewed.find(json!({})).await.json()["documents"], json!([{"_id": 1}]));
}

async fn what_cannot_be_a_view_is_refused_and_leaves_none(api: Api) {
    let view = Viewed::over(&api, json!({"n": 0}), json!([])).await;
    for (stage, status, cause) in [
        (json!({"$merge": "other"}), 422, "$merge"),
        (json!({"$set": {"at": "$$NOW"}}), 422, "$$NOW"),
        (json!({"$unionWith": view.name}), 422, "a view"),
        (json!({"$group": {}}), 400, "_id"),
        (json!({"$set": {"n": {"$divide": [1, "$n"]}}}), 422, "zero"),
    ] {
        let other = Viewed { source: view.source.clone(), ..Viewed::new(&api, json!([stage])) };
        other.define(Value::Null).await.expect(status).mentions(cause);
        api.get(&format!("/v1/collections/{}", other.name)).await.problem(404, "not_found");
    }
    view.define(json!(5)).await.problem(400, "bad_request").mentions("at least 100");
    for name in [&view.name, &view.source] {
        let rival = Viewed { name: name.clone(), ..Viewed::new(&api, json!([])) };
        rival.define(Value::Null).await.problem(409, "constraint_violated");
    }
    api.delete(&format!("/v1/views/{}", view.source)).await.problem(404, "not_found");
}

async fn only_a_refresh_writes_a_view(api: Api) {
    let view = Viewed::over(&api, json!({"_id": 1}), json!([])).await;
    let trigger = |action| json!({"when": "after", "event": "insert", "action": action});
    let insert = json!({"insert": {"collection": view.name, "document": {}}});
    for call in [
        api.put(&view.at("docs/1"), "{}"),
        api.patch(&view.at("docs/1"), json!({"$set": {"a": 1}})),
        api.delete(&view.at("docs/2")),
        api.post(&view.at("docs"), "{}"),
        api.post(&view.at("update"), json!({"filter": {}, "update": {"$set": {"a": 1}}})),
        api.post(&view.at("delete"), json!({"filter": {}})),
        api.post(&view.at("import"), "{}"),
        view.write("aggregate", json!({"pipeline": [{"$merge": view.name}]})),
        api.put(&format!("/v1/collections/{}", view.name), json!({"schema": {}})),
        api.put(&view.at("indexes/a"), json!({"keys": {"a": 1}, "unique": true})),
        api.put(&view.at("indexes/a"), json!({"keys": {"a": 1}, "ttl_seconds": 1})),
        api.delete(&view.at("indexes/_id_")),
        api.put(&view.at("triggers/t"), trigger(json!({"reject": "no"}))),
        api.put(&format!("/v1/collections/{}/triggers/t", view.source), trigger(insert)),
    ] {
        call.await.problem(422, "unsupported").mentions("materialized view");
    }
    // Its name starts afresh as a collection.
    api.delete(&view.path()).await.ok();
    api.post(&view.at("docs"), json!({"_id": 2})).await.ok();
    assert_eq!(view.find(json!({})).await.json()["documents"], json!([{"_id": 2}]));
}

on_one_and_three!(
    the_client_defines_refreshes_reads_and_removes,
    a_view_defined_in_a_transaction_is_filled_after_it,
    what_cannot_be_a_view_is_refused_and_leaves_none,
    only_a_refresh_writes_a_view,
);
