//! A view is read like a collection.

use plait_tests::{Api, eventually, on_one_and_three};
use serde_json::{Value, json};

use super::Viewed;

async fn any_id_is_found_and_sorted_and_no_page_loses_a_tie(api: Api) {
    let ids = json!([7, "a", null, [7, 8], {"k": 1}, 7, 0.5, "a"]);
    let documents =
        (0..).zip(ids.as_array().unwrap()).map(|(n, id)| json!({"_id": n, "id": id, "n": n}));
    let pipeline = json!([{"$project": {"_id": "$id", "n": 1, "same": {"$literal": 1}}}]);
    let view = Viewed::over(&api, documents.collect(), pipeline).await;
    let numbers = async |mut query: Value| {
        let mut numbers = Vec::new();
        query["limit"] = 1.into();
        loop {
            let page = view.find(query.clone()).await.ok().json();
            numbers.extend(page["documents"][0]["n"].as_u64());
            query["cursor"] = page["cursor"].clone();
            if query["cursor"].is_null() {
                return numbers;
            }
        }
    };
    assert_eq!(api.get(&view.at("docs/a")).await.ok().json()["n"], 1);
    assert_eq!(api.get(&view.at("docs/8")).await.ok().json()["n"], 3);
    api.get(&view.at("docs/2")).await.problem(404, "not_found");
    assert_eq!(numbers(json!({"filter": {"_id": 7}})).await, [0, 3, 5]);
    assert_eq!(numbers(json!({"sort": {"_id": 1}})).await, [2, 6, 0, 3, 5, 1, 7, 4]);
    let tied = json!({"sort": {"same": -1}});
    assert_eq!(numbers(tied.clone()).await, [7, 6, 5, 4, 3, 2, 1, 0]);
    api.put(&view.at("indexes/same"), json!({"keys": {"same": 1}})).await.ok();
    assert_eq!(numbers(tied).await, [7, 6, 5, 4, 3, 2, 1, 0]);
}

async fn indexes_follow_both_kinds_of_refresh(api: Api) {
    for pipeline in [json!([]), json!([{"$limit": 9}])] {
        let view =
            Viewed::over(&api, json!([{"_id": 1, "n": 1}, {"_id": 2, "n": 2}]), pipeline).await;
        api.put(&view.at("indexes/n"), json!({"keys": {"n": 1}})).await.ok();
        view.write("update", json!({"filter": {"_id": 1}, "update": {"$set": {"n": [2, 3]}}}))
            .await
            .ok();
        view.write("delete", json!({"filter": {"_id": 2}})).await.ok();
        view.assert_fresh().await;
        let found =
            view.find(json!({"filter": {"n": {"$gt": 0}}, "explain": true})).await.ok().json();
        assert_eq!(found["documents"], json!([{"_id": 1, "n": [2, 3]}]));
        assert_eq!(found["explain"]["index"], "n");
    }
}

async fn a_read_says_what_it_reflects(api: Api) {
    let view = Viewed::over(&api, json!({"_id": 1}), json!([{"$sort": {"_id": -1}}])).await;
    let (first, reader) = (view.find(json!({})).await, api.begin().await);
    let reflects = first.header("plait-view-timestamp");
    let written = view.write("docs", json!({"_id": 2})).await.ok();
    assert!(!written.headers.contains_key("plait-view-timestamp"));
    let joined = view.write("aggregate", json!({"pipeline": [{"$unionWith": view.name}]}));
    for call in [view.find(json!({})), api.get(&view.at("export")), joined] {
        assert_eq!(call.await.ok().header("plait-view-timestamp"), reflects);
    }
    assert!(view.refresh().await.ok().json()["timestamp"].as_u64() >= Some(written.timestamp()));
    for past in
        [view.find(json!({})).query("as_of", first.timestamp()), reader.post(&view.at("find"), "")]
    {
        let past = past.await.ok();
        assert_eq!(
            (past.text(), past.header("plait-view-timestamp")),
            (first.text(), reflects.clone())
        );
    }
}

async fn a_stated_staleness_is_kept_or_the_read_fails(api: Api) {
    let view = Viewed::new(&api, json!([{"$project": {"inverse": {"$divide": [1, "$n"]}}}]));
    view.define(json!(100)).await.ok();
    let status = async || api.get(&view.path()).await.ok().json();
    let written = view.write("docs", json!({"_id": 1, "n": 2})).await.ok().timestamp();
    eventually("it is refreshed with nobody reading", || async {
        (status().await["timestamp"].as_u64() >= Some(written)).then_some(())
    })
    .await;

    view.write("docs", json!({"_id": 2, "n": 0})).await.ok();
    let refusal = eventually("a read finds it too stale", || async {
        Some(view.find(json!({})).await).filter(|reply| !reply.is_ok())
    });
    refusal.await.problem(422, "query_failed").mentions(&view.name);
    assert!(status().await["error"].as_str().unwrap().contains("zero"));
    view.find(json!({})).query("consistency", "one").await.ok();

    view.write("delete", json!({"filter": {"n": 0}})).await.ok();
    assert_eq!(
        view.find(json!({})).await.ok().json()["documents"],
        json!([{"_id": 1, "inverse": 0.5}])
    );
    assert_eq!(status().await["error"], Value::Null);
    api.delete(&view.path()).await.ok();
}

on_one_and_three!(
    any_id_is_found_and_sorted_and_no_page_loses_a_tie,
    indexes_follow_both_kinds_of_refresh,
    a_read_says_what_it_reflects,
    a_stated_staleness_is_kept_or_the_read_fails,
);
