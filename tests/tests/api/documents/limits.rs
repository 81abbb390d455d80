//! The limits on documents and queries.

use plait_tests::{Api, Cluster, on_one_and_three, shared};
use serde_json::{Value, json};

use super::Collection;

/// `levels` objects, each in the field `a` of the one before.
fn nested(levels: usize, core: &str) -> String {
    format!("{}{core}{}", r#"{"a":"#.repeat(levels), "}".repeat(levels))
}

async fn nesting_stops_at_the_limit(api: Api) {
    let things = Collection::new(&api);
    let date = r#"{"$date":{"$numberLong":"-1"}}"#;
    let deepest = nested(100, date);
    things.put("a", &deepest).await.ok();
    things.post("docs", format!("[{deepest}]")).await.ok();
    things.patch("a", format!(r#"{{"$set": {deepest}}}"#)).await.ok();
    let count = things.post("count", format!(r#"{{"filter": {deepest}}}"#));
    assert_eq!(count.await.json()["count"], 2);
    let copy = Collection::new(&api);
    copy.post("import", things.export().await).await.ok();
    assert_eq!(copy.export().await, things.export().await);

    let long_path = |names| vec!["b"; names].join(".");
    things.patch("a", json!({"$set": {long_path(100): 1}})).await.ok();
    for too_deep in [
        things.put("a", nested(101, "1")),
        things.post("docs", nested(101, "1")),
        things.post("import", nested(101, "1")),
        things.patch("a", json!({"$set": {long_path(100): []}})),
        things.patch("a", json!({"$set": {long_path(50_000): 1}})),
        things.post("find", json!({"sort": {long_path(50_000): 1}})),
        things.put("a", "[".repeat(50_000)),
        things.post("find", format!(r#"{{"filter": {}"#, r#"{"$or":["#.repeat(50_000))),
    ] {
        too_deep.await.problem(400, "bad_request").mentions("max_nesting");
    }
}

#[tokio::test]
async fn a_filter_may_be_wide() {
    let api = shared::one_node().await;
    let things = Collection::holding(&api, json!([{"n": 49_999}, {"n": -1}])).await;
    let terms: Value = (0..50_000).map(|n| json!({"n": n})).collect();
    assert_eq!(things.count(json!({"$or": terms})).await, 1);
}

#[tokio::test]
async fn one_endless_match_meets_the_deadline() {
    // Each number is a position and a name, so the ways through this document multiply.
    let maze = (0..49).fold(json!(0), |inner, _| json!([{"0": inner}]));
    let things = Collection::holding(&shared::one_node().await, json!({"0": maze})).await;
    let count = things.post("count", json!({"filter": {(["0"; 99].join(".")): 1}}));
    count.query("timeout_ms", 1500).await.problem(422, "limit_exceeded").mentions("deadline");
}

async fn an_id_is_within_the_limit_on_keys(api: Api) {
    let things = Collection::new(&api);
    let (longest, too_long) = ("k".repeat(4096), "k".repeat(4097));
    things.put(&longest, "{}").await.ok();
    for refused in [things.put(&too_long, "{}"), things.post("docs", json!({"_id": too_long}))] {
        refused.await.problem(413, "too_large").mentions("max_key_bytes");
    }
    assert_eq!(things.count(json!({"_id": {"$in": [longest, too_long, ""]}})).await, 1);
}

on_one_and_three!(nesting_stops_at_the_limit, an_id_is_within_the_limit_on_keys,);

#[tokio::test]
async fn sizes_are_bounded_as_configured() {
    let flags = [
        "--max-value-bytes=10000",
        "--max-transaction-bytes=40000",
        "--max-query-memory-bytes=20000",
    ];
    let cluster = Cluster::builder().flags(&flags).start().await;
    let things = Collection::new(&cluster.api());
    let text = "x".repeat(6000);
    for id in 0..8 {
        things.post("docs", json!({"_id": id, "text": text})).await.ok();
    }

    let grow = things.patch("0", json!({"$set": {"more": text}}));
    grow.await.problem(413, "too_large").mentions("max_value_bytes");
    let update_all = json!({"filter": {}, "update": {"$set": {"n": 1}}, "many": true});
    let refusal = things.post("update", update_all).await.problem(413, "too_large");
    refusal.mentions("max_transaction_bytes");
    assert_eq!(things.count(json!({"n": {"$exists": true}})).await, 0);

    for query in [json!({}), json!({"sort": {"_id": 1}})] {
        assert_eq!(things.page(&query, &Value::Null).await.0, [0, 1, 2]);
        assert_eq!(things.ids(query).await, json!(Vec::from_iter(0..8)));
    }
}
