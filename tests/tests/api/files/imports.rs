use plait_tests::{Api, Cluster, on_one_and_three, shared_file};
use serde_json::json;

use super::{csv, gzip, keys};
use crate::tables::{all_keys, all_rows, cells, new_table};

async fn a_file_loads_however_it_was_saved(api: Api) {
    let excel =
        "\u{feff}Staff\r\n\r\nID\tname\tzip\r\n1\tZoë\t007\r\n2\t\t\r\n".replace("ID", "id ");
    let files: [(&str, Vec<u8>); 5] = [
        ("text/csv", "id,name,zip\n1,Zoë,007\n2,,\n".into()),
        (
            "application/x-www-form-urlencoded",
            b"sep=;\r\nid;name;zip\r\n1;Zo\xEB;007\r\n2;;\r\n".into(),
        ),
        ("application/vnd.ms-excel", excel.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("application/gzip", gzip("{\"id\":1,\"name\":\"Zoë\",\"zip\":\"007\"}\n{\"id\":\"2\"}")),
        ("application/json", r#"[{"id":"1","name":"Zoë","zip":"007"},{"id":"2"}]"#.into()),
    ];
    for (content_type, file) in files {
        let table = new_table(&api);
        let reply =
            api.post(&format!("{table}/import?key=id"), file).content_type(content_type).await;
        assert_eq!(reply.expect(200).json(), json!({"imported": 2}));
        let expected = [
            json!({"key": "1", "cells": {"data": {"name": "Zoë", "zip": "007"}}}),
            json!({"key": "2", "cells": {"data": {"id": "2"}}}),
        ];
        assert_eq!(all_rows(&api, &table, "").await, expected, "{content_type}");
    }
}

async fn options_say_what_a_file_does_not(api: Api) {
    let table = new_table(&api);
    let import = |query: &str, file: &[u8]| api.post(&format!("{table}/import{query}"), file);
    let file = b"id,n,zip,name\na,5,007,\xC8\xE2\xE0\xED\n";
    import("", b"id,n\na,5\n").await.problem(400, "bad_request").mentions("option key");
    import("?key=id", file).await.problem(400, "bad_request").mentions("option encoding");
    import("?format=xlsx", file).await.problem(400, "bad_request").mentions("unknown format");
    import("", file)
        .content_type("multipart/form-data; boundary=x")
        .await
        .problem(422, "unsupported");
    api.get(&table).await.problem(404, "not_found");
    assert_eq!(import("", b"").await.ok().json(), json!({"imported": 0}));
    let query = "?key=id&family=f&types=auto&encoding=cp1251&format=csv";
    import(query, file).content_type("application/json").await.ok();
    let expected = json!({"f": {"n": 5, "name": "Иван", "zip": "007"}});
    assert_eq!(cells(&api, &format!("{table}/rows/a")).await, expected);
}

async fn a_record_that_the_table_refuses_stops_the_import_there(api: Api) {
    let table = new_table(&api);
    api.put(&table, json!({"families": {"f": {"max_versions": 2}}})).await.ok();
    let line = |(key, family): (&str, &str)| {
        format!("{}\n", json!({"key": key, "cells": {family: {"c": key}}}))
    };
    let file = [("a", "f"), ("a", "f"), ("b", "f"), ("c", "g"), ("d", "f")].map(line).concat();
    for _ in 0..2 {
        let reply = api.post(&format!("{table}/import"), &file).await.problem(400, "bad_request");
        let problem =
            reply.mentions("line 4: ").mentions("The 3 rows before this were stored").json();
        assert_eq!((&problem["imported"], &problem["line"]), (&json!(3), &json!(4)));
    }
    assert_eq!(all_keys(&api, &table, "").await, ["a", "b"]);
    let versions = cells(&api, &format!("{table}/rows/a?versions=5")).await;
    assert_eq!(versions["f"]["c"].as_array().unwrap().len(), 2);
}

async fn an_import_inside_a_transaction_is_all_or_nothing(api: Api) {
    let (table, transaction) = (new_table(&api), api.begin().await);
    let import = format!("{table}/import");
    let failed = transaction.post(&import, "key,n\nx,1\ny\n").await.problem(400, "bad_request");
    assert_eq!(failed.mentions("line 3").mentions("Nothing was stored").json()["imported"], 0);
    transaction.post(&import, csv(3, 1)).await.ok();
    assert_eq!(all_keys(&transaction, &table, "").await, keys(3));
    assert_eq!(transaction.get(&format!("{table}/export")).await.ok().text().lines().count(), 3);
    assert!(all_keys(&api, &table, "").await.is_empty());
    transaction.commit().await.ok();
    assert_eq!(all_keys(&api, &table, "").await, keys(3));
}

on_one_and_three!(
    a_file_loads_however_it_was_saved,
    options_say_what_a_file_does_not,
    a_record_that_the_table_refuses_stops_the_import_there,
    an_import_inside_a_transaction_is_all_or_nothing,
);

#[tokio::test]
async fn a_file_may_exceed_every_limit_but_a_record_may_not() {
    let limits =
        ["--max-transaction-bytes=100000", "--max-value-bytes=20000", "--max-key-bytes=100"];
    let cluster = Cluster::builder().flags(&limits).start().await;
    let api = cluster.api();
    let (table, file) = (new_table(&api), csv(500, 1000));
    let import = format!("{table}/import");
    let inside = api.begin().await.post(&import, &file).await.problem(413, "too_large");
    inside.mentions("max_transaction_bytes").mentions("Nothing was stored");

    let bomb = gzip(format!("{file}big,{}\nlast,x\n", "x".repeat(1 << 20)));
    let reply = api.post(&import, bomb).await.problem(413, "too_large").mentions("max_value_bytes");
    assert_eq!((&reply.json()["imported"], &reply.json()["line"]), (&json!(500), &json!(502)));
    assert_eq!(all_keys(&api, &table, "").await, keys(500));

    // One row that is larger than a record or a transaction can be.
    for column in 0..12 {
        let cell = json!({"f": {column.to_string(): "y".repeat(19_900)}});
        api.patch(&format!("{table}/rows/wide"), cell).await.ok();
    }
    for format in ["jsonl", "csv"] {
        let (copy, file) =
            (new_table(&api), api.get(&format!("{table}/export?format={format}")).await);
        api.post(&format!("{copy}/import"), file.ok().body).await.ok();
        assert!(all_rows(&api, &copy, "").await == all_rows(&api, &table, "").await, "{format}");
    }
}

async fn air_routes_survive_a_kill(cluster: Cluster, file: &std::path::Path) {
    let (api, table) = (cluster.api(), "/v1/tables/airports");
    let output =
        api.cli(&["import", "table", "airports", file.to_str().unwrap(), "--key", "~id"]).await;
    assert!(output.ok().stdout.contains("Imported 3749 rows"));
    api.patch(&format!("{table}/rows/deleted"), json!({"data": {"~label": "airport"}})).await.ok();
    api.delete(&format!("{table}/rows/deleted")).await.ok();
    for killed in [false, true] {
        if killed {
            cluster.kill_and_restart().await;
        }
        let api = cluster.api();
        let rows = all_rows(&api, table, "").await;
        let airports = rows.iter().filter(|row| row["cells"]["data"]["~label"] == "airport");
        assert_eq!((rows.len(), airports.count()), (3749, 3504));
        assert_eq!(cells(&api, &format!("{table}/rows/3")).await["data"]["code:string"], "AUS");
    }
}

#[tokio::test]
async fn air_routes_survive_a_kill_of_one_node() {
    let Some(file) = shared_file("data/air-routes-nodes.csv") else { return };
    air_routes_survive_a_kill(Cluster::one_node().await, &file).await;
}

#[tokio::test]
async fn air_routes_survive_a_kill_of_three_nodes() {
    let Some(file) = shared_file("data/air-routes-nodes.csv") else { return };
    air_routes_survive_a_kill(Cluster::three_nodes().await, &file).await;
}
