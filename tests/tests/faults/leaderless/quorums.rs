//! What R and W promise.

use std::sync::Arc;

use plait_client::NodeId;
use plait_tests::faults::{Bug, Faults};
use plait_tests::workloads::{Clients, Registers, Tallies, Workload, verdict};

use super::*;

const HOUR_MS: i64 = 3_600_000;
/// Enough that every shard has some.
const ROWS: usize = 48;

#[tokio::test]
async fn quorums_hold_under_faults_while_tombstones_are_purged() {
    let _turn = crate::whole_machine().await;
    let cluster = three_nodes(&["--history-ms=500", BRISK_ANTI_ENTROPY]).await;
    let workloads: [Arc<dyn Workload>; 2] =
        [Arc::new(Registers::leaderless("purged")), Arc::new(Tallies::new("purged"))];
    let mut random = fastrand::Rng::with_seed(plait_tests::seed());
    let clients = Clients::start(&cluster.api(), &workloads, 3, &mut random).await;
    for (node, clock_offset_ms) in cluster.nodes().iter().zip([0, -HOUR_MS, HOUR_MS]) {
        eventually("tombstones are purged", || async {
            (total(&cluster, "records_purged").await > 0).then_some(())
        })
        .await;
        node.set_faults(Faults {
            clock_offset_ms,
            delay_ms: 20,
            drop_rate: 0.05,
            ..Faults::default()
        })
        .await;
        clients.progress(40).await;
        cluster.isolate(node.id()).await;
        clients.progress(20).await;
        node.kill();
        cluster.heal().await;
    }
    clients.stop().await;
    for workload in &workloads {
        verdict(&**workload, &cluster.api()).await.unwrap();
        println!("{}: {:?}", workload.name(), workload.journal().counts());
    }
}

#[tokio::test]
async fn a_quorum_read_repairs_before_it_replies() {
    let _turn = crate::share_of_machine().await;
    let cluster = three_nodes(&[NO_HINTS, NO_ANTI_ENTROPY]).await;
    let [first, second, third] = [0, 1, 2].map(|index| cluster.node(index));
    for (row, bug, scans) in
        [("a", None, false), ("b", None, true), ("c", Some(Bug::SkipReadRepair), false)]
    {
        write(&first.api(), row, "all", "old").await.ok();
        cluster.isolate(first.id()).await;
        let dropped = total(&cluster, "hints_dropped").await;
        write(&first.api(), row, "one", "new").await.ok();
        let is_lost =
            || async { (total(&cluster, "hints_dropped").await >= dropped + 2).then_some(()) };
        eventually("the write has reached only one replica", is_lost).await;

        cluster.isolate_with(third.id(), Faults { bug, ..Faults::default() }).await;
        let seen = if scans {
            rows(&first.api(), "quorum").await[row].take()
        } else {
            read(&first.api(), row, "quorum").await
        };
        assert_eq!(seen, "new");
        cluster.isolate(first.id()).await;
        let later = read(&third.api(), row, "quorum").await;
        assert_eq!(later, if bug.is_some() { "old" } else { "new" });
        assert_eq!(read(&second.api(), row, "one").await, later);
        cluster.set_faults(Faults::default()).await;
    }
}

#[tokio::test]
async fn a_clock_an_hour_ahead_a_slow_replica_and_a_full_disk_block_nothing() {
    let _turn = crate::share_of_machine().await;
    let cluster = three_nodes(&[]).await;
    let (ahead, api) = (cluster.node(0), cluster.node(1).api());
    ahead.set_faults(Faults { clock_offset_ms: HOUR_MS, ..Faults::default() }).await;
    for level in ["one", "quorum", "all"] {
        write(&ahead.api(), level, "all", "ahead").await.ok();
        write(&api, level, level, "written").await.ok();
        assert_eq!(read(&api, level, "all").await, "written");
        api.delete(&path(level, level)).await.ok();
        assert_eq!(read(&api, level, "all").await, Value::Null);
        ahead.api().delete(&path(level, "all")).await.ok();
        write(&api, level, level, "again").await.ok();
        assert_eq!(read(&ahead.api(), level, "all").await, "again");
    }

    let hedges = status(cluster.node(1)).await["hedges"].as_u64();
    for slow in [cluster.node(0), cluster.node(2)] {
        slow.pause();
        for _ in 0..5 {
            assert_eq!(read(&api, "all", "quorum").await, "again");
        }
        slow.resume();
    }
    assert!(status(cluster.node(1)).await["hedges"].as_u64() > hedges);

    cluster.node(1).set_faults(Faults { disk_full: true, ..Faults::default() }).await;
    write(&api, "full", "all", 1).await.problem(503, "unavailable").mentions("disk is full");
    assert_eq!(read(&api, "full", "all").await, Value::Null);
    write(&api, "full", "quorum", 2).await.ok();
    write(&api, "full", "one", 3).await.ok();
}

#[tokio::test]
async fn growth_loses_no_write_and_only_replicas_count() {
    let _turn = crate::whole_machine().await;
    let mut cluster = start(Cluster::builder().shards(8), &[NO_HINTS, NO_ANTI_ENTROPY]).await;
    let mut expected = json!({});
    let mut write_rows = async |api: Api, prefix: &str, level: &str| {
        for row in (0..ROWS).map(|number| format!("{prefix}{number}")) {
            write(&api, &row, level, level).await.ok();
            expected[row] = level.into();
        }
        expected.clone()
    };
    write_rows(cluster.api(), "first", "all").await;
    cluster.add_node(&[]).await;
    cluster.add_node(&[]).await;
    cluster.settled().await;

    // The third node is away while two more join, and is the only one to have some writes.
    let cut = Faults { cut: [1, 2, 4, 5].map(NodeId).into(), ..Faults::default() };
    cluster.node(2).set_faults(cut).await;
    let majority = write_rows(cluster.node(0).api(), "majority", "quorum").await;
    let all = write_rows(cluster.node(2).api(), "lone", "one").await;
    for index in [3, 4] {
        let api = cluster.add_node(&[]).await.api();
        let seen = crate::spread::persist(|| api.get(&format!("{TABLE}/rows"))).await.ok().json();
        let keys: Vec<&Value> =
            seen["rows"].as_array().unwrap().iter().map(|row| &row["key"]).collect();
        let is_seen = |key: &String| keys.contains(&&json!(key));
        assert!(majority.as_object().unwrap().keys().all(is_seen), "at node {index}: {keys:?}");
    }
    let shards = cluster.heal().await.shards;
    assert!(shards.iter().any(|shard| !shard.replicas.contains(&NodeId(3))), "{shards:?}");
    assert_eq!(rows(&cluster.node(4).api(), "all").await, all);
    eventually("each row has three copies", || async {
        let held = futures::future::join_all(cluster.nodes().iter().map(records)).await;
        (held.into_iter().sum::<u64>() == 3 * 3 * ROWS as u64).then_some(())
    })
    .await;
}

#[tokio::test]
async fn neither_a_hint_nor_another_node_counts_toward_a_quorum() {
    let _turn = crate::share_of_machine().await;
    let cluster = start(Cluster::builder().nodes(4), &[]).await;
    let replicas = cluster.settled().await.shards[0].replicas.clone();
    let outsider = cluster.nodes().iter().find(|node| !replicas.contains(&node.id())).unwrap();
    let api = outsider.api();
    for (killed, served, refused) in [(0, "quorum", "all"), (1, "one", "quorum")] {
        cluster.node_with_id(replicas[killed]).kill();
        write(&api, "row", served, served).await.ok();
        write(&api, "row", refused, refused).await.problem(503, "unavailable");
        assert_eq!(read(&api, "row", served).await, served);
    }
    cluster.node_with_id(replicas[2]).kill();
    assert!(status(outsider).await["hint_bytes"].as_u64() > Some(0));
    write(&api, "row", "one", "hinted").await.problem(503, "unavailable");
    api.get(&path("row", "one")).await.problem(503, "unavailable");
}
