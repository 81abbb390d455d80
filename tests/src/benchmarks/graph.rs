//! Traversals of the air routes, beside `ladybug`, with every answer compared; and
//! reads of one node with very many edges.

use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Table, median, show_bytes, show_count, show_time, timed};
use crate::{Api, Cluster, python, shared_file};

const GRAPH: &str = "/v1/graphs/air";
/// Hubs, airports of middle size and small ones, in turn.
const STARTS: [&str; 10] = ["AUS", "FRA", "SAF", "SYD", "ATL", "KTM", "LIM", "SIN", "INV", "NBO"];
const EDGES_PER_STATEMENT: u64 = 20_000;
const FROM: &str = "MATCH (a:airport {code: $code})";

struct Query {
    name: &'static str,
    plait: String,
    ladybug: String,
}

fn queries() -> Vec<Query> {
    let same = |name, rest| Query {
        name,
        plait: format!("{FROM}{rest}"),
        ladybug: format!("{FROM}{rest}"),
    };
    let goal = "(b:airport {code: 'WLG'})";
    vec![
        same("One hop, counted", "-[:route]->(b) RETURN count(b)"),
        same("One hop, sorted codes", "-[:route]->(b) RETURN b.code ORDER BY b.code"),
        same("Two hops, distinct ends", "-[:route]->()-[:route]->(c) RETURN count(DISTINCT c)"),
        // ladybug may take an edge twice, which `c <> a` rules out.
        same(
            "Three hops, distinct ends",
            "-[:route]->()-[:route]->(c)-[:route]->(d) WHERE c <> a RETURN count(DISTINCT d)",
        ),
        Query {
            name: "Shortest path to WLG",
            plait: format!(
                "{FROM}, {goal}, p = shortestPath((a)-[:route*..30]->(b)) RETURN length(p)"
            ),
            ladybug: format!(
                "MATCH p = (a:airport {{code: $code}})-[:route* SHORTEST 1..30]->{goal} RETURN length(p)"
            ),
        },
    ]
}

/// Times each query `runs` times from each of the airports.
pub async fn run(runs: usize) {
    let files = ["nodes", "edges"].map(|part| {
        shared_file(&format!("data/air-routes-{part}.csv")).expect("the air routes are needed")
    });
    let parameters = STARTS.map(|code| json!({"code": code}));
    let queries = queries();
    let statements: Vec<&str> = queries.iter().map(|query| query.ladybug.as_str()).collect();
    let request = json!({"statements": statements, "parameters": parameters, "runs": runs});
    let mut ladybug = python::command("ladybug");
    ladybug.arg(python::script("ladybug_routes.py")).args(&files).arg(request.to_string());
    let peer: Value = serde_json::from_str(&python::run(&mut ladybug).await.unwrap()).unwrap();

    for (nodes, shards) in [(1, 1), (3, 4)] {
        let cluster = Cluster::builder().nodes(nodes).shards(shards).start().await;
        let api = cluster.api();
        let ((), loading) = timed(load(&api, &files)).await;
        println!("\n{nodes} node(s), {shards} shard(s): imported in {}", show_time(loading));
        let peer_name = format!("ladybug {}", peer["version"].as_str().unwrap());
        let table = Table::start(["Query", "Plait", &peer_name, "Ratio"]);
        for (query, theirs) in queries.iter().zip(peer["results"].as_array().unwrap()) {
            let own = measure(&api, query, &parameters, &theirs["answers"], runs).await;
            let seconds = theirs["seconds"].as_array().unwrap().iter();
            let theirs = median(seconds.map(|one| Duration::from_secs_f64(one.as_f64().unwrap())));
            let ratio = format!("{:.1}", own.div_duration_f64(theirs));
            table.row([query.name.into(), show_time(own), show_time(theirs), ratio]);
        }
    }
}

async fn load(api: &Api, files: &[impl AsRef<Path>]) {
    let index = json!({"statement": "CREATE CONSTRAINT FOR (a:airport) REQUIRE a.code IS UNIQUE"});
    api.post(&format!("{GRAPH}/cypher"), index).await.ok();
    for file in files {
        api.post(&format!("{GRAPH}/import"), std::fs::read(file).unwrap()).await.ok();
    }
}

/// The first round warms up, as ladybug's does.
async fn measure(
    api: &Api,
    query: &Query,
    parameters: &[Value],
    answers: &Value,
    runs: usize,
) -> Duration {
    let mut times = Vec::new();
    for round in 0..=runs {
        for (start, values) in parameters.iter().enumerate() {
            let body = json!({"statement": query.plait, "parameters": values});
            let call = api.post(&format!("{GRAPH}/cypher"), body);
            let (reply, time) = timed(async { call.await.ok().json() }).await;
            assert_eq!(reply["data"]["values"], answers[start], "{} with {values}", query.name);
            times.extend((round > 0).then_some(time));
        }
    }
    median(times)
}

/// Builds a hub on one node, and reads it with a limit on memory that could not hold its edges.
pub async fn hub(edges: u64) {
    let cluster = Cluster::builder().flags(&["--max-query-memory-bytes", "33554432"]).start().await;
    let api = cluster.api();
    let run = async |statement: &str| {
        let call = api.post("/v1/graphs/hub/cypher", json!({"statement": statement}));
        call.await.ok().json()["data"]["values"].take()
    };
    run("CREATE (:Hub)").await;
    let ((), building) = timed(async {
        for first in (0..edges).step_by(EDGES_PER_STATEMENT as usize) {
            let count = EDGES_PER_STATEMENT.min(edges - first);
            run(&format!("MATCH (h:Hub) UNWIND range(1, {count}) AS i CREATE (h)-[:R]->()")).await;
        }
    })
    .await;
    println!("\nA hub of {} edges, built in {}", show_count(edges), show_time(building));
    let table = Table::start(["Query", "Time", "Peak memory of the server"]);
    for (name, rest, answer) in [
        ("Count all edges", "RETURN count(r)", edges),
        ("Take the first ten", "WITH r LIMIT 10 RETURN count(r)", edges.min(10)),
    ] {
        cluster.reset_peak_memory();
        let (rows, time) = timed(run(&format!("MATCH (:Hub)-[r]->() {rest}"))).await;
        assert_eq!(rows, json!([[answer]]));
        let memory = cluster.peak_memory_bytes().map_or("unknown".into(), show_bytes);
        table.row([name.into(), show_time(time), memory]);
    }
}
