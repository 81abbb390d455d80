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
    numbers.index("v", json!({"keys": {"v": 1}})).await.ok();
    for (mut query, ids) in [
        (json!({"filter": {"v": 0}}), json!([1, 2])),
        (json!({"filter": {"v": {"$lte": 0.0}}, "sort": {"_id": 1}}), json!([1, 2, 3, 4])),
        (json!({"sort": {"v": 1}}), json!([6, 4, 3, 1, 2, 7, 5])),
        (json!({"sort": {"v": -1, "_id": 1}}), json!([5, 7, 1, 2, 3, 4, 6])),
    ] {
        for hint in [json!("v"), json!({"$natural": 1})] {
            query["hint"] = hint;
            assert_eq!(numbers.ids(query.clone()).await, ids, "{query}");
        }
    }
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

async fn find_and_modify_returns_one_document(api: Api) {
    let jobs =
        Collection::holding(&api, json!([{"_id": 1, "due": 5}, {"_id": 2, "due": [3, 9]}])).await;
    let postpone = json!({"$inc": {"due.$[late]": 1}});
    for (options, expected) in [
        (
            json!({"sort": {"due": 1}, "update": postpone, "arrayFilters": [{"late": {"$gt": 5}}], "new": true}),
            json!({"_id": 2, "due": [3, 10]}),
        ),
        (json!({"replacement": {"done": true}, "projection": {"_id": 0}}), json!({"due": 5})),
        (json!({"remove": true}), json!({"_id": 1, "done": true})),
        (json!({"filter": {"_id": 1}, "remove": true}), json!(null)),
        (json!({"filter": {"_id": 3}, "update": {"$set": {"a": 1}}, "upsert": true}), json!(null)),
        (
            json!({"filter": {"_id": 4}, "replacement": {"a": 2}, "upsert": true, "new": true}),
            json!({"_id": 4, "a": 2}),
        ),
    ] {
        let mut body = json!({"filter": {}});
        body.as_object_mut().unwrap().extend(options.as_object().unwrap().clone());
        assert_eq!(jobs.post("find-and-modify", body).await.json(), json!({"document": expected}));
    }
    assert_eq!(jobs.ids(json!({"skip": 1, "limit": 1})).await, json!([3, 4]));
    for (route, body) in [
        ("find-and-modify", json!({"filter": {}})),
        ("find-and-modify", json!({"filter": {}, "remove": true, "update": postpone})),
        ("update", json!({"filter": {}, "replacement": {}, "many": true})),
    ] {
        jobs.post(route, body).await.problem(400, "bad_request").mentions("replacement");
    }
}

async fn distinct_lists_each_value_once(api: Api) {
    let documents =
        r#"[{"a": {"b": 1.0}}, {"a": [{"b": ["x", 1]}]}, {"a": {"b": null}}, {"c": 1}]"#;
    let things = Collection::holding(&api, documents).await;
    let values = things.post("distinct", json!({"field": "a.b"})).await;
    assert_eq!(values.text(), r#"{"values":[null,1,"x"]}"#);
    let none = things.post("distinct", json!({"field": "a.b", "filter": {"c": 1}})).await;
    assert_eq!(none.json(), json!({"values": []}));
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
        ("find", json!({"collation": {"locale": "en"}}), "collation"),
        ("aggregate", json!({"pipeline": [{"$geoNear": {}}]}), "$geoNear"),
    ] {
        things.post(route, body).await.problem(422, "unsupported").mentions(name);
    }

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
    find_and_modify_returns_one_document,
    distinct_lists_each_value_once,
    what_is_not_offered_is_refused_by_name,
);
