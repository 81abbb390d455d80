//! What is deleted stays deleted, and gives its space back.

use super::*;

#[tokio::test]
async fn tombstones_wait_for_a_replica_that_is_away_and_are_purged_after_it() {
    let _turn = crate::share_of_machine().await;
    let cluster = three_nodes(&["--history-ms=500", NO_HINTS, BRISK_ANTI_ENTROPY]).await;
    let (api, away) = (cluster.node(0).api(), cluster.node(2));
    for row in ["cell", "row", "kept"] {
        write(&api, row, "all", row).await.ok();
    }
    assert!(away.terminate().await.success());
    crate::spread::persist(|| {
        api.put("/v1/tables/timer", json!({"families": {"data": {"ttl_seconds": 3}}}))
    })
    .await
    .ok();
    write(&api, "cell", "quorum", Value::Null).await.ok();
    api.delete(&path("row", "quorum")).await.ok();

    let timer = "/v1/tables/timer/rows/timer";
    crate::spread::persist(|| api.patch(timer, json!({"data": {"a": 1}}))).await.ok();
    let is_over = || async { (api.get(timer).await.status == 404).then_some(()) };
    eventually("the tombstones are several times as old as they usually get", is_over).await;
    assert_eq!(records(cluster.node(0)).await, 3);

    away.start().await;
    for node in cluster.nodes() {
        eventually("the tombstones are purged", || async {
            (records(node).await == 1).then_some(())
        })
        .await;
    }
    cluster.kill_and_restart().await;
    for node in cluster.nodes() {
        assert_eq!(rows(&node.api(), "one").await, json!({"kept": "kept"}));
    }
}

#[tokio::test]
async fn a_dropped_table_frees_its_disk_and_comes_back_empty() {
    let _turn = crate::share_of_machine().await;
    let cluster = start(Cluster::builder(), &[]).await;
    let (api, folder) = (cluster.api(), cluster.node(0).data().join("leaderless"));
    let size_bytes = || {
        let files = std::fs::read_dir(&folder).unwrap().flatten();
        files.filter_map(|file| Some(file.metadata().ok()?.len())).sum::<u64>()
    };
    for row in 0..8 {
        let text: String = std::iter::repeat_with(fastrand::alphanumeric).take(250_000).collect();
        write(&api, &row.to_string(), "one", text).await.ok();
    }
    // A restart moves them from the journal to table files.
    cluster.kill_and_restart().await;
    assert!(size_bytes() > 1_500_000);
    api.delete(TABLE).await.ok();
    eventually("the space is free", || async { (size_bytes() < 200_000).then_some(()) }).await;
    declare_leaderless(&api, TABLE).await;
    assert_eq!(rows(&api, "one").await, json!({}));
}
