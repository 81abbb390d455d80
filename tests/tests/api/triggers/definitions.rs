//! Defining, listing and dropping triggers.

use plait_client::triggers::{Event, Trigger};
use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

use super::Owner;

async fn the_client_defines_lists_and_removes(api: Api) {
    let (client, name) = (api.client(), api.name("both"));
    let trigger = Trigger::before([Event::Delete]).condition(json!({"key": "kept"}));
    let trigger = trigger.action(json!({"reject": "no"}));
    for triggers in [client.collection::<Value>(&name).triggers(), client.table(&name).triggers()] {
        assert_eq!(triggers.list().await.unwrap(), []);
        for name in ["b/ü", "a"] {
            triggers.define(name, &trigger).await.unwrap();
        }
        let names: Vec<_> = triggers.list().await.unwrap().into_iter().map(|it| it.name).collect();
        assert_eq!(names, ["a", "b/ü"]);
        assert!(triggers.remove("a").await.unwrap() && !triggers.remove("a").await.unwrap());
        assert_eq!(triggers.get("a").await.unwrap(), None);
        assert_eq!(triggers.get("b/ü").await.unwrap().as_ref(), Some(&trigger));
    }
}

async fn triggers_outlive_other_declarations_and_go_with_their_owner(api: Api) {
    for (owner, declaration) in [
        (Owner::collection(&api), json!({"schema": {}})),
        (Owner::table(&api), json!({"families": {"f": {}}})),
    ] {
        for name in ["a", "b"] {
            owner.define(name, "after", json!("insert"), json!({"reject": "no"})).await.ok();
        }
        api.put(&owner.path, declaration).await.ok();
        let first = api.get(&owner.at("triggers?limit=1")).await.ok().json();
        let second =
            api.get(&owner.at("triggers")).query("cursor", first["cursor"].as_str().unwrap());
        let expected =
            json!({"name": "b", "when": "after", "event": "insert", "action": {"reject": "no"}});
        assert_eq!(second.await.json(), json!({"triggers": [expected], "cursor": null}));
        api.delete(&owner.path).await.ok();
        api.get(&owner.at("triggers/a")).await.problem(404, "not_found");
    }
}

async fn what_cannot_work_is_refused(api: Api) {
    let (items, loose) = (Owner::collection(&api), Owner::table(&api));
    let on_insert = |owner: &Owner, action| owner.define("t", "after", json!("insert"), action);
    let write = json!({"update": {"table": loose.name, "key": "k", "cells": {"f": {"c": 1}}}});
    on_insert(&items, write.clone()).await.ok();
    api.put(&loose.path, json!({"replication": "leaderless"})).await.ok();
    for call in [
        api.put(&items.at("docs/1"), "{}"),
        on_insert(&items, write),
        on_insert(&loose, json!({"reject": "no"})),
    ] {
        call.await.problem(422, "unsupported").mentions("leaderless");
    }
    api.get(&loose.at("rows/k")).await.problem(404, "not_found");

    let sparql = |update: &str| json!({"sparql": {"dataset": "unused", "update": update}});
    for (action, cause) in [
        (sparql("INSERT {\n?s"), "line 2"),
        (json!({"set": {"a": 1}}), "only before"),
        (json!({"insert": {"collection": "", "document": {}}}), "empty"),
    ] {
        on_insert(&items, action).await.problem(400, "bad_request").mentions(cause);
    }
    on_insert(&items, sparql(&format!("LOAD <{}/health>", api.url()))).await.ok();
    api.put(&items.at("docs/1"), "{}").await.problem(422, "unsupported").mentions("LOAD");
}

on_one_and_three!(
    the_client_defines_lists_and_removes,
    triggers_outlive_other_declarations_and_go_with_their_owner,
    what_cannot_work_is_refused,
);
