//! What each consistency level gives on a node that has fallen behind.

use std::time::{Duration, Instant};

use futures::future::join_all;
use plait_tests::faults::Faults;
use plait_tests::{Api, Call, Cluster};
use serde_json::json;

use crate::spread::{self, persist};

const SHORT_TIMEOUT_MS: u64 = 500;

fn read_at_one(api: &Api) -> Call {
    spread::read(api).query("consistency", "one")
}

/// Writes a value, and waits until the replicas behind `api` have it.
async fn write_and_replicate(api: &Api, value: u64) {
    persist(|| spread::write(api, value)).await.ok();
    spread::await_replicated(api, value).await;
}

#[tokio::test]
async fn a_minority_refuses_quorum_serves_one_and_catches_up() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let (minority, majority) = (cluster.node(0).api(), cluster.node(1).api());
    write_and_replicate(&minority, 1).await;
    cluster.isolate(cluster.node(0).id()).await;
    let written = persist(|| spread::write(&majority, 2)).await.ok().timestamp();

    for call in [
        minority.get(&spread::path(0)),
        spread::read(&minority),
        spread::write(&minority, 3),
        minority.put(&spread::path(0), json!({"value": 3})).query("consistency", "one"),
        minority.post("/v1/transactions", ""),
        minority.get("/ready"),
        read_at_one(&minority).header("plait-after", written),
    ] {
        // Less patience than any default deadline, so this one must be what ends the wait.
        let call = call.query("timeout_ms", SHORT_TIMEOUT_MS).patience(Duration::from_secs(9));
        call.await.problem(503, "unavailable").header("retry-after");
    }
    minority.get("/health").await.expect(200);
    assert_eq!(spread::value(read_at_one(&minority).await), 1);
    let stale = minority.get(&spread::path(0)).query("consistency", "one").await;
    assert_eq!(stale.ok().json()["value"], 1);

    cluster.heal().await;
    spread::await_replicated(&minority, 2).await;
    assert_eq!(spread::value(persist(|| spread::read(&minority)).await), 2);
}

#[tokio::test]
async fn max_staleness_bounds_what_a_replica_serves() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let (behind, majority) = (cluster.node(2).api(), cluster.node(0).api());
    let reads_within = |bound_ms: u128| {
        let calls =
            [behind.get(&spread::path(0)).query("consistency", "one"), read_at_one(&behind)];
        calls.map(|call| call.query("max_staleness_ms", bound_ms))
    };
    write_and_replicate(&behind, 1).await;
    // Nothing is being written, which must not make a replica count as stale.
    for call in [0, 1, 5000].into_iter().flat_map(reads_within) {
        call.await.expect(200);
    }

    cluster.isolate(cluster.node(2).id()).await;
    persist(|| spread::write(&majority, 2)).await.ok();
    let outdated = Instant::now();
    for call in reads_within(3_000_000) {
        call.await.expect(200);
    }
    for call in reads_within(outdated.elapsed().as_millis()) {
        call.query("timeout_ms", SHORT_TIMEOUT_MS).await.problem(503, "unavailable");
    }
}

#[tokio::test]
async fn plait_after_gives_your_own_writes_on_lagging_replicas() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let api = cluster.api();
    cluster.set_faults(Faults { delay_ms: 30, ..Faults::default() }).await;
    for value in 0..6 {
        let written = persist(|| spread::write(&api, value)).await.ok().timestamp();
        let reads = (0..3).map(|node| {
            let api = api.at(node);
            persist(move || read_at_one(&api).header("plait-after", written))
        });
        for reply in join_all(reads).await {
            assert!(reply.timestamp() >= written);
            assert_eq!(spread::value(reply), value);
        }
        let path = "/v1/collections/single/docs/a";
        let written = persist(|| api.put(path, json!({"value": value}))).await.ok().timestamp();
        let read = || api.get(path).query("consistency", "one").header("plait-after", written);
        assert_eq!(persist(read).await.ok().json()["value"], value);
    }
}

#[tokio::test]
async fn all_waits_for_every_replica() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let (api, absent) = (cluster.node(0).api(), cluster.node(2));
    let at_all = |call: Call| call.query("consistency", "all");
    at_all(spread::write(&api, 1)).await.ok();
    assert_eq!(spread::value(at_all(spread::read(&api)).await), 1);

    absent.kill();
    persist(|| spread::write(&api, 2)).await.ok();
    let single = "/v1/collections/single/docs/a";
    let hurried = |call| at_all(call).query("timeout_ms", SHORT_TIMEOUT_MS);
    hurried(spread::read(&api)).await.problem(503, "unavailable");
    hurried(api.get(&spread::path(0))).await.problem(503, "unavailable");
    let replies =
        [hurried(spread::write(&api, 3)).await, hurried(api.put(single, json!({}))).await];
    cluster.heal().await;
    let happened = [spread::value(spread::read(&api).await) == 3, api.get(single).await.is_ok()];
    for (reply, happened) in replies.into_iter().zip(happened) {
        assert!(reply.status == 504 || (reply.status == 503 && !happened), "{reply:?}");
    }
    at_all(spread::write(&api, 4)).await.ok();
}

#[tokio::test]
async fn a_deposed_primary_and_an_old_oracle_answer_nothing_stale() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    for value in [1, 2, 3] {
        // In turn each node, and so the oracle and every shard's primary, sleeps through an
        // election. It wakes up cut off, with requests waiting and no news of its successor.
        let sleeper = cluster.node(value as usize - 1);
        let (old, other) = (sleeper.api(), cluster.all_but(sleeper.id())[0].api());
        cluster.heal().await;
        write_and_replicate(&old, 0).await;
        // With the clock set back, no reserve of timestamps runs out to hide a missing check.
        let slow_clock = Faults { clock_offset_ms: -3_600_000, ..Faults::default() };
        cluster.isolate_with(sleeper.id(), slow_clock).await;
        sleeper.pause();
        persist(|| spread::write(&other, value)).await.ok();

        let reads = (0..spread::DOCUMENTS).map(|index| old.get(&spread::path(index)));
        let others = [spread::read(&old), old.post("/v1/transactions", json!({"read_only": true}))];
        let calls = reads.chain(others).map(|call| call.query("timeout_ms", SHORT_TIMEOUT_MS));
        let wake = async {
            tokio::task::yield_now().await;
            sleeper.resume();
        };
        let (replies, ()) = tokio::join!(join_all(calls.map(Call::into_future)), wake);
        for reply in replies {
            reply.problem(503, "unavailable");
        }
    }
}

#[tokio::test]
async fn the_pages_of_a_listing_keep_their_snapshot_across_a_failover() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let (first, second) = (cluster.node(0), cluster.node(1).api());
    let find = |api: &Api, query| api.post("/v1/collections/spread/find", query);
    spread::write(&first.api(), 1).await.ok();
    let page = find(&first.api(), json!({"limit": 16})).await.ok().json();

    first.kill();
    persist(|| spread::write(&second, 2)).await.ok();
    persist(|| second.delete("/v1/collections/spread").header("idempotency-key", "drop"))
        .await
        .ok();
    let rest = persist(|| find(&second, json!({"limit": 16, "cursor": page["cursor"]}))).await;
    let pages = [page, rest.ok().json()];
    let documents = pages.iter().flat_map(|page| page["documents"].as_array().unwrap().clone());
    let expected =
        (0..spread::DOCUMENTS).map(|index| json!({"_id": format!("d{index:02}"), "value": 1}));
    assert_eq!(documents.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
}
