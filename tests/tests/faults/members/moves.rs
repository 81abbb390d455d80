//! The throttle on moves, their progress, and crashes in the middle of them.

use plait_client::MoveState;

use super::*;

const BYTES_PER_SECOND: usize = 1 << 20;
const DOCUMENTS: usize = 48;
const DOCUMENT_BYTES: usize = 128 << 10;

#[tokio::test]
async fn moves_are_throttled_show_their_progress_and_outlive_crashes() {
    let _turn = crate::share_of_machine().await;
    let rate = format!("--move-bytes-per-second={BYTES_PER_SECOND}");
    let mut cluster = Cluster::builder().shards(2).flags(&["--max-moves=1", &rate]).start().await;
    let (api, document) = (cluster.api(), json!({"text": "x".repeat(DOCUMENT_BYTES)}));
    for id in 0..DOCUMENTS {
        api.put(&format!("/v1/collections/ballast/docs/{id}"), &document).await.ok();
    }
    fill(&api, 1).await;
    // A clean stop flushes, so the logs are cut and the copies are snapshots.
    assert!(cluster.node(0).terminate().await.success());
    cluster.heal().await;

    let start = std::time::Instant::now();
    let newcomer = cluster.add_node(&[]).await.id();
    let is_under_way = |status: &ClusterStatus| {
        let copying = status.moves.iter().filter(|moving| moving.state == MoveState::Copying);
        assert!(!status.settled, "no copy was seen under way");
        copying.clone().any(|moving| moving.sent_bytes > 0 && moving.to == [newcomer])
    };
    let status = await_status(&api, "a copy is under way", is_under_way).await;
    let count = |state| {
        status.moves.iter().filter(|moving| moving.shard.is_some() && moving.state == state).count()
    };
    assert_eq!((count(MoveState::Copying), count(MoveState::Waiting)), (1, 1), "{status:?}");
    let shown = api.cli(&["status"]).await.ok().stdout;
    assert!(shown.contains("MOVING"), "{shown}");

    cluster.nodes().iter().for_each(|node| node.kill());
    assert_copies(&cluster.heal().await, 2);
    let least_seconds = (DOCUMENTS * DOCUMENT_BYTES / BYTES_PER_SECOND) as u64;
    assert!(start.elapsed().as_secs() >= least_seconds);
    cluster.remove_node(cluster.node(0).id()).await;
    assert_holds(&cluster.api(), 1).await;
    let counted = cluster.api().post("/v1/collections/ballast/count", json!({})).await;
    assert_eq!(counted.ok().json()["count"], DOCUMENTS);
}
