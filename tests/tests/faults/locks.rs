//! Locks whose coordinator or primary fails.

use plait_tests::{Api, Cluster};
use serde_json::json;

use crate::spread::persist;

const COUNTER: &str = "/v1/collections/counters/docs/only";

async fn holder_at(api: &Api) -> Api {
    let inside = api.begin_with(json!({"locking": "pessimistic"})).await;
    persist(|| increment(&inside)).await.ok();
    inside
}

fn increment(api: &Api) -> plait_tests::Call {
    api.patch(COUNTER, json!({"$inc": {"count": 1}})).query("timeout_ms", 60_000)
}

#[tokio::test]
async fn a_lock_outlives_neither_its_coordinator_nor_its_primary_and_no_update_is_lost() {
    let _turn = crate::share_of_machine().await;
    // Transactions never expire here, so nothing else can free a lock.
    let cluster =
        Cluster::builder().nodes(3).flags(&["--idle-transaction-ms=3600000"]).start().await;
    let primary = cluster.node_with_id(cluster.settled().await.shards[0].primary.unwrap());
    let [coordinator, other] = [0, 1].map(|index| cluster.all_but(primary.id())[index]);
    persist(|| other.api().put(COUNTER, json!({"count": 0}))).await.ok();

    holder_at(&coordinator.api()).await;
    coordinator.kill();
    let listing = other.api().get("/v1/transactions").await.ok().json();
    assert_eq!(listing["unreachable"], json!([coordinator.id()]));
    persist(|| increment(&other.api()).header("idempotency-key", "once")).await.ok();

    let primary = cluster.node_with_id(cluster.heal().await.shards[0].primary.unwrap());
    let [first, second] = [0, 1].map(|index| cluster.all_but(primary.id())[index].api());
    let deprived = holder_at(&first).await;
    let successor = second.begin_with(json!({"locking": "pessimistic"})).await;
    let waiting = tokio::spawn(increment(&successor).into_future());
    plait_tests::eventually("the second one waits", || async {
        let listing = second.get("/v1/transactions").await.ok().json();
        (listing["transactions"][1]["state"] == "waiting").then_some(())
    })
    .await;
    primary.kill();
    assert_eq!(waiting.await.unwrap().ok().json()["count"], 2);
    successor.commit().await.ok();
    deprived.commit().await.problem(409, "conflict");
    assert_eq!(persist(|| first.get(COUNTER)).await.ok().json()["count"], 2);
}
