use futures::future::join_all;
use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

use super::{Kind, all_keys, cells, explained, new_table};

async fn many_rows_are_changed_and_read_at_once(api: Api, kind: Kind) {
    let table = kind.table_of(&api, json!({"f": {"max_versions": 2}, "g": {}})).await;
    let mutate = |rows: Value| api.post(&format!("{table}/mutate"), json!({"rows": rows}));
    let set =
        |n: u32| json!({"key": n.to_string(), "cells": {"f": {"a": n, "b": n}, "g": {"a": n}}});
    assert_eq!(mutate((0..200).map(set).collect()).await.ok().json(), json!({"mutated": 200}));
    let changes = json!([
        {"key": "1", "delete": [{}]},
        {"key": "2", "delete": [{"family": "f"}], "cells": {"f": {"c": 1}}},
        {"key": "3", "cells": {"f": {"c": 1, "d": 1}}},
        {"key": "3", "delete": [{"columns": ["a", "c"]}]},
        {"key": "old", "cells": {"f": {"a": 1}}, "timestamp": 5},
        {"key": "old", "delete": [{}], "cells": {"f": {"b": 2}}, "timestamp": 6},
    ]);
    mutate(changes).await.ok();

    let get =
        |query: &str, keys: Value| api.post(&format!("{table}/get?{query}"), json!({"keys": keys}));
    let rows = json!([
        {"key": "3", "cells": {"f": {"b": 3, "d": 1}}},
        null,
        {"key": "2", "cells": {"f": {"c": 1}, "g": {"a": 2}}},
        {"key": "old", "cells": {"f": {"b": 2}}},
    ]);
    assert_eq!(get("", json!(["3", "1", "2", "old"])).await.ok().json(), json!({"rows": rows}));
    for query in ["family=g&explain=true", "family=g&columns=a&explain=true"] {
        let reply = get(query, (4..200).map(|n| n.to_string()).collect()).await.ok();
        let rows = (4..200).map(|n| json!({"key": n.to_string(), "cells": {"g": {"a": n}}}));
        assert_eq!(reply.json()["rows"], rows.collect::<Value>());
        assert!(kind == Kind::Leaderless || explained(&reply, "calls") <= 8, "{reply:?}");
    }

    for (bad, cause) in [
        (json!({"key": "b", "cells": {"h": {"a": 1}}}), "no family"),
        (json!({"cells": {"f": {"a": 1}}}), "key"),
        (json!({"key": "b"}), "nothing to do"),
        (json!({"key": "b", "delete": [{"column": "a"}]}), "unknown field"),
    ] {
        let refused = mutate(json!([{"key": "a", "cells": {"f": {"a": 1}}}, bad])).await;
        refused.problem(400, "bad_request").mentions("rows[1]").mentions(cause);
    }
    assert!(all_keys(&api, &table, "?prefix=a").await.is_empty());
}

async fn one_of_many_checks_of_a_cell_wins(api: Api) {
    let row = format!("{}/rows/seat", new_table(&api));
    let check = |body: Value| api.post(&format!("{row}/check-and-mutate"), body);
    let claim = |number: usize| {
        check(json!({
            "if": [{"family": "f", "column": "owner", "value": null}],
            "then": {"cells": {"f": {"owner": number}}},
            "else": {"cells": {"waiting": {number.to_string(): true}}},
        }))
    };
    let replies = join_all((0..6).map(|number| claim(number).into_future())).await;
    let matched: Vec<bool> =
        replies.into_iter().map(|reply| reply.ok().json()["matched"] == true).collect();
    let seat = cells(&api, &row).await;
    assert_eq!(matched, (0..6).map(|number| seat["f"]["owner"] == number).collect::<Vec<_>>());
    assert_eq!(seat["waiting"].as_object().unwrap().len(), 5);

    let owner = |value: Value| json!({"family": "f", "column": "owner", "value": value});
    for (conditions, holds) in [
        (json!([owner(json!({"$gte": 0})), owner(json!({"$gt": 5}))]), false),
        (json!([owner(json!({"$gte": 0})), owner(seat["f"]["owner"].clone())]), true),
    ] {
        let reply = check(json!({"if": conditions, "then": {"delete": [{}]}})).await.ok();
        assert_eq!(reply.json(), json!({"matched": holds}));
        api.get(&row).await.expect(if holds { 404 } else { 200 });
    }
    let unknown = check(json!({"if": [owner(json!({"$nearly": 1}))]})).await;
    unknown.mentions("if[0]").mentions("$nearly");
}

async fn a_check_holds_until_the_commit_at_every_isolation_level(api: Api) {
    let row = format!("{}/rows/r", new_table(&api));
    api.patch(&row, json!({"f": {"open": true}})).await.ok();
    let transaction = api.begin_with(json!({"isolation": "snapshot"})).await;
    let check = json!({"if": [{"family": "f", "column": "open", "value": true}],
        "then": {"cells": {"f": {"entered": true}}}});
    transaction.post(&format!("{row}/check-and-mutate"), check).await.ok();
    api.patch(&row, json!({"f": {"open": false}})).await.ok();
    transaction.commit().await.problem(409, "conflict");
}

on_both_kinds!(many_rows_are_changed_and_read_at_once);
on_one_and_three!(
    one_of_many_checks_of_a_cell_wins,
    a_check_holds_until_the_commit_at_every_isolation_level,
);
