//! Change feeds of every model.

use futures::StreamExt;
use plait_client::graphs::Element;
use plait_client::{ChangeKind, Timestamp};
use plait_tests::{Api, Call, on_one_and_three};
use serde_json::{Value, json};

/// The feed of one object, from when this was made.
struct Feed {
    api: Api,
    object: String,
    start: u64,
}

async fn now(api: &Api) -> u64 {
    api.get("/v1/graphs").query("limit", 1).await.ok().timestamp()
}

impl Feed {
    async fn of(api: &Api, model: &str) -> Self {
        let object = format!("/v1/{model}/{}", api.name("followed"));
        Self { api: api.clone(), object, start: now(api).await }
    }

    fn path(&self, rest: &str) -> String {
        format!("{}/{rest}", self.object)
    }

    fn name(&self) -> &str {
        self.object.rsplit('/').next().unwrap()
    }

    async fn request(&self) -> Call {
        let call = self.api.get(&self.path("changes")).query("after", self.start);
        call.query("through", now(&self.api).await)
    }

    async fn events(&self) -> Vec<Value> {
        events(self.request().await).await.into_iter().map(|(_, event)| event).collect()
    }

    /// Each event's key, operation, before and after. It also resumes from each of them.
    async fn check(&self, expected: Value) {
        let all = events(self.request().await).await;
        let parts = |event: &Value| {
            json!([event["key"], event["operation"], event["before"], event["after"]])
        };
        assert_eq!(Value::from_iter(all.iter().map(|(_, event)| parts(event))), expected);
        for (index, (id, event)) in all.iter().enumerate() {
            let next =
                all.get(index + 1).map_or(u64::MAX, |next| next.1["timestamp"].as_u64().unwrap());
            let timestamp = event["timestamp"].as_u64().unwrap();
            assert!(timestamp <= next && event["last"] == (timestamp < next), "{all:?}");
            let rest = events(self.request().await.header("last-event-id", id)).await;
            assert_eq!(rest, all[index + 1..], "after {id}");
        }
    }
}

async fn events(request: Call) -> Vec<(String, Value)> {
    let reply = request.await.expect(200);
    assert_eq!(reply.header("content-type"), "text/event-stream");
    let text = reply.text();
    assert!(text.starts_with("id: ") && !text.contains("event: error"), "{reply:?}");
    let event = |block: &str| {
        let (id, data) = block.strip_prefix("id: ")?.split_once("\ndata: ")?;
        Some((id.to_owned(), serde_json::from_str(data).unwrap()))
    };
    text.split("\n\n").filter_map(event).collect()
}

async fn a_collection_tells_what_was_committed_and_nothing_else(api: Api) {
    let feed = Feed::of(&api, "collections").await;
    let [ada, ada_2] = [1, 2].map(|n| json!({"_id": "a\nda", "n": n}));
    let first = api.put(&feed.path("docs/a%0Ada"), &ada).await.ok().timestamp();
    api.put(&feed.path("docs/a%0Ada"), &ada).await.ok();
    api.put(&feed.path("indexes/n"), json!({"keys": {"n": 1}})).await.ok();
    let (undone, late) = (api.begin().await, api.begin().await);
    undone.put(&feed.path("docs/never"), json!({})).await.ok();
    undone.rollback().await.ok();
    late.post(&feed.path("docs"), json!([{"_id": 3}, {"_id": 1}, {"_id": 2}, {"_id": 9}]))
        .await
        .ok();
    late.delete(&feed.path("docs/9")).await.ok();
    api.patch(&feed.path("docs/a%0Ada"), json!({"$inc": {"n": 1}})).await.ok();
    late.commit().await.ok();
    api.delete(&feed.path("docs/2")).await.ok();
    let anew = api.begin().await;
    anew.put(&feed.path("docs/lost"), json!({})).await.ok();
    anew.delete(&feed.object).await.ok();
    anew.put(&feed.object, json!({"partitions": 256})).await.ok();
    anew.put(&feed.path("docs/a%0Ada"), &ada).await.ok();
    anew.commit().await.ok();
    feed.check(json!([
        ["a\nda", "insert", null, ada],
        ["a\nda", "update", ada, ada_2],
        [1, "insert", null, {"_id": 1}],
        [2, "insert", null, {"_id": 2}],
        [3, "insert", null, {"_id": 3}],
        [2, "delete", {"_id": 2}, null],
        [null, "drop", null, null],
        ["a\nda", "insert", null, ada],
    ]))
    .await;
    assert_eq!(feed.events().await[0]["timestamp"], first);

    let filter =
        json!({"$or": [{"before.n": {"$lt": 2}}, {"key": {"$in": [1, 2]}, "operation": "insert"}]});
    let found = events(feed.request().await.query("filter", filter)).await;
    let found = found.iter().map(|(_, event)| json!([event["key"], event["last"]]));
    assert_eq!(
        Value::from_iter(found),
        json!([["a\nda", true], [1, false], [2, true], [null, true]])
    );
}

async fn a_large_transaction_that_moves_documents_is_one_update_for_each(api: Api) {
    const COUNT: usize = 400;
    let feed = Feed::of(&api, "collections").await;
    api.put(&feed.object, json!({"partition_key": "home"})).await.ok();
    let text = |id: usize| "x".repeat(if id == 7 { 1_200_000 } else { 10 });
    let document = |id, home| json!({"_id": id, "home": home, "text": text(id)});
    let file: String = (0..COUNT).map(|id| format!("{}\n", document(id, id))).collect();
    api.post(&feed.path("import"), file).await.ok();
    let copy = api.post(&feed.path("count"), json!({})).await.ok().timestamp();
    let update = json!({"filter": {}, "update": {"$mul": {"home": 2}}, "many": true});
    let moved = api.post(&feed.path("update"), update).await.ok().timestamp();

    let from_copy = api.get(&feed.path("changes")).query("as_of", copy).query("through", moved);
    let all = events(from_copy).await;
    let mut updates: Vec<_> = all.iter().map(|(_, event)| event).collect();
    assert_eq!(updates.iter().position(|event| event["last"] == true), Some(COUNT - 2));
    updates.sort_by_key(|event| event["key"].as_u64());
    for (event, id) in updates.into_iter().zip(1..) {
        assert!(
            event["before"] == document(id, id) && event["after"] == document(id, 2 * id),
            "{id}"
        );
    }
    let rest = events(feed.request().await.header("last-event-id", &all[200].0)).await;
    assert!(rest == all[201..]);
}

async fn a_table_tells_the_changed_cells_of_each_row(api: Api) {
    let feed = Feed::of(&api, "tables").await;
    let families = json!({"f": {"max_versions": 3}, "g": {"super_columns": true}});
    api.put(&feed.object, json!({"families": families})).await.ok();
    let (path, row) = (feed.path("rows/r"), |cells| json!({"key": "r", "cells": cells}));
    let first = json!({"f": {"a": 1, "b": {"$date": "no date"}}, "g": {"s": {"c": 3}}});
    api.patch(&path, &first).await.ok();
    api.patch(&path, json!({"f": {"a": 2, "b": null, "never": null}})).await.ok();
    api.patch(&format!("{path}?timestamp=5"), json!({"f": {"a": "an older version"}})).await.ok();
    api.post(&format!("{path}/increment"), json!({"family": "f", "column": "n", "by": 4}))
        .await
        .ok();
    api.delete(&format!("{path}?family=f&columns=a")).await.ok();
    api.patch(&feed.object, json!({"families": {"g": null}})).await.ok();
    api.delete(&path).await.ok();
    feed.check(json!([
        ["r", "insert", null, row(first)],
        [
            "r",
            "update",
            row(json!({"f": {"a": 1, "b": {"$date": "no date"}}})),
            row(json!({"f": {"a": 2, "b": null}}))
        ],
        ["r", "update", row(json!({"f": {"n": null}})), row(json!({"f": {"n": 4}}))],
        ["r", "update", row(json!({"f": {"a": 2}})), row(json!({"f": {"a": null}}))],
        [null, "drop_families", null, null],
        ["r", "delete", row(json!({"f": {"n": 4}})), null],
    ]))
    .await;
    let found = events(feed.request().await.query("filter", json!({"after.cells.f.a": 1}))).await;
    assert_eq!((found.len(), &found[1].1["families"]), (2, &json!(["g"])));
}

async fn a_wide_row_comes_in_pieces_that_resume_alike(api: Api) {
    let feed = Feed::of(&api, "tables").await;
    let cell = |column: usize| (format!("c{column:03}"), json!("x".repeat(8000)));
    api.patch(&feed.path("rows/r"), json!({"f": Value::from_iter((0..150).map(cell))})).await.ok();
    api.delete(&feed.path("rows/r")).await.ok();
    let all = events(feed.request().await).await;
    let operations = Value::from_iter(all.iter().map(|(_, event)| event["operation"].clone()));
    assert_eq!(operations, json!(["insert", "update", "update", "delete"]));
    let cells = |index: usize, side| all[index].1[side]["cells"]["f"].as_object().unwrap().len();
    assert_eq!(
        [cells(0, "after") + cells(1, "after"), cells(2, "before") + cells(3, "before")],
        [150; 2]
    );
    assert!(events(feed.request().await.header("last-event-id", &all[0].0)).await == all[1..]);
}

async fn a_dataset_tells_the_statements_that_came_and_went(api: Api) {
    let feed = Feed::of(&api, "rdf").await;
    let long = "long ".repeat(2000);
    let update = |text: String| {
        api.post(&feed.path("sparql"), text).content_type("application/sparql-update")
    };
    let data =
        format!("{{ <urn:s> <urn:p> 'a\\nb'@en GRAPH <urn:g> {{ <urn:s> <urn:p> '{long}' }} }}");
    update(format!("INSERT DATA {data}")).await.ok();
    let triples = api.get(&feed.path("triples")).await.ok().json()["triples"].take();
    update(format!("INSERT DATA {data}")).await.ok();
    update("DROP GRAPH <urn:g>".into()).await.ok();
    let named = format!("<urn:s> <urn:p> \"{long}\" <urn:g> .");
    feed.check(json!([
        ["<urn:s> <urn:p> \"a\\nb\"@en .", "insert", null, triples[0]],
        [named, "insert", null, triples[1]],
        [named, "delete", triples[1], null],
    ]))
    .await;
}

async fn a_graph_tells_its_nodes_and_edges(api: Api) {
    let feed = Feed::of(&api, "graphs").await;
    let cypher = async |statement: &str| {
        let reply = api.post(&feed.path("cypher"), json!({"statement": statement})).await;
        reply.ok().json()["data"]["values"][0].clone()
    };
    let old = cypher("CREATE (n:A {x: 1})-[e:TO {w: 2}]->(n) RETURN n, e").await;
    let new = cypher("MATCH (n)-[e]->() SET n:B, e.w = 3 RETURN n, e").await;
    cypher("MATCH (n) SET n.x = 1").await;
    cypher("MATCH (n) DETACH DELETE n").await;
    let (node, edge) = (&old[0]["elementId"], &old[1]["elementId"]);
    feed.check(json!([
        [node, "insert", null, old[0]],
        [edge, "insert", null, old[1]],
        [node, "update", old[0], new[0]],
        [edge, "update", old[1], new[1]],
        [node, "delete", new[0], null],
        [edge, "delete", new[1], null],
    ]))
    .await;

    let edges = api.client().graph(feed.name()).changes().filter(&json!({"element": "edge"}));
    let edges = edges.after(Timestamp(feed.start)).through(Timestamp(now(&api).await));
    let edges: Vec<_> =
        edges.open().await.unwrap().map(|change| change.unwrap().after).collect().await;
    assert!(
        matches!(&edges[..], [Some(Element::Edge(_)), Some(Element::Edge(_)), None]),
        "{edges:?}"
    );
}

async fn an_open_feed_starts_at_the_present_and_follows_a_drop(api: Api) {
    let feed = Feed::of(&api, "collections").await;
    api.put(&feed.path("docs/early"), json!({})).await.ok();
    let collection = api.at(1).client().collection::<Value>(feed.name());
    let mut changes = collection.changes().open().await.unwrap();
    for round in 0..2 {
        let committed =
            api.put(&feed.path("docs/k"), json!({"round": round})).await.ok().timestamp();
        let change = changes.next().await.unwrap().unwrap();
        assert_eq!(
            (change.operation, change.after),
            (ChangeKind::Insert, Some(json!({"_id": "k", "round": round})))
        );
        assert_eq!(changes.position().timestamp(), Some(Timestamp(committed)));
        api.delete(&feed.object).await.ok();
        assert_eq!(changes.next().await.unwrap().unwrap().operation, ChangeKind::Drop);
    }
}

async fn a_feed_that_cannot_be_served_says_why(api: Api) {
    let feed = Feed::of(&api, "tables").await;
    let open = || api.get(&feed.path("changes"));
    for (request, cause) in [
        (open().header("last-event-id", "yesterday"), "not a position"),
        (open().query("after", u64::MAX), "in the future"),
        (open().query("after", feed.start).query("as_of", feed.start), "give one"),
        (open().query("through", feed.start), "before the start"),
        (open().query("filter", "[]"), "JSON object"),
        (open().query("filter", "[".repeat(10_000)), "max_nesting"),
        (open().query("filter", json!({"state": "paid"})), "after.state"),
        (open().query("since", 1), "unknown option"),
        (api.begin().await.get(&feed.path("changes")), "inside a transaction"),
    ] {
        request.await.problem(400, "bad_request").mentions(cause);
    }
    open().query("after", 1).await.problem(410, "expired").mentions("history_ms");

    api.patch(&feed.path("rows/r"), json!({"f": {"n": 0}})).await.ok();
    let dividing = json!({"$expr": {"$divide": [1, "$after.cells.f.n"]}});
    let text = feed.request().await.query("filter", dividing).await.ok().text();
    assert!(text.contains("event: error\ndata: {\"code\":\"query_failed\""), "{text}");

    api.delete(&feed.object).await.ok();
    api.put(&feed.object, json!({"replication": "leaderless"})).await.ok();
    open().await.problem(422, "unsupported").mentions("leaderless");
}

on_one_and_three!(
    a_collection_tells_what_was_committed_and_nothing_else,
    a_large_transaction_that_moves_documents_is_one_update_for_each,
    a_table_tells_the_changed_cells_of_each_row,
    a_wide_row_comes_in_pieces_that_resume_alike,
    a_dataset_tells_the_statements_that_came_and_went,
    a_graph_tells_its_nodes_and_edges,
    an_open_feed_starts_at_the_present_and_follows_a_drop,
    a_feed_that_cannot_be_served_says_why,
);
