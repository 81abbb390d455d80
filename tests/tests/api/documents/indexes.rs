//! Declaring indexes, and the rules that they enforce.

use futures::future::join_all;
use plait_tests::{Api, Cluster, eventually, on_one_and_three};
use serde_json::{Value, json};

use super::Collection;

const CLIENTS: usize = 8;

async fn with_unique_mail(api: &Api) -> Collection {
    let people = Collection::new(api);
    people.index("mail", json!({"keys": {"mail": 1}, "unique": true})).await.expect(200);
    people
}

async fn indexes_are_listed_and_dropped(api: Api) {
    let things = Collection::holding(&api, json!([{"_id": 1, "a": [1, 2]}])).await;
    let declaration = json!({"keys": {"b": 1, "a": -1}, "sparse": true});
    let described = json!({"name": "z", "keys": {"b": 1, "a": -1}, "unique": false, "sparse": true,
        "ttl_seconds": null, "multikey": true, "state": "ready"});
    for _ in 0..2 {
        assert_eq!(things.index("z", &declaration).await.expect(200).json(), described);
    }
    things.index("z", json!({"keys": {"b": 1}})).await.problem(409, "constraint_violated");
    things.index("a", json!({"keys": {"a": 1}})).await.ok();
    assert_eq!(things.call("GET", "indexes/z").await.json(), described);
    let first = things.call("GET", "indexes").query("limit", 1).await.json();
    assert_eq!(first["indexes"][0]["name"], "a");
    let rest = things.call("GET", "indexes").query("cursor", first["cursor"].as_str().unwrap());
    assert_eq!(rest.await.json(), json!({"indexes": [described], "cursor": null}));

    things.call("DELETE", "indexes/a").await.expect(204);
    things.call("DELETE", "indexes/a").await.problem(404, "not_found");
    things.put("1", json!({"a": 3})).await.ok();
    things.index("a", json!({"keys": {"a": 1}})).await.ok();
    assert_eq!(
        things.explain(json!({"filter": {"a": 1}, "hint": "a"})).await["index_entries_read"],
        0
    );
    api.delete(&format!("/v1/collections/{}", things.name)).await.ok();
    assert_eq!(things.call("GET", "indexes").await.json()["indexes"], json!([]));
}

async fn a_declaration_is_checked(api: Api) {
    let things = Collection::new(&api);
    for (body, status, cause) in [
        (json!({}), 400, "keys"),
        (json!({"keys": {}}), 400, "1 to 32"),
        (json!({"keys": {"a": 2}}), 400, "1 (up)"),
        (json!({"keys": {"a..b": 1}}), 400, "empty"),
        (json!({"keys": {"a": 1}, "uniqe": true}), 400, "uniqe"),
        (json!({"keys": {"a": 1, "b": 1}, "ttl_seconds": 5}), 400, "one key"),
        (json!({"keys": {"a": "text"}}), 422, "text"),
        (json!({"keys": {"$**": 1}}), 422, "wildcard"),
        (json!({"keys": {"a": 1}, "partialFilterExpression": {}}), 422, "partialFilterExpression"),
    ] {
        things.index("bad", body).await.expect(status).mentions(cause);
    }
    let hinted = things.post("find", json!({"hint": "bad"}));
    hinted.await.problem(422, "query_failed").mentions("hint");
}

async fn one_of_eight_clients_gets_a_unique_value(api: Api) {
    let people = with_unique_mail(&api).await;
    let insert = |id| people.post("docs", json!({"_id": id, "mail": "a"})).into_future();
    let mut codes: Vec<_> =
        join_all((0..CLIENTS).map(insert)).await.iter().map(|reply| reply.code()).collect();
    codes.sort();
    assert_eq!(codes, [vec![""], vec!["duplicate_key"; CLIENTS - 1]].concat());
    assert_eq!(people.count(json!({})).await, 1);
}

async fn uniqueness_holds_at_every_isolation_level(api: Api) {
    let people = with_unique_mail(&api).await;
    for isolation in ["serializable", "snapshot", "read_committed"] {
        let twins = [json!({"_id": isolation.len()}), json!({"_id": isolation.len().to_string()})];
        for mut rivals in [[json!({"mail": isolation}), json!({"mail": isolation})], twins] {
            let mut open = Vec::new();
            for (number, document) in rivals.iter_mut().enumerate() {
                let api = api.begin_with(json!({"isolation": isolation})).await;
                if document["mail"].is_null() {
                    document["mail"] = json!(format!("{isolation}{number}"));
                }
                Collection { api: api.clone(), ..people.clone() }
                    .post("docs", &*document)
                    .await
                    .ok();
                open.push(api);
            }
            open[0].commit().await.ok();
            open[1].commit().await.problem(409, "conflict");
        }
    }
}

async fn every_way_to_write_meets_a_unique_index(api: Api) {
    let people = with_unique_mail(&api).await;
    people.post("docs", json!([{"_id": 1, "mail": 0}, {"_id": 2, "mail": [1, 1, 2]}])).await.ok();
    let before = people.export().await;
    let set = json!({"$set": {"mail": 2}});
    for write in [
        people.post("docs", r#"{"mail": 0.0}"#),
        people.post("docs", json!([{"mail": 7}, {"mail": 7}])),
        people.put("3", json!({"mail": [9, 1]})),
        people.patch("1", &set),
        people.post("update", json!({"filter": {}, "update": set, "many": true})),
        people.post("update", json!({"filter": {"_id": 9}, "update": set, "upsert": true})),
        people.post("find-and-modify", json!({"filter": {"_id": 1}, "replacement": {"mail": 1}})),
        people.post("import", r#"{"mail": 2}"#),
    ] {
        write.await.problem(409, "duplicate_key").mentions("\"mail\" is unique");
    }
    assert_eq!(people.export().await, before);

    people.delete("2").await.ok();
    let import = people.post("import", "{\"mail\": 1}\n{\"mail\": 2}\n{\"mail\": 1}\n").await;
    assert_eq!(import.problem(409, "duplicate_key").json()["line"], 3);
    let shift =
        json!({"filter": {"mail": {"$gte": 0}}, "update": {"$inc": {"mail": 1}}, "many": true});
    assert_eq!(people.post("update", shift).await.json(), json!({"matched": 3, "modified": 3}));
    assert_eq!(
        people.post("distinct", json!({"field": "mail"})).await.json()["values"],
        json!([1, 2, 3])
    );

    let long = |last: &str| json!({"mail": "x".repeat(5000) + last});
    people.post("docs", json!([long("a"), long("b")])).await.ok();
    people.post("docs", long("a")).await.problem(409, "duplicate_key");
}

async fn a_missing_field_is_null_unless_the_index_is_sparse(api: Api) {
    let people = with_unique_mail(&api).await;
    people.post("docs", "{}").await.ok();
    for second in [json!({}), json!({"mail": null})] {
        people.post("docs", second).await.problem(409, "duplicate_key");
    }
    let sparse = Collection::holding(&api, json!([{}, {}, {"mail": null}])).await;
    sparse.index("mail", json!({"keys": {"mail": 1}, "unique": true, "sparse": true})).await.ok();
    sparse.post("docs", "{}").await.ok();
    sparse.post("docs", json!({"mail": null})).await.problem(409, "duplicate_key");
    assert_eq!(sparse.count(json!({"mail": null})).await, 4);
    assert_eq!(sparse.ids(json!({"sort": {"mail": 1}})).await.as_array().unwrap().len(), 4);
}

async fn a_build_that_meets_a_bad_document_leaves_no_index(api: Api) {
    let documents = json!([{"_id": 1, "a": 5, "x": [1, 2], "y": [1, 2]}, {"_id": 2, "a": 5.0}]);
    let things = Collection::holding(&api, documents).await;
    let (unique, both) =
        (json!({"keys": {"a": 1}, "unique": true}), json!({"keys": {"x": 1, "y": 1}}));
    things.index("a", &unique).await.problem(409, "duplicate_key").mentions("_id 2");
    things.index("xy", &both).await.problem(409, "constraint_violated").mentions("parallel arrays");
    assert_eq!(things.call("GET", "indexes").await.json()["indexes"], json!([]));
    things.put("3", json!({"a": 5})).await.ok();

    things.post("delete", json!({"filter": {"_id": {"$ne": 2}}, "many": true})).await.ok();
    things.index("a", unique).await.ok();
    things.index("xy", both).await.ok();
    things.put("4", json!({"x": [1, 2], "y": [1, 2]})).await.problem(409, "constraint_violated");
}

async fn an_index_is_part_of_the_snapshot(api: Api) {
    let things = Collection::holding(&api, json!([{"_id": 1, "a": 1}, {"_id": 2, "a": 2}])).await;
    let query = json!({"filter": {"a": 1}});
    let older = things.begin().await;
    older.put("3", json!({"a": 1})).await.ok();
    things.index("a", json!({"keys": {"a": 1}})).await.ok();
    assert_eq!(older.explain(query.clone()).await["plan"], "collection_scan");
    older.api.commit().await.problem(409, "conflict");

    let inside = things.begin().await;
    things.patch("1", json!({"$set": {"a": 9}})).await.ok();
    things.call("DELETE", "indexes/a").await.ok();
    inside.patch("2", json!({"$set": {"a": 1}})).await.ok();
    assert_eq!(inside.explain(query.clone()).await["index"], "a");
    assert_eq!(inside.ids(query).await, json!([1, 2]));
    inside.api.rollback().await.ok();
}

async fn an_index_made_in_a_transaction_comes_and_goes_with_it(api: Api) {
    let things = Collection::holding(&api, json!([{"_id": 1, "a": 1}])).await;
    for is_disturbed in [true, false] {
        let api = api.begin_with(json!({"isolation": "snapshot"})).await;
        let inside = Collection { api, ..things.clone() };
        inside.post("docs", json!({"_id": 2, "a": 2})).await.ok();
        inside.index("a", json!({"keys": {"a": 1}, "unique": true})).await.ok();
        inside.post("docs", json!({"a": 2})).await.problem(409, "duplicate_key");
        things.call("GET", "indexes/a").await.problem(404, "not_found");
        if is_disturbed {
            things.post("docs", json!({"_id": 3, "a": 3})).await.ok();
        }
        assert_eq!(inside.api.commit().await.is_ok(), !is_disturbed);
    }
    assert_eq!(things.ids(json!({"hint": "a"})).await, json!([1, 2, 3]));
}

async fn an_indexed_filter_conflicts_only_over_its_range(api: Api) {
    let slots = Collection::new(&api);
    slots.index("room", json!({"keys": {"room": 1}})).await.ok();
    for (room, rival_room, code) in [(1, 2, ""), (3, 3, "conflict")] {
        let inside = slots.begin().await;
        assert_eq!(inside.count(json!({"room": room})).await, 0);
        inside.post("docs", json!({"room": room})).await.ok();
        slots.post("docs", json!({"room": rival_room})).await.ok();
        assert_eq!(inside.api.commit().await.code(), code);
    }
}

async fn documents_expire_after_their_date(api: Api) {
    let (past, future) =
        (json!({"$date": "2001-01-01T00:00:00Z"}), json!({"$date": "2999-01-01T00:00:00Z"}));
    let sessions = json!([{"_id": 1, "at": past}, {"_id": 2, "at": future}, {"_id": 3, "at": [future, past]},
        {"_id": 4, "at": "2001-01-01"}, {"_id": 5}, {"_id": 6, "at": 0}]);
    let (short, long) =
        (Collection::holding(&api, &sessions).await, Collection::holding(&api, &sessions).await);
    long.index("at", json!({"keys": {"at": 1}, "ttl_seconds": i64::MAX})).await.ok();
    short.index("at", json!({"keys": {"at": -1}, "expireAfterSeconds": 60})).await.ok();
    eventually("two documents expire", || async {
        (short.count(json!({})).await == 4).then_some(())
    })
    .await;
    assert_eq!(short.ids(json!({"sort": {"_id": 1}, "hint": "at"})).await, json!([2, 4, 5, 6]));
    assert_eq!(long.count(json!({})).await, 6);
}

on_one_and_three!(
    indexes_are_listed_and_dropped,
    a_declaration_is_checked,
    one_of_eight_clients_gets_a_unique_value,
    uniqueness_holds_at_every_isolation_level,
    every_way_to_write_meets_a_unique_index,
    a_missing_field_is_null_unless_the_index_is_sparse,
    a_build_that_meets_a_bad_document_leaves_no_index,
    an_index_is_part_of_the_snapshot,
    an_index_made_in_a_transaction_comes_and_goes_with_it,
    an_indexed_filter_conflicts_only_over_its_range,
    documents_expire_after_their_date,
);

/// Small transactions make for many steps, so the kill lands among them.
#[tokio::test]
async fn a_build_goes_on_after_a_kill() {
    const COUNT: u64 = 3000;
    let cluster = Cluster::builder().flags(&["--max-transaction-bytes=8000"]).start().await;
    let things = Collection::new(&cluster.api());
    for start in (0..COUNT).step_by(100) {
        let documents: Value =
            (start..start + 100).map(|id| json!({"_id": id, "a": id % 7})).collect();
        things.post("docs", documents).await.ok();
    }
    let state =
        async |things: &Collection| things.call("GET", "indexes/a").await.json()["state"].clone();
    let request = tokio::spawn(things.index("a", json!({"keys": {"a": 1}})).try_send());
    while state(&things).await != "building" {
        assert!(!request.is_finished(), "the build ended before it was seen");
    }
    cluster.node(0).kill();
    assert!(request.await.unwrap().is_err(), "the build ended before the kill");
    cluster.start_stopped().await;

    let things = Collection { api: cluster.api(), ..things };
    things.patch("0", json!({"$set": {"a": 3}})).await.ok();
    things.patch("2999", json!({"$set": {"a": 9}})).await.ok();
    eventually("the index is ready", || async { (state(&things).await == "ready").then_some(()) })
        .await;
    assert!(cluster.node(0).log().contains("resuming the build"));
    let by = |hint: Value| things.ids(json!({"sort": {"a": 1}, "hint": hint}));
    assert_eq!(by(json!("a")).await, by(json!({"$natural": 1})).await);
    let all = things.post("count", json!({"hint": "a", "explain": true})).await.json();
    assert_eq!([&all["count"], &all["explain"]["index_entries_read"]], [COUNT, COUNT]);
}
