//! How the snapshot moves on when a lock is granted on something newer.

use plait_tests::{Api, on_one_and_three};
use serde_json::json;

use super::{begin, for_update};
use crate::slots::{Model, Slots};

on_one_and_three!(
    a_lock_shows_the_newest_value_and_the_rest_follows,
    the_snapshot_never_leaves_an_earlier_read_behind,
    a_read_without_a_lock_is_validated_at_commit,
    a_cursor_outlasts_the_move,
);

async fn a_lock_shows_the_newest_value_and_the_rest_follows(api: Api) {
    let slots = Slots::new(&api);
    let inside = begin(&api).await;
    assert_eq!(slots.get(&inside, Model::Table, "quiet").await, None);
    slots.put(&inside, Model::Rdf, "own", 1).await.ok();
    slots.put(&api, Model::Table, "beside", 2).await.ok();
    let created = slots.put(&api, Model::Document, "new", 2).await.ok().timestamp();

    // At the first snapshot this is `not_found`.
    let reply = inside.patch(&slots.document("new"), json!({"$inc": {"value": 1}})).await.ok();
    assert_eq!(reply.json()["value"], 3);
    assert!(reply.timestamp() > created);
    assert_eq!(slots.get(&inside, Model::Table, "beside").await, Some(2));
    inside.commit().await.ok();
    assert_eq!(slots.get(&api, Model::Rdf, "own").await, Some(1));
}

async fn the_snapshot_never_leaves_an_earlier_read_behind(api: Api) {
    for isolation in ["serializable", "snapshot", "read_committed"] {
        for by_scan in [false, true] {
            let slots = Slots::new(&api);
            let inside =
                api.begin_with(json!({"locking": "pessimistic", "isolation": isolation})).await;
            match by_scan {
                true => assert!(slots.scan(&inside, Model::Table, 0).await.is_empty()),
                false => assert_eq!(slots.get(&inside, Model::Table, "a").await, None),
            }
            slots.put(&api, Model::Table, "a", 1).await.ok();
            slots.put(&api, Model::Document, "b", 1).await.ok();
            let reply = for_update(inside.get(&slots.document("b"))).await;
            if isolation == "read_committed" {
                assert_eq!(reply.ok().json()["value"], 1);
                inside.commit().await.ok();
            } else {
                reply.problem(409, "conflict").mentions("without a lock");
                inside.commit().await.problem(409, "conflict");
            }
        }
    }
}

async fn a_read_without_a_lock_is_validated_at_commit(api: Api) {
    for (isolation, status) in [("serializable", 409), ("snapshot", 200)] {
        let slots = Slots::new(&api);
        let inside =
            api.begin_with(json!({"locking": "pessimistic", "isolation": isolation})).await;
        assert_eq!(slots.get(&inside, Model::Document, "a").await, None);
        slots.put(&inside, Model::Document, "b", 1).await.ok();
        slots.put(&api, Model::Document, "a", 1).await.ok();
        inside.commit().await.expect(status);
        slots.put(&api, Model::Document, "b", 2).query("lock_timeout_ms", 0).await.ok();
    }
}

async fn a_cursor_outlasts_the_move(api: Api) {
    let slots = Slots::new(&api);
    for key in ["a", "b", "c"] {
        slots.put(&api, Model::Table, key, 1).await.ok();
    }
    let inside = begin(&api).await;
    let page = || inside.get(&format!("/v1/tables/{}/rows", slots.name)).query("limit", 2);
    let first = page().await.ok();
    slots.put(&api, Model::Document, "hot", 1).await.ok();
    assert!(
        for_update(inside.get(&slots.document("hot"))).await.ok().timestamp() > first.timestamp()
    );
    let second = page().query("cursor", first.json()["cursor"].as_str().unwrap()).await.ok();
    assert_eq!(second.json()["rows"][0]["key"], "c");
    inside.commit().await.ok();
}
