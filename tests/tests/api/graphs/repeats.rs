//! Reads that come again, and so meet remembered statements and cached edges.

use futures::future::{join, join_all};
use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

use super::Graph;

const ENDS: &str = "MATCH (:Hub)-[:R]->(leaf) WITH leaf.n AS n ORDER BY n RETURN collect(n)";
/// The first run fills the caches, and only later ones are tried in place.
const RUNS: usize = 3;

on_one_and_three!(
    a_repeated_hop_follows_each_write_and_keeps_to_its_snapshot,
    hops_during_writes_see_whole_commits,
    a_repeated_statement_may_be_long_or_fail,
);

async fn assert_ends(graph: &Graph, as_of: Option<u64>, expected: &Value) {
    for _ in 0..RUNS {
        let call = as_of.iter().fold(graph.cypher(ENDS), |call, at| call.query("as_of", at));
        assert_eq!(&call.await.ok().json()["data"]["values"][0][0], expected);
    }
}

async fn a_repeated_hop_follows_each_write_and_keeps_to_its_snapshot(api: Api) {
    let graph = Graph::new(&api);
    let mut past = Vec::new();
    for (write, ends) in [
        ("CREATE (:Hub)-[:R]->({n: 1})", json!([1])),
        ("MATCH (h:Hub) CREATE (h)-[:R]->({n: 2}), (h)-[:S]->({n: 3})", json!([1, 2])),
        ("MATCH (leaf {n: 2}) SET leaf.n = 4", json!([1, 4])),
        ("MATCH (:Hub)-[r]->({n: 1}) DELETE r", json!([4])),
        ("MATCH (leaf {n: 4}) DETACH DELETE leaf", json!([])),
        ("MATCH (h:Hub), (leaf {n: 3}) CREATE (h)-[:R]->(leaf)", json!([3])),
    ] {
        let committed = graph.cypher(write).await.ok().timestamp();
        assert_ends(&graph, None, &ends).await;
        let reader = api.begin_with(json!({"read_only": true})).await;
        past.push((committed, Graph { api: reader, ..graph.clone() }, ends));
    }
    for (committed, reader, ends) in past {
        assert_ends(&graph, Some(committed), &ends).await;
        assert_ends(&reader, None, &ends).await;
        reader.api.commit().await.ok();
        assert_ends(&graph, None, &json!([3])).await;
    }

    let writer = graph.begin("serializable").await;
    writer.rows("MATCH (h:Hub) CREATE (h)-[:R]->({n: 5})").await;
    assert_ends(&writer, None, &json!([3, 5])).await;
    assert_ends(&graph, None, &json!([3])).await;
    writer.api.commit().await.ok();
    assert_ends(&graph, None, &json!([3, 5])).await;

    api.delete(&format!("/v1/graphs/{}", graph.name)).await.ok();
    graph.rows("CREATE (:Hub)").await;
    assert_ends(&graph, None, &json!([])).await;
}

async fn hops_during_writes_see_whole_commits(api: Api) {
    const WRITES: u64 = 30;
    let graph = Graph::new(&api);
    graph.rows("CREATE (:Hub {leaves: 0})").await;
    let write = async {
        for _ in 0..WRITES {
            graph.rows("MATCH (h:Hub) SET h.leaves = h.leaves + 1 CREATE (h)-[:R]->()").await;
        }
    };
    let read = async |_| loop {
        let row = &graph.rows("MATCH (h:Hub) RETURN h.leaves, size([(h)-->() | 1])").await[0];
        assert_eq!(row[0], row[1]);
        if row[0] == WRITES {
            break;
        }
    };
    join(write, join_all((0..2).map(read))).await;
}

async fn a_repeated_statement_may_be_long_or_fail(api: Api) {
    let graph = Graph::new(&api);
    graph.rows("CREATE ()").await;
    let sum = "UNWIND range(1, $last) AS n RETURN sum(n) / $parts";
    let run = |last: u64, parts: u64| graph.cypher_with(sum, json!({"last": last, "parts": parts}));
    for last in [1, 2, 50_000, 3].repeat(RUNS) {
        assert_eq!(run(last, 1).await.ok().json()["data"]["values"][0][0], last * (last + 1) / 2);
        run(1, 0).await.mentions("zero");
    }
}
