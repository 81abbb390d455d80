//! Pipelines inside transactions.

use plait_tests::{Api, on_one_and_three};
use serde_json::json;

use super::Source;

async fn a_pipeline_sees_its_transaction_and_merges_inside_it(api: Api) {
    let (sales, totals) = (Source::numbered(&api, 4, |n| json!({"n": n})).await, Source::new(&api));
    let transaction = api.begin().await;
    let inside = sales.through(&transaction);
    inside.post("docs", json!({"_id": -1, "n": 10})).await.expect(201);
    transaction.delete(&sales.path("docs/2")).await.ok();
    transaction.put(&sales.path("docs/3"), json!({"n": 30})).await.ok();

    let all = json!({"$group": {"_id": "all", "ns": {"$push": "$n"}}});
    inside.aggregate(&json!([all, {"$merge": totals.name}])).await.expect(200);
    let (everything, expected) = (json!([]), json!([{"_id": "all", "ns": [10, 0, 1, 30]}]));
    assert_eq!(totals.through(&transaction).results(&everything).await, expected);
    assert_eq!(totals.results(&everything).await, json!([]));
    transaction.commit().await.ok();
    assert_eq!(totals.results(&everything).await, expected);
}

async fn what_a_pipeline_read_is_validated(api: Api) {
    let (source, other) = (Source::numbered(&api, 2, |_| json!({})).await, Source::new(&api));
    let join = json!({"from": other.name, "localField": "_id", "foreignField": "of", "as": "j"});
    for (pipeline, changed) in
        [(json!([{"$count": "n"}]), &source), (json!([{"$lookup": join}]), &other)]
    {
        let transaction = api.begin().await;
        source.through(&transaction).aggregate(&pipeline).await.expect(200);
        Source::new(&transaction).post("docs", "{}").await.expect(201);
        changed.post("docs", json!({"of": 1})).await.expect(201);
        transaction.commit().await.problem(409, "conflict");
    }
}

async fn a_merge_is_a_write_unless_it_is_explained(api: Api) {
    let source = Source::numbered(&api, 1, |_| json!({"n": 0})).await;
    let increment = json!([{"$set": {"n": {"$add": ["$n", 1]}}}, {"$merge": source.name}]);
    assert_eq!(source.explain(&increment).await["stages"], json!(["$set", "$merge"]));
    let reader = source.through(&api.begin_with(json!({"read_only": true})).await);
    reader.aggregate(&increment).await.problem(400, "bad_request").mentions("read-only");
    for _ in 0..2 {
        source.aggregate(&increment).header("idempotency-key", &source.name).await.expect(200);
    }
    assert_eq!(source.results(&json!([])).await, json!([{"n": 1, "_id": 0}]));
}

on_one_and_three!(
    a_pipeline_sees_its_transaction_and_merges_inside_it,
    what_a_pipeline_read_is_validated,
    a_merge_is_a_write_unless_it_is_explained,
);
