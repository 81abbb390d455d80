//! What conflicts with what.

use futures::future::join_all;
use plait_tests::{Api, on_one_and_three};
use serde_json::json;

use super::Collection;

const CLIENTS: usize = 8;

async fn queries_see_their_own_transaction(api: Api) {
    let things = Collection::holding(&api, json!([{"_id": 1, "n": 1}, {"_id": 2, "n": 2}])).await;
    let inside = things.begin().await;
    inside.post("docs", json!({"_id": 3, "n": 0})).await.ok();
    inside.post("docs", json!({"_id": 3})).await.problem(409, "duplicate_key");
    inside.delete("1").await.ok();
    let update = json!({"filter": {}, "update": {"$inc": {"n": 10}}, "many": true});
    assert_eq!(inside.post("update", update).await.json()["modified"], 2);

    let after = "{\"_id\":2,\"n\":12}\n{\"_id\":3,\"n\":10}\n";
    assert_eq!(inside.ids(json!({"sort": {"n": 1}})).await, json!([3, 2]));
    assert_eq!(inside.export().await, after);
    assert_eq!(things.ids(json!({"sort": {"n": 1}})).await, json!([1, 2]));
    inside.api.commit().await.ok();
    assert_eq!(things.export().await, after);
}

async fn first_writes_to_a_collection_do_not_conflict(api: Api) {
    let things = Collection::new(&api);
    let writers = [things.begin().await, things.begin().await, things.begin().await];
    writers[0].get("a").await.problem(404, "not_found");
    writers[0].put("a", "{}").await.ok();
    writers[1].post("docs", "{}").await.ok();
    let upsert = json!({"filter": {"_id": "c"}, "update": {"$set": {"n": 1}}, "upsert": true});
    writers[2].post("update", upsert).await.ok();
    for writer in writers {
        writer.api.commit().await.ok();
    }
    assert_eq!(things.count(json!({})).await, 3);
}

async fn a_filter_conflicts_over_what_it_read(api: Api) {
    for (filter, written_id, conflicts) in [
        (json!({"_id": 1, "n": 0}), "2", false),
        (json!({"_id": {"$in": [1, 3]}}), "2", false),
        (json!({"_id": {"$in": [1, "3"]}}), "3", true),
        (json!({"n": 0}), "2", true),
    ] {
        let things = Collection::holding(&api, json!({"_id": 1, "n": 0})).await;
        let inside = things.begin().await;
        assert_eq!(inside.count(filter.clone()).await, 1);
        let update = json!({"filter": filter, "update": {"$set": {"seen": true}}, "many": true});
        inside.post("update", update).await.ok();
        things.put(written_id, json!({"n": 0})).await.ok();
        let outcome = inside.api.commit().await;
        assert_eq!(outcome.code(), if conflicts { "conflict" } else { "" }, "{filter}");
    }
}

async fn concurrent_writers_take_turns(api: Api) {
    let things = Collection::new(&api);
    let insert = |client| things.post("docs", json!({"_id": 1, "by": client})).into_future();
    let inserts = join_all((0..CLIENTS).map(insert)).await;
    let winner = things.get("1").await.json()["by"].clone();
    for (client, reply) in inserts.into_iter().enumerate() {
        if winner == client {
            reply.expect(201)
        } else {
            reply.problem(409, "duplicate_key")
        };
    }

    let increment = |_| things.patch("1", json!({"$inc": {"n": 1}})).into_future();
    let replies = join_all((0..CLIENTS).map(increment)).await;
    let mut seen: Vec<_> =
        replies.into_iter().map(|reply| reply.ok().json()["n"].as_u64()).collect();
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter((1..=CLIENTS as u64).map(Some)));

    let upsert = json!({"filter": {"page": "a"}, "update": {"$inc": {"n": 1}}, "upsert": true});
    for reply in join_all((0..CLIENTS).map(|_| things.post("update", &upsert).into_future())).await
    {
        reply.ok();
    }
    let found = things.post("find", json!({"filter": {"page": "a"}, "projection": {"_id": 0}}));
    assert_eq!(found.await.json()["documents"], json!([{"page": "a", "n": CLIENTS}]));
}

async fn a_repeated_insert_keeps_its_generated_id(api: Api) {
    let things = Collection::new(&api);
    let insert = || things.post("docs", "{}").header("idempotency-key", &things.name);
    assert_eq!(insert().await.expect(201).json(), insert().await.expect(201).json());
    assert_eq!(things.count(json!({})).await, 1);
}

on_one_and_three!(
    queries_see_their_own_transaction,
    first_writes_to_a_collection_do_not_conflict,
    a_filter_conflicts_over_what_it_read,
    concurrent_writers_take_turns,
    a_repeated_insert_keeps_its_generated_id,
);
