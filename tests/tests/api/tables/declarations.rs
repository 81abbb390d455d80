use plait_tests::{Api, eventually, on_one_and_three};
use serde_json::{Value, json};

use super::{all_keys, cells, new_table};

async fn a_declared_table_keeps_to_its_families(api: Api) {
    let table = new_table(&api);
    api.get(&table).await.problem(404, "not_found");
    let declaration = json!({"families": {"info": {"max_versions": 3, "ttl_seconds": null}},
        "replication": "consensus", "partitions": 4});
    for _ in 0..2 {
        assert_eq!(api.put(&table, &declaration).await.ok().json(), declaration);
    }
    assert_eq!(api.get(&table).await.ok().json(), declaration);

    let (row, both) = (format!("{table}/rows/r"), json!({"info": {"a": 1}, "more": {"a": 1}}));
    api.patch(&row, &both).await.problem(400, "bad_request").mentions("no family \"more\"");
    api.get(&row).await.problem(404, "not_found");
    api.put(&table, json!({"families": {"more": {}}})).await.problem(422, "unsupported");
    api.put(&table, json!({"partitions": 8})).await.mentions("partitions");
    api.put(&table, json!({"families": {"info": {}, "more": {}}})).await.ok();
    api.patch(&row, &both).await.ok();

    api.delete(&table).await.expect(204);
    api.patch(&row, json!({"other": {"a": 1}})).await.ok();
    assert_eq!(cells(&api, &row).await, json!({"other": {"a": 1}}));
}

async fn a_bad_declaration_is_refused_by_name(api: Api) {
    let table = new_table(&api);
    let leaderless = api.put(&table, json!({"replication": "leaderless"})).await;
    leaderless.problem(422, "unsupported").mentions("leaderless");
    for (body, cause) in [
        (json!({"partitions": 3}), "power of two"),
        (json!({"families": {"f": {"max_versions": 0}}}), "max_versions"),
        (json!({"families": {"f": {"ttl_seconds": -1}}}), "ttl_seconds"),
        (json!({"families": {"f": {"versions": 2}}}), "versions"),
        (json!({"families": {"": {}}}), "empty"),
    ] {
        api.put(&table, body).await.problem(400, "bad_request").mentions(cause);
    }
    api.get(&table).await.problem(404, "not_found");
}

async fn a_cell_keeps_its_newest_versions(api: Api) {
    let table = new_table(&api);
    let keep = |count: u32| api.put(&table, json!({"families": {"f": {"max_versions": count}}}));
    let row = format!("{table}/rows/r");
    let set = async |value: Value| {
        let timestamp = api.patch(&row, json!({"f": {"c": value}})).await.ok().timestamp();
        json!({"value": value, "timestamp": timestamp})
    };
    let versions =
        async |query: &str| cells(&api, &format!("{row}?{query}")).await["f"]["c"].take();
    keep(3).await.ok();
    let [v1, v2, v3, v4] =
        [set(json!(1)).await, set(json!(2)).await, set(json!(3)).await, set(json!(4)).await];
    assert_eq!(versions("").await, 4);
    assert_eq!(versions("versions=2").await, json!([v4, v3]));
    assert_eq!(versions("versions=9").await, json!([v4, v3, v2]));
    assert_eq!(
        versions(&format!("versions=9&as_of={}", v3["timestamp"])).await,
        json!([v3, v2, v1])
    );
    let page = api.get(&format!("{table}/rows?versions=9")).await.ok().json();
    assert_eq!(page["rows"][0]["cells"]["f"]["c"], json!([v4, v3, v2]));
    api.get(&format!("{row}?versions=0")).await.problem(400, "bad_request");

    keep(1).await.ok();
    assert_eq!(versions("versions=9").await, json!([v4]));
    let v5 = set(json!(5)).await;
    keep(3).await.ok();
    assert_eq!(versions("versions=9").await, json!([v5]));

    let transaction = api.begin().await;
    for value in [6, 7] {
        transaction.patch(&row, json!({"f": {"c": value}})).await.ok();
    }
    let own = cells(&transaction, &format!("{row}?versions=9")).await;
    assert_eq!(own["f"]["c"], json!([{"value": 7, "timestamp": null}, v5]));
    let committed = transaction.commit().await.ok().timestamp();
    assert_eq!(versions("versions=9").await, json!([{"value": 7, "timestamp": committed}, v5]));

    set(Value::Null).await;
    let v8 = set(json!(8)).await;
    assert_eq!(versions("versions=9").await, json!([v8]));
}

async fn a_cell_expires_after_its_ttl(api: Api) {
    let table = new_table(&api);
    let families = json!({"brief": {"ttl_seconds": 1, "max_versions": 2}, "lasting": {}});
    api.put(&table, json!({"families": families})).await.ok();
    let (kept, gone) = (format!("{table}/rows/kept"), format!("{table}/rows/gone"));
    api.patch(&kept, json!({"brief": {"n": 1}, "lasting": {"n": 1}})).await.ok();
    let written = api.patch(&gone, json!({"brief": {"n": 41}})).await.ok().timestamp();
    let expired = eventually("the cell has expired", || async {
        Some(api.get(&gone).await).filter(|reply| reply.status == 404)
    });
    assert!(expired.await.timestamp() >= written + 1_000_000);
    assert_eq!(cells(&api, &format!("{gone}?as_of={written}")).await, json!({"brief": {"n": 41}}));
    assert_eq!(cells(&api, &kept).await, json!({"lasting": {"n": 1}}));
    assert_eq!(all_keys(&api, &table, "").await, ["kept"]);
    assert_eq!(api.get(&format!("{table}/export")).await.text().lines().count(), 1);
    let increment =
        api.post(&format!("{gone}/increment"), json!({"family": "brief", "column": "n"}));
    assert_eq!(increment.header("if-none-match", "*").await.ok().json()["value"], 1);
}

on_one_and_three!(
    a_declared_table_keeps_to_its_families,
    a_bad_declaration_is_refused_by_name,
    a_cell_keeps_its_newest_versions,
    a_cell_expires_after_its_ttl,
);
