use plait_tests::{Api, Cluster, eventually, on_one_and_three};
use serde_json::{Map, Value, json};

use super::{Kind, all_keys, cells, explained, new_table};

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
    api.put(&table, json!({"replication": "leaderless"})).await.problem(422, "unsupported");
    api.put(&table, json!({"partitions": 8})).await.mentions("partitions");
    api.put(&table, json!({"families": {"info": {}, "more": {}}})).await.ok();
    api.patch(&row, &both).await.ok();

    api.delete(&table).await.expect(204);
    api.patch(&row, json!({"other": {"a": 1}})).await.ok();
    assert_eq!(cells(&api, &row).await, json!({"other": {"a": 1}}));
}

async fn a_bad_declaration_is_refused_by_name(api: Api) {
    let table = new_table(&api);
    for (body, cause) in [
        (json!({"replication": "gossip"}), "leaderless"),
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

async fn families_are_added_and_dropped_online(api: Api, kind: Kind) {
    let table = kind.table_of(&api, json!({"f": {"max_versions": 2}, "g": {}})).await;
    let (row, alone) = (format!("{table}/rows/r"), format!("{table}/rows/alone"));
    let alter = |families: Value| api.patch(&table, json!({"families": families}));
    api.patch(&row, json!({"f": {"a": 1, "b": 1}, "g": {"a": 1}})).await.ok();
    api.patch(&alone, json!({"f": {"a": 1}})).await.ok();

    let altered = alter(json!({"f": null, "h": {}})).await.ok().json();
    assert!(altered["families"].as_object().unwrap().keys().eq(["g", "h"]), "{altered}");
    api.patch(&row, json!({"f": {"a": 2}})).await.problem(400, "bad_request").mentions("no family");
    api.patch(&row, json!({"h": {"a": 2}})).await.ok();
    assert_eq!(cells(&api, &row).await, json!({"g": {"a": 1}, "h": {"a": 2}}));
    assert_eq!(all_keys(&api, &table, "").await, ["r"]);

    api.put(&table, json!({"families": {"f": {"max_versions": 2}, "h": {}}})).await.ok();
    api.get(&alone).await.problem(404, "not_found");
    api.patch(&row, json!({"f": {"a": 3}})).await.ok();
    assert_eq!(cells(&api, &row).await, json!({"f": {"a": 3}, "h": {"a": 2}}));
    let versions = cells(&api, &format!("{row}?versions=2")).await;
    assert_eq!(versions["f"]["a"].as_array().unwrap().len(), 1);
    assert_eq!(api.get(&format!("{table}/export")).await.text().lines().count(), 1);
}

async fn a_family_that_was_never_declared_can_be_dropped(api: Api) {
    let table = new_table(&api);
    let (row, drop) = (format!("{table}/rows/r"), json!({"families": {"f": null}}));
    api.patch(&table, &drop).await.problem(404, "not_found");
    let before = api.patch(&row, json!({"f": {"a": 1}, "g": {"a": 1}})).await.ok().timestamp();
    api.patch(&table, &drop).await.ok();
    api.patch(&row, json!({"f": {"b": 2}})).await.ok();
    assert_eq!(cells(&api, &row).await, json!({"f": {"b": 2}, "g": {"a": 1}}));
    assert_eq!(cells(&api, &format!("{row}?as_of={before}")).await["f"], json!({"a": 1}));
    let grouped = api.patch(&table, json!({"families": {"g": {"super_columns": true}}})).await;
    grouped.problem(422, "unsupported").mentions("super_columns");
}

async fn a_leaderless_table_refuses_what_needs_consensus(api: Api) {
    let families = json!({"f": {}, "brief": {"ttl_seconds": 60}});
    let table = Kind::Leaderless.table_of(&api, families).await;
    assert_eq!(api.get(&table).await.ok().json()["replication"], "leaderless");
    let (row, set) = (format!("{table}/rows/r"), json!({"f": {"a": 1}}));
    let (transaction, increment) = (api.begin().await, format!("{row}/increment"));
    let batch = json!({"operations": [{"method": "PATCH", "path": row, "body": set}]});
    for call in [
        transaction.patch(&row, &set),
        transaction.get(&row),
        api.post("/v1/batch", batch),
        api.patch(&row, &set).header("if-none-match", "*"),
        api.delete(&row).header("if-match", "*"),
        api.post(&format!("{row}/check-and-mutate"), json!({"if": [], "then": {"cells": set}})),
        api.post(&increment, json!({"family": "f", "column": "a", "max": 5})),
        api.post(&increment, json!({"family": "brief", "column": "a"})),
        api.put(&table, json!({"replication": "consensus"})),
    ] {
        call.await.problem(422, "unsupported").mentions("leaderless");
    }
    api.get(&row).await.problem(404, "not_found");

    api.patch(&row, &set).query("ttl_seconds", 600).await.ok();
    let expiring = api.post(&increment, json!({"family": "f", "column": "a"})).await;
    expiring.problem(422, "unsupported").mentions("TTL");
}

async fn a_raised_ttl_prolongs_only_the_versions_of_a_consensus_table(api: Api, kind: Kind) {
    let table = kind.table_of(&api, json!({"f": {"ttl_seconds": 600}})).await;
    api.patch(&format!("{table}/rows/r"), json!({"f": {"a": 1}})).await.ok();
    api.patch(&table, json!({"families": {"f": {}}})).await.ok();
    let listed = cells(&api, &format!("{table}/rows/r/cells")).await;
    assert_eq!(listed[0]["expires"].is_u64(), kind == Kind::Leaderless, "{listed}");
}

/// The records that a scan examines are those that are stored, whether or not it shows them.
#[tokio::test]
async fn what_no_read_shows_is_removed_in_the_background() {
    let cluster = Cluster::builder().flags(&["--history-ms=4000"]).start().await;
    let api = cluster.api();
    let families = json!({"brief": {"ttl_seconds": 1}, "dropped": {}, "kept": {}});
    let mut tables = vec![Kind::Consensus.table(&api).await];
    for kind in [Kind::Consensus, Kind::Leaderless] {
        tables.push(kind.table_of(&api, families.clone()).await);
    }
    let many: Map<String, Value> = (0..20).map(|n| (format!("c{n}"), json!(n))).collect();
    for (index, table) in tables.iter().enumerate() {
        let row = format!("{table}/rows/r");
        api.patch(&row, json!({"kept": {"a": 1}})).await.ok();
        api.patch(&format!("{row}?ttl_seconds=1"), json!({"kept": many})).await.ok();
        if index > 0 {
            api.patch(&row, json!({"brief": many, "dropped": many})).await.ok();
            api.patch(table, json!({"families": {"dropped": null}})).await.ok();
        }
    }
    for table in &tables {
        let scan = format!("{table}/rows?explain=true");
        let page = eventually("one cell is left", || async {
            Some(api.get(&scan).await.ok()).filter(|page| explained(page, "records_examined") == 1)
        });
        assert_eq!(page.await.json()["rows"], json!([{"key": "r", "cells": {"kept": {"a": 1}}}]));
    }
}

on_both_kinds!(
    families_are_added_and_dropped_online,
    a_raised_ttl_prolongs_only_the_versions_of_a_consensus_table
);
on_one_and_three!(
    a_declared_table_keeps_to_its_families,
    a_bad_declaration_is_refused_by_name,
    a_family_that_was_never_declared_can_be_dropped,
    a_leaderless_table_refuses_what_needs_consensus,
);
