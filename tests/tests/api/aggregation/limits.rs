//! Pipelines that outgrow their memory, their time or their stack.

use plait_tests::{Api, Cluster, on_one_and_three};
use serde_json::{Value, json};

use super::Source;

const COUNT: u64 = 3000;

/// A permutation of the numbers below [`COUNT`].
fn shuffled(n: u64) -> u64 {
    n * 7 % COUNT
}

#[tokio::test]
async fn what_outgrows_its_memory_spills_or_is_refused() {
    let flags = ["--max-query-memory-bytes", "500000"];
    let cluster = Cluster::builder().shards(2).flags(&flags).start().await;
    let (items, note) = (Source::new(&cluster.api()), "x".repeat(200));
    for start in (0..COUNT).step_by(500) {
        let item = |n| json!({"_id": n, "rank": shuffled(n), "pair": n % 1500, "note": note});
        items.post("docs", Value::from_iter((start..start + 500).map(item))).await.expect(201);
    }

    let sorted = json!([{"$sort": {"rank": 1, "note": 1}}, {"$project": {"_id": "$rank"}}]);
    let top = json!([sorted[0], {"$limit": 2500}, sorted[1]]);
    let ranks = |count| Value::from_iter((0..count).map(|rank| json!({"_id": rank})));
    let grouped = json!([{"$group": {"_id": "$pair", "ids": {"$push": "$_id"}}}]);
    let pairs = (0..1500).map(|pair| json!({"_id": pair, "ids": [pair, pair + 1500]}));
    let last = json!([{"$skip": COUNT - 2}, {"$project": {"note": {"$strLenBytes": "$note"}}}]);
    let faceted = json!([{"$skip": 1}, {"$facet": {"last": last}}]);
    for (pipeline, expected) in [
        (sorted, ranks(COUNT)),
        (top, ranks(2500)),
        (grouped, Value::from_iter(pairs)),
        (faceted, json!([{"last": [{"_id": COUNT - 1, "note": 200}]}])),
    ] {
        assert!(items.results(&pipeline).await == expected, "{pipeline}");
        assert!(items.explain(&pipeline).await["bytes_spilled"].as_u64() > Some(0), "{pipeline}");
    }

    // The matches of a full batch do not fit, so batches have to shrink.
    let join = |local, foreign| json!({"$lookup": {"from": items.name, "localField": local, "foreignField": foreign, "as": "j"}});
    let matches = json!({"$group": {"_id": null, "n": {"$sum": {"$size": "$j"}}}});
    let some = json!({"$limit": 150});
    let many = json!({"$set": {"many": {"$range": ["$_id", COUNT, 300]}}});
    let joined = items.results(&json!([some, many, join("many", "_id"), matches])).await;
    assert_eq!(joined, json!([{"_id": null, "n": 1500}]));

    for pipeline in [
        json!([{"$group": {"_id": null, "all": {"$push": "$$ROOT"}}}, {"$project": {"_id": 1}}]),
        json!([{"$facet": {"all": []}}, {"$project": {"_id": 1}}]),
        json!([{"$limit": 1}, join("note", "note"), matches]),
    ] {
        let refusal = items.aggregate(&pipeline).await.problem(422, "limit_exceeded");
        refusal.mentions("max_query_memory_bytes");
    }
}

async fn a_pipeline_cannot_run_away(api: Api) {
    let one = Source::numbered(&api, 1, |_| json!({"a": Value::from_iter(0..1000)})).await;
    let repeated = |stage: Value, times| Value::from(vec![stage; times]);

    let wrap = json!({"$replaceWith": {"in": "$$ROOT"}});
    one.aggregate(&repeated(wrap, 150)).await.problem(400, "bad_request").mentions("max_nesting");
    let skip = json!({"$skip": 0});
    assert_eq!(one.results(&repeated(skip.clone(), 200)).await[0]["_id"], 0);
    one.aggregate(&repeated(skip, 201)).await.problem(422, "limit_exceeded").mentions("200 stages");

    let cube = [
        json!({"$set": {"b": "$a", "c": "$a"}}),
        json!({"$unwind": "$a"}),
        json!({"$unwind": "$b"}),
        json!({"$unwind": "$c"}),
        json!({"$match": {"c": {"$gte": 0}}}),
    ];
    let then = |last: Value| Value::from_iter(cube.iter().cloned().chain([last]));
    let first = one.results(&then(json!({"$limit": 1}))).await;
    assert_eq!(first, json!([{"a": 0, "_id": 0, "b": 0, "c": 0}]));
    let late = one.aggregate(&then(json!({"$count": "n"}))).query("timeout_ms", 400).await;
    assert!(matches!(&*late.code(), "limit_exceeded" | "unavailable"), "{late:?}");
}

on_one_and_three!(a_pipeline_cannot_run_away);
