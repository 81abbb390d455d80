//! SPARQL updates, alone and in transactions.

use plait_tests::{Api, on_one_and_three};
use serde_json::json;

use super::Dataset;

on_one_and_three!(
    deleting_a_near_miss_changes_nothing,
    each_request_has_its_own_blank_nodes,
    a_pattern_is_read_before_anything_changes,
    graphs_are_managed,
    a_failed_update_leaves_nothing,
    two_who_ask_first_do_not_both_book,
    writers_of_different_triples_do_not_conflict,
    an_insert_does_not_survive_in_a_dropped_graph,
    a_batch_joins_triples_and_documents,
);

async fn deleting_a_near_miss_changes_nothing(api: Api) {
    let dataset = Dataset::with(&api, ":s :p :o GRAPH :g { :s :p :o }").await;
    let found = || async {
        let mut counts = Vec::new();
        for pattern in [":s ?p ?o", "?s :p ?o", "?s ?p :o", "?s ?p ?o"] {
            let places = [
                pattern.into(),
                format!("GRAPH :g {{ {pattern} }}"),
                format!("GRAPH ?g {{ {pattern} }}"),
            ];
            counts.push(dataset.count(&format!("{{ {} }}", places.join(" } UNION { "))).await);
        }
        counts
    };
    dataset.update("DELETE DATA { :s :p :x GRAPH :g { :s :p 'urn:o' } }").await.expect(204);
    assert_eq!(found().await, [3; 4]);
    dataset.update("DELETE DATA { :s :p :o GRAPH :g { :s :p :o } }").await.expect(204);
    assert_eq!(found().await, [0; 4]);
}

async fn each_request_has_its_own_blank_nodes(api: Api) {
    let dataset = Dataset::new(&api);
    for _ in 0..2 {
        dataset.update("INSERT DATA { _:a :p 1, 2 }").await.expect(204);
        dataset.update("INSERT { ?a :p 1, 2 } WHERE { BIND(BNODE('a') AS ?a) }").await.expect(204);
        api.post(&dataset.path("data"), "_:a <urn:p> 1, 2 .").await.expect(204);
    }
    assert_eq!(dataset.count("?s :p 1, 2").await, 6);
    assert_eq!(dataset.count("?s :p ?o").await, 12);
}

async fn a_pattern_is_read_before_anything_changes(api: Api) {
    let dataset = Dataset::with(&api, ":a :p 1, 2, 3").await;
    let raise =
        "DELETE { ?s :p ?o } INSERT { ?s :p ?next } WHERE { ?s :p ?o BIND(?o + 1 AS ?next) }";
    dataset.update(&format!("{raise}; {raise}")).await.expect(204);
    assert_eq!(dataset.rows("SELECT ?o { :a :p ?o } ORDER BY ?o").await, ["3", "4", "5"]);
    let copy = dataset.update("INSERT { :b :p ?o } WHERE { ?s :p ?o }");
    copy.query("using-graph-uri", "urn:empty").await.expect(204);
    dataset.update("DELETE WHERE { :a :p ?o }").await.expect(204);
    assert_eq!(dataset.count("?s ?p ?o").await, 0);
}

async fn graphs_are_managed(api: Api) {
    let dataset = Dataset::with(&api, ":a :p :x GRAPH :g { :a :p :y }").await;
    let graphs = || dataset.rows("SELECT ?g { GRAPH ?g {} } ORDER BY ?g");
    dataset
        .update("CREATE GRAPH :e; COPY :e TO :f; ADD DEFAULT TO :g; MOVE :g TO :h")
        .await
        .expect(204);
    assert_eq!(graphs().await, [":e", ":f", ":h"]);
    assert_eq!(dataset.statements().await, [":a :p :x", ":a :p :x :h", ":a :p :y :h"]);

    dataset.update("CREATE GRAPH :e").await.problem(409, "duplicate_key");
    for missing in ["DROP GRAPH :g", "CLEAR GRAPH :g", "COPY :g TO :h"] {
        dataset.update(missing).await.problem(404, "not_found");
        dataset.update(&missing.replacen(' ', " SILENT ", 1)).await.expect(204);
    }
    assert_eq!(dataset.count("GRAPH :h { ?s ?p ?o }").await, 2);
    dataset.update("CLEAR NAMED; DROP GRAPH :e").await.expect(204);
    assert_eq!(graphs().await, [":f", ":h"]);
    assert_eq!(dataset.statements().await, [":a :p :x"]);
    dataset.update("DROP ALL").await.expect(204);
    assert!(graphs().await.is_empty() && dataset.statements().await.is_empty());
}

async fn a_failed_update_leaves_nothing(api: Api) {
    let dataset = Dataset::with(&api, ":a :p :o").await;
    let inside = dataset.begin().await;
    for writer in [&dataset, &inside] {
        writer
            .update("DROP ALL; INSERT DATA { :b :p :o }; LOAD :f")
            .await
            .problem(422, "unsupported");
        writer.update("DROP ALL; INSERT DATA { :b :p }").await.problem(400, "bad_request");
    }
    inside.update("INSERT DATA { :c :p :o }").await.expect(204);
    assert_eq!(inside.statements().await, [":a :p :o", ":c :p :o"]);
    assert_eq!(dataset.statements().await, [":a :p :o"]);
    inside.api.commit().await.expect(200);
    assert_eq!(dataset.statements().await, [":a :p :o", ":c :p :o"]);
}

async fn two_who_ask_first_do_not_both_book(api: Api) {
    let forms =
        ["?who :books :room", "FILTER EXISTS { ?who :books ?room }", "GRAPH ?g { ?who ?p :room }"];
    for (pattern, exists) in forms.into_iter().zip([false, true, true]) {
        let dataset =
            if exists { Dataset::with(&api, ":a :p 1").await } else { Dataset::new(&api) };
        let (ada, bob) = (dataset.begin().await, dataset.begin().await);
        for (guest, name) in [(&ada, ":ada"), (&bob, ":bob")] {
            assert!(!guest.ask(pattern).await);
            let booking = format!("{name} :books :room");
            guest
                .update(&format!("INSERT DATA {{ {booking} GRAPH {name} {{ {booking} }} }}"))
                .await
                .expect(204);
        }
        ada.api.commit().await.expect(200);
        bob.api.commit().await.problem(409, "conflict");
        assert_eq!(dataset.rows("SELECT ?who { ?who :books :room }").await, [":ada"]);
    }
}

/// The dataset, the graph and the terms are all new to each of them.
async fn writers_of_different_triples_do_not_conflict(api: Api) {
    let dataset = Dataset::new(&api);
    let writers = [dataset.begin().await, dataset.begin().await, dataset.begin().await];
    for (number, writer) in writers.iter().enumerate() {
        assert!(!writer.ask(&format!("GRAPH :g {{ :s :p {number} }}")).await);
        writer
            .update(&format!("INSERT DATA {{ GRAPH :g {{ :s :p {number} }} }}"))
            .await
            .expect(204);
        writer
            .api
            .post(&dataset.path("data?graph=urn:g"), format!("<urn:s> <urn:q> {number} ."))
            .await
            .ok();
    }
    for writer in &writers {
        writer.api.commit().await.expect(200);
    }
    assert_eq!(dataset.count("GRAPH :g { :s ?p ?o }").await, 6);
}

async fn an_insert_does_not_survive_in_a_dropped_graph(api: Api) {
    let dataset = Dataset::with(&api, "GRAPH :g { :a :p 1 }").await;
    let late = dataset.begin().await;
    late.update("INSERT DATA { GRAPH :g { :b :p 1 } }").await.expect(204);
    dataset.update("DROP GRAPH :g").await.expect(204);
    late.api.commit().await.problem(409, "conflict");
    assert!(dataset.statements().await.is_empty());
}

async fn a_batch_joins_triples_and_documents(api: Api) {
    let dataset = Dataset::new(&api);
    let document = format!("/v1/collections/{}/docs/ada", api.name("people"));
    let batch = |last: &str| {
        let operations = json!([
            {"method": "PUT", "path": document, "body": {"born": 1815}},
            {"method": "POST", "path": dataset.path("sparql"), "body": "INSERT DATA { <urn:a> <urn:p> 1 }"},
            {"method": "PUT", "path": dataset.path("data?graph=urn:g"), "body": "<urn:a> <urn:p> 2 ."},
            {"method": "POST", "path": dataset.path("sparql"), "body": last},
        ]);
        api.post("/v1/batch", json!({ "operations": operations }))
    };
    batch("ASK {").await.problem(400, "bad_request");
    assert!(dataset.statements().await.is_empty());
    api.get(&document).await.problem(404, "not_found");
    let results = batch("ASK { ?s ?p 1 GRAPH ?g { ?s ?p 2 } }").await.expect(200).json();
    assert_eq!(results["results"][3]["body"]["boolean"], true);
    assert_eq!(dataset.statements().await.len(), 2);
    api.get(&document).await.expect(200);
}
