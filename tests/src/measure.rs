//! How fast a cluster recovers, and whether it stays calm when nothing is wrong.

use std::time::{Duration, Instant};

use futures::future::join_all;
use plait_client::ClusterStatus;
use serde_json::json;

use crate::process::cpu_time;
use crate::{Api, Cluster, Node, PATIENCE, plait_command, spawn};

/// Enough that every shard is all but certain to hold one.
const KEYS_PER_SHARD: usize = 8;
const RETRY_PAUSE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug)]
pub enum Victim {
    /// A node that leads shards, but not the meta group.
    ShardPrimary,
    MetaPrimary,
}

/// Kills a primary, and times until writes through another node have succeeded on every shard.
pub async fn failover(cluster: &Cluster, victim: Victim) -> Duration {
    // `heal` would need the fault hooks, which a release build lacks.
    cluster.start_stopped().await;
    let status = cluster.settled().await;
    let mut primaries = status.shards.iter().map(|shard| shard.primary);
    let victim = match victim {
        Victim::ShardPrimary => primaries.find(|&primary| primary != status.meta_primary).flatten(),
        Victim::MetaPrimary => status.meta_primary,
    };
    let victim = victim.expect("a settled cluster has primaries on several nodes");
    let api = cluster.all_but(victim)[0].api();
    let write_everywhere = || {
        join_all((0..status.shards.len() * KEYS_PER_SHARD).map(|key| write_until_done(&api, key)))
    };
    write_everywhere().await;
    let start = Instant::now();
    cluster.node_with_id(victim).kill();
    write_everywhere().await;
    start.elapsed()
}

async fn write_until_done(api: &Api, key: usize) {
    let (start, path) = (Instant::now(), format!("/v1/collections/failover/docs/k{key}"));
    loop {
        let reply = api.put(&path, json!({"nonce": fastrand::u32(..)})).await;
        if reply.is_ok() {
            return;
        }
        assert!(start.elapsed() < PATIENCE, "writes do not resume: {reply:?}");
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

/// Runs `plait bench` against every node, and counts by how much the groups' terms rose.
pub async fn elections_under_load(cluster: &Cluster, duration: Duration) -> u64 {
    let before = sum_of_terms(&cluster.settled().await);
    let mut command = plait_command();
    command.args(["bench", "--workload=a,transfers", "--url", &cluster.api().urls().join(",")]);
    command.arg(format!("--seconds={}", duration.as_secs().div_ceil(2)));
    let mut bench = spawn(command);
    let status = tokio::task::spawn_blocking(move || bench.wait()).await;
    assert!(matches!(status, Ok(Ok(status)) if status.success()), "the load failed: {status:?}");
    sum_of_terms(&cluster.settled().await) - before
}

/// How many cores all nodes together keep busy, once they have been written to and left alone.
pub async fn idle_cores(cluster: &Cluster, duration: Duration) -> f64 {
    let (api, shards) = (cluster.api(), cluster.settled().await.shards.len());
    join_all((0..shards * KEYS_PER_SHARD).map(|key| write_until_done(&api, key))).await;
    tokio::time::sleep(duration / 4).await;
    let of = |node: &Node| cpu_time(node.pid()).expect("a running process");
    let used = || cluster.nodes().iter().map(of).sum::<Duration>();
    let (before, start) = (used(), Instant::now());
    tokio::time::sleep(duration).await;
    (used() - before).div_duration_f64(start.elapsed())
}

/// The slowest of writes that each follow a longer pause, on every shard.
pub async fn slowest_waking(cluster: &Cluster) -> Duration {
    let (api, shards) = (cluster.api(), cluster.settled().await.shards.len());
    let mut slowest = Duration::ZERO;
    for pause_ms in [500, 1500, 2000, 3000] {
        tokio::time::sleep(Duration::from_millis(pause_ms)).await;
        let start = Instant::now();
        join_all((0..shards).map(|key| write_until_done(&api, key))).await;
        slowest = slowest.max(start.elapsed());
    }
    slowest
}

/// Rises with every election in any group.
pub fn sum_of_terms(status: &ClusterStatus) -> u64 {
    status.meta_term + status.shards.iter().map(|shard| shard.term).sum::<u64>()
}
