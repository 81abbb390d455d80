use plait_tests::{Api, on_one_and_three, seed};
use serde_json::json;

use super::{Kind, all_keys, explained, new_table};

async fn a_scan_gives_the_keys_within_its_bounds_in_order(api: Api, kind: Kind) {
    let (table, mut random) = (kind.table(&api).await, fastrand::Rng::with_seed(seed()));
    assert!(all_keys(&api, &table, "").await.is_empty());
    let mut word = |longest: usize| -> String {
        let length = random.usize(1..=longest);
        (0..length).map(|_| random.choice(['\0', 'a', 'b', 'ü']).unwrap()).collect()
    };
    let keys: std::collections::BTreeSet<String> = (0..50).map(|_| word(3)).collect();
    let file: String =
        keys.iter().map(|key| format!("{}\n", json!({"key": key, "a": 1, "b": 2}))).collect();
    api.post(&format!("{table}/import"), file).await.ok();

    for case in 0..16 {
        let [prefix, start, end] =
            [(1, 1), (2, 3), (4, 3)].map(|(bit, longest)| (case & bit != 0).then(|| word(longest)));
        let within = |key: &&String| {
            prefix.as_ref().is_none_or(|prefix| key.starts_with(prefix))
                && start.as_ref().is_none_or(|start| *key >= start)
                && end.as_ref().is_none_or(|end| *key < end)
        };
        let mut expected: Vec<String> = keys.iter().filter(within).cloned().collect();
        let reverse = case >= 8;
        if reverse {
            expected.reverse();
        }
        let mut query = format!("?limit=7&reverse={reverse}");
        for (name, bound) in [("prefix", &prefix), ("start", &start), ("end", &end)] {
            let encode = |text: &String| text.replace('\0', "%00").replace('ü', "%C3%BC");
            query.extend(bound.iter().map(|text| format!("&{name}={}", encode(text))));
        }
        assert_eq!(all_keys(&api, &table, &query).await, expected, "{query}");
    }
}

async fn pages_come_from_one_snapshot(api: Api) {
    let table = new_table(&api);
    api.post(&format!("{table}/import"), "key,n\na,1\nb,1\nc,1\nd,1\n").await.ok();
    let first = api.get(&format!("{table}/rows?limit=2")).await.ok().json();
    let cursor = first["cursor"].as_str().unwrap();
    for key in ["b", "c"] {
        api.delete(&format!("{table}/rows/{key}")).await.ok();
    }
    for key in ["bb", "d"] {
        api.patch(&format!("{table}/rows/{key}"), json!({"data": {"n": 2}})).await.ok();
    }
    let second = api.get(&format!("{table}/rows?limit=2")).query("cursor", cursor).await.ok();
    let row = |key| json!({"key": key, "cells": {"data": {"n": "1"}}});
    assert_eq!(second.json(), json!({"rows": [row("c"), row("d")], "cursor": null}));
    let turned = api.get(&format!("{table}/rows?reverse=true")).query("cursor", cursor).await;
    turned.problem(400, "bad_request").mentions("cursor");
}

#[tokio::test]
async fn a_page_of_large_rows_ends_early() {
    let api = plait_tests::shared::one_node().await;
    let (table, body) = (new_table(&api), format!(r#"{{"f":{{"c":"{}"}}}}"#, "x".repeat(2 << 20)));
    for key in ["a", "b", "c"] {
        api.patch(&format!("{table}/rows/{key}"), &body).await.ok();
    }
    let page = api.get(&format!("{table}/rows")).await.ok().json();
    assert_eq!(page["rows"].as_array().unwrap().len(), 2);
    let rest = api.get(&format!("{table}/rows")).query("cursor", page["cursor"].as_str().unwrap());
    assert_eq!(rest.await.ok().json()["rows"][0]["key"], "c");
}

#[tokio::test]
async fn a_scan_reads_little_more_than_its_page() {
    let api = plait_tests::shared::one_node().await;
    let rows: String = (0..200).map(|key| format!("{key},1,2,3,4,5\n")).collect();
    for kind in [Kind::Consensus, Kind::Leaderless] {
        let table = kind.table(&api).await;
        api.post(&format!("{table}/import"), format!("key,a,b,c,d,e\n{rows}")).await.ok();
        let page = api.get(&format!("{table}/rows?limit=50&explain=true")).await.ok();
        assert!((250..300).contains(&explained(&page, "records_examined")), "{page:?}");
        assert_eq!(explained(&page, "calls"), 2);
    }
}

on_both_kinds!(a_scan_gives_the_keys_within_its_bounds_in_order);
on_one_and_three!(pages_come_from_one_snapshot);
