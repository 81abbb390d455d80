//! Indexes and uniqueness constraints.

use futures::future::join_all;
use plait_tests::{Api, on_one_and_three};
use serde_json::json;

use super::Graph;

on_one_and_three!(
    an_index_changes_no_answer,
    a_constraint_holds_against_every_kind_of_write,
    schema_commands_say_what_they_did,
);

async fn an_index_changes_no_answer(api: Api) {
    let (plain, indexed) = (Graph::new(&api), Graph::new(&api));
    let values =
        "[0, 0.0, -1, 2.5, 9007199254740993, 'a', 'ab', 'b', true, [1, 2], date('2020-01-01')]";
    let create = format!(
        "UNWIND {values} AS v UNWIND [1, 2] AS w CREATE (:A {{v: v, w: w}}), (:B {{v: v}})"
    );
    for graph in [&plain, &indexed] {
        graph.rows(&create).await;
    }
    indexed.rows("CREATE INDEX by_v FOR (n:A) ON (n.v)").await;
    indexed.rows("CREATE INDEX FOR (n:A) ON (n.w, n.v)").await;
    for graph in [&plain, &indexed] {
        graph.rows("MATCH (n:A {v: 'b', w: 1}) SET n.v = 'c'").await;
        graph.rows("MATCH (n:A {v: -1, w: 2}) REMOVE n:A").await;
        graph.rows("MATCH (n:B {v: 'ab'}) SET n:A").await;
        graph.rows("MATCH (n:A {v: 2.5, w: 1}) DELETE n").await;
    }
    for (predicate, count) in [
        ("n.v = 0", 4),
        ("n.v < 0", 1),
        ("n.v > 0 AND n.v <= 9007199254740992", 1),
        ("n.v >= 'b'", 2),
        ("n.v STARTS WITH 'a'", 6),
        ("n.v IN [true, 'c', null, 0.0, 0]", 7),
        ("n.v = [1.0, 2]", 2),
        ("n.v > date('2019-01-01')", 2),
        ("n.v = null", 0),
        ("n.w = 1 AND n.v < 'b'", 2),
    ] {
        let query = format!(
            "MATCH (n:A) WHERE {predicate} RETURN n.v, n.w ORDER BY n.v, n.w, toStringOrNull(n.v)"
        );
        let rows = indexed.rows(&query).await;
        assert_eq!(
            (rows.as_array().unwrap().len(), &rows),
            (count, &plain.rows(&query).await),
            "{predicate}"
        );
    }
    let plan = indexed.cypher("EXPLAIN MATCH (n:A {v: 0}) RETURN n").await.ok().json();
    assert!(plan["queryPlan"].to_string().contains("Index"), "{plan}");
}

async fn a_constraint_holds_against_every_kind_of_write(api: Api) {
    let graph = Graph::new(&api);
    let constraint = "CREATE CONSTRAINT one_k FOR (n:A) REQUIRE n.k IS UNIQUE";
    graph
        .rows(
            "CREATE (:A {k: 1}), (:A {k: 1.0, extra: true}), (:A {k: 2}), (:A), (:A), (:B {k: 1})",
        )
        .await;
    graph.cypher(constraint).await.problem(409, "constraint_violated");
    assert_eq!(graph.rows("SHOW CONSTRAINTS").await, json!([]));
    graph.rows("MATCH (n {extra: true}) DELETE n").await;
    graph.rows(constraint).await;
    for write in [
        graph.cypher("CREATE (:A {k: 1.0})"),
        graph.cypher("CREATE (:A {k: 5}), (:A {k: 5})"),
        graph.cypher("MATCH (n:A {k: 2}) SET n.k = 1"),
        graph.cypher("MATCH (n:B) SET n:A"),
        graph.call("POST", "nodes").body(json!({"labels": ["A"], "properties": {"k": 2}})),
        graph.import(":LABEL,k:int\nA,2\n"),
    ] {
        write.await.problem(409, "constraint_violated").mentions("one_k");
    }
    let replies = join_all((0..8).map(|_| graph.cypher("CREATE (:A {k: 3})").into_future())).await;
    assert_eq!(replies.iter().filter(|reply| reply.is_ok()).count(), 1);
    assert_eq!(
        graph.rows("MATCH (n:A) WHERE n.k > 0 RETURN n.k ORDER BY n.k").await,
        json!([[1], [2], [3]])
    );
    graph.rows("DROP CONSTRAINT one_k").await;
    graph.rows("CREATE (:A {k: 1})").await;
}

async fn schema_commands_say_what_they_did(api: Api) {
    let graph = Graph::new(&api);
    let counted = async |statement: &str, counter: &str| {
        graph.cypher(statement).await.ok().json()["counters"][counter].take()
    };
    let create = "CREATE INDEX IF NOT EXISTS FOR (n:A) ON (n.k)";
    assert_eq!(
        [counted(create, "indexesAdded").await, counted(create, "indexesAdded").await],
        [1, 0]
    );
    graph
        .cypher("CREATE INDEX other FOR (n:A) ON (n.k)")
        .await
        .expect(409)
        .mentions("already exists");
    graph.cypher("CREATE INDEX FOR ()-[r:R]-() ON (r.k)").await.problem(422, "unsupported");
    graph.cypher("DROP CONSTRAINT index_A_k").await.mentions("DROP INDEX");
    assert_eq!(counted("DROP INDEX index_A_k", "indexesRemoved").await, 1);
    assert_eq!(counted("DROP INDEX index_A_k IF EXISTS", "indexesRemoved").await, 0);
    graph.cypher("DROP INDEX index_A_k").await.problem(404, "not_found");

    let inside = graph.begin("serializable").await;
    inside.rows("CREATE (:A {k: 1})").await;
    inside.rows("CREATE CONSTRAINT FOR (n:A) REQUIRE n.k IS UNIQUE").await;
    inside.cypher("CREATE (:A {k: 1})").await.problem(409, "constraint_violated");
    inside.api.rollback().await.ok();
    let (method, path) = ("POST", graph.path("cypher"));
    let operations = [create, "RETURN 1 / 0"]
        .map(|text| json!({"method": method, "path": path, "body": {"statement": text}}));
    api.post("/v1/batch", json!({"operations": operations})).await.expect(422);
    assert_eq!(graph.rows("SHOW INDEXES").await, json!([]));
}
