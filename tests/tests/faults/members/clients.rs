//! Planned changes, as a client with default settings sees them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use plait_client::{Client, Result};
use serde_json::Value;

use super::*;

/// Leaves the machine to the changes, and still meets each of them.
const PAUSE: Duration = Duration::from_millis(10);
const COUNTERS: [&str; 2] = ["a", "d"];

/// Every kind of request, each of which must have happened exactly once.
async fn round(client: &Client, number: u64) -> Result<()> {
    let increment = |id| async move {
        client
            .transaction(|transaction| async move {
                transaction
                    .collection::<Value>("counters")
                    .patch(id, json!({"$inc": {"n": 1}}))
                    .await
            })
            .await
    };
    assert_eq!(increment(COUNTERS[0]).await?["n"], number);
    let counters = client.collection::<Value>("counters");
    assert_eq!(counters.patch(COUNTERS[1], json!({"$inc": {"n": 1}})).await?["n"], number);
    assert_eq!(counters.count(json!({"n": number})).await?, 2);

    let (table, row) = (client.table("readings"), format!("r{}", number % ROWS as u64));
    table.patch(&row, &json!({"data": {"value": number}})).await?;
    assert_eq!(table.cell::<u64>(&row, "data", "value").await?, Some(number));
    Ok(())
}

#[tokio::test]
async fn a_client_sees_no_error_while_the_cluster_grows_shrinks_and_restarts() {
    let _turn = crate::whole_machine().await;
    let mut cluster = Cluster::builder().shards(4).start().await;
    declare_leaderless(&cluster.api(), TABLE).await;
    for id in COUNTERS {
        cluster
            .api()
            .put(&format!("/v1/collections/counters/docs/{id}"), json!({"n": 0}))
            .await
            .ok();
    }
    let (addresses, known) = tokio::sync::watch::channel(cluster.api().urls().join(","));
    let (rounds, is_done) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)));
    let visitor = tokio::spawn({
        let (rounds, is_done, mut known) = (rounds.clone(), is_done.clone(), known);
        async move {
            let mut client = Client::new(&known.borrow_and_update()).unwrap();
            while !is_done.load(SeqCst) {
                if known.has_changed().unwrap() {
                    client = Client::new(&known.borrow_and_update()).unwrap();
                }
                round(&client, rounds.load(SeqCst) + 1).await.unwrap();
                rounds.fetch_add(1, SeqCst);
                tokio::time::sleep(PAUSE).await;
            }
        }
    });
    let progress = async || {
        let goal = rounds.load(SeqCst) + 2;
        eventually("the client gets on", || async {
            assert!(!visitor.is_finished(), "the client has failed");
            (rounds.load(SeqCst) >= goal).then_some(())
        })
        .await;
    };

    for _ in 0..2 {
        cluster.add_node(&[]).await;
        cluster.add_node(&[]).await;
        cluster.settled().await;
    }
    // The client keeps to the first node that answers, so it is always on the next one to go.
    addresses.send_replace(cluster.api().urls().join(","));
    for _ in 0..2 {
        progress().await;
        cluster.remove_node(cluster.node(0).id()).await;
    }
    assert_copies(&cluster.settled().await, 3);
    for node in cluster.nodes() {
        progress().await;
        assert!(node.terminate().await.success());
        node.start().await;
        cluster.settled().await;
    }
    progress().await;
    is_done.store(true, SeqCst);
    visitor.await.unwrap();
}
