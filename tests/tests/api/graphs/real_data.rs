//! The air routes, whose answers were computed apart from Plait.

use plait_tests::{Api, on_one_and_three, shared_file};
use serde_json::json;

use super::Graph;

on_one_and_three!(the_air_routes_give_the_known_answers);

async fn the_air_routes_give_the_known_answers(api: Api) {
    let graph = Graph::new(&api);
    for (part, count) in [("nodes", 3749), ("edges", 57_645)] {
        let Some(path) = shared_file(&format!("data/air-routes-{part}.csv")) else { return };
        let import = graph.call("POST", "import").body(std::fs::read(path).unwrap());
        assert_eq!(
            import.query("timeout_ms", 60_000).await.ok().json(),
            json!({"imported": count})
        );
    }
    assert_eq!(graph.list("nodes?import_id=3", "nodes", 1).await[0]["properties"]["code"], "AUS");
    for (query, answer) in [
        ("MATCH (n) RETURN count(n)", 3749),
        ("MATCH (n:airport) RETURN count(n)", 3504),
        ("MATCH ()-[r]->() RETURN count(r)", 57_645),
        ("MATCH ()-[r:route]->() RETURN count(r)", 50_637),
    ] {
        assert_eq!(graph.one(query).await, answer, "{query}");
    }
    let from_austin = [
        ("-[:route]->(b) RETURN count(b)", 98),
        ("-[:route]->()-[:route]->(c) RETURN count(DISTINCT c)", 1044),
        (", (b:airport {code: 'WLG'}), p = shortestPath((a)-[:route*]->(b)) RETURN length(p)", 3),
    ];
    for _ in ["without an index", "with one"] {
        for (rest, answer) in from_austin {
            assert_eq!(
                graph.one(&format!("MATCH (a:airport {{code: 'AUS'}}){rest}")).await,
                answer,
                "{rest}"
            );
        }
        graph
            .rows("CREATE CONSTRAINT IF NOT EXISTS FOR (a:airport) REQUIRE a.code IS UNIQUE")
            .await;
    }
}
