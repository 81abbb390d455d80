//! Nodes that join, leave, return and do not belong.

use futures::future::join_all;
use plait_client::{ClusterStatus, NodeId};
use plait_tests::faults::Faults;
use plait_tests::workloads::{self, Clients, verdict};
use plait_tests::{Cluster, Node, eventually, run_plait, seed};
use serde_json::json;

use crate::spread::{self, persist};

#[track_caller]
fn assert_spread_evenly(status: &ClusterStatus) {
    let (nodes, shards) = (status.nodes.len(), &status.shards);
    for shard in shards {
        assert_eq!(shard.replicas.len(), 3, "{status:?}");
        assert!(shard.replicas.contains(&shard.primary.unwrap()), "{status:?}");
    }
    for id in status.nodes.iter().map(|node| node.id) {
        let replicas = shards.iter().filter(|shard| shard.replicas.contains(&id)).count();
        let primaries = shards.iter().filter(|shard| shard.primary == Some(id)).count();
        assert!((1..=(3 * shards.len()).div_ceil(nodes) + 1).contains(&replicas), "{status:?}");
        assert!((1..=shards.len().div_ceil(nodes)).contains(&primaries), "{status:?}");
    }
}

#[tokio::test]
async fn a_cluster_grows_from_one_node_to_five_under_load() {
    let _turn = crate::whole_machine().await;
    let mut cluster = Cluster::builder().shards(8).start().await;
    let workloads = workloads::all("growth");
    let mut random = fastrand::Rng::with_seed(seed());
    let clients = Clients::start(&cluster.api(), &workloads, 1, &mut random).await;
    for _ in 0..2 {
        cluster.add_node(&[]).await;
        cluster.add_node(&[]).await;
        // Losing an old member in the middle of the change shows quorums that do not overlap.
        cluster.node(0).kill();
        assert_spread_evenly(&cluster.heal().await);
        clients.progress(5).await;
    }
    clients.stop().await;
    for workload in &workloads {
        verdict(&**workload, &cluster.api()).await.unwrap();
    }

    // Only a shard's replicas count toward its quorum, however many other nodes are up.
    let replicas = cluster.settled().await.shards[0].replicas.clone();
    replicas[1..].iter().for_each(|&id| cluster.node_with_id(id).kill());
    let api = cluster.node_with_id(replicas[0]).api();
    let reply = spread::write(&api, 1).query("timeout_ms", 2000).await;
    assert!(matches!(reply.status, 503 | 504), "{reply:?}");
}

#[tokio::test]
async fn shards_can_move_under_open_transactions_and_scans() {
    let _turn = crate::share_of_machine().await;
    let mut cluster = Cluster::builder().shards(4).flags(&["--replicas=1"]).start().await;
    let api = cluster.api();
    spread::write(&api, 1).await.ok();
    let (reader, doomed, lucky) = (api.begin().await, api.begin().await, api.begin().await);
    let find = |query| reader.post("/v1/collections/spread/find", query);
    let first_page = find(json!({"limit": 10})).await.ok().json();
    assert_eq!(spread::value(spread::read(&doomed).await), 1);
    doomed.put("/v1/collections/other/docs/doomed", json!({})).await.ok();
    lucky.put("/v1/collections/other/docs/lucky", json!({})).await.ok();
    spread::write(&api, 2).await.ok();

    let newcomer = cluster.add_node(&[]).await.id();
    let status = cluster.settled().await;
    assert!(status.shards.iter().any(|shard| shard.replicas == [newcomer]), "{status:?}");

    let rest = find(json!({"limit": 100, "cursor": first_page["cursor"]})).await.ok().json();
    let rest = rest["documents"].as_array().unwrap();
    assert_eq!(rest.len(), spread::DOCUMENTS - 10);
    assert!(rest.iter().all(|document| document["value"] == 1), "{rest:?}");
    doomed.commit().await.problem(409, "conflict");
    lucky.commit().await.ok();
    assert_eq!(spread::value(spread::read(&cluster.node(1).api()).await), 2);
}

#[tokio::test]
async fn a_stopping_node_hands_its_primaries_over() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let leaving = cluster.settled().await.meta_primary.unwrap();
    assert!(cluster.node_with_id(leaving).terminate().await.success());

    // Nothing is waited for here: an election would only begin after the silence is noticed.
    let views = cluster
        .all_but(leaving)
        .into_iter()
        .map(|node| async { node.api().cluster_status().await });
    let views: Vec<ClusterStatus> = join_all(views).await.into_iter().flatten().collect();
    let has_successor = |primary: &dyn Fn(&ClusterStatus) -> Option<NodeId>| {
        views.iter().any(|view| primary(view).is_some_and(|id| id != leaving))
    };
    assert!(has_successor(&|view| view.meta_primary), "{views:?}");
    for shard in 0..views[0].shards.len() {
        assert!(has_successor(&|view| view.shards[shard].primary), "{views:?}");
    }
    spread::write(&cluster.all_but(leaving)[0].api(), 1).await.ok();
}

#[tokio::test]
async fn primaries_go_to_the_node_with_the_highest_priority() {
    let _turn = crate::share_of_machine().await;
    let mut cluster = Cluster::builder().nodes(2).shards(4).start().await;
    let favourite = cluster.add_node(&["--election-priority=5"]).await.id();
    let api = cluster.node(0).api();
    for value in [1, 2] {
        cluster.heal().await;
        eventually("the favourite leads every shard", || async {
            let shards = api.cluster_status().await?.shards;
            shards.iter().all(|shard| shard.primary == Some(favourite)).then_some(())
        })
        .await;
        cluster.node_with_id(favourite).kill();
        persist(|| spread::write(&api, value)).await.ok();
    }
}

#[tokio::test]
async fn a_replica_that_the_log_has_left_behind_gets_a_snapshot_without_what_was_deleted() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::builder().nodes(3).shards(4).flags(&["--history-ms=3000"]).start().await;
    let (api, absent) = (cluster.node(0).api(), cluster.node(2));
    let deleted = "/v1/collections/deleted/docs/a";
    let before = api.put(deleted, json!({})).query("consistency", "all").await.ok().timestamp();
    assert!(absent.terminate().await.success());
    persist(|| api.delete(deleted).header("idempotency-key", "once")).await.ok();
    eventually("the deleted version has left the history", || async {
        persist(|| spread::write(&api, 1)).await.ok();
        (api.get(deleted).query("as_of", before).await.code() == "expired").then_some(())
    })
    .await;
    // A clean stop flushes, and so cuts the logs.
    for node in &cluster.nodes()[..2] {
        assert!(node.terminate().await.success());
    }
    let old_log_bytes = [0, 1].map(|index| cluster.node(index).log().len());
    cluster.heal().await;
    spread::write(&api, 2).query("consistency", "all").await.ok();
    let sent = format!("to node {}", absent.id());
    let has_sent = |index: usize| {
        let log = cluster.node(index).log().split_off(old_log_bytes[index]);
        log.lines().any(|line| line.contains("sending a snapshot") && line.contains(&sent))
    };
    assert!(has_sent(0) || has_sent(1), "it caught up from the log");

    // With the others gone, whatever it answers comes from its own disk.
    let own = |call: plait_tests::Call| call.query("consistency", "one");
    spread::await_replicated(&absent.api(), 2).await;
    cluster.nodes()[..2].iter().for_each(Node::kill);
    assert_eq!(spread::value(own(spread::read(&absent.api())).await), 2);
    own(absent.api().get(deleted)).await.problem(404, "not_found");
}

#[tokio::test]
async fn a_node_of_another_cluster_is_refused() {
    let _turn = crate::share_of_machine().await;
    let (ours, theirs) = tokio::join!(Cluster::one_node(), Cluster::one_node());
    spread::write(&theirs.api(), 1).await.ok();
    theirs.node(0).kill();
    let data = format!("--data={}", theirs.node(0).data().display());
    let join = format!("--join={}", ours.node(0).peer_address());
    let arguments = ["serve", &data, &join, "--listen=127.0.0.1:0", "--peer-listen=127.0.0.1:0"];
    run_plait(&arguments).await.fails_with("different clusters");

    assert_eq!(ours.settled().await.nodes.len(), 1);
    theirs.heal().await;
    assert_eq!(spread::value(spread::read(&theirs.api()).await), 1);
}

#[tokio::test]
async fn a_node_that_lost_its_disk_does_not_vote_as_its_former_self() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let [keeper, laggard, wiped] = [0, 1, 2].map(|index| cluster.node(index));
    spread::write(&keeper.api(), 1).query("consistency", "all").await.ok();
    laggard.kill();
    persist(|| spread::write(&keeper.api(), 2)).await.ok();
    let former_id = wiped.id();
    keeper.kill();
    wiped.kill();
    std::fs::remove_dir_all(wiped.data()).unwrap();

    // The two that now run never saw the second write. As a majority, they would lose it.
    laggard.start().await;
    wiped.launch();
    spread::read(&laggard.api()).query("timeout_ms", 4000).await.problem(503, "unavailable");

    keeper.start().await;
    wiped.serving().await;
    assert_ne!(wiped.id(), former_id);
    for node in cluster.nodes() {
        assert_eq!(spread::value(persist(|| spread::read(&node.api())).await), 2);
    }
}

#[tokio::test]
async fn a_learner_does_not_count_toward_a_quorum() {
    let _turn = crate::share_of_machine().await;
    // The meta group has three voters, and the fourth node only follows its log.
    let cluster = Cluster::builder().nodes(4).start().await;
    let oracle = cluster.settled().await.meta_primary.unwrap();
    let (minority, majority): (Vec<&Node>, Vec<&Node>) =
        cluster.nodes().iter().partition(|node| [oracle, NodeId(4)].contains(&node.id()));
    assert_eq!(minority.len(), 2);
    for (side, other) in [(&minority, &majority), (&majority, &minority)] {
        for node in side {
            let cut = other.iter().map(|node| node.id()).collect();
            node.set_faults(Faults { cut, ..Faults::default() }).await;
        }
    }

    for node in minority {
        let begin = node.api().post("/v1/transactions", "").query("timeout_ms", 500);
        begin.await.problem(503, "unavailable");
    }
    persist(|| majority[0].api().post("/v1/transactions", "")).await.expect(201);
}
