//! Commits that are interrupted, repeated or late.

use std::collections::BTreeSet;
use std::time::Instant;

use futures::future::join_all;
use plait_tests::faults::{Faults, Step};
use plait_tests::{Api, Call, Cluster};
use serde_json::json;

use crate::spread::{self, persist};

#[tokio::test]
async fn a_dead_coordinators_transaction_is_settled_whole_at_every_step() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    for (round, step) in (0..).zip(Step::AT_COORDINATOR) {
        let (old, new) = (round * 2, round * 2 + 1);
        let coordinator = cluster.node(round as usize % 3);
        let survivor = cluster.all_but(coordinator.id())[0].api();
        persist(|| spread::write(&survivor, old)).await.ok();
        let inside = coordinator.api().begin().await;
        spread::write(&inside, new).await.ok();
        coordinator.set_faults(Faults { crash_at: Some(step), ..Faults::default() }).await;
        let first_reply = inside.commit().try_send().await;
        coordinator.exited().await;

        // The coordinator stays dead, so the others have only the logs to go by.
        let death = Instant::now();
        let is_decided = matches!(step, Step::Decided | Step::PartlyResolved);
        assert!(is_decided || first_reply.is_err(), "{step:?}: {first_reply:?}");
        let value = spread::value(persist(|| spread::read(&survivor)).await);
        assert_eq!(value, if is_decided { new } else { old }, "{step:?}");
        persist(|| spread::write(&survivor, value)).await.ok();
        println!("{step:?}: the keys could be written again after {:?}", death.elapsed());

        let id = inside.transaction_id();
        let state = persist(|| survivor.get(&format!("/v1/transactions/{id}"))).await.ok().json();
        assert_eq!(state["state"], if is_decided { "committed" } else { "aborted" }, "{step:?}");
        let status = if is_decided { 200 } else { 409 };
        persist(|| survivor.within(id).commit()).await.expect(status);
        cluster.heal().await;
        persist(|| inside.commit()).await.expect(status);
        assert_eq!(spread::value(persist(|| spread::read(&coordinator.api())).await), value);
    }
}

const COUNTER: &str = "/v1/collections/counters/docs/only";

fn increment(api: &Api) -> Call {
    api.patch(COUNTER, json!({"$inc": {"count": 1}}))
}

#[tokio::test]
async fn a_write_counts_once_when_its_primary_dies_under_it() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::builder().nodes(3).start().await;
    for (step, has_key) in
        Step::AT_PRIMARY.into_iter().flat_map(|step| [(step, false), (step, true)])
    {
        let primary = cluster.node_with_id(cluster.heal().await.shards[0].primary.unwrap());
        let [first, second] = [0, 1].map(|index| cluster.all_but(primary.id())[index].api());
        persist(|| first.put(COUNTER, json!({"count": 0}))).await.ok();
        primary.set_faults(Faults { crash_at: Some(step), ..Faults::default() }).await;
        let keyed = |api| increment(api).header("idempotency-key", format!("{step:?}"));
        let reply = if has_key { keyed(&first).await } else { increment(&first).await };
        primary.exited().await;

        let possible = match reply.status {
            _ if has_key => {
                for api in [&second, &first] {
                    assert_eq!(persist(|| keyed(api)).await.ok().json()["count"], 1, "{step:?}");
                }
                1..=1
            }
            200 => 1..=1,
            503 => 0..=0,
            _ => {
                reply.clone().problem(504, "outcome_unknown");
                0..=1
            }
        };
        let count = persist(|| second.get(COUNTER)).await.ok().json()["count"].as_u64().unwrap();
        assert!(possible.contains(&count), "{step:?}: the count is {count} after {reply:?}");
    }
}

#[tokio::test]
async fn a_missed_deadline_is_never_passed_off_as_success_or_failure() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let api = cluster.api();
    let path = |attempt, part| format!("/v1/collections/hurried/docs/{attempt}-{part}");
    api.put(&path(0, 0), json!({})).await.ok();
    cluster.set_faults(Faults { delay_ms: 30, ..Faults::default() }).await;
    // The deadlines sweep over every moment of a commit, on one shard and across several.
    let parts = |attempt: u64| 0..1 + attempt % 2 * 5;
    let mut replies = Vec::new();
    for first in (1..60).step_by(10) {
        let wave = (first..first + 10).map(|attempt| {
            let put = |part| json!({"method": "PUT", "path": path(attempt, part), "body": {}});
            let batch = json!({"operations": parts(attempt).map(put).collect::<Vec<_>>()});
            api.post("/v1/batch", batch).query("timeout_ms", attempt * 6).into_future()
        });
        replies.extend(join_all(wave).await);
    }
    cluster.heal().await;

    for (attempt, reply) in (1..).zip(&replies) {
        let ids: Vec<String> = parts(attempt).map(|part| format!("{attempt}-{part}")).collect();
        let filter = json!({"filter": {"_id": {"$in": ids}}});
        let found =
            persist(|| api.post("/v1/collections/hurried/count", &filter)).await.ok().json();
        let possible = match reply.code().as_str() {
            "" => vec![ids.len()],
            "outcome_unknown" => vec![0, ids.len()],
            "unavailable" | "limit_exceeded" => vec![0],
            _ => panic!("{reply:?}"),
        };
        assert!(possible.iter().any(|&count| found["count"] == count), "{found} after {reply:?}");
    }
    assert!(replies.iter().any(|reply| !reply.is_ok()), "no deadline was missed");
}

#[tokio::test]
async fn a_commit_whose_answer_is_lost_is_in_doubt_until_it_is_repeated() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let (deaf, api) = (cluster.node(0), cluster.node(0).api());
    persist(|| spread::write(&api, 0)).await.ok();
    let mut transactions = Vec::new();
    for index in 0..spread::DOCUMENTS {
        let inside = api.begin().await;
        inside.put(&spread::path(index), json!({"value": 1})).await.ok();
        transactions.push(inside);
    }
    for other in cluster.all_but(deaf.id()) {
        other.set_faults(Faults { cut: vec![deaf.id()], ..Faults::default() }).await;
    }
    let commit = |inside: &Api| inside.commit().query("timeout_ms", 1000).into_future();
    let replies = join_all(transactions.iter().map(commit)).await;
    assert!(replies.iter().any(|reply| reply.code() == "outcome_unknown"), "{replies:?}");

    cluster.heal().await;
    let elsewhere = cluster.node(1).api();
    for (index, (inside, first)) in transactions.iter().zip(replies).enumerate() {
        let repeat = persist(|| elsewhere.within(inside.transaction_id()).commit()).await;
        let value = persist(|| api.get(&spread::path(index))).await.ok().json()["value"].clone();
        assert_eq!(value, u64::from(repeat.is_ok()), "{first:?}, then {repeat:?}");
        assert!(
            first.status == 504 || first.is_ok() == repeat.is_ok(),
            "{first:?}, then {repeat:?}"
        );
    }
}

#[tokio::test]
async fn a_write_that_the_server_runs_again_reads_again() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let api = cluster.api();
    spread::write(&api, 0).await.ok();
    let add = |index| json!({"method": "PATCH", "path": spread::path(index), "body": {"$inc": {"value": 1}}});
    let batch = json!({"operations": (0..4).map(add).collect::<Vec<_>>()});
    let rivals = (0..12).map(|rival| {
        let (api, batch) = (&api, &batch);
        persist(move || {
            api.post("/v1/batch?timeout_ms=60000", batch).header("idempotency-key", rival)
        })
    });
    let replies = join_all(rivals).await.into_iter().map(|reply| reply.ok().json());
    let seen = replies.map(|reply| reply["results"][0]["body"]["value"].as_u64().unwrap());
    assert_eq!(seen.collect::<BTreeSet<_>>(), (1..=12).collect());
    for index in 0..4 {
        assert_eq!(api.get(&spread::path(index)).await.ok().json()["value"], 12);
    }
}

#[tokio::test]
async fn a_jumping_clock_neither_reorders_commits_nor_forgets_them() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let api = cluster.api();
    let keyed = || increment(&api).header("idempotency-key", "before the jumps");
    api.put(COUNTER, json!({"count": 0})).await.ok();
    let mut last = keyed().await.ok().timestamp();
    for (value, hours) in (0..).zip([2, -2, 0]) {
        let meta_primary = cluster.settled().await.meta_primary.unwrap();
        cluster
            .set_faults(Faults { clock_offset_ms: hours * 3_600_000, ..Faults::default() })
            .await;
        for kills_oracle in [false, true] {
            if kills_oracle {
                cluster.node_with_id(meta_primary).kill();
                cluster.start_stopped().await;
            }
            let timestamp = persist(|| spread::write(&api, value)).await.ok().timestamp();
            assert!(timestamp > last, "time ran backwards after a jump of {hours} hours");
            last = timestamp;
            assert_eq!(spread::value(persist(|| spread::read(&api)).await), value);
            assert_eq!(
                persist(keyed).await.ok().json()["count"],
                1,
                "after a jump of {hours} hours"
            );
        }
    }
}
