//! Graphs under concurrency, and together with the other models.

use std::time::Duration;

use futures::future::join_all;
use plait_tests::{Api, eventually, on_one_and_three, shared};
use serde_json::json;

use super::Graph;

const LEVELS: [&str; 3] = ["serializable", "snapshot", "read_committed"];

on_one_and_three!(
    a_new_edge_and_the_deletion_of_its_node_never_both_commit,
    edges_are_added_to_one_node_without_conflict,
    concurrent_merges_make_one_node_and_one_edge,
    a_transaction_or_a_batch_spans_all_four_models,
    a_failed_statement_leaves_its_transaction_as_it_was,
);

async fn a_new_edge_and_the_deletion_of_its_node_never_both_commit(api: Api) {
    let link = "MATCH (a:A), (b:B) CREATE (a)-[:R]->(b)";
    for (level, deletion) in LEVELS.into_iter().zip(["DELETE", "DETACH DELETE", "DELETE"]) {
        for (end, edge_is_first) in [("A", true), ("A", false), ("B", true), ("B", false)] {
            let graph = Graph::new(&api);
            graph.rows("CREATE (:A), (:B)").await;
            let (linker, deleter) = (graph.begin(level).await, graph.begin(level).await);
            linker.rows(link).await;
            deleter.rows(&format!("MATCH (n:{end}) {deletion} n")).await;
            let (first, second) = if edge_is_first { (linker, deleter) } else { (deleter, linker) };
            first.api.commit().await.ok();
            second.api.commit().await.problem(409, "conflict");
            let edges = graph.list("edges", "edges", 10).await.len();
            let nodes = graph.list("nodes", "nodes", 10).await.len();
            assert_eq!((nodes, edges), if edge_is_first { (2, 1) } else { (1, 0) }, "{level}");
        }
    }
}

async fn edges_are_added_to_one_node_without_conflict(api: Api) {
    let graph = Graph::new(&api);
    graph.rows("CREATE (:Hub {id: 1})").await;
    let mut rivals = Vec::new();
    for level in LEVELS.repeat(3) {
        let rival = graph.begin(level).await;
        rival.rows("MATCH (h:Hub {id: 1}) CREATE (h)-[:R]->(l:Leaf), (l)-[:R]->(h)").await;
        rivals.push(rival);
    }
    join_all(rivals.iter().map(async |rival| rival.api.commit().await.ok())).await;
    assert_eq!(graph.one("MATCH (:Hub)-[r]-() RETURN count(DISTINCT r)").await, 18);
}

async fn concurrent_merges_make_one_node_and_one_edge(api: Api) {
    let (plain, indexed) = (Graph::new(&api), Graph::new(&api));
    indexed.rows("CREATE INDEX FOR (n:A) ON (n.k)").await;
    for graph in [plain, indexed] {
        for (key, level) in LEVELS.into_iter().enumerate() {
            let node = format!("MERGE (:A {{k: {key}}})");
            for merge in [node, format!("MATCH (a:A {{k: {key}}}) MERGE (a)-[:R]->(a)")] {
                let rivals = [graph.begin(level).await, graph.begin(level).await];
                join_all(rivals.iter().map(|rival| rival.rows(&merge))).await;
                rivals[0].api.commit().await.ok();
                rivals[1].api.commit().await.problem(409, "conflict");
            }
        }
        let count = "MERGE (a:A {k: 9}) ON CREATE SET a.n = 1 ON MATCH SET a.n = a.n + 1";
        join_all((0..6).map(|_| graph.rows(count))).await;
        let found =
            graph.rows("MATCH (a:A) RETURN a.k, a.n, size([(a)-->() | 1]) ORDER BY a.k").await;
        assert_eq!(found, json!([[0, null, 1], [1, null, 1], [2, null, 1], [9, 6, 0]]));
    }
}

async fn a_transaction_or_a_batch_spans_all_four_models(api: Api) {
    let graph = Graph::new(&api);
    let name = &graph.name;
    let writes = |n: u8| {
        [
            ("PUT", format!("/v1/collections/{name}/docs/{n}"), json!({"n": n})),
            ("PATCH", format!("/v1/tables/{name}/rows/{n}"), json!({"data": {"n": n}})),
            (
                "POST",
                format!("/v1/rdf/{name}/sparql"),
                json!(format!("INSERT DATA {{ <urn:a> <urn:n> {n} }}")),
            ),
            (
                "POST",
                graph.path("cypher"),
                json!({"statement": format!("CREATE ({{n: {n}}})-[:R]->()")}),
            ),
        ]
    };
    let counts = async |api: &Api| {
        let length = async |path: String, field: &str| {
            api.get(&path).await.ok().json()[field].as_array().unwrap().len()
        };
        let documents = api.post(&format!("/v1/collections/{name}/count"), "{}").await.ok().json();
        [
            documents["count"].as_u64().unwrap() as usize,
            length(format!("/v1/tables/{name}/rows"), "rows").await,
            length(format!("/v1/rdf/{name}/triples"), "triples").await,
            length(graph.path("edges"), "edges").await,
        ]
    };
    for (n, commits) in [(1, false), (2, true)] {
        let inside = api.begin().await;
        for (method, path, body) in writes(n) {
            let text = body.as_str().map_or_else(|| body.to_string(), String::from);
            inside.request(method, &path).body(text).await.ok();
        }
        assert_eq!((counts(&inside).await, counts(&api).await), ([1; 4], [0; 4]));
        if commits { inside.commit() } else { inside.rollback() }.await.ok();
    }
    assert_eq!(counts(&api).await, [1; 4]);

    let operation = |(method, path, body)| json!({"method": method, "path": path, "body": body});
    let mut operations = writes(3).map(operation).to_vec();
    operations.push(operation((
        "POST",
        graph.path("cypher"),
        json!({"statement": "MATCH (n) DELETE n"}),
    )));
    api.post("/v1/batch", json!({"operations": operations}))
        .await
        .problem(409, "constraint_violated");
    assert_eq!(counts(&api).await, [1; 4]);
    api.post("/v1/batch", json!({"operations": operations[..4]})).await.ok();
    assert_eq!(counts(&api).await, [2; 4]);
}

async fn a_failed_statement_leaves_its_transaction_as_it_was(api: Api) {
    let graph = Graph::new(&api);
    let inside = graph.begin("serializable").await;
    inside.rows("CREATE (:Kept)").await;
    inside
        .cypher("CREATE (a:Lost {n: 0}) WITH a RETURN 1 / a.n")
        .await
        .problem(422, "query_failed");
    inside.api.commit().await.ok();
    assert_eq!(graph.rows("MATCH (n) RETURN labels(n)").await, json!([[["Kept"]]]));
}

#[tokio::test]
async fn a_statement_whose_client_hangs_up_leaves_nothing_in_its_transaction() {
    let graph = Graph::new(&shared::one_node().await);
    let inside = graph.begin("serializable").await;
    let endless =
        "UNWIND range(1, 100000) AS i UNWIND range(1, 100000) AS j MERGE (:Lost {k: j % 2 * i})";
    let call = inside.cypher(endless).query("timeout_ms", 600_000);
    assert!(call.patience(Duration::from_millis(300)).try_send().await.is_err());
    eventually("the transaction takes requests again", || async {
        inside.cypher("CREATE (:Kept)").await.is_ok().then_some(())
    })
    .await;
    inside.api.commit().await.ok();
    assert_eq!(graph.rows("MATCH (n) RETURN labels(n)").await, json!([[["Kept"]]]));
}
