//! Results of several pages, each asked of the next node.

use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

use super::Source;

async fn pages_come_from_one_snapshot(api: Api) {
    let source =
        Source::numbered(&api, 200, |n| json!({"items": [n, n as f64 / 7.0, n % 3]})).await;
    let unwind = json!({"$unwind": "$items"});
    let pipelines = [
        json!([unwind]),
        json!([unwind, {"$match": {"items": {"$gt": 1}}}]),
        json!([unwind, {"$sort": {"items": -1}}]),
        json!([unwind, {"$group": {"_id": "$_id", "mean": {"$avg": "$items"}}}]),
    ];
    let mut begun = Vec::new();
    for pipeline in &pipelines {
        let first = source.page(pipeline, 4, &Value::Null).await.expect(200).json();
        begun.push((source.results(pipeline).await, first));
    }
    source.post("delete", json!({"filter": {"_id": {"$lt": 150}}, "many": true})).await.ok();
    for (pipeline, (whole, first)) in pipelines.iter().zip(begun) {
        let mut paged = first["documents"].as_array().unwrap().clone();
        paged.extend(source.results_from(pipeline, 94, first["cursor"].clone()).await);
        assert!(whole == Value::from(paged), "{pipeline}");
        let refusal = source.page(&json!([]), 4, &first["cursor"]).await;
        refusal.problem(400, "bad_request").mentions("another listing");
    }
}

async fn now_is_the_same_on_every_page(api: Api) {
    let source = Source::numbered(&api, 4, |_| json!({})).await;
    let stamp = json!({"$replaceWith": {"at": "$$NOW"}});
    for pipeline in [json!([stamp]), json!([stamp, {"$limit": 4}])] {
        let results = source.results_from(&pipeline, 1, Value::Null).await;
        assert_eq!(results, vec![results[0].clone(); 4]);
    }
}

/// A page that ran the pipeline again would see the transaction's later write.
async fn a_held_result_is_not_computed_again_and_never_changes_unnoticed(api: Api) {
    let source = Source::numbered(&api, 3, |_| json!({"in": api.name("only_here")})).await;
    let inside = source.through(&api.begin().await);
    let sorted = json!([{"$sort": {"_id": -1}}]);
    let cursor = inside.page(&sorted, 1, &Value::Null).await.expect(200).json()["cursor"].take();
    inside.post("docs", json!({"_id": 9})).await.expect(201);
    let rest = inside.results_from(&sorted, 1, cursor.clone()).await;
    assert_eq!(Vec::from_iter(rest.iter().map(|document| &document["_id"])), [1, 0]);
    inside.page(&sorted, 1, &cursor).await.problem(410, "expired");
    inside.api.rollback().await.expect(204);
}

on_one_and_three!(
    pages_come_from_one_snapshot,
    now_is_the_same_on_every_page,
    a_held_result_is_not_computed_again_and_never_changes_unnoticed,
);
