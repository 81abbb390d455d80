use plait_tests::{Api, eventually, on_one_and_three};
use serde_json::{Value, json};

use super::{Kind, all_keys, cells, new_table};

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

/// Long enough to be kept apart once it is not the newest.
fn long(number: u64) -> String {
    format!("{number:0100}")
}

/// The timestamps of the cell `f:c`, whose values must be [`long`] ones of them.
async fn timestamps(api: &Api, path: &str) -> Vec<u64> {
    let versions = cells(api, path).await["f"]["c"].take();
    let timestamp = |version: &Value| {
        let timestamp = version["timestamp"].as_u64().unwrap();
        assert_eq!(version["value"], long(timestamp));
        timestamp
    };
    versions.as_array().unwrap().iter().map(timestamp).collect()
}

async fn versions_are_written_read_and_deleted_by_timestamp(api: Api, kind: Kind) {
    let row = format!("{}/rows/r", kind.table_of(&api, json!({"f": {"max_versions": 4}})).await);
    let set =
        |at: u64, value: Value| api.patch(&row, json!({"f": {"c": value}})).query("timestamp", at);
    for at in [30, 10, 50, 20, 40, 5] {
        set(at, long(at).into()).await.ok();
    }
    for (query, expected) in [
        ("", vec![50, 40, 30, 20]),
        ("&timestamp=40", vec![40, 30, 20]),
        ("&start_timestamp=30&end_timestamp=50", vec![40, 30]),
        ("&family=f&columns=c&start_timestamp=41", vec![50]),
    ] {
        assert_eq!(
            timestamps(&api, &format!("{row}?versions=9{query}")).await,
            expected,
            "{query}"
        );
    }
    assert_eq!(cells(&api, &format!("{row}?timestamp=39")).await["f"]["c"], long(30));
    api.get(&format!("{row}?timestamp=19")).await.problem(404, "not_found");
    let filtered =
        api.get(&format!("{row}?versions=9")).query("filter", json!({"value": long(30)}));
    let expected = json!([{"value": long(30), "timestamp": 30}]);
    assert_eq!(filtered.await.ok().json()["cells"]["f"]["c"], expected);

    api.delete(&format!("{row}?timestamp=20")).await.expect(204);
    set(30, Value::Null).await.ok();
    assert_eq!(timestamps(&api, &format!("{row}?versions=9")).await, [50, 40]);
    set(40, json!("again")).await.ok();
    assert_eq!(cells(&api, &format!("{row}?timestamp=49")).await["f"]["c"], "again");
    set(1 << 53, json!(1)).await.problem(400, "bad_request").mentions("microseconds");
}

async fn a_timestamp_in_the_future_does_not_make_a_cell_unwritable(api: Api, kind: Kind) {
    let table = kind.table_of(&api, json!({"one": {}, "three": {"max_versions": 3}})).await;
    let (row, both) =
        (format!("{table}/rows/r"), |n: u32| json!({"one": {"c": n}, "three": {"c": n}}));
    let ahead = std::time::UNIX_EPOCH.elapsed().unwrap().as_micros() + 3_600_000_000;
    api.patch(&row, both(1)).await.ok();
    api.patch(&row, both(2)).query("timestamp", ahead).await.ok();
    api.patch(&row, both(0)).query("timestamp", ahead - 1).await.ok();
    assert_eq!(cells(&api, &row).await, both(2));
    api.patch(&row, both(3)).await.ok();
    assert_eq!(cells(&api, &row).await, both(3));
    api.delete(&row).await.expect(204);
    api.get(&row).await.problem(404, "not_found");
    api.patch(&row, both(4)).await.ok();
    assert_eq!(cells(&api, &row).await, both(4));
}

async fn a_ttl_of_its_own_replaces_that_of_the_family(api: Api, kind: Kind) {
    let table =
        kind.table_of(&api, json!({"brief": {"ttl_seconds": 1}, "f": {"max_versions": 2}})).await;
    let row = format!("{table}/rows/r");
    api.patch(&row, json!({"brief": {"kept": 1}})).query("ttl_seconds", 3600).await.ok();
    api.patch(&row, json!({"brief": {"gone": 1}, "f": {"c": long(1)}})).await.ok();
    api.patch(&row, json!({"f": {"c": 2, "gone": 2}})).query("ttl_seconds", 1).await.ok();
    let expected = json!({"brief": {"kept": 1}, "f": {"c": long(1)}});
    eventually("three versions expire", || async {
        (cells(&api, &row).await == expected).then_some(())
    })
    .await;
    assert_eq!(api.get(&format!("{table}/export")).await.ok().json()["cells"], expected);

    let listed = cells(&api, &format!("{row}/cells")).await;
    let [written, expires] = ["timestamp", "expires"].map(|name| listed[0][name].as_u64().unwrap());
    assert!(expires.abs_diff(written + 3_600_000_000) < 60_000_000, "{listed}");
    assert_eq!(listed[1]["expires"], Value::Null);
    let never = api.patch(&row, json!({"f": {"c": 2}})).query("ttl_seconds", 0).await;
    never.problem(400, "bad_request").mentions("ttl_seconds");
}

on_both_kinds!(
    versions_are_written_read_and_deleted_by_timestamp,
    a_timestamp_in_the_future_does_not_make_a_cell_unwritable,
    a_ttl_of_its_own_replaces_that_of_the_family,
);
on_one_and_three!(a_cell_keeps_its_newest_versions, a_cell_expires_after_its_ttl);
