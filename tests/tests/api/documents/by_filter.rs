//! Finding, counting, updating and deleting by filter.

use plait_tests::{Api, on_one_and_three};
use serde_json::json;

use super::Collection;

async fn an_unwritten_collection_is_empty(api: Api) {
    let nothing = Collection::new(&api);
    assert_eq!(nothing.post("find", "").await.json(), json!({"documents": [], "cursor": null}));
    assert_eq!(nothing.post("count", "").await.json(), json!({"count": 0}));
    assert_eq!(nothing.post("delete", json!({"filter": {}})).await.json(), json!({"deleted": 0}));
    assert_eq!(nothing.export().await, "");
    api.delete(&format!("/v1/collections/{}", nothing.name)).await.problem(404, "not_found");
}

async fn numbers_match_and_sort_by_value(api: Api) {
    let documents = r#"[{"_id": 1, "v": 0}, {"_id": 2, "v": 0.0}, {"_id": 3, "v": -0.5},
        {"_id": 4, "v": -7}, {"_id": 5, "v": "0"}, {"_id": 6}, {"_id": 7, "v": 0.5}]"#;
    let numbers = Collection::holding(&api, documents).await;
    assert_eq!(numbers.ids(json!({"filter": {"v": 0}})).await, json!([1, 2]));
    assert_eq!(numbers.ids(json!({"filter": {"v": {"$lte": 0.0}}})).await, json!([1, 2, 3, 4]));
    assert_eq!(numbers.ids(json!({"sort": {"v": 1}})).await, json!([6, 4, 3, 1, 2, 7, 5]));
    let down = json!({"sort": {"v": -1, "_id": -1}});
    assert_eq!(numbers.ids(down).await, json!([5, 7, 2, 1, 3, 4, 6]));
}

async fn every_route_has_the_same_matcher(api: Api) {
    let documents =
        json!([{"_id": 1, "a": [{"b": 1}]}, {"_id": 2, "a": {}}, {"_id": 3, "a": {"b": 2}}]);
    let things = Collection::holding(&api, documents).await;
    for (filter, id) in [(json!({"a.b": 1}), 1), (json!({"a.b": null}), 2)] {
        assert_eq!(things.ids(json!({"filter": filter})).await, json!([id]));
        assert_eq!(things.count(filter.clone()).await, 1);
        let update = json!({"filter": filter, "update": {"$set": {"seen": true}}, "many": true});
        assert_eq!(
            things.post("update", update).await.json(),
            json!({"matched": 1, "modified": 1})
        );
        assert_eq!(things.get(&id.to_string()).await.json()["seen"], true);
        let delete = json!({"filter": filter, "many": true});
        assert_eq!(things.post("delete", delete).await.json(), json!({"deleted": 1}));
    }
    assert_eq!(things.ids(json!({})).await, json!([3]));
}

async fn a_projection_trims_what_the_sort_has_seen(api: Api) {
    let documents = json!([{"_id": 1, "n": 2, "a": {"b": 1, "c": 2}}, {"_id": 2, "n": 1}]);
    let things = Collection::holding(&api, documents).await;
    let query = json!({"projection": {"_id": 0, "a.c": 1}, "sort": {"n": 1}});
    assert_eq!(things.post("find", query).await.json()["documents"], json!([{}, {"a": {"c": 2}}]));
}

async fn writes_reach_one_match_unless_told_many(api: Api) {
    let things = Collection::holding(&api, json!([{"_id": 1}, {"_id": 2}, {"_id": 3}])).await;
    let mut update = json!({"filter": {}, "update": {"$set": {"n": 1}}});
    assert_eq!(things.post("update", &update).await.json(), json!({"matched": 1, "modified": 1}));
    update["many"] = json!(true);
    assert_eq!(things.post("update", &update).await.json(), json!({"matched": 3, "modified": 2}));

    things
        .post("delete", json!({"many": true}))
        .await
        .problem(400, "bad_request")
        .mentions("filter");
    assert_eq!(things.post("delete", json!({"filter": {"n": 1}})).await.json()["deleted"], 1);
    assert_eq!(things.ids(json!({})).await, json!([2, 3]));
}

async fn an_update_of_many_is_all_or_nothing(api: Api) {
    let things = Collection::holding(&api, json!([{"_id": 1, "n": 1}, {"_id": 2, "n": "x"}])).await;
    let update = json!({"filter": {}, "update": {"$inc": {"n": 1}}, "many": true});
    let inside = things.begin().await;
    for things in [&things, &inside] {
        things.post("update", &update).await.problem(422, "query_failed").mentions("_id 2");
        assert_eq!(things.get("1").await.json()["n"], 1);
    }
    inside.api.commit().await.ok();
    assert_eq!(things.get("1").await.json()["n"], 1);
}

async fn an_upsert_inserts_once(api: Api) {
    let visits = Collection::new(&api);
    let upsert = |filter| json!({"filter": filter, "update": {"$inc": {"n": 1}}, "upsert": true});
    let home = upsert(json!({"_id": "home", "site": "a"}));
    let inserted = json!({"matched": 0, "modified": 0, "upserted_id": "home"});
    assert_eq!(visits.post("update", &home).await.json(), inserted);
    assert_eq!(visits.post("update", &home).await.json(), json!({"matched": 1, "modified": 1}));
    assert_eq!(visits.get("home").await.text(), r#"{"_id":"home","site":"a","n":2}"#);
    let other_site = upsert(json!({"_id": "home", "site": "b"}));
    visits.post("update", other_site).await.problem(409, "duplicate_key");
}

async fn what_is_not_offered_is_refused_by_name(api: Api) {
    let things = Collection::new(&api);
    for (route, body, name) in [
        ("find", json!({"filter": {"a": {"$regex": "(?=x)"}}}), "look-ahead"),
        ("count", json!({"filter": {"$where": "true"}}), "$where"),
        ("delete", json!({"filter": {"a": {"$near": [0, 0]}}}), "$near"),
        ("update", json!({"filter": {}, "update": {"$append": {"a": 2}}}), "$append"),
        ("update", json!({"filter": {}, "update": [{"$match": {}}]}), "$match"),
        ("find", json!({"projection": {"a": {"$function": {}}}}), "$function"),
        ("find", json!({"sort": {"a": {"$meta": "textScore"}}}), "$meta"),
        ("find", json!({"explain": true}), "explain"),
        ("find", json!({"skip": 1}), "skip"),
        ("aggregate", json!({"pipeline": []}), "aggregate"),
    ] {
        things.post(route, body).await.problem(422, "unsupported").mentions(name);
    }
    let index = things.call("PUT", "indexes/by_a").body(json!({"keys": {"a": 1}}));
    index.await.problem(422, "unsupported").mentions("indexes");

    for (body, cause) in [
        (r#"{"filtre": {}}"#, "filtre"),
        (r#"{"filter": []}"#, "must be an object"),
        (r#"{"limit": 0}"#, "limit"),
        (r#"{"limit": -1}"#, "limit"),
        (r#"{"sort": {"a": "asc"}}"#, "1 (up)"),
        ("{\"filter\":\n {\"a\": {\"$oid\": 1}}}", "line 2, column 8"),
    ] {
        things.post("find", body).await.problem(400, "bad_request").mentions(cause);
    }
}

on_one_and_three!(
    an_unwritten_collection_is_empty,
    numbers_match_and_sort_by_value,
    every_route_has_the_same_matcher,
    a_projection_trims_what_the_sort_has_seen,
    writes_reach_one_match_unless_told_many,
    an_update_of_many_is_all_or_nothing,
    an_upsert_inserts_once,
    what_is_not_offered_is_refused_by_name,
);
