//! Replicas that were apart agree again, without being read.

use std::time::{Duration, Instant};

use plait_tests::faults::Faults;

use super::*;

/// Both sides write, delete and count. Returns how long they took to agree after the partition.
async fn split_and_heal(cluster: &Cluster) -> Duration {
    let (lone, other) = (cluster.node(0).api(), cluster.node(1).api());
    write(&lone, "deleted", "all", "before").await.ok();
    cluster.isolate(cluster.node(0).id()).await;
    let mut expected = json!({"both": "later", "counted": 40});
    for turn in 0..40 {
        let (api, row) = ([&lone, &other][turn % 2], format!("r{turn}"));
        write(api, &row, "one", turn).await.ok();
        let increment = json!({"family": "data", "column": "value", "by": 1});
        api.post(&format!("{TABLE}/rows/counted/increment?consistency=one"), increment).await.ok();
        expected[row] = turn.into();
    }
    write(&other, "both", "one", "earlier").await.ok();
    write(&lone, "both", "one", "later").await.ok();
    lone.delete(&path("deleted", "one")).await.ok();
    write(&lone, "refused", "quorum", 0).query("timeout_ms", 300).await.problem(503, "unavailable");
    assert_eq!(read(&other, "deleted", "one").await, "before");

    cluster.set_faults(Faults::default()).await;
    let healed = Instant::now();
    level(cluster).await;
    let taken = healed.elapsed();
    println!("identical after {taken:?}");
    for node in cluster.nodes() {
        assert_eq!(rows(&node.api(), "one").await, expected);
    }
    taken
}

#[tokio::test]
async fn hints_alone_heal_a_partition_within_ten_seconds() {
    let _turn = crate::share_of_machine().await;
    let cluster = three_nodes(&[NO_ANTI_ENTROPY]).await;
    assert!(split_and_heal(&cluster).await < Duration::from_secs(10));
    assert_eq!(total(&cluster, "records_sent").await, 0);
    let is_paid = || async { (total(&cluster, "hint_bytes").await == 0).then_some(()) };
    eventually("no hint is left", is_paid).await;
}

#[tokio::test]
async fn anti_entropy_alone_heals_a_partition() {
    let _turn = crate::share_of_machine().await;
    let cluster = three_nodes(&[NO_HINTS, BRISK_ANTI_ENTROPY]).await;
    split_and_heal(&cluster).await;
    assert_eq!(total(&cluster, "hints_delivered").await, 0);
}

#[tokio::test]
async fn a_node_that_restarts_alone_serves_and_its_bounded_hints_survive_a_kill() {
    let _turn = crate::share_of_machine().await;
    let cluster = three_nodes(&[NO_ANTI_ENTROPY, "--max-hint-bytes=10000"]).await;
    write(&cluster.api(), "before", "all", 1).await.ok();
    cluster.nodes().iter().for_each(Node::kill);
    let (node, api) = (cluster.node(2), cluster.node(2).api());
    node.start().await;

    write(&api, "alone", "one", 2).await.ok();
    let import =
        api.post(&format!("{TABLE}/import?key=key&consistency=one"), "key,value\nimported,3\n");
    import.content_type("text/csv").await.ok();
    let expected = json!({"alone": 2, "before": 1, "imported": "3"});
    assert_eq!(rows(&api, "one").await, expected);
    let export = api.get(&format!("{TABLE}/export?consistency=one")).await.ok();
    assert_eq!(export.text().lines().count(), 3);
    api.get(&path("before", "quorum"))
        .await
        .problem(503, "unavailable")
        .mentions("2 of 3 replicas");
    let keyed = write(&api, "keyed", "one", 0).header("idempotency-key", "a").await;
    keyed.problem(422, "unsupported").mentions("Idempotency-Key");

    write(&api, "large", "one", "x".repeat(20_000)).await.ok();
    eventually("the large write is left to anti-entropy", || async {
        (status(node).await["hints_dropped"] == 2).then_some(())
    })
    .await;
    // Synced after the hints, by the same writer.
    write(&api, "large", "one", "y".repeat(20_000)).await.ok();
    node.kill();
    cluster.start_stopped().await;
    for other in &cluster.nodes()[..2] {
        let has_all = || async { (rows(&other.api(), "one").await == expected).then_some(()) };
        eventually("the hints have arrived", has_all).await;
    }
}
