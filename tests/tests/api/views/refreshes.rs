//! A refreshed view is its pipeline's result, byte for byte.

use plait_tests::{Api, Cluster, eventually, on_one_and_three};
use serde_json::{Value, json};

use super::Viewed;

async fn groups_forget_the_rows_that_leave(api: Api) {
    let group = json!({"$group": {"_id": "$k", "sum": {"$sum": "$v"}, "mean": {"$avg": "$v"}, "n": {"$count": {}}}});
    let pipeline = json!([{"$unwind": "$v"}, group, {"$match": {"n": {"$lt": 4}}}]);
    let view = Viewed::over(
        &api,
        json!([{"k": 1, "v": 1}, {"k": "d", "v": {"$numberDecimal": "1.5"}}]),
        pipeline,
    )
    .await;
    for (k, v) in [
        (json!(1.0), json!([1e100, 0.1])),
        (json!(1), json!([i64::MAX, "text"])),
        (json!(1), json!([1, 2, 3])),
        (json!("d"), json!({"$numberDecimal": "0.250"})),
        (json!({"long": "x".repeat(200)}), json!("text")),
    ] {
        view.write("docs", json!({"_id": "visitor", "k": k, "v": v})).await.ok();
        assert_eq!(view.assert_fresh().await, 1);
        view.write("delete", json!({"filter": {"_id": "visitor"}})).await.ok();
        assert_eq!(view.assert_fresh().await, 1);
    }

    view.write("docs", json!({"_id": "visitor", "k": 1, "v": {"$numberDouble": "Infinity"}}))
        .await
        .ok();
    assert_eq!(view.assert_fresh().await, 2);
    assert_eq!(api.get(&view.path()).await.json()["incremental"], false);
    view.write("delete", json!({"filter": {"_id": "visitor"}})).await.ok();
    assert_eq!(view.assert_fresh().await, 3);
    view.write("delete", json!({"filter": {}, "many": true})).await.ok();
    assert_eq!(view.assert_fresh().await, 3);
}

async fn documents_enter_move_and_leave_and_a_dropped_source_empties_the_view(api: Api) {
    let view = Viewed::new(&api, json!([{"$match": {"n": {"$gt": 0}}}, {"$unset": "_id"}]));
    let source = format!("/v1/collections/{}", view.source);
    api.put(&source, json!({"partition_key": "n"})).await.ok();
    view.define(Value::Null).await.ok();
    for n in [0, 1, 2, 0, 3] {
        api.put(&format!("{source}/docs/a"), json!({"n": n})).await.ok();
        assert_eq!(view.assert_fresh().await, 1);
    }
    api.delete(&source).await.ok();
    assert_eq!(view.assert_fresh().await, 2);
}

async fn any_other_pipeline_runs_again_if_what_it_reads_has_changed(api: Api) {
    let other = api.name("joined");
    let lookup = json!({"$lookup": {"from": other, "localField": "_id", "foreignField": "_id", "as": "found"}});
    let view = Viewed::over(
        &api,
        json!([{"_id": 1}, {"_id": 2}]),
        json!([lookup, {"$sort": {"_id": -1}}]),
    )
    .await;
    assert_eq!(view.assert_fresh().await, 1);
    api.post(&format!("/v1/collections/{other}/docs"), json!({"_id": 2})).await.ok();
    assert_eq!(view.assert_fresh().await, 2);
}

on_one_and_three!(
    groups_forget_the_rows_that_leave,
    documents_enter_move_and_leave_and_a_dropped_source_empties_the_view,
    any_other_pipeline_runs_again_if_what_it_reads_has_changed,
);

#[tokio::test]
async fn a_view_outgrows_a_transaction_and_outlives_its_feed() {
    let flags = ["--max-transaction-bytes=32768", "--history-ms=1000"];
    let cluster = Cluster::builder().shards(2).flags(&flags).start().await;
    let api = cluster.api();
    let padded = json!({"$set": {"padding": "x".repeat(1000)}});
    let wide = json!({"$set": {"list": {"$range": [0, 100]}}});
    let group = json!({"$group": {"_id": {"$mod": ["$_id", 37]}, "sum": {"$sum": "$_id"}}});
    let numbered = |ids: std::ops::Range<u64>| Value::from_iter(ids.map(|id| json!({"_id": id})));
    let mut views = Vec::new();
    for pipeline in
        [json!([padded]), json!([group, padded]), json!([padded, {"$skip": 1}]), json!([wide])]
    {
        let view = Viewed::new(&api, pipeline);
        view.define(Value::Null).await.ok();
        api.put(&view.at("indexes/list"), json!({"keys": {"list": 1}})).await.ok();
        // One commit that is too large for a step, and then many that are.
        view.write("docs", numbered(0..40)).await.ok();
        view.assert_fresh().await;
        for id in (40..80).step_by(4) {
            view.write("docs", numbered(id..id + 4)).await.ok();
        }
        view.assert_fresh().await;
        views.push(view);
    }

    let view = &views[1];
    let before = view.assert_fresh().await.as_u64().unwrap();
    let written = view.write("delete", json!({"filter": {"_id": 5}})).await.ok().timestamp();
    eventually("the history has passed the view", || async {
        (view.write("count", "").query("as_of", written).await.code() == "expired").then_some(())
    })
    .await;
    cluster.kill_and_restart().await;
    assert_eq!(view.assert_fresh().await, before + 1);
}
