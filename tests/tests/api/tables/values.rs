use plait_tests::Api;
use serde_json::json;

use super::{Kind, all_pages, all_rows, cells};

async fn super_columns_group_columns(api: Api, kind: Kind) {
    let table = kind.table_of(&api, json!({"at": {"super_columns": true}, "f": {}})).await;
    let row = format!("{table}/rows/ada");
    let (home, work) = (json!({"city": "London", "zip": 1}), json!({"city": "Turin"}));
    api.patch(&row, json!({"at": {"home": home, "work": work}, "f": {"home": 1}})).await.ok();
    api.patch(&row, json!({"at": {"home": {"floor": 2, "zip": null}}})).await.ok();
    let visit = json!({"family": "at", "super_column": "work", "column": "visits"});
    api.post(&format!("{row}/increment"), visit).await.ok();

    let (home, work) =
        (json!({"city": "London", "floor": 2}), json!({"city": "Turin", "visits": 1}));
    for (query, expected) in [
        ("", json!({"at": {"home": home, "work": work}, "f": {"home": 1}})),
        ("columns=home", json!({"at": {"home": home}, "f": {"home": 1}})),
        ("family=at&columns=work", json!({"at": {"work": work}})),
        ("family=at&super_column=home&columns=floor", json!({"at": {"home": {"floor": 2}}})),
        ("family=at&super_column=work&column_end=d", json!({"at": {"work": {"city": "Turin"}}})),
    ] {
        assert_eq!(cells(&api, &format!("{row}?{query}")).await, expected, "{query}");
        assert_eq!(
            all_rows(&api, &table, &format!("?reverse=true&{query}")).await[0]["cells"],
            expected
        );
    }
    let last = &all_pages(&api, &format!("{row}/cells?family=at&limit=3"), "cells").await[3];
    assert_eq!((&last["super_column"], &last["column"]), (&json!("work"), &json!("visits")));

    for call in [
        api.patch(&row, json!({"at": {"home": 1}})),
        api.post(&format!("{row}/increment"), json!({"family": "at", "column": "home"})),
        api.get(&format!("{row}?family=f&super_column=home")),
        api.put(&format!("{row}/cells/f/a?super_column=home"), "x"),
    ] {
        call.await.problem(400, "bad_request").mentions("super");
    }
    api.patch(&row, json!({"at": {"home": null}})).await.ok();
    assert_eq!(cells(&api, &row).await["at"], json!({"work": work}));
    api.delete(&format!("{row}?family=at&super_column=work")).await.expect(204);
    assert_eq!(cells(&api, &row).await, json!({"f": {"home": 1}}));
}

async fn raw_bytes_and_super_columns_survive_an_export(api: Api, kind: Kind) {
    let families = json!({"at": {"super_columns": true}, "f": {}});
    let table = kind.table_of(&api, families.clone()).await;
    let (row, bytes) = (format!("{table}/rows/r"), vec![0u8, 255]);
    api.put(&format!("{row}/cells/f/a%2Fb"), bytes.clone()).await.ok();
    api.put(&format!("{row}/cells/f/empty"), Vec::new()).await.ok();
    api.put(&format!("{row}/cells/at/icon?super_column=home"), bytes.clone()).await.ok();
    api.put(&format!("{row}/cells/f/json"), "[1, 2]").content_type("application/json").await.ok();
    api.patch(&row, json!({"at": {"home": {"city": "=A"}, "work": {"n": 1}}})).await.ok();
    api.get(&format!("{row}/cells/f/absent")).await.problem(404, "not_found");
    assert_eq!(api.get(&format!("{row}/cells/f/json")).await.ok().json(), json!([1, 2]));

    let spelt = |base64: &str| json!({"$binary": {"base64": base64, "subType": "00"}});
    let expected = json!({
        "at": {"home": {"city": "=A", "icon": spelt("AP8=")}, "work": {"n": 1}},
        "f": {"a/b": spelt("AP8="), "empty": spelt(""), "json": [1, 2]},
    });
    assert_eq!(cells(&api, &row).await, expected);
    for format in ["jsonl", "csv"] {
        let file = api.get(&format!("{table}/export?format={format}")).await.ok().text();
        let copy = kind.table_of(&api, families.clone()).await;
        api.post(&format!("{copy}/import"), file).await.ok();
        assert_eq!(cells(&api, &format!("{copy}/rows/r")).await, expected, "{format}");
        for cell in ["f/a%2Fb", "at/icon?super_column=home"] {
            let reply = api.get(&format!("{copy}/rows/r/cells/{cell}")).await.ok();
            assert_eq!(reply.header("content-type"), "application/octet-stream");
            assert_eq!(reply.body, bytes);
        }
    }
}

on_both_kinds!(super_columns_group_columns, raw_bytes_and_super_columns_survive_an_export);
