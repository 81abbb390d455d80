//! Replicas that differ, and messages that come late.

use std::collections::BTreeMap;

use plait_cluster::Consistency::{All, One, Quorum};
use plait_cluster::Direction::{Forward, Reverse};
use plait_core::Timestamp;

use super::*;
use crate::gap::{Gap, Gaps};
use crate::message::Refusal;
use crate::record::tests::{put, stamp};
use crate::record::{Actor, Record};
use crate::upkeep::{finish_purge, prepare_purge};

fn gap(cluster: &Cluster, row: &str, start: &str, end: &str, time: u64) -> (Key, Record) {
    let gap =
        Gap { start: suffix(row, start).into(), end: suffix(row, end).into(), stamp: stamp(time) };
    (cluster.key(row, ""), Record { gaps: Gaps::new(vec![gap]), ..Record::default() })
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_of_replicas_that_differ_match_a_model_and_repair_them() {
    let cluster = Cluster::start(3, 1, NEVER).await;
    let mut random = fastrand::Rng::with_seed(7420);
    for round in 0..12 {
        let mut model = BTreeMap::new();
        for time in 1..60 {
            let row = format!("{round:02}-{}", random.u8(..3));
            let [column, end] = [random.char('a'..='h'), random.char('i'..='j')].map(String::from);
            let change = match random.u8(..8) {
                0 => {
                    model.retain(|key: &Vec<u8>, _| {
                        !(suffix(&row, &column)..suffix(&row, &end)).contains(key)
                    });
                    gap(&cluster, &row, &column, &end, time)
                }
                1 => {
                    model.remove(&suffix(&row, &column));
                    (
                        cluster.key(&row, &column),
                        Record { deleted: Some(stamp(time)), ..Record::default() },
                    )
                }
                _ => {
                    model.insert(suffix(&row, &column), vec![time.to_string()]);
                    (cluster.key(&row, &column), put(stamp(time), 1, &time.to_string()))
                }
            };
            cluster.deliver(random.usize(..3), 0, [change].into()).await.unwrap();
        }
        // The range starts and ends in the middle of a row.
        let (start, end) =
            (suffix(&format!("{round:02}-0"), "c"), suffix(&format!("{round:02}-2"), "f"));
        let expected: Vec<_> = model
            .range(start.clone()..end.clone())
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect();
        let range = cluster.table.space(0).all().start(&start).end(&end);
        let direction = [Forward, Reverse][round % 2];
        for (node, level) in [(round % 3, All), (0, One), (1, One), (2, One)] {
            let mut cells =
                scan(&cluster.at(node, level), range.clone(), direction, 1 + round / 4).await;
            if direction == Reverse {
                cells.reverse();
            }
            let found: Vec<_> =
                cells.iter().map(|cell| (cell.key.suffix().to_vec(), values(cell))).collect();
            assert_eq!(found, expected, "round {round} at {level:?}");
        }
    }

    // What one quorum has seen, no later one misses.
    let key = cluster.key("lone", "cell");
    cluster.deliver(0, 0, [(key.clone(), put(stamp(1), 1, "seen"))].into()).await.unwrap();
    while read(&cluster.at(0, Quorum), &key).await.is_empty() {}
    let others = [read(&cluster.at(1, One), &key).await, read(&cluster.at(2, One), &key).await];
    assert!(others.concat().contains(&"seen".to_owned()));
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn anti_entropy_finds_any_part_of_a_row_at_a_cost_that_follows_the_difference() {
    let cluster = Cluster::start(3, 1, Duration::from_millis(300)).await;
    let mut versions = put(stamp(50), 3, &"v".repeat(200));
    versions.merge(put(stamp(40), 3, "older"));
    let cells =
        (0..5000).map(|column| (cluster.key("wide", &format!("{column:04}")), versions.clone()));
    cluster.deliver(0, 0, cells.collect()).await.unwrap();
    eventually("all have the row", async || cluster.is_level().await).await;
    assert_eq!(cluster.copies().await[2][0].records, 5000);

    let mut counter = Record::default();
    counter.add(Actor { node: cluster.nodes[1].id(), tenure: 1 }, 5, stamp(60));
    let mut expiring = put(stamp(41), 3, "older");
    expiring.puts[0].expires = Some(Timestamp::MAX);
    let changes = [
        (cluster.key("wide", "0000"), put(stamp(30), 3, "the oldest version")),
        (cluster.key("wide", "2500"), Record { deleted: Some(stamp(45)), ..Record::default() }),
        (cluster.key("wide", "2501"), expiring),
        (cluster.key("wide", "4999"), counter),
        gap(&cluster, "wide", "0100", "0102", 70),
    ];
    let traffic = async || {
        let all = futures::future::try_join_all(cluster.nodes.iter().map(status)).await.unwrap();
        all.iter().map(|status| status.repair_bytes).sum::<u64>()
    };
    // Pushes of the whole row may still be under way, and one that finds no difference is tiny.
    eventually("anti-entropy is idle", async || {
        let before = traffic().await;
        tokio::time::sleep(Duration::from_millis(700)).await;
        (1..4096).contains(&(traffic().await - before))
    })
    .await;
    for (turn, change) in changes.into_iter().enumerate() {
        let (bytes_before, copies_before) = (traffic().await, cluster.copies().await);
        cluster.deliver(turn % 3, 0, [change].into()).await.unwrap();
        eventually("all have the change", async || cluster.is_level().await).await;
        assert_ne!(cluster.copies().await, copies_before, "change {turn} hides from the digest");
        let bytes = traffic().await - bytes_before;
        println!("change {turn}: {bytes} bytes");
        assert!(bytes < 64 << 10, "{bytes} bytes for one change in more than a million");
    }
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_write_cannot_undo_a_purged_delete() {
    let cluster = Cluster::start(3, 1, NEVER).await;
    let (cell, in_range) = (cluster.key("a", "cell"), cluster.key("b", "cell"));
    let late: Records =
        [&cell, &in_range].map(|key| (key.clone(), put(stamp(10), 1, "old"))).into();
    // Only the replica that purges has the tombstones.
    let tombstone = Record { deleted: Some(stamp(20)), ..Record::default() };
    let tombstones = [(cell.clone(), tombstone), gap(&cluster, "b", "a", "z", 20)];
    cluster.deliver(2, 0, late.clone()).await.unwrap();
    cluster.deliver(0, 0, tombstones.into()).await.unwrap();

    let member = cluster.member(0);
    let prepare =
        move || prepare_purge(&member, &member.placement(SHARD)?, Duration::ZERO, usize::MAX);
    let prepared = tokio::task::spawn_blocking(prepare).await.unwrap().unwrap().unwrap();
    // Until the last step, the tombstones themselves hide it.
    cluster.deliver(1, 0, late.clone()).await.unwrap();
    let member = cluster.member(0);
    tokio::task::spawn_blocking(move || finish_purge(&member, prepared)).await.unwrap().unwrap();
    assert!(cluster.copies().await.concat().iter().all(|copy| copy.records == 0));

    for node in 0..3 {
        assert!(matches!(cluster.deliver(node, 0, late.clone()).await, Err(Refusal::Fenced)));
    }
    let hint = cluster.address().call(&Ask::Change(Change::Merge { era: 0, records: late }));
    cluster.member(0).leave_hints([cluster.nodes[1].id()], hint).await;
    let is_dropped = async || status(&cluster.nodes[0]).await.unwrap().hints_dropped == 1;
    eventually("the hint is dropped", is_dropped).await;
    assert_eq!(cluster.at(1, All).get(&[cell.clone(), in_range]).await.unwrap(), [None, None]);

    cluster.at(2, Quorum).write(vec![cluster.put("a", "cell", "new")]).await.unwrap();
    assert_eq!(read(&cluster.at(1, Quorum), &cell).await, ["new"]);
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_refuse_what_was_sent_before_they_changed_and_new_ones_keep_the_fence() {
    let mut cluster = Cluster::start(1, 1, NEVER).await;
    let (old, key) = (cluster.address(), cluster.key("row", "cell"));
    let late: Records = [(key.clone(), put(stamp(10), 1, "old"))].into();
    let tombstone = Record { deleted: Some(stamp(20)), ..Record::default() };
    cluster.deliver(0, 0, [(key, tombstone)].into()).await.unwrap();
    let member = cluster.member(0);
    let purge = move || {
        let prepared =
            prepare_purge(&member, &member.placement(SHARD)?, Duration::ZERO, usize::MAX)?;
        finish_purge(&member, prepared.unwrap())
    };
    tokio::task::spawn_blocking(purge).await.unwrap().unwrap();
    cluster.grow_to(3).await;

    let call = old.call(&Ask::Change(Change::Merge { era: 1, records: late.clone() }));
    let outcome = cluster.member(1).call::<Found>(cluster.nodes[0].id(), Lane::Data, call).await;
    assert!(matches!(outcome, Err(Refusal::Moved(_))), "{outcome:?}");
    assert!(matches!(cluster.deliver(2, 0, late).await, Err(Refusal::Fenced)));
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_nobody_polls_holds_up_no_other() {
    let cluster = Cluster::start(2, 1, NEVER).await;
    let (member, peer) = (cluster.member(1), cluster.nodes[0].id());
    let raise = cluster.address().call(&Ask::Change(Change::Raise(Default::default())));
    // This lane is still unused, so the first call has to connect.
    let call = || member.call::<Found>(peer, Lane::Snapshot, raise.clone());
    let mut neglected = std::pin::pin!(call());
    let _ = futures::poll!(&mut neglected);
    let reply = tasks::before(options(One).deadline, call()).await;
    assert!(matches!(reply, Some(Ok(_))), "{reply:?}");
    cluster.stop().await;
}
