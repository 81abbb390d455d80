//! The query language over HTTP. Its rules are tested one by one in `models/query`.

use std::path::Path;

use plait_tests::{Api, on_one_and_three, seed};
use serde_json::json;
use tokio::process::Command;

use super::Collection;

async fn generated_queries_agree_with_mingo(api: Api) {
    // Three nodes are slower, and add only that queries travel and results merge.
    let cases = if api.urls().len() == 1 { "2000" } else { "400" };
    let node = Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/node.sh");
    let output = Command::new(node)
        .args(["node", "differential/main.js", &seed().to_string(), cases, &api.name("mingo")])
        .args(api.urls())
        .env("TZ", "UTC")
        .kill_on_drop(true)
        .output()
        .await
        .unwrap();
    let [report, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    println!("{report}");
    assert!(output.status.success() && report.contains(&format!("{cases} cases")), "{errors}");
}

async fn a_match_stage_has_the_matcher_of_find(api: Api) {
    let documents = json!([{"_id": 1, "a": [{"b": 1}]}, {"_id": 2, "a": {}}, {"_id": 3, "a": [1]}]);
    let things = Collection::holding(&api, documents).await;
    for (filter, id) in [(json!({"a.b": 1}), 1), (json!({"a.b": null}), 2)] {
        // The first runs on the shards, and the second after they are merged.
        for before in [json!({"$match": {}}), json!({"$limit": 3})] {
            let pipeline =
                json!({"pipeline": [before, {"$match": filter}, {"$project": {"_id": 1}}]});
            let found = things.post("aggregate", pipeline).await.expect(200).json();
            assert_eq!(found["documents"], json!([{"_id": id}]));
        }
    }
}

async fn updates_keep_types_and_the_order_of_fields(api: Api) {
    let before = r#"{"_id": 1, "b": 9007199254740992, "a": [{"n": 1}, {"n": 2.0}],
        "price": {"$numberDecimal": "0.10"}}"#;
    let things = Collection::holding(&api, before).await;
    let update = json!({
        "filter": {"a.n": 2},
        "update": {"$inc": {"b": 1, "a.$[low].n": 1}, "$mul": {"a.$.n": 2, "price": 3}, "$set": {"z": 0, "c": 0}},
        "array_filters": [{"low.n": {"$lt": 2}}],
    });
    things.post("update", update).await.expect(200);
    let after = r#"{"_id":1,"b":9007199254740993,"a":[{"n":2},{"n":4.0}],"price":{"$numberDecimal":"0.30"},"c":0,"z":0}"#;
    assert_eq!(things.get("1").await.text(), after);
}

async fn hostile_queries_are_refused_or_answered(api: Api) {
    let things =
        Collection::holding(&api, json!({"_id": 1, "text": "a".repeat(50_000) + "!"})).await;
    assert_eq!(things.count(json!({"text": {"$regex": "^(a+)+$"}})).await, 0);
    let terms = vec!["$_id"; 50_000];
    assert_eq!(things.count(json!({"$expr": {"$eq": [{"$add": terms}, 50_000]}})).await, 1);

    let deep = format!(r#"{{"filter": {{"$expr": {}"#, r#"{"$not": "#.repeat(50_000));
    things.post("count", deep).await.problem(400, "bad_request").mentions("max_nesting");
    let huge = json!({"filter": {"$expr": {"$range": [0, 2_000_000_000]}}});
    things
        .post("count", huge)
        .await
        .problem(422, "limit_exceeded")
        .mentions("max_query_memory_bytes");
    let by_zero = json!({"filter": {"$expr": {"$divide": ["$_id", 0]}}});
    things.post("count", by_zero).await.problem(422, "query_failed").mentions("$divide");
}

on_one_and_three!(
    generated_queries_agree_with_mingo,
    a_match_stage_has_the_matcher_of_find,
    updates_keep_types_and_the_order_of_fields,
    hostile_queries_are_refused_or_answered,
);
