//! Going on after the permanent loss of a majority.

use plait_tests::faults::Faults;

use super::*;

const RECOVER: &str = "/v1/cluster/recover";

#[tokio::test]
async fn one_survivor_of_three_goes_on_and_shuts_the_lost_out() {
    let _turn = crate::share_of_machine().await;
    let mut cluster = three_nodes(&[]).await;
    let ids = [0, 1, 2].map(|index| cluster.node(index).id());
    let api = cluster.node(2).api();
    fill(&api, 1).await;
    persist(|| api.get(&format!("{TABLE}/rows?consistency=all"))).await.ok();
    // The oracle's timestamps are then ahead of the survivor's clock.
    for node in &cluster.nodes()[..2] {
        node.set_faults(Faults { clock_offset_ms: 60_000, ..Faults::default() }).await;
    }
    let written = persist(|| spread::write(&api, 1).query("consistency", "all")).await.ok();
    let plan = |lost| api.post(RECOVER, json!({"lost": lost}));
    plan(json!([])).await.problem(400, "bad_request");
    plan(json!([7])).await.problem(404, "not_found");
    plan(json!([ids[0]])).await.problem(409, "constraint_violated").mentions("it answers");
    cluster.node(0).kill();
    cluster.node(1).kill();
    plan(json!([ids[0]])).await.problem(409, "constraint_violated").mentions("neither");

    let lost = format!("--lost={},{}", ids[0], ids[1]);
    let report = api.cli(&["cluster", "recover", &lost]).await.ok().stdout;
    assert!(report.contains("may be lost") && report.contains("--confirm"), "{report}");
    assert!(!api.is_ready().await);
    let recovery = api.client().recover(&ids[..2]).await.unwrap();
    assert!(recovery.recovered && recovery.groups.len() == 3, "{recovery:?}");
    assert!(recovery.groups.iter().all(|group| group.source == Some(ids[2])), "{recovery:?}");
    assert_holds(&api, 1).await;
    assert!(persist(|| spread::write(&api, 2)).await.ok().timestamp() > written.timestamp());
    assert!(api.client().recover(&ids[..2]).await.unwrap().groups.is_empty());

    for id in &ids[..2] {
        assert_refused(&cluster.finish_removal(*id).await, "has been removed").await;
    }
    cluster.kill_and_restart().await;
    cluster.add_node(&[]).await;
    assert_copies(&cluster.settled().await, 2);
    write(&api, 3).await;
    assert_holds(&cluster.node(1).api(), 3).await;
}

#[tokio::test]
async fn a_shard_with_no_replica_left_starts_empty_and_its_transactions_are_rolled_back() {
    let _turn = crate::share_of_machine().await;
    let mut cluster = Cluster::builder().nodes(3).shards(3).flags(&["--replicas=1"]).start().await;
    spread::write(&cluster.api(), 1).await.ok();
    // The last shard that a transaction writes is its anchor.
    let shards = cluster.settled().await.shards;
    let (last, lost) = (shards[2].id, shards[2].replicas[0]);
    let victim = cluster.node_with_id(lost);
    let crash_at = Some(plait_tests::faults::Step::Decided);
    victim.set_faults(Faults { crash_at, ..Faults::default() }).await;
    assert!(spread::write(&victim.api(), 2).try_send().await.is_err());
    victim.exited().await;

    let api = cluster.all_but(lost)[0].api();
    let recovery = api.client().recover(&[lost]).await.unwrap();
    let groups: Vec<_> = recovery.groups.iter().map(|group| (group.shard, group.source)).collect();
    assert_eq!((groups, recovery.transactions_in_doubt), (vec![(Some(last), None)], 1));
    assert!(recovery.warnings[0].contains("ALL of their data"), "{recovery:?}");
    cluster.finish_removal(lost).await;
    cluster.settled().await;
    let page = persist(|| spread::read(&api)).await.ok().json();
    let left = page["documents"].as_array().unwrap();
    assert!((1..spread::DOCUMENTS).contains(&left.len()), "{page}");
    assert!(left.iter().all(|document| document["value"] == 1), "{page}");
    fill(&api, 3).await;
    assert_holds(&api, 3).await;
}
