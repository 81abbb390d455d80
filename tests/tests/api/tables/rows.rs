use plait_tests::{Api, on_one_and_three};
use serde_json::{Map, Value, json};

use super::{Kind, all_keys, all_rows, cells, new_table};

async fn a_mutation_sets_and_deletes_cells(api: Api, kind: Kind) {
    let row = format!("{}/rows/ada", kind.table(&api).await);
    api.get(&row).await.problem(404, "not_found");
    api.patch(&row, json!({"info": {"name": "Ada", "old": 1}, "stats": {"n": [1]}})).await.ok();
    api.patch(&row, json!({"info": {"born": 1815, "old": null}})).await.ok();
    let expected = json!({"info": {"born": 1815, "name": "Ada"}, "stats": {"n": [1]}});
    assert_eq!(api.get(&row).await.ok().json(), json!({"key": "ada", "cells": expected}));

    api.delete(&format!("{row}?family=info&columns=born,absent")).await.expect(204);
    api.delete(&format!("{row}?family=stats")).await.expect(204);
    assert_eq!(cells(&api, &row).await, json!({"info": {"name": "Ada"}}));
    api.delete(&row).await.expect(204);
    api.get(&row).await.problem(404, "not_found");
    api.delete(&row).await.expect(204);
}

async fn cells_are_selected_by_family_and_column(api: Api, kind: Kind) {
    let table = kind.table(&api).await;
    let row = format!("{table}/rows/r");
    api.patch(&row, json!({"f": {"a": 1, "b": 2, "a,b": 3}, "g": {"a": 4, "t:x": 5}})).await.ok();
    for (query, expected) in [
        ("family=g", json!({"g": {"a": 4, "t:x": 5}})),
        ("family=f&columns=b,a", json!({"f": {"a": 1, "b": 2}})),
        ("columns=a", json!({"f": {"a": 1}, "g": {"a": 4}})),
        ("columns=f:a,t:x", json!({"f": {"a": 1}, "g": {"t:x": 5}})),
        ("column=a,b&column=b", json!({"f": {"a,b": 3, "b": 2}})),
    ] {
        assert_eq!(cells(&api, &format!("{row}?{query}")).await, expected, "{query}");
        assert_eq!(all_rows(&api, &table, &format!("?{query}")).await[0]["cells"], expected);
    }
    api.get(&format!("{row}?family=h")).await.problem(404, "not_found");
    api.delete(&format!("{row}?columns=")).await.problem(400, "bad_request").mentions("empty");
}

async fn values_come_back_exactly_or_are_refused(api: Api, kind: Kind) {
    let row = format!("{}/rows/r", kind.table(&api).await);
    let text =
        r#"{"f":{"a":9007199254740993,"b":{"b":1,"a":null},"c":0.0,"d":{"$date":1},"e":"\u0000"}}"#;
    api.patch(&row, text).await.ok();
    assert_eq!(api.get(&row).await.text(), format!(r#"{{"key":"r","cells":{text}}}"#));

    let nested =
        |levels| format!(r#"{{"f":{{"a":{}{}}}}}"#, "[".repeat(levels), "]".repeat(levels));
    for (body, cause) in [
        (r#"{"f":{"z":1,"a":18446744073709551615}}"#.to_owned(), "64-bit"),
        (r#"{"f":{"z":1},"g":5}"#.to_owned(), "object of columns"),
        (r#"{"f":{"z":1,"":1}}"#.to_owned(), "empty"),
        (r#"{"f":{}}"#.to_owned(), "no cells"),
        ("{\"f\":\n{\"z\":}}".to_owned(), "line 2, column 6"),
        (nested(101), "max_nesting"),
        (nested(50_000), "max_nesting"),
    ] {
        api.patch(&row, body).await.problem(400, "bad_request").mentions(cause);
    }
    api.get(&format!("{row}?columns=z")).await.problem(404, "not_found");
    api.patch(&row, nested(100)).await.ok();
}

async fn every_key_is_stored_as_itself(api: Api, kind: Kind) {
    let table = kind.table(&api).await;
    let keys = [
        ("a", "a"),
        ("a%00b", "a\0b"),
        ("a%20b", "a b"),
        ("a+b", "a+b"),
        ("a%2Fb", "a/b"),
        ("%C3%BC", "ü"),
    ];
    for (segment, key) in keys {
        api.patch(&format!("{table}/rows/{segment}"), json!({key: {key: key}})).await.ok();
    }
    for (segment, key) in keys {
        let row = api.get(&format!("{table}/rows/{segment}")).await.ok().json();
        assert_eq!(row, json!({"key": key, "cells": {key: {key: key}}}));
    }
    assert_eq!(all_keys(&api, &table, "").await, keys.map(|(_, key)| key));

    let (longest, longer) = ("k".repeat(4096), "k".repeat(4097));
    api.patch(&format!("{table}/rows/{longest}"), json!({&longest: {&longest: 1}})).await.ok();
    for (key, column) in [(longer.as_str(), "c"), ("r", &longer)] {
        let reply = api.patch(&format!("{table}/rows/{key}"), json!({"f": {column: 1}})).await;
        reply.problem(413, "too_large").mentions("max_key_bytes");
    }
}

async fn writes_honour_etags(api: Api) {
    let row = format!("{}/rows/r", new_table(&api));
    let set = |value: u32| api.patch(&row, json!({"f": {"a": value}, "g": {"b": 0}}));
    set(1).header("if-match", "*").await.problem(412, "precondition_failed");
    let first = set(1).header("if-none-match", "*").await.ok().header("etag");
    set(2).header("if-none-match", "*").await.problem(412, "precondition_failed");
    assert_eq!(api.get(&row).await.header("etag"), first);
    api.get(&row).header("if-none-match", &first).await.expect(304);

    let of_g = api.get(&format!("{row}?family=g")).await.header("etag");
    let second = set(2).header("if-match", &first).await.ok().header("etag");
    set(3).header("if-match", &first).await.problem(412, "precondition_failed");
    api.delete(&row).header("if-match", &first).await.problem(412, "precondition_failed");
    set(2).query("family", "g").header("if-match", &of_g).await.ok();
    set(2).query("family", "g").await.problem(400, "bad_request");
    api.delete(&format!("{row}?family=g")).header("if-match", &second).await.expect(204);
    set(3).header("if-match", &second).await.problem(412, "precondition_failed");
    assert_eq!(cells(&api, &row).await, json!({"f": {"a": 2}}));
}

async fn a_few_cells_of_a_wide_row_are_found(api: Api, kind: Kind) {
    let table = kind.table(&api).await;
    let wide: Map<String, Value> = (0..2000).map(|n| (format!("c{n:04}"), json!(n))).collect();
    for key in ["a", "b"] {
        api.patch(&format!("{table}/rows/{key}"), json!({"f": wide, "g": {"c1999": key}}))
            .await
            .ok();
    }
    let row =
        |key| json!({"key": key, "cells": {"f": {"c0001": 1, "c1999": 1999}, "g": {"c1999": key}}});
    assert_eq!(all_rows(&api, &table, "?columns=c0001,c1999").await, [row("a"), row("b")]);
    let backwards = all_rows(&api, &table, "?columns=c0001,c1999&reverse=true&limit=1").await;
    assert_eq!(backwards, [row("b"), row("a")]);
    api.delete(&format!("{table}/rows/a")).await.expect(204);
    assert_eq!(
        all_rows(&api, &table, "?family=f").await,
        [json!({"key": "b", "cells": {"f": wide}})]
    );
}

on_both_kinds!(
    a_mutation_sets_and_deletes_cells,
    cells_are_selected_by_family_and_column,
    values_come_back_exactly_or_are_refused,
    every_key_is_stored_as_itself,
    a_few_cells_of_a_wide_row_are_found
);
on_one_and_three!(writes_honour_etags);
