//! Grants hold wherever a request can reach, and not only on the object of its path.

use plait_tests::Api;
use serde_json::{Value, json};

use super::{forbidden, grants, holder, named_holder};

on_guarded!(
    names_prefixes_and_models_are_kept_apart,
    every_operation_of_a_batch_is_checked,
    joins_and_merges_are_checked,
    a_family_opens_no_other,
    statements_that_write_or_declare_need_more_than_queries,
    a_transaction_belongs_to_its_token,
    only_a_writer_locks_and_only_an_administrator_lists,
    keys_and_cursors_give_nothing_to_another_token,
);

async fn names(api: &Api, query: &str) -> (Vec<String>, Value) {
    let mut page = api.get(&format!("/v1/collections?{query}")).await.ok().json();
    let entries = page["collections"].as_array().unwrap().iter();
    (entries.map(|entry| entry["name"].as_str().unwrap().into()).collect(), page["cursor"].take())
}

async fn names_prefixes_and_models_are_kept_apart(admin: Api) {
    let stem = admin.name("app") + "_";
    let document = |name: &str| format!("/v1/collections/{stem}{name}/docs/1");
    for name in ["a", "ab", "b%2F1", "b%2F2", "c"] {
        admin.put(&document(name), "{}").await.ok();
    }
    let api = holder(&admin, &format!("read:collection/{stem}a write:*/{stem}b%2F*")).await;
    api.get(&document("%61")).await.ok();
    api.put(&document("b%2Fnew"), "{}").await.ok();
    forbidden(api.put(&document("a"), "{}"), "lacks write on the collection").await;
    for name in ["ab", "A", "b", "c", "absent"] {
        forbidden(api.get(&document(name)), "lacks read").await;
    }
    forbidden(api.get(&format!("/v1/tables/{stem}a/rows")), "on the table").await;

    let (first, cursor) = names(&api, "limit=2").await;
    let (rest, end) = names(&api, &format!("cursor={}", cursor.as_str().unwrap())).await;
    let expected = ["a", "b/1", "b/2", "b/new"].map(|name| format!("{stem}{name}"));
    assert_eq!(([first, rest].concat(), end), (expected.into(), Value::Null));
}

async fn every_operation_of_a_batch_is_checked(admin: Api) {
    let (own, other) = (admin.name("own"), admin.name("other"));
    let api = holder(&admin, &format!("write:*/{own} read:collection/{other}")).await;
    let written = format!("/v1/collections/{own}/docs/1");
    let batch = |second: Value| {
        let first = json!({"method": "PUT", "path": written, "body": {}});
        api.post("/v1/batch", json!({"operations": [first, second]}))
    };
    for (method, path) in [
        ("PUT", format!("/v1/collections/{other}/docs/1")),
        ("POST", format!("/v1/collections/{other}/import")),
        ("GET", format!("/v1/tables/{other}/export")),
        ("DELETE", format!("/v1/collections/{own}")),
    ] {
        let refused = batch(json!({"method": method, "path": path, "body": {}})).await;
        assert_eq!(refused.problem(403, "forbidden").json()["operation"], 1);
    }
    batch(json!({"method": "GET", "path": "/v1/tokens"})).await.mentions("only data requests");
    let headers = json!({"Authorization": "Bearer another"});
    batch(json!({"method": "GET", "path": written, "headers": headers})).await.expect(400);
    admin.get(&written).await.expect(404);
    batch(json!({"method": "POST", "path": format!("/v1/collections/{other}/count")})).await.ok();
}

async fn joins_and_merges_are_checked(admin: Api) {
    let [source, hidden, target] = ["source", "hidden", "target"].map(|stem| admin.name(stem));
    for name in [&source, &hidden, &target] {
        admin.put(&format!("/v1/collections/{name}/docs/1"), json!({"in": name})).await.ok();
    }
    let granted = format!("read:*/{source} write:*/{target} read:table/{hidden}/info");
    let api = holder(&admin, &granted).await;
    let run = |stage: Value| {
        api.post(&format!("/v1/collections/{source}/aggregate"), json!({"pipeline": [stage]}))
    };
    let lookup = |from: Value, field: &str| json!({"$lookup": {"from": from, "localField": "_id", "foreignField": field, "as": "it"}});
    for stage in [
        lookup(json!(hidden), "_id"),
        lookup(json!({"table": hidden}), "key"),
        json!({"$lookup": {"from": target, "pipeline": [{"$unionWith": hidden}], "as": "it"}}),
        json!({"$facet": {"it": [lookup(json!(hidden), "in")]}}),
        json!({"$graphLookup": {"from": hidden, "startWith": "$_id", "connectFromField": "in",
            "connectToField": "_id", "as": "it"}}),
        json!({"$merge": hidden}),
    ] {
        forbidden(run(stage), &hidden).await;
    }
    run(lookup(json!(target), "_id")).await.ok();
    run(json!({"$merge": target})).await.ok();

    let onto_source = json!({"pipeline": [{"$set": {"in": 0}}, {"$merge": source}]});
    let path = format!("/v1/collections/{target}/aggregate");
    forbidden(api.post(&path, &onto_source), "lacks write").await;
    let inside = api.begin().await;
    forbidden(inside.post(&path, &onto_source), "lacks write").await;
    inside.commit().await.ok();
    let kept = admin.get(&format!("/v1/collections/{source}/docs/1")).await.ok().json();
    assert_eq!(kept["in"], source);
}

async fn a_family_opens_no_other(admin: Api) {
    for replication in ["consensus", "leaderless"] {
        let name = admin.name("people");
        let table = format!("/v1/tables/{name}");
        let row = format!("{table}/rows/ada");
        let families = json!({"info": {}, "stats": {}, "pay": {}});
        admin.put(&table, json!({"families": families, "replication": replication})).await.ok();
        admin.patch(&row, json!({"info": {"born": 1815}, "pay": {"salary": 7}})).await.ok();
        let api = holder(&admin, &format!("read:table/{name}/info write:table/{name}/stats")).await;

        api.patch(&row, json!({"stats": {"visits": 1}})).await.ok();
        let increment = |family| json!({"family": family, "column": "visits"});
        api.post(&format!("{row}/increment"), increment("stats")).await.ok();
        let import = |family| format!("{table}/import?key=id&family={family}");
        api.post(&import("stats"), "id,likes\nada,2\n").content_type("text/csv").await.ok();
        let info = api.get(&row).query("family", "info").await.ok().json();
        assert_eq!(info["cells"], json!({"info": {"born": 1815}}));
        let rows = format!("{table}/rows");
        api.get(&rows).query("family", "stats").await.ok();

        let is_paid = json!({"family": "pay", "column": "salary", "value": 7});
        for call in [
            api.get(&row),
            api.get(&row).query("family", "pay"),
            api.get(&row).query("columns", "pay:salary"),
            api.get(&format!("{row}/cells")),
            api.get(&format!("{row}/cells/pay/salary")),
            api.get(&rows),
            api.get(&rows).query("family", "info").query("where", &is_paid),
            api.post(&format!("{table}/get"), json!({"keys": ["ada"]})),
            api.get(&format!("{table}/export")),
            api.get(&table),
            api.patch(&row, json!({"stats": {"visits": 9}, "info": {"born": 0}})),
            api.put(&format!("{row}/cells/info/born"), "0"),
            api.post(&format!("{row}/increment"), increment("info")),
            api.post(&format!("{table}/mutate"), json!({"rows": [{"key": "ada", "delete": [{}]}]})),
            api.post(&import("info"), "id,born\nada,0\n").content_type("text/csv"),
            api.delete(&row),
            api.delete(&row).query("family", "info"),
        ] {
            forbidden(call, &name).await;
        }
        if replication == "consensus" {
            let probe = json!({"if": [is_paid], "then": {"cells": {"stats": {"paid": true}}}});
            forbidden(api.post(&format!("{row}/check-and-mutate"), probe), "\"pay\"").await;
            let stale =
                api.patch(&row, json!({"stats": {"visits": 9}})).header("if-match", "\"x\"");
            stale.query("family", "stats").await.problem(412, "precondition_failed");
        }
        let stats = json!({"likes": "2", "visits": 2});
        let expected = json!({"info": {"born": 1815}, "pay": {"salary": 7}, "stats": stats});
        assert_eq!(admin.get(&row).await.ok().json()["cells"], expected);
        api.delete(&row).query("family", "stats").await.ok();
    }
}

async fn statements_that_write_or_declare_need_more_than_queries(admin: Api) {
    let name = admin.name("linked");
    let mut holders = Vec::new();
    for level in ["read", "write", "admin"] {
        holders.push(holder(&admin, &format!("{level}:*/{name}")).await);
    }
    let many: String = (0..3000).map(|n| format!("<urn:s{n}> <urn:p> \"{n:050}\" .\n")).collect();
    let data = format!("/v1/rdf/{name}/data");
    holders[1].post(&data, many).content_type("application/n-triples").await.ok();
    let send = |api: &Api, language: &str, text: &str| match language {
        "cypher" => api.post(&format!("/v1/graphs/{name}/cypher"), json!({"statement": text})),
        _ => api.post(&format!("/v1/rdf/{name}/sparql"), text).content_type(language),
    };
    for (least, language, text) in [
        (0, "cypher", "MATCH (n) WHERE n.create = 'set' RETURN n"),
        (1, "cypher", "CREATE (:A {id: 1})"),
        (2, "cypher", "CREATE INDEX by_id FOR (n:A) ON (n.id)"),
        (2, "cypher", "DROP INDEX by_id"),
        (0, "application/sparql-query", "ASK { ?s ?p ?o }"),
        (1, "application/sparql-update", "DROP ALL"),
    ] {
        for api in &holders[..least] {
            forbidden(send(api, language, text), "lacks").await;
        }
        send(&holders[least], language, text).await.ok();
    }
    assert_eq!(admin.get(&data).await.ok().text(), "");
}

async fn a_transaction_belongs_to_its_token(admin: Api) {
    let name = admin.name("shared");
    let (document, granted) = (format!("/v1/collections/{name}/docs/1"), format!("write:*/{name}"));
    let ((owner, owners_name), other) =
        (named_holder(&admin, &granted).await, holder(&admin, &granted).await);
    let inside = owner.begin().await;
    for _ in 0..3 {
        inside.put(&document, "{}").await.ok();
    }
    let id = inside.transaction_id();
    let own = other.begin().await;
    let (bare, own_seal) =
        (id.split_once('_').unwrap().0, own.transaction_id().split_once('_').unwrap().1);
    for id in [id, bare, &format!("{bare}_{own_seal}")] {
        let (intruder, cause) = (other.within(id), "belongs to the token");
        forbidden(intruder.get(&document), cause).await;
        forbidden(intruder.post(&format!("/v1/collections/{name}/import"), "{}"), cause).await;
        forbidden(other.get(&format!("/v1/transactions/{id}")), cause).await;
        forbidden(intruder.commit(), cause).await;
        forbidden(intruder.rollback(), cause).await;
        forbidden(admin.within(id).commit(), cause).await;
    }
    admin.within(own.transaction_id()).rollback().await.expect(204);

    let client = admin.client();
    client.change_token(&owners_name, &grants(&format!("read:*/{name}"))).await.unwrap();
    forbidden(inside.delete(&document), "lacks write").await;
    client.change_token(&owners_name, &grants(&granted)).await.unwrap();
    inside.commit().await.ok();
    other.get(&document).await.ok();
}

async fn only_a_writer_locks_and_only_an_administrator_lists(admin: Api) {
    let name = admin.name("locked");
    let document = format!("/v1/collections/{name}/docs/1");
    let (reader, readers_name) = named_holder(&admin, &format!("read:*/{name}")).await;
    admin.put(&document, "{}").await.ok();
    let inside = reader.begin_with(json!({"locking": "pessimistic"})).await;
    let batch = json!({"operations": [{"method": "GET", "path": document}]});
    forbidden(inside.get(&document).query("for_share", true), "lacks write").await;
    forbidden(inside.post("/v1/batch", batch).query("for_update", true), "lacks write").await;
    let row = format!("/v1/tables/{name}/rows/1");
    admin.patch(&row, json!({"data": {"a": 1}})).await.ok();
    forbidden(inside.get(&row).query("for_update", true), "lacks write on the table").await;
    reader.get("/v1/transactions").await.problem(403, "forbidden");
    let open = admin.client().transactions().await.unwrap().transactions;
    let listed = open.into_iter().find(|open| open.id == inside.transaction_id()).unwrap();
    assert_eq!((listed.token, listed.locks), (Some(readers_name), 0));
}

async fn keys_and_cursors_give_nothing_to_another_token(admin: Api) {
    let [name, hidden] = ["open", "hidden"].map(|stem| admin.name(stem));
    let (first, second) = (
        holder(&admin, &format!("write:*/{name} write:*/{hidden}")).await,
        holder(&admin, &format!("write:*/{name}")).await,
    );
    let insert = |api: &Api| {
        api.post(&format!("/v1/collections/{name}/docs"), "{}").header("idempotency-key", &name)
    };
    let ids = insert(&first).await.ok().json();
    assert_eq!(insert(&first).await.ok().json(), ids);
    assert_ne!(insert(&second).await.ok().json(), ids);

    // The node holds this result for its later pages.
    first.post(&format!("/v1/collections/{hidden}/docs"), "[{}, {}]").await.ok();
    let path = format!("/v1/collections/{name}/aggregate");
    let pipeline = json!([{"$unionWith": hidden}, {"$sort": {"_id": -1}}]);
    let mut query = json!({"pipeline": pipeline, "limit": 1});
    query["cursor"] = first.at(0).post(&path, &query).await.ok().json()["cursor"].take();
    forbidden(second.at(0).post(&path, &query), &hidden).await;
    first.at(0).post(&path, &query).await.ok();
}
