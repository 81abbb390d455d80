//! Draining, replacing the dead, zones and the replication factor.

use plait_client::NodeState;

use super::*;

#[tokio::test]
async fn any_node_can_be_drained_down_to_the_last() {
    let _turn = crate::share_of_machine().await;
    let mut cluster = three_nodes(&[]).await;
    fill(&cluster.api(), 1).await;
    remove(&cluster.api(), NodeId(9)).await.problem(404, "not_found").mentions("no node 9");
    cluster.api().delete("/v1/cluster/nodes/first").await.problem(400, "bad_request");

    // Through the node itself, which is gone before the command ends.
    let oracle = cluster.settled().await.meta_primary.unwrap();
    let output =
        cluster.node_with_id(oracle).api().cli(&["cluster", "remove", &oracle.to_string()]).await;
    assert!(output.clone().ok().stdout.contains("only 2 of its 3 copies"), "{output:?}");
    let removed = cluster.finish_removal(oracle).await;
    assert!(removed.exited().await.success());
    assert_copies(&cluster.settled().await, 2);
    assert_refused(&removed, "has been removed").await;
    remove(&cluster.api(), oracle).await.problem(404, "not_found").mentions("already");

    // The first node, unless it was the oracle.
    write(&cluster.api(), 2).await;
    cluster.remove_node(cluster.node(0).id()).await;
    assert_copies(&cluster.settled().await, 1);
    remove(&cluster.api(), cluster.node(0).id())
        .await
        .problem(409, "constraint_violated")
        .mentions("last");
    cluster.kill_and_restart().await;
    assert_holds(&cluster.api(), 2).await;
}

#[tokio::test]
async fn a_dead_node_that_is_removed_holds_up_nothing() {
    let _turn = crate::share_of_machine().await;
    let mut cluster = three_nodes(&["--history-ms=1000"]).await;
    let (api, dead) = (cluster.node(0).api(), cluster.node(2).id());
    fill(&api, 1).await;
    cluster.node(2).kill();
    write(&api, 2).await;
    let doomed = format!("{TABLE}/rows/doomed");
    api.patch(&doomed, json!({"data": {"value": 0}})).await.ok();
    api.delete(&doomed).await.ok();
    let refusal = remove(&api, cluster.node(1).id()).await;
    refusal.problem(409, "constraint_violated").mentions("would have no majority");

    cluster.add_node(&[]).await;
    let removed = cluster.remove_node(dead).await;
    assert_copies(&cluster.settled().await, 3);
    persist(|| api.get(&format!("{TABLE}/rows?consistency=all"))).await.ok();
    eventually("the tombstone is purged and the hints are dropped", || async {
        let own = api.get("/v1/cluster/leaderless").await.ok().json();
        let shards = own["shards"].as_array().unwrap().iter();
        let records: u64 = shards.map(|shard| shard["records"].as_u64().unwrap()).sum();
        (records == ROWS as u64 && own["hint_bytes"] == 0).then_some(())
    })
    .await;
    assert_refused(&removed, "has been removed").await;
    // The newcomer now counts as the dead node did.
    cluster.node(0).kill();
    assert_holds(&cluster.node(2).api(), 2).await;
}

#[tokio::test]
async fn a_node_that_stays_down_is_replaced_after_the_set_time() {
    let _turn = crate::share_of_machine().await;
    let patience = std::time::Duration::from_secs(4);
    let setting = format!("--replace-after-ms={}", patience.as_millis());
    let cluster = Cluster::builder().nodes(4).shards(2).flags(&[&setting]).start().await;
    fill(&cluster.api(), 1).await;
    let absent = cluster.settled().await.shards[0].replicas[0];
    let api = cluster.all_but(absent)[0].api();
    let killed = std::time::Instant::now();
    cluster.node_with_id(absent).kill();
    let is_rebuilt = |status: &ClusterStatus| {
        status.shards.iter().all(|shard| !shard.replicas.contains(&absent))
    };
    await_status(&api, "a move begins", |status| !status.moves.is_empty() || is_rebuilt(status))
        .await;
    assert!(killed.elapsed() >= patience);
    let status = await_status(&api, "its replicas are rebuilt", |status| {
        status.settled && is_rebuilt(status)
    })
    .await;
    assert_copies(&status, 3);
    assert!(status.nodes.iter().any(|node| node.id == absent && node.state == NodeState::Down));

    write(&api, 2).await;
    cluster.start_stopped().await;
    assert!(!is_rebuilt(&cluster.settled().await), "it takes no replicas again");
    assert_holds(&cluster.node_with_id(absent).api(), 2).await;
}

#[tokio::test]
async fn losing_the_largest_zone_loses_nothing() {
    let _turn = crate::share_of_machine().await;
    let mut cluster = Cluster::builder().shards(2).founder_flags(&["--zone=a"]).start().await;
    for zone in ["--zone=a", "--zone=a", "--zone=b", "--zone=c"] {
        cluster.add_node(&[zone]).await;
    }
    cluster.settled().await;
    fill(&cluster.node(0).api(), 1).await;
    cluster.nodes()[..3].iter().for_each(|node| node.kill());
    assert_holds(&cluster.node(3).api(), 1).await;
    write(&cluster.node(4).api(), 2).await;
    cluster.node(3).api().cli(&["cluster", "remove", "1", "2", "3"]).await.ok();
    for _ in 0..3 {
        cluster.finish_removal(cluster.node(0).id()).await;
    }
    assert_copies(&cluster.settled().await, 2);
    assert_holds(&cluster.api(), 2).await;
}

#[tokio::test]
async fn the_replication_factor_changes_online() {
    let _turn = crate::share_of_machine().await;
    let cluster = three_nodes(&["--replicas=1"]).await;
    let api = cluster.api();
    fill(&api, 1).await;
    for body in [json!({"replicas": 0}), json!({"replicas": 10}), json!({}), json!({"copies": 3})] {
        api.put("/v1/cluster/replicas", body).await.problem(400, "bad_request");
    }
    let sole = cluster.settled().await.shards[0].replicas[0];
    let other = cluster.all_but(sole)[0].api();
    cluster.node_with_id(sole).kill();
    let refusal = persist(|| remove(&other, sole)).await;
    refusal.problem(409, "constraint_violated").mentions("plait cluster recover");
    cluster.heal().await;

    api.cli(&["cluster", "replicas", "3"]).await.ok();
    assert_copies(&cluster.settled().await, 3);
    cluster.node_with_id(sole).kill();
    assert_holds(&other, 1).await;
    write(&other, 2).await;
    cluster.heal().await;
    api.client().set_replicas(1).await.unwrap();
    let status = cluster.settled().await;
    assert_eq!(status.replicas, 1);
    assert_copies(&status, 1);
    assert_holds(&api, 2).await;
}
