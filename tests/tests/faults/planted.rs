//! The checks can fail. Each scenario runs twice, on the same workloads and checks as the soak: it
//! must pass on the server as it is, and fail with a bug planted.

use futures::future::join_all;
use plait_tests::faults::{Bug, Faults};
use plait_tests::workloads::{
    Claims, ForeignKeys, Guard, Links, ListAppend, Registers, Visitor, Workload, verdict,
};
use plait_tests::{Api, Cluster, eventually};

use crate::spread::{self, persist};

/// Enough registers or lists that every shard has some.
const KEYS: u64 = 24;

#[track_caller]
fn assert_caught_only_if_planted(bug: Option<Bug>, verdict: Result<(), String>, anomaly: &str) {
    match bug {
        None => verdict.unwrap(),
        Some(bug) => {
            let found = verdict.expect_err(&format!("{bug:?} went unnoticed"));
            assert!(found.contains(anomaly), "expected {anomaly:?}: {found}");
        }
    }
}

/// Two transactions that each read the list that the other appends to.
async fn skew_lists(api: &Api, lists: &ListAppend) {
    let visitor = Visitor::patient(api);
    let mut rivals = [lists.begin(&visitor).await.unwrap(), lists.begin(&visitor).await.unwrap()];
    for (own, rival) in (0..).zip(&mut rivals) {
        rival.read(1 - own).await.unwrap();
        rival.append(own).await.unwrap();
    }
    let [first, second] = rivals;
    first.conclude(Ok(())).await.unwrap();
    let _ = second.conclude(Ok(())).await;
}

#[tokio::test]
async fn skipped_validation_is_caught() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let api = cluster.api();
    for bug in [None, Some(Bug::SkipValidation)] {
        cluster.set_faults(Faults { bug, ..Faults::default() }).await;
        let lists = ListAppend::new(&api.name("skew"));
        skew_lists(&api, &lists).await;
        assert_caught_only_if_planted(bug, verdict(&lists, &api).await, "G2-item");

        for slot in 0..Guard::ALL.len() as u64 {
            let claims = Claims::new(&api.name("race"));
            let [first, _] = claims.race(&Visitor::patient(&api), slot).await.unwrap();
            first.unwrap();
            assert_caught_only_if_planted(bug, verdict(&claims, &api).await, "more than once");
        }

        let [deleted, merged] = ["deleted", "merged"].map(|stem| Links::new(&api.name(stem)));
        deleted.race_deletion(&Visitor::patient(&api)).await.unwrap();
        assert_caught_only_if_planted(bug, verdict(&deleted, &api).await, "dangles");
        merged.race_merges(&Visitor::patient(&api)).await.unwrap();
        assert_caught_only_if_planted(bug, verdict(&merged, &api).await, "twice");

        let keys = ForeignKeys::new(&api.name("orphan"));
        keys.set_up(&api).await;
        keys.race(&Visitor::patient(&api), "snapshot", true).await.unwrap();
        assert_caught_only_if_planted(bug, verdict(&keys, &api).await, "orphan");
    }
}

async fn write_every_key(api: &Api, registers: &Registers, lists: &ListAppend) {
    let visitor = &Visitor::patient(api);
    let write = |key| {
        eventually("both are written", move || async move {
            registers.write(visitor, key).await.ok()?;
            let mut transaction = lists.begin(visitor).await.ok()?;
            let appended = transaction.append(key).await;
            transaction.conclude(appended).await.ok()
        })
    };
    join_all((0..KEYS).map(write)).await;
}

#[tokio::test]
async fn a_read_without_the_read_index_check_is_caught() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let api = cluster.api();
    for bug in [None, Some(Bug::SkipReadIndex)] {
        let (registers, lists) =
            (Registers::new(&api.name("stale")), ListAppend::new(&api.name("stale")));
        write_every_key(&api, &registers, &lists).await;
        // The oracle also leads a shard. With its clock set back, it has timestamps to spare.
        let deposed = cluster.settled().await.meta_primary.unwrap();
        let slow_clock = Faults { clock_offset_ms: -3_600_000, ..Faults::default() };
        cluster.isolate_with(deposed, slow_clock.clone()).await;
        write_every_key(&cluster.all_but(deposed)[0].api(), &registers, &lists).await;

        cluster.isolate_with(deposed, Faults { bug, ..slow_clock }).await;
        let visitor = Visitor::hasty(&cluster.node_with_id(deposed).api(), 0);
        tokio::join!(
            join_all((0..KEYS).map(|key| registers.read(&visitor, key))),
            join_all((0..KEYS).map(|key| lists.read_alone(&visitor, key))),
        );
        cluster.heal().await;
        assert_caught_only_if_planted(bug, verdict(&registers, &api).await, "not linearizable");
        assert_caught_only_if_planted(bug, verdict(&lists, &api).await, "realtime");
    }
}

#[tokio::test]
async fn a_reply_before_the_quorum_is_caught() {
    let _turn = crate::whole_machine().await;
    // A commit needs the oracle. On five nodes a primary can reach it and yet none of its replicas.
    let cluster = Cluster::builder().nodes(5).shards(4).start().await;
    let api = cluster.api();
    for bug in [None, Some(Bug::ReplyBeforeQuorum)] {
        let status = cluster.settled().await;
        let oracle = status.meta_primary.unwrap();
        let shard = status.shards.iter().find(|shard| !shard.replicas.contains(&oracle));
        let shard = shard.expect("the oracle does not hold every shard");
        let primary = cluster.node_with_id(shard.primary.unwrap());
        let (lists, visitor) =
            (ListAppend::new(&api.name("lost")), Visitor::hasty(&primary.api(), 0));
        write_every_key(&api, &Registers::new("unchecked"), &lists).await;
        let mut transactions = Vec::new();
        for list in 0..KEYS {
            let open = eventually("an append is waiting for its commit", || async {
                let mut transaction = lists.begin(&visitor).await.ok()?;
                transaction.append(list).await.ok().map(|()| transaction)
            });
            transactions.push(open.await);
        }

        primary.set_faults(Faults { cut: shard.replicas.clone(), bug, ..Faults::default() }).await;
        join_all(transactions.into_iter().map(|transaction| transaction.conclude(Ok(())))).await;
        // Once a successor has written, what only the old primary had is gone for good.
        primary.kill();
        persist(|| spread::write(&cluster.node_with_id(oracle).api(), 1)).await.ok();
        cluster.heal().await;
        assert_caught_only_if_planted(bug, verdict(&lists, &api).await, "realtime");
    }
}
