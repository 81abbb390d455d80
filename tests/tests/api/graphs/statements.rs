//! The shape of `/cypher`, and what the storage under it must get right.

use plait_tests::{Api, Cluster, on_one_and_three, shared};
use serde_json::json;

use super::Graph;

on_one_and_three!(
    a_reply_has_the_shape_of_the_query_api,
    a_node_with_edges_is_deleted_only_when_detached,
    edges_are_found_from_either_end,
    a_graph_is_created_listed_read_in_the_past_and_dropped,
);

async fn a_reply_has_the_shape_of_the_query_api(api: Api) {
    let graph = Graph::new(&api);
    let born = json!({"$type": "Date", "_value": "1815-12-10"});
    let create =
        "CREATE p = (a:Person $ada)-[r:KNOWS {w: 1.0}]->(b) RETURN a, r, p, a.born.year AS y";
    let parameters = json!({"ada": {"born": born, "n": 9007199254740993_i64}});
    let reply = graph.cypher_with(create, parameters).await.expect(200).json();
    let [a, r, p, year] = [0, 1, 2, 3].map(|column| &reply["data"]["values"][0][column]);
    assert_eq!(reply["data"]["fields"], json!(["a", "r", "p", "y"]));
    let properties = json!({"born": "1815-12-10", "n": 9007199254740993_i64});
    assert_eq!(
        *a,
        json!({"elementId": r["startNodeElementId"], "labels": ["Person"], "properties": properties})
    );
    assert_eq!((&r["type"], &r["properties"]), (&json!("KNOWS"), &json!({"w": 1.0})));
    assert_eq!(
        *p,
        json!([a, r, {"elementId": r["endNodeElementId"], "labels": [], "properties": {}}])
    );
    assert_eq!(year, 1815);
    let counters = &reply["counters"];
    assert_eq!([&counters["nodesCreated"], &counters["relationshipsCreated"]], [2, 1]);
    assert_eq!(counters["containsUpdates"], true);
    assert_eq!(graph.one("MATCH (a:Person) RETURN a").await, *a);
    let by_id = "MATCH ()-[r]->() WHERE elementId(r) = $id RETURN r";
    let found = graph.cypher_with(by_id, json!({"id": r["elementId"]})).await.ok().json();
    assert_eq!(
        (&found["data"]["values"], &found["counters"]["containsUpdates"]),
        (&json!([[r]]), &json!(false))
    );
}

async fn a_node_with_edges_is_deleted_only_when_detached(api: Api) {
    let graph = Graph::new(&api);
    graph.rows("CREATE (a:A)-[:R]->(h:Hub)-[:S]->(:B), (h)-[:LOOP]->(h), (a)-[:KEPT]->(a)").await;
    let refused = graph.cypher("CREATE (:C) WITH 1 AS one MATCH (h:Hub) DELETE h").await;
    refused.problem(409, "constraint_violated").mentions("still has relationships");
    assert_eq!(graph.rows("CALL db.labels()").await, json!([["A"], ["B"], ["Hub"]]));
    graph.rows("MATCH (h:Hub) DETACH DELETE h").await;
    assert_eq!(
        graph.rows("MATCH (n)-[r]-() RETURN labels(n), type(r)").await,
        json!([[["A"], "KEPT"]])
    );
    assert_eq!(graph.rows("CALL db.relationshipTypes()").await, json!([["KEPT"]]));
    graph.rows("MATCH (b:B) DELETE b").await;
    assert_eq!(graph.rows("CALL db.labels()").await, json!([["A"]]));
}

async fn edges_are_found_from_either_end(api: Api) {
    let graph = Graph::new(&api);
    graph.rows("CREATE (h:Hub) WITH h UNWIND range(1, 1500) AS i CREATE (h)-[:OUT {i: i}]->(:Leaf {k: i})").await;
    graph.rows("MATCH (h:Hub), (l:Leaf) WHERE l.k <= 3 CREATE (l)-[:BACK]->(h)").await;
    for (pattern, count) in [
        ("(:Hub)-[r]->()", 1500),
        ("(:Hub)<-[r]-()", 3),
        ("(:Hub)-[r:OUT|BACK]-()", 1503),
        ("(:Leaf)<-[r:OUT]-()", 1500),
        ("(h:Hub)-[:OUT]->(l)-[r:BACK]->(h)", 3),
        ("(h:Hub)-[:OUT]->(l)-[r]-(h)", 3),
        ("()-[r:OUT {i: 7}]->()", 1),
    ] {
        assert_eq!(
            graph.one(&format!("MATCH {pattern} RETURN count(r)")).await,
            count,
            "{pattern}"
        );
    }
    assert_eq!(graph.rows("CALL db.propertyKeys()").await, json!([["i"], ["k"]]));
}

async fn a_graph_is_created_listed_read_in_the_past_and_dropped(api: Api) {
    let graph = Graph::new(&api);
    let is_listed = async || {
        let listed = api.get("/v1/graphs").await.ok().json();
        listed["graphs"].as_array().unwrap().contains(&json!({"name": graph.name}))
    };
    assert_eq!(graph.one("MATCH (n) RETURN count(n)").await, 0);
    assert!(!is_listed().await);
    let created = graph.cypher("CREATE (:A {offset: 1})").await.ok().timestamp();
    assert!(is_listed().await);
    api.delete(&format!("/v1/graphs/{}", graph.name)).await.expect(204);
    assert!(!is_listed().await);
    assert_eq!(graph.one("MATCH (n) RETURN count(n)").await, 0);
    let past = graph.cypher("MATCH (n) RETURN n.offset").query("as_of", created).await.ok();
    assert_eq!(past.json()["data"]["values"], json!([[1]]));
    graph.cypher("CREATE ()").query("as_of", created).await.problem(400, "bad_request");
}

#[tokio::test]
async fn bad_requests_name_their_cause() {
    let graph = Graph::new(&shared::one_node().await);
    let post = |body: &str| graph.call("POST", "cypher").body(body);
    post(r#"{"query": "RETURN 1"}"#).await.problem(400, "bad_request").mentions("query");
    post(r#"{"statement": "RETURN 1", "parameters": [1]}"#).await.expect(400).mentions("an object");
    post(r#"{"statement": "RETURN $n", "parameters": {"n": 18446744073709551615}}"#)
        .await
        .expect(400);
    graph.cypher("MATCH (n)\nRETURN m").await.problem(400, "bad_request").mentions("line 2");
    graph.cypher("CREATE ({a: {b: 1}})").await.problem(422, "query_failed").mentions("Map");
    graph.cypher(&format!("CREATE (:{})", "L".repeat(5000))).await.mentions("max_key_bytes");
    graph
        .cypher(&format!("RETURN {}", "[".repeat(50_000)))
        .await
        .expect(400)
        .mentions("max_nesting");
    let sum = graph.cypher(&format!("RETURN 1{}", "+1".repeat(50_000))).await;
    assert!(sum.status == 400 || sum.json()["data"]["values"] == json!([[50_001]]));
    assert_eq!(graph.one("MATCH (n) RETURN count(n)").await, 0);
}

#[tokio::test]
async fn a_hub_streams_within_a_memory_limit_that_could_not_hold_it() {
    let cluster = Cluster::builder().flags(&["--max-query-memory-bytes", "2000000"]).start().await;
    let graph = Graph::new(&cluster.api());
    graph
        .cypher_with("CREATE (:Hub {text: $text}), (:Leaf)", json!({"text": "x".repeat(50_000)}))
        .await
        .ok();
    for _ in 0..20 {
        graph.rows("MATCH (h:Hub), (l:Leaf) UNWIND range(1, 2000) AS i CREATE (h)-[:R]->(l)").await;
    }
    assert_eq!(graph.one("MATCH (:Hub)-[r]->() RETURN count(r)").await, 40_000);
    for greedy in
        ["MATCH (:Hub)-[r]->() RETURN collect(r)", "MATCH (h:Hub) RETURN [i IN range(1, 9000) | h]"]
    {
        graph
            .cypher(greedy)
            .await
            .problem(422, "limit_exceeded")
            .mentions("max_query_memory_bytes");
    }
}
