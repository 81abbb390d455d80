//! Leaderless tables under kills, partitions, wrong clocks and changing replicas.

mod healing;
mod quorums;
mod space;

use plait_tests::workloads::declare_leaderless;
use plait_tests::{Api, Call, Cluster, ClusterBuilder, Node, Reply, eventually};
use serde_json::{Value, json};

const TABLE: &str = "/v1/tables/things";
const NO_HINTS: &str = "--max-hint-bytes=0";
const NO_ANTI_ENTROPY: &str = "--anti-entropy-ms=3600000";
const BRISK_ANTI_ENTROPY: &str = "--anti-entropy-ms=300";

async fn start(builder: ClusterBuilder, flags: &[&str]) -> Cluster {
    let cluster = builder.flags(flags).start().await;
    declare_leaderless(&cluster.api(), TABLE).await;
    cluster
}

async fn three_nodes(flags: &[&str]) -> Cluster {
    start(Cluster::builder().nodes(3).shards(4), flags).await
}

fn path(row: &str, level: &str) -> String {
    format!("{TABLE}/rows/{row}?consistency={level}")
}

fn write(api: &Api, row: &str, level: &str, value: impl Into<Value>) -> Call {
    api.patch(&path(row, level), json!({"data": {"value": value.into()}}))
}

/// Null if there is no such row.
async fn read(api: &Api, row: &str, level: &str) -> Value {
    match api.get(&path(row, level)).await {
        Reply { status: 404, .. } => Value::Null,
        reply => reply.ok().json()["cells"]["data"]["value"].take(),
    }
}

/// The values of all rows, by key.
async fn rows(api: &Api, level: &str) -> Value {
    let page = api.get(&format!("{TABLE}/rows?consistency={level}")).await.ok().json();
    assert!(page["cursor"].is_null());
    let pair = |row: &Value| {
        (row["key"].as_str().unwrap().to_owned(), row["cells"]["data"]["value"].clone())
    };
    page["rows"].as_array().unwrap().iter().map(pair).collect()
}

async fn status(node: &Node) -> Value {
    node.api().get("/v1/cluster/leaderless").await.ok().json()
}

/// The sum of a count over the running nodes.
async fn total(cluster: &Cluster, count: &str) -> u64 {
    let mut total = 0;
    for node in cluster.nodes().iter().filter(|node| node.is_running()) {
        total += status(node).await[count].as_u64().unwrap();
    }
    total
}

async fn records(node: &Node) -> u64 {
    let shards = status(node).await["shards"].take();
    shards.as_array().unwrap().iter().map(|shard| shard["records"].as_u64().unwrap()).sum()
}

/// Waits, without reading the table, until three nodes have identical copies.
async fn level(cluster: &Cluster) {
    eventually("all replicas are identical", || async {
        let mut copies = Vec::new();
        for node in cluster.nodes() {
            copies.push(status(node).await["shards"].take());
        }
        copies.windows(2).all(|pair| pair[0] == pair[1]).then_some(())
    })
    .await;
}
