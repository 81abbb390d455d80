//! What a query reads, as `explain` tells it.

use plait_tests::{Api, Cluster, on_one_and_three};
use serde_json::{Value, json};

use super::Collection;

const COUNT: u64 = 600;

/// Each `group` has six documents, and `parity` splits them in two.
async fn numbered(api: &Api) -> Collection {
    let document = |id| json!({"_id": id, "group": id % 100, "parity": id % 2, "rank": COUNT - id, "text": "x".repeat(200)});
    Collection::holding(api, (0..COUNT).map(document).collect::<Value>()).await
}

#[track_caller]
fn assert_has(explained: Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(explained[name], *value, "{name} of {explained}");
    }
}

async fn an_indexed_query_examines_only_its_matches(api: Api) {
    let things = numbered(&api).await;
    let unindexed = things.explain(json!({"filter": {"group": 7}})).await;
    assert_has(
        unindexed,
        json!({"plan": "collection_scan", "index": null, "rows_examined": COUNT, "partitions_visited": 16}),
    );
    for (name, keys) in
        [("parity", json!({"parity": 1})), ("group", json!({"group": 1, "rank": -1}))]
    {
        things.index(name, json!({"keys": keys})).await.ok();
    }
    for (query, expected) in [
        (
            json!({"filter": {"_id": 7}}),
            json!({"plan": "id_lookup", "shards_visited": 1, "partitions_visited": 1, "rows_examined": 1}),
        ),
        (
            json!({"filter": {"_id": {"$gt": 9.5, "$lte": 14}}}),
            json!({"plan": "id_range", "rows_examined": 5}),
        ),
        (
            json!({"filter": {"group": 7}}),
            json!({"index": "group", "partitions_visited": 1, "index_entries_read": 6, "rows_examined": 6}),
        ),
        (json!({"filter": {"group": 999}}), json!({"shards_visited": 1, "rows_examined": 0})),
        (
            json!({"filter": {"group": {"$gte": 7, "$lt": 9}}}),
            json!({"plan": "index_scan", "rows_examined": 12}),
        ),
        (
            json!({"filter": {"group": {"$in": [1, 2, 3, 4, 5, 6]}, "rank": {"$gt": 500}}}),
            json!({"rows_examined": 6}),
        ),
        (
            json!({"filter": {"parity": 1, "group": 7}}),
            json!({"index": "group", "rows_examined": 6}),
        ),
        (
            json!({"filter": {"$or": [{"group": 7}, {"_id": 8}]}}),
            json!({"plan": "index_union", "rows_examined": 7}),
        ),
        (
            json!({"sort": {"group": -1, "rank": 1}, "limit": 3}),
            json!({"sort": "index", "rows_examined": 4}),
        ),
    ] {
        assert_has(things.explain(query).await, expected);
    }
    for (rank, count, examined) in [(json!({"$gt": 200}), 4, 0), (json!({"$ne": 593}), 5, 6)] {
        let query = json!({"filter": {"group": 7, "rank": rank}, "explain": true});
        let counted = things.post("count", query).await.json();
        assert_eq!([&counted["count"], &counted["explain"]["rows_examined"]], [count, examined]);
    }
}

async fn a_range_of_ids_stops_at_the_limit(api: Api) {
    let users = (0..COUNT).map(|number| json!({"_id": format!("user{number:03}")}));
    let users = Collection::holding(&api, users.collect::<Value>()).await;
    let query = json!({"filter": {"_id": {"$gte": "user100"}}, "sort": {"_id": 1}, "limit": 2});
    assert_eq!(users.page(&query, &Value::Null).await.0, ["user100", "user101"]);
    let explained = users.explain(query).await;
    let shards = explained["shards_visited"].as_u64().unwrap();
    assert_eq!(explained["calls"], shards, "{explained}");
    assert!(explained["rows_examined"].as_u64().unwrap() <= 4 * shards, "{explained}");
    assert_has(explained, json!({"plan": "id_range", "sort": "index"}));
}

async fn the_shards_send_only_results(api: Api) {
    let things = numbered(&api).await;
    let everything = things.explain(json!({})).await["bytes_moved"].as_u64().unwrap();
    for (route, mut query) in [
        ("find", json!({"filter": {"group": 7}})),
        ("find", json!({"projection": {"_id": 1}, "filter": {"group": {"$lt": 20}}})),
        ("find", json!({"sort": {"rank": 1}, "limit": 3})),
        ("count", json!({"filter": {"parity": 1}})),
        ("distinct", json!({"field": "parity"})),
    ] {
        query["explain"] = json!(true);
        let explained = things.post(route, &query).await.expect(200).json()["explain"].clone();
        assert_eq!(explained["rows_examined"], COUNT, "{query}");
        assert!(
            explained["bytes_moved"].as_u64().unwrap() < everything / 10,
            "{query}: {explained}"
        );
    }
}

async fn an_index_with_too_many_ties_gives_way_to_a_scan(api: Api) {
    let document = |id: i64| json!({"_id": id, "kind": id.min(4), "rank": -id});
    let things = Collection::holding(&api, (0..1100).map(document).collect::<Value>()).await;
    things.index("kind", json!({"keys": {"kind": 1}})).await.ok();
    let mut query = json!({"sort": {"kind": 1, "rank": 1}, "limit": 3, "explain": true});
    for (ids, sort) in
        [([0, 1, 2], "index"), ([3, 1099, 1098], "top_k"), ([1097, 1096, 1095], "top_k")]
    {
        let page = things.post("find", &query).await.expect(200).json();
        assert_eq!(page["documents"], json!(ids.map(document)));
        assert_eq!(page["explain"]["sort"], sort);
        query["cursor"] = page["cursor"].clone();
    }
}

on_one_and_three!(
    an_index_with_too_many_ties_gives_way_to_a_scan,
    an_indexed_query_examines_only_its_matches,
    a_range_of_ids_stops_at_the_limit,
    the_shards_send_only_results,
);

#[tokio::test]
async fn a_sort_past_the_memory_limit_spills() {
    let cluster = Cluster::builder().flags(&["--max-query-memory-bytes=200000"]).start().await;
    let things = Collection::new(&cluster.api());
    let document = |id: u64| json!({"_id": id, "text": format!("{:0400}", 7 * id % 2000)});
    for start in (0..2000).step_by(250) {
        things.post("docs", (start..start + 250).map(document).collect::<Value>()).await.ok();
    }
    let mut expected = Vec::from_iter(0..2000);
    expected.sort_by_key(|id| 7 * id % 2000);
    for skip in [900, 1990, 5000] {
        let query = json!({"sort": {"text": 1}, "skip": skip});
        assert_eq!(things.ids(query.clone()).await, json!(expected[skip.min(2000)..]), "{skip}");
        assert_eq!(things.explain(query).await["sort"], "spilled");
    }

    // A long listing stops reading every match for each page.
    let mut query = json!({"sort": {"text": 1}, "limit": 100, "explain": true});
    let (mut ids, mut examined) = (Vec::new(), Vec::new());
    while ids.is_empty() || !query["cursor"].is_null() {
        let page =
            things.post("find", &query).query("timeout_ms", 600_000).await.expect(200).json();
        ids.extend(page["documents"].as_array().unwrap().iter().map(|found| found["_id"].clone()));
        examined.push(page["explain"]["rows_examined"].as_u64().unwrap());
        query["cursor"] = page["cursor"].clone();
    }
    assert_eq!(ids, expected);
    assert!(examined[4..].iter().all(|&rows| rows <= 101), "{examined:?}");
}
