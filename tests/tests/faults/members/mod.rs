//! Nodes that are drained, lost, restored from a copy or moved, and what the cluster does then.

mod clients;
mod disks;
mod moves;
mod recovery;
mod removal;

use plait_client::{ClusterStatus, NodeId};
use plait_tests::workloads::declare_leaderless;
use plait_tests::{Api, Call, Cluster, eventually};
use serde_json::json;

use crate::spread::{self, persist};

const TABLE: &str = "/v1/tables/readings";
const ROWS: usize = 16;

/// Declares the leaderless table, and writes `value` in both modes.
async fn fill(api: &Api, value: u64) {
    declare_leaderless(api, TABLE).await;
    write(api, value).await;
}

/// To every shard, through consensus and without.
async fn write(api: &Api, value: u64) {
    persist(|| spread::write(api, value)).await.ok();
    for row in 0..ROWS {
        let cells = json!({"data": {"value": value}});
        persist(|| api.patch(&format!("{TABLE}/rows/r{row}"), &cells)).await.ok();
    }
}

async fn assert_holds(api: &Api, value: u64) {
    assert_eq!(spread::value(persist(|| spread::read(api)).await), value);
    let page = persist(|| api.get(&format!("{TABLE}/rows"))).await.ok().json();
    let rows = page["rows"].as_array().unwrap();
    assert_eq!(rows.len(), ROWS, "{page}");
    assert!(rows.iter().all(|row| row["cells"]["data"]["value"] == value), "{page}");
}

fn remove(api: &Api, id: NodeId) -> Call {
    api.delete(&format!("/v1/cluster/nodes/{id}"))
}

async fn await_status(
    api: &Api,
    what: &str,
    holds: impl Fn(&ClusterStatus) -> bool,
) -> ClusterStatus {
    eventually(what, || async { api.cluster_status().await.filter(&holds) }).await
}

#[track_caller]
fn assert_copies(status: &ClusterStatus, copies: usize) {
    let is_member = |id: &NodeId| status.nodes.iter().any(|node| node.id == *id);
    for shard in &status.shards {
        assert!(
            shard.replicas.len() == copies && shard.replicas.iter().all(is_member),
            "{status:?}"
        );
    }
}

/// Starts a node that must refuse to serve, for this cause.
async fn assert_refused(node: &plait_tests::Node, cause: &str) {
    let old_log_bytes = node.log().len();
    node.launch();
    assert_eq!(node.serving_or_exited().await.map_err(|status| status.code()), Err(Some(1)));
    let log = node.log().split_off(old_log_bytes);
    assert!(log.contains(cause), "{log}");
}

async fn three_nodes(flags: &[&str]) -> Cluster {
    Cluster::builder().nodes(3).shards(2).flags(flags).start().await
}
