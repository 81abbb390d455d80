use plait_tests::Api;
use serde_json::{Map, Value, json};

use super::{Kind, all_pages, cells, explained};

/// `family:column` of each cell on every page.
async fn listed(api: &Api, row: &str, query: &str) -> Vec<String> {
    let name = |cell: &Value| {
        format!("{}:{}", cell["family"].as_str().unwrap(), cell["column"].as_str().unwrap())
    };
    all_pages(api, &format!("{row}/cells?limit=2&{query}"), "cells")
        .await
        .iter()
        .map(name)
        .collect()
}

async fn columns_are_sliced_in_both_directions_and_deleted_by_range(api: Api, kind: Kind) {
    let row = format!("{}/rows/r", kind.table(&api).await);
    let columns = json!({"a": 1, "ab": 2, "ac": 3, "b": 4, "c": 5});
    api.patch(&row, json!({"f": columns, "g": {"ab": 6, "d": 7}})).await.ok();
    api.patch(&format!("{row}r"), json!({"f": columns})).await.ok();
    for (query, names) in [
        ("", "f:a f:ab f:ac f:b f:c g:ab g:d"),
        ("family=f&column_prefix=a", "f:a f:ab f:ac"),
        ("family=f&column_start=ab&column_end=c", "f:ab f:ac f:b"),
        ("family=f&columns=c,a,b,z&column_start=a", "f:a f:b f:c"),
        ("column_prefix=a&column_start=ab", "f:ab f:ac g:ab"),
        ("family=f&column_start=c&column_end=a", ""),
    ] {
        let mut expected: Vec<&str> = names.split_whitespace().collect();
        assert_eq!(listed(&api, &row, query).await, expected, "{query}");
        expected.reverse();
        assert_eq!(listed(&api, &row, &format!("{query}&reverse=true")).await, expected, "{query}");
    }
    api.delete(&format!("{row}?family=f&column_start=ac&column_end=c")).await.expect(204);
    api.delete(&format!("{row}?column_prefix="))
        .await
        .problem(400, "bad_request")
        .mentions("empty");
    api.delete(&format!("{row}?column_prefix=ab")).await.expect(204);
    assert_eq!(cells(&api, &row).await, json!({"f": {"a": 1, "c": 5}, "g": {"d": 7}}));
    api.delete(&format!("{row}?columns=c,g:d")).await.expect(204);
    assert_eq!(cells(&api, &row).await, json!({"f": {"a": 1}}));
    assert_eq!(cells(&api, &format!("{row}r")).await, json!({"f": columns}));
}

/// PLAIT_WIDE_ROW sets the width, such as to 1000000. The bounds do not depend on it.
async fn ten_columns_of_a_wide_row_cost_little(api: Api, kind: Kind) {
    let width = std::env::var("PLAIT_WIDE_ROW").map_or(5000, |width| width.parse().unwrap());
    let table = kind.table_of(&api, json!({"f": {"max_versions": 2}, "g": {}})).await;
    let (row, name) = (format!("{table}/rows/r"), |number: usize| format!("c{number:07}"));
    let columns = |numbers: std::ops::Range<usize>| -> Map<String, Value> {
        numbers.map(|number| (name(number), json!(number))).collect()
    };
    for first in (0..width).step_by(5000) {
        api.patch(&row, json!({"f": columns(first..first + 5000)})).await.ok();
    }
    let (ten, prefix) = (columns(2500..2510), "column_prefix=c000250");
    let names = ten.keys().cloned().collect::<Vec<_>>().join(",");
    let expected = json!({"key": "r", "cells": {"f": ten}});
    let most = |call: plait_tests::Call, records: u64| async move {
        let reply = call.query("explain", true).await.ok();
        let examined = explained(&reply, "records_examined");
        println!("{}", reply.header("plait-explain"));
        assert!(examined <= records, "{examined} records, not {records}");
        reply
    };
    // A quorum read of a leaderless table examines each record at two replicas or more.
    let copies = if kind == Kind::Leaderless { 3 } else { 1 };
    for (query, records) in [
        (format!("family=f&columns={names}"), 10),
        (format!("family=f&{prefix}"), 10),
        (format!("columns={names}"), 500),
        (prefix.to_owned(), 500),
    ] {
        let reply = most(api.get(&format!("{row}?{query}")), records * copies).await;
        assert!(explained(&reply, "records_examined") >= 10);
        assert_eq!(reply.json(), expected);
        for reverse in [false, true] {
            let scan = api.get(&format!("{table}/rows?{query}&reverse={reverse}"));
            assert_eq!(most(scan, 500 * copies).await.json()["rows"], json!([expected]));
        }
    }
    let last = most(api.get(&format!("{row}/cells?reverse=true&limit=10")), 11 * copies).await;
    assert_eq!(last.json()["cells"][9]["column"], name(width - 10));
    most(api.patch(&row, json!({"f": ten})), 10).await;
    most(api.delete(&format!("{row}?family=f&{prefix}")), 10).await;
    api.get(&format!("{row}?{prefix}")).await.problem(404, "not_found");
}

on_both_kinds!(
    columns_are_sliced_in_both_directions_and_deleted_by_range,
    ten_columns_of_a_wide_row_cost_little,
);
