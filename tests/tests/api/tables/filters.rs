use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

use super::{Kind, explained};

/// 100 rows with an age and a long text. Every tenth has a title, and all once had the age 7.
async fn people(api: &Api, kind: Kind) -> String {
    let table = kind.table_of(api, json!({"f": {"max_versions": 2}})).await;
    let person = |n: u32| {
        let (key, title) = (format!("{n:02}"), n.is_multiple_of(10).then_some("Dr"));
        let cells = json!({"f": {"age": n, "text": "x".repeat(1000), "title": title}});
        [
            json!({"key": key, "cells": {"f": {"age": 7}}, "timestamp": 1}),
            json!({"key": key, "cells": cells}),
        ]
    };
    let rows: Value = (0..100).flat_map(person).collect();
    api.post(&format!("{table}/mutate"), json!({"rows": rows})).await.ok();
    table
}

/// The keys of all pages of three rows.
async fn keys(api: &Api, path: &str, option: &str, json: &Value) -> String {
    let (mut keys, mut cursor) = (Vec::new(), None::<String>);
    loop {
        let call = api.get(path).query("limit", 3).query(option, json);
        let page = cursor.iter().fold(call, |call, at| call.query("cursor", at)).await.ok().json();
        let rows = page["rows"].as_array().unwrap().iter();
        keys.extend(rows.map(|row| row["key"].as_str().unwrap().to_owned()));
        cursor = page["cursor"].as_str().map(str::to_owned);
        if cursor.is_none() {
            return keys.join(" ");
        }
    }
}

fn cell(column: &str, value: Value) -> Value {
    json!({"family": "f", "column": column, "value": value})
}

async fn filters_choose_cells_and_conditions_choose_rows(api: Api, kind: Kind) {
    let rows = format!("{}/rows", people(&api, kind).await);
    for (option, json, expected) in [
        ("filter", json!({"value": 7}), "07"),
        ("filter", json!({"column": "age", "value": {"$gte": 95}}), "95 96 97 98 99"),
        ("filter", json!({"key": {"$regex": "^[1-3]"}, "value": "Dr"}), "10 20 30"),
        ("where", cell("age", json!({"$in": [7, 8]})), "07 08"),
        (
            "where",
            json!([cell("title", json!("Dr")), cell("age", json!({"$gt": 55}))]),
            "60 70 80 90",
        ),
        ("where", json!([cell("title", Value::Null), cell("age", json!({"$lt": 3}))]), "01 02"),
        ("where", cell("age", json!({"$not": {"$gt": 3}})), "00 01 02 03"),
    ] {
        assert_eq!(keys(&api, &rows, option, &json).await, expected, "{json}");
    }
    let titled = cell("title", json!("Dr"));
    assert_eq!(
        keys(&api, &format!("{rows}?reverse=true&end=45"), "where", &titled).await,
        "40 30 20 10 00"
    );
    let page = api.get(&format!("{rows}?columns=age&start=90")).query("where", &titled).await.ok();
    assert_eq!(page.json()["rows"], json!([{"key": "90", "cells": {"f": {"age": 90}}}]));
    let row =
        api.get(&format!("{rows}/10")).query("filter", json!({"value": {"$lt": 99}})).await.ok();
    assert_eq!(row.json()["cells"], json!({"f": {"age": 10}}));

    for (option, text, cause) in [
        ("filter", r#"{"f.age": 7}"#, "use where"),
        ("filter", r#"{"value": }"#, "column 11"),
        ("where", r#"{"family": "f", "column": "age"}"#, "value"),
    ] {
        api.get(&rows).query(option, text).await.problem(400, "bad_request").mentions(cause);
    }
}

async fn only_what_matches_leaves_the_shards(api: Api) {
    let rows = format!("{}/rows", people(&api, Kind::Consensus).await);
    for (option, json) in [("filter", json!({"value": 42})), ("where", cell("age", json!(42)))] {
        let reply = api.get(&rows).query(option, json).query("explain", true).await.ok();
        assert_eq!(reply.json()["rows"][0]["key"], "42");
        assert!(explained(&reply, "records_examined") >= 210, "{reply:?}");
        assert!(explained(&reply, "bytes_moved") < 5000, "{reply:?}");
    }

    let transaction = api.begin().await;
    for (key, age) in [("42", 0), ("new", 42)] {
        transaction.patch(&format!("{rows}/{key}"), json!({"f": {"age": age}})).await.ok();
    }
    assert_eq!(keys(&transaction, &rows, "where", &cell("age", json!(42))).await, "new");
    api.patch(&format!("{rows}/phantom"), json!({"f": {"age": 42}})).await.ok();
    transaction.commit().await.problem(409, "conflict");
}

on_both_kinds!(filters_choose_cells_and_conditions_choose_rows);
on_one_and_three!(only_what_matches_leaves_the_shards);
