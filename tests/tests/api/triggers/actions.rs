//! What triggers do.

use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

use super::Owner;

async fn what_is_set_is_checked_indexed_and_returned(api: Api) {
    let people = Owner::collection(&api);
    api.put(&people.path, json!({"schema": {"required": ["mail"]}})).await.ok();
    api.put(&people.at("indexes/mail"), json!({"keys": {"mail": 1}, "unique": true})).await.ok();
    let writes = json!(["insert", "update"]);
    let lower = json!({"mail": {"$toLower": {"$ifNull": ["$new.typed", "$old.mail"]}}, "typed": "$$REMOVE"});
    people.define("a", "before", writes.clone(), json!({"set": lower})).await.ok();
    people.define("b", "before", writes, json!({"set": {"seen.by": "$new.mail"}})).await.ok();
    let log = people.logged().await;

    let ada = |mail| json!({"_id": "ada", "mail": mail, "seen": {"by": mail}});
    let reply = api.put(&people.at("docs/ada"), json!({"typed": "A@x"})).await.ok();
    assert_eq!(reply.json(), ada("a@x"));
    assert_eq!(reply.header("etag"), api.get(&people.at("docs/ada")).await.header("etag"));
    log.assert_drained(json!([["insert", null, ada("a@x")]])).await;
    api.put(&people.at("docs/bob"), json!({"typed": "a@X"})).await.problem(409, "duplicate_key");

    let change = json!({"filter": {}, "update": {"$set": {"typed": "B@x"}}, "new": true});
    let modified = api.post(&people.at("find-and-modify"), change).await.ok().json();
    assert_eq!(modified["document"], ada("b@x"));
    let found =
        api.post(&people.at("find"), json!({"filter": {"mail": "b@x"}, "hint": "mail"})).await;
    assert_eq!(found.json()["documents"], json!([ada("b@x")]));
}

async fn what_is_set_in_a_row_leaves_no_version_of_what_was_sent(api: Api) {
    let table = Owner::table(&api);
    let families = json!({"info": {"max_versions": 3}, "homes": {"super_columns": true}});
    api.put(&table.path, json!({"families": families})).await.ok();
    let set = json!({"set": {
        "cells.info.name": {"$toUpper": "$new.cells.info.name"},
        "cells.info.secret": "$$REMOVE",
        "cells.homes.first.owner": "$key",
    }});
    table.define("tidy", "before", json!(["insert", "update"]), set).await.ok();
    for name in ["ada", "lovelace"] {
        api.patch(&table.at("rows/r"), json!({"info": {"name": name, "secret": 1}})).await.ok();
    }
    let expected = json!({"homes": {"first": {"owner": "r"}}, "info": {"name": "LOVELACE"}});
    assert_eq!(api.get(&table.at("rows/r")).await.json()["cells"], expected);
    let row = api.get(&table.at("rows/r?versions=3")).await.json();
    let names =
        row["cells"]["info"]["name"].as_array().unwrap().iter().map(|it| it["value"].clone());
    assert_eq!(Value::from_iter(names), json!(["LOVELACE", "ADA"]));
}

async fn one_write_reaches_every_model_or_none(api: Api) {
    let (orders, totals, stock) =
        (Owner::collection(&api), Owner::collection(&api), Owner::table(&api));
    let other = api.name("mirror");
    let actions = json!([
        {"update": {"collection": totals.name, "filter": {"_id": "$new.item"}, "upsert": true,
            "update": {"$inc": {"n": "$new.n"}, "$push": {"notes": "$new.note"}}}},
        {"update": {"collection": totals.name, "filter": {"_id": "$new.item"}, "let": {"n": "$new.n"},
            "update": [{"$set": {"before": {"$subtract": ["$n", "$$n"]}}}]}},
        {"cypher": {"graph": other, "statement": "CREATE (:Order {note: $note, at: $at})",
            "parameters": {"note": "$new.note", "at": "$new.at"}}},
        {"sparql": {"dataset": other, "update": "INSERT { ?s <urn:note> ?note; <urn:no> ?no } WHERE {}; DELETE WHERE { ?no ?p ?o }",
            "iris": {"s": ["urn:order:", "$new.note"], "no": "$new.absent"}, "literals": {"note": "$new.note"}}},
        {"lookup": {"table": stock.name, "key": "$new.item", "as": "held"}},
        {"update": {"table": stock.name, "key": "$new.item", "cells": {"s": {"was": "$held.cells.s.n"}}}},
        {"increment": {"table": stock.name, "key": "$new.item", "family": "s", "column": "n",
            "by": {"$multiply": [-1, "$new.n"]}, "min": 0}},
    ]);
    orders.define("spread", "after", json!("insert"), actions).await.ok();
    api.patch(&stock.at("rows/pen"), json!({"s": {"n": 5}})).await.ok();

    let note = "\"} ; DROP ALL #'}) $x";
    let order =
        json!({"item": "pen", "n": 3, "note": note, "at": {"$date": "2024-05-17T09:30:00Z"}});
    api.post(&orders.at("docs"), &order).await.ok();
    // The last action fails, inside a transaction that then commits.
    let inside = api.begin().await;
    inside
        .post(&orders.at("docs"), &order)
        .await
        .problem(409, "constraint_violated")
        .mentions("spread");
    inside.commit().await.ok();

    assert_eq!(
        totals.documents().await,
        json!([{"_id": "pen", "n": 3, "notes": [note], "before": 0}])
    );
    assert_eq!(
        api.get(&stock.at("rows/pen")).await.json()["cells"],
        json!({"s": {"n": 2, "was": 5}})
    );
    let statement = json!({"statement": "MATCH (o) RETURN o.note, o.at.year"});
    let nodes = api.post(&format!("/v1/graphs/{other}/cypher"), statement).await.json();
    assert_eq!(nodes["data"]["values"], json!([[note, 2024]]));
    let triples =
        api.get(&format!("/v1/rdf/{other}/data")).header("accept", "application/n-triples");
    let subject = "<urn:order:%22%7D%20%3B%20DROP%20ALL%20%23%27%7D%29%20%24x>";
    assert_eq!(triples.await.text(), format!("{subject} <urn:note> {} .\n", json!(note)));
}

async fn a_cascade_ends_at_its_limit(api: Api) {
    let chain = Owner::collection(&api);
    let next =
        json!({"insert": {"collection": chain.name, "document": {"_id": {"$add": ["$key", -1]}}}});
    let definition = json!({"when": "after", "event": "insert", "condition": {"key": {"$gt": 0}}, "action": next});
    api.put(&chain.at("triggers/next"), definition).await.ok();
    let refusal =
        api.post(&chain.at("docs"), json!({"_id": 17})).await.problem(422, "limit_exceeded");
    refusal.mentions("max_trigger_depth is 16");
    assert_eq!(chain.documents().await, json!([]));
    api.post(&chain.at("docs"), json!({"_id": 16})).await.ok();
    assert_eq!(chain.documents().await.as_array().unwrap().len(), 17);

    let clear = json!({"delete": {"collection": chain.name, "filter": {}, "many": true}});
    chain.define("clear", "before", json!("delete"), clear.clone()).await.ok();
    api.delete(&chain.at("docs/3")).await.problem(422, "query_failed").mentions("after the write");
    chain.define("clear", "after", json!("delete"), clear).await.ok();
    api.delete(&chain.at("docs/3")).await.ok();
    assert_eq!(chain.documents().await, json!([]));
}

on_one_and_three!(
    what_is_set_is_checked_indexed_and_returned,
    what_is_set_in_a_row_leaves_no_version_of_what_was_sent,
    one_write_reaches_every_model_or_none,
    a_cascade_ends_at_its_limit,
);
