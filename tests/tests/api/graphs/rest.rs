//! `/nodes` and `/edges`.

use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

use super::Graph;

on_one_and_three!(
    nodes_and_edges_are_written_read_and_deleted,
    listings_come_in_pages_of_one_snapshot
);

fn id(element: &Value) -> &str {
    element["elementId"].as_str().unwrap()
}

async fn nodes_and_edges_are_written_read_and_deleted(api: Api) {
    let graph = Graph::new(&api);
    let send = |method, route: &str, body: Value| graph.call(method, route).body(body);
    let contents =
        json!({"labels": ["A", "B", "A"], "properties": {"k": 1, "old": true, "none": null}});
    let a = send("POST", "nodes", contents).await.expect(201).json();
    assert_eq!(
        (&a["labels"], &a["properties"]),
        (&json!(["A", "B"]), &json!({"k": 1, "old": true}))
    );
    let b = send("POST", "nodes", json!({})).await.expect(201).json();
    let edge = json!({"type": "R", "start": id(&a), "end": id(&b), "properties": {"w": 1}});
    let edge = send("POST", "edges", edge).await.expect(201).json();
    let (at_a, at_edge) = (format!("nodes/{}", id(&a)), format!("edges/{}", id(&edge)));
    assert_eq!(graph.rows("MATCH (a:B)-[r]->(b) RETURN a, r, b").await, json!([[a, edge, b]]));
    assert_eq!(graph.call("GET", &at_a).await.ok().json(), a);
    assert_eq!(graph.call("GET", &at_edge).await.ok().json(), edge);

    let patched =
        send("PATCH", &at_a, json!({"properties": {"old": null, "new": [1.5]}})).await.ok().json();
    assert_eq!(
        (&patched["labels"], &patched["properties"]),
        (&a["labels"], &json!({"k": 1, "new": [1.5]}))
    );
    send("PUT", &at_a, json!({"labels": ["C"]})).await.ok();
    send("PATCH", &at_edge, json!({"properties": {"x": 2}})).await.ok();
    let seen = graph.rows("MATCH (a:C)-[r]->() RETURN labels(a), keys(a), properties(r)").await;
    assert_eq!(seen, json!([[["C"], [], {"w": 1, "x": 2}]]));
    assert_eq!(send("PUT", &at_edge, json!({})).await.ok().json()["properties"], json!({}));

    send("POST", "nodes", json!({"name": "Ada"}))
        .await
        .problem(400, "bad_request")
        .mentions("name");
    send("POST", "nodes", json!({"labels": [""]}))
        .await
        .problem(400, "bad_request")
        .mentions("empty");
    send("POST", "nodes", json!({"properties": {"a": {}}})).await.problem(400, "bad_request");
    send("POST", "edges", json!({"type": "R", "start": id(&a), "end": id(&edge)}))
        .await
        .problem(404, "not_found");
    graph.call("GET", "nodes/ada").await.problem(404, "not_found");

    graph.call("DELETE", &at_a).await.problem(409, "constraint_violated");
    graph.call("DELETE", &at_edge).await.expect(204);
    graph.call("GET", &at_edge).await.problem(404, "not_found");
    for (start, end) in [(&b, &a), (&a, &a)] {
        send("POST", "edges", json!({"type": "R", "start": id(start), "end": id(end)})).await.ok();
    }
    graph.call("DELETE", &at_a).query("detach", true).await.expect(204);
    assert_eq!(
        graph.rows("MATCH (n) OPTIONAL MATCH (n)-[r]-() RETURN n, r").await,
        json!([[b, null]])
    );
    assert!(graph.list("edges", "edges", 10).await.is_empty());
}

async fn listings_come_in_pages_of_one_snapshot(api: Api) {
    let graph = Graph::new(&api);
    let create = "CREATE (h:Hub)-[:LOOP]->(h) WITH h UNWIND range(1, 5) AS k \
                  CREATE (h)-[:OUT]->(l:Leaf {k: k}), (l)-[:IN]->(h) RETURN h LIMIT 1";
    let hub = graph.one(create).await;
    let neighbours = format!("nodes/{}/neighbours", id(&hub));
    for (options, count) in
        [("", 11), ("?direction=out", 6), ("?direction=in", 6), ("?type=IN", 5), ("?type=NO", 0)]
    {
        let found = graph.list(&format!("{neighbours}{options}"), "neighbours", 2).await;
        assert_eq!(found.len(), count, "{options}");
        assert!(found.iter().all(|one| (one["node"] == hub) == (one["edge"]["type"] == "LOOP")));
    }
    assert_eq!(graph.list("edges?type=OUT", "edges", 2).await.len(), 5);

    let leaves = || graph.call("GET", "nodes?label=Leaf&limit=3");
    let first = leaves().await.ok().json();
    graph.rows("MATCH (l:Leaf) DETACH DELETE l").await;
    let second = leaves().query("cursor", first["cursor"].as_str().unwrap()).await.ok().json();
    let nodes = [&first, &second].into_iter().flat_map(|page| page["nodes"].as_array().unwrap());
    assert_eq!(Vec::from_iter(nodes.map(|node| node["properties"]["k"].clone())), [1, 2, 3, 4, 5]);
    assert!(second["cursor"].is_null());
}
