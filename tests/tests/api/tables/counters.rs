use futures::future::join_all;
use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

use super::{Kind, all_keys, cells, new_table};

async fn an_increment_keeps_to_its_bounds(api: Api) {
    let row = format!("{}/rows/r", new_table(&api));
    let add = |mut body: Value| {
        body["family"] = json!("f");
        api.post(&format!("{row}/increment"), body)
    };
    assert_eq!(add(json!({"column": "n", "by": 5})).await.ok().json(), json!({"value": 5}));
    assert_eq!(add(json!({"column": "n"})).await.ok().json(), json!({"value": 6}));
    add(json!({"column": "n", "by": -7, "min": 0})).await.problem(409, "constraint_violated");
    add(json!({"column": "n", "by": 1, "max": 6})).await.problem(409, "constraint_violated");
    add(json!({"column": "n", "by": i64::MAX})).await.problem(422, "query_failed");
    add(json!({"column": "n", "by": 0.5})).await.problem(400, "bad_request");
    api.patch(&row, json!({"f": {"text": "5"}})).await.ok();
    add(json!({"column": "text"})).await.problem(422, "query_failed").mentions("not an integer");

    let takers = (0..10).map(|_| add(json!({"column": "n", "by": -1, "min": 0})).into_future());
    let replies = futures::future::join_all(takers).await;
    let refused = replies.iter().filter(|reply| reply.code() == "constraint_violated").count();
    assert_eq!(
        (replies.iter().filter(|reply| reply.is_ok()).count(), refused),
        (6, 4),
        "{replies:?}"
    );
    assert_eq!(cells(&api, &row).await["f"]["n"], 0);
}

async fn concurrent_increments_all_count(api: Api, kind: Kind) {
    let row = format!("{}/rows/r", kind.table(&api).await);
    let add = |column: &str, by: i64| {
        api.post(&format!("{row}/increment"), json!({"family": "f", "column": column, "by": by}))
    };
    api.patch(&row, json!({"f": {"n": 100, "text": "5", "full": i64::MAX}})).await.ok();
    for reply in join_all((1..=8).map(|by| add("n", by).into_future())).await {
        reply.ok();
    }
    assert_eq!(add("n", -6).await.ok().json(), json!({"value": 130}));
    add("text", 1).await.problem(422, "query_failed").mentions("not an integer");
    add("full", 1).await.problem(422, "query_failed").mentions("overflows");
    assert_eq!(cells(&api, &row).await, json!({"f": {"full": i64::MAX, "n": 130, "text": "5"}}));
    api.delete(&row).await.expect(204);
    assert_eq!(add("n", 1).await.ok().json(), json!({"value": 1}));
}

/// All 64 see a stock of 50, since each takes its share before any commits.
async fn sixty_four_buyers_of_fifty_items_never_conflict(api: Api) {
    let table = Kind::Consensus.table_of(&api, json!({"f": {"max_versions": 64}})).await;
    let (row, orders) =
        (format!("{table}/rows/stock"), Kind::Consensus.table_of(&api, json!({})).await);
    api.patch(&row, json!({"f": {"left": 50}})).await.ok();
    let buy = async |number: usize| {
        let buyer = api.begin().await;
        let take = json!({"family": "f", "column": "left", "by": -1, "min": 0});
        assert_eq!(buyer.post(&format!("{row}/increment"), take).await.ok().json()["value"], 49);
        buyer.patch(&format!("{orders}/rows/{number:02}"), json!({"f": {"items": 1}})).await.ok();
        buyer
    };
    let buyers = join_all((0..64).map(buy)).await;
    let commit = |buyer: &Api| buyer.commit().query("timeout_ms", 60_000).into_future();
    let mut served = Vec::new();
    for (number, reply) in join_all(buyers.iter().map(commit)).await.into_iter().enumerate() {
        match reply.is_ok() {
            true => served.push(format!("{number:02}")),
            false => _ = reply.problem(409, "constraint_violated").mentions("below the min 0"),
        }
    }
    assert_eq!(served.len(), 50);
    assert_eq!(all_keys(&api, &orders, "").await, served);
    let history = cells(&api, &format!("{row}?versions=64")).await["f"]["left"].take();
    let stocks =
        history.as_array().unwrap().iter().map(|version| version["value"].as_i64().unwrap());
    assert!(stocks.eq(0..=50), "{history}");
}

async fn a_counter_conflicts_once_its_value_is_relied_on(api: Api) {
    let row = format!("{}/rows/r", new_table(&api));
    let add = |api: &Api, max: Option<i64>| {
        api.post(&format!("{row}/increment"), json!({"family": "f", "column": "n", "max": max}))
    };
    add(&api, None).await.ok();
    let [unbounded, reader, twice] = [api.begin().await, api.begin().await, api.begin().await];
    add(&unbounded, None).await.ok();
    add(&reader, Some(9)).await.ok();
    assert_eq!(cells(&reader, &row).await["f"]["n"], 2);
    add(&twice, Some(9)).await.ok();
    assert_eq!(add(&twice, Some(9)).await.ok().json()["value"], 3);

    add(&api, None).await.ok();
    unbounded.commit().await.problem(409, "conflict");
    reader.commit().await.problem(409, "conflict");
    twice.commit().await.ok();
    assert_eq!(cells(&api, &row).await["f"]["n"], 4);
}

on_both_kinds!(concurrent_increments_all_count);
on_one_and_three!(
    an_increment_keeps_to_its_bounds,
    sixty_four_buyers_of_fifty_items_never_conflict,
    a_counter_conflicts_once_its_value_is_relied_on,
);
