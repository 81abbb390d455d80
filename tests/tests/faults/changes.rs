//! Change feeds when nodes fail and readers stall. The soak replays them under every fault.

use std::sync::Arc;

use fastrand::Rng;
use futures::StreamExt;
use plait_client::{ChangeKind, ErrorKind};
use plait_tests::workloads::{Clients, Replays, Workload, verdict};
use plait_tests::{Cluster, eventually};
use serde_json::{Value, json};

#[tokio::test]
async fn a_replay_equals_its_source_across_splits_failovers_and_moves() {
    let _turn = crate::share_of_machine().await;
    let mut cluster = Cluster::three_nodes().await;
    let workloads: [Arc<dyn Workload>; 1] = [Arc::new(Replays::new("short"))];
    let mut random = Rng::with_seed(plait_tests::seed());
    let clients = Clients::start(&cluster.api(), &workloads, 2, &mut random).await;
    clients.progress(20).await;
    for shard in [0, 2048] {
        cluster.api().client().split_shard(shard, None).await.unwrap();
        clients.progress(10).await;
    }
    let oracle = cluster.settled().await.meta_primary.unwrap();
    cluster.node_with_id(oracle).kill();
    clients.progress(20).await;
    cluster.start_stopped().await;
    cluster.add_node(&[]).await;
    clients.progress(20).await;
    clients.stop().await;
    cluster.settled().await;
    verdict(&*workloads[0], &cluster.api()).await.unwrap();
}

#[tokio::test]
async fn a_stalled_reader_expires_while_an_idle_one_lasts_until_the_node_stops() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::builder().flags(&["--history-ms=4000", "--max-feeds=3"]).start().await;
    let (api, client) = (cluster.api(), cluster.api().client());
    let open = async |name| client.collection::<Value>(name).changes().open().await.unwrap();
    let (mut stalled, mut idle) = (open("busy").await, open("quiet").await);
    let mut expiring = client.table("sessions").changes().open().await.unwrap();
    api.get("/v1/tables/more/changes").await.problem(503, "unavailable").mentions("max_feeds");
    api.patch("/v1/tables/sessions/rows/s?ttl_seconds=1", json!({"f": {"c": 1}})).await.ok();

    // More than the sockets between the two can hold.
    let (count, text, mut written) = (24, "x".repeat(500_000), 0);
    for number in 0..count {
        let document = format!(r#"{{"number": {number}, "text": "{text}"}}"#);
        written = api.put("/v1/collections/busy/docs/k", document).await.ok().timestamp();
    }
    eventually("the stalled reader lets the history go", || async {
        let past = api.get("/v1/collections/busy/docs/k").query("as_of", written).await;
        (past.code() == "expired").then_some(())
    })
    .await;
    let mut next_number = 0;
    let error = loop {
        match stalled.next().await.unwrap() {
            Ok(change) => assert_eq!(change.after.unwrap()["number"], next_number),
            Err(error) => break error,
        }
        next_number += 1;
        assert!(next_number < count, "the node has held all that the reader did not take");
    };
    assert_eq!(error.kind(), ErrorKind::Expired, "{error}");

    for operation in [ChangeKind::Insert, ChangeKind::Delete] {
        assert_eq!(expiring.next().await.unwrap().unwrap().operation, operation);
    }
    api.put("/v1/collections/quiet/docs/k", json!({})).await.ok();
    assert_eq!(idle.next().await.unwrap().unwrap().key, "k");

    assert!(cluster.node(0).terminate().await.success());
    assert!(!cluster.node(0).log().contains("giving up on requests"));
}
