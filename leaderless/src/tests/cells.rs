//! What reads and writes mean.

use futures::future::try_join_all;
use plait_cluster::Consistency::{All, One, Quorum};
use plait_cluster::Direction::Forward;
use plait_core::{ErrorKind, Timestamp};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn versions_timestamps_expiry_and_deletes() {
    let cluster = Cluster::start(1, 1, NEVER).await;
    let (store, key) = (cluster.at(0, Quorum), cluster.key("row", "cell"));
    let put = |value: &'static str, timestamp: Option<u64>, expires| Write::Put {
        key: key.clone(),
        value: value.into(),
        keep: 2,
        timestamp: timestamp.map(Timestamp),
        expires,
    };
    let after = async |writes: Vec<Write>| {
        store.write(writes).await.unwrap();
        read(&store, &key).await
    };
    let at = |value, time| put(value, Some(time), None);
    assert_eq!(after(vec![at("b", 20), at("a", 10), at("c", 30)]).await, ["c", "b"]);
    assert_eq!(after(vec![at("B", 20)]).await, ["c", "B"]);
    let delete = Write::Delete { key: key.clone(), timestamp: Some(Timestamp(25)) };
    assert_eq!(after(vec![delete, at("late", 24)]).await, ["c"]);
    assert_eq!(after(vec![put("expired", None, Some(store.now()))]).await, ["c"]);

    let next_year = store.now().plus(NEVER * 24 * 365).0;
    assert_eq!(after(vec![at("ahead", next_year)]).await, ["ahead"]);
    assert_eq!(after(vec![put("now", None, None)]).await, ["now", "ahead"]);
    let clear = || Write::DeleteRange { range: cluster.row("row"), timestamp: None };
    assert_eq!(after(vec![clear(), put("replaced", None, None)]).await, ["replaced"]);
    assert_eq!(after(vec![put("gone", None, None), clear()]).await, [""; 0]);
    // Only the keys that were stamped ahead are affected.
    assert!(store.write(vec![cluster.put("other", "cell", "")]).await.unwrap() <= store.now());

    let refused = store.write(vec![at("", 1 << 53)]).await.unwrap_err();
    assert_eq!(refused.kind, ErrorKind::BadRequest);
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_increments_all_count_until_a_put_or_a_delete() {
    let cluster = Cluster::start(3, 1, NEVER).await;
    let key = cluster.key("row", "count");
    let add =
        async |node, level, by| cluster.at(node, level).add(key.clone(), by, |_, _| Ok(())).await;
    try_join_all((0..60).map(|turn| add(turn % 3, [One, Quorum][turn % 2], 1))).await.unwrap();
    assert_eq!(add(0, All, -10).await.unwrap().counter.unwrap().sum, 50);

    let clear = Write::DeleteRange { range: cluster.row("row"), timestamp: None };
    for reset in [
        cluster.put("row", "count", "7"),
        Write::Delete { key: key.clone(), timestamp: None },
        clear,
    ] {
        cluster.at(1, Quorum).write(vec![reset]).await.unwrap();
        for node in 0..3 {
            let sum = add(node, Quorum, 1).await.unwrap().counter.unwrap().sum;
            assert_eq!(sum, node as i128 + 1);
        }
    }
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_splits_with_its_shard_under_scans_and_writes() {
    let cluster = Cluster::start(3, 1, NEVER).await;
    let rows = |value: u16| (0..100).map(move |row| (format!("{row:03}"), value.to_string()));
    let write = async |value: u16| {
        let writes = rows(value).map(|(row, value)| cluster.put(&row, "cell", &value)).collect();
        cluster.at(usize::from(value % 3), All).write(writes).await.unwrap();
    };
    write(0).await;
    let all = cluster.table.space(0).all();
    let (mut open, mut seen) =
        (cluster.at(1, Quorum).scan(all.clone(), Forward).expecting(3), Vec::new());
    for (value, (shard, at)) in (1..).zip([(0, 2048), (2048, 3072), (0, 1024)]) {
        for _ in 0..10 {
            seen.push(open.next().await.unwrap().unwrap().key);
        }
        let deadline = options(Quorum).deadline;
        let split = cluster.nodes[2].split(plait_cluster::ShardId(shard), Some(at), deadline);
        let is_split = std::cell::Cell::new(false);
        let keep_writing = async {
            while !is_split.get() {
                write(value).await;
            }
        };
        tokio::join!(keep_writing, async { is_split.set(split.await.map(|_| true).unwrap()) });
    }
    while let Some(cell) = open.next().await.unwrap() {
        seen.push(cell.key);
    }
    assert!(seen.into_iter().eq(rows(0).map(|(row, _)| cluster.key(&row, "cell"))));

    let is_in_four = async || cluster.copies().await.iter().all(|copies| copies.len() == 4);
    eventually("every node has four copies", is_in_four).await;
    assert!(cluster.is_level().await);
    for node in 0..3 {
        let cells = scan(&cluster.at(node, One), all.clone(), Forward, 7).await;
        assert_eq!(cells.iter().flat_map(values).collect::<Vec<_>>(), ["3"; 100]);
        assert_eq!(crate::status(&cluster.nodes[node]).await.unwrap().records_sent, 0);
    }
    drop(open);
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn records_follow_their_shards_and_go_with_their_table() {
    let mut cluster = Cluster::start(1, 4, NEVER).await;
    let writes = (0..200).map(|row| cluster.put(&format!("{row:03}"), "cell", "value")).collect();
    cluster.at(0, One).write(writes).await.unwrap();
    cluster.grow_to(3).await;
    assert!(cluster.is_level().await);
    cluster.grow_to(5).await;

    let held =
        async || cluster.copies().await.concat().iter().map(|copy| copy.records).sum::<u64>();
    eventually("each record has three copies", async || held().await == 600).await;
    let all = cluster.table.space(0).all();
    for node in 0..5 {
        let cells = scan(&cluster.at(node, One), all.clone(), Forward, 7).await;
        assert_eq!(cells.len(), 200);
        assert!(cells.is_sorted_by_key(|cell| cell.key.suffix()));
    }

    let (stale, table) = (cluster.at(1, Quorum), &cluster.table);
    let drop = |transaction: plait_cluster::Transaction| async move {
        transaction.drop_object(table).await
    };
    cluster.nodes[0].run(options(Quorum), drop).await.unwrap();
    eventually("the space is free", async || held().await == 0).await;
    let refused = stale.write(vec![cluster.put("late", "cell", "")]).await.unwrap_err();
    assert_eq!(refused.kind, ErrorKind::Unavailable, "{refused}");
    cluster.stop().await;
}
