//! Splits under open transactions, scans and folds, and splits that a replica sleeps through.

use std::net::TcpListener;

use plait_core::ErrorKind;
use plait_storage::Span;

use super::fragments::{GATHER, program};
use super::transactions::{begin, key, put};
use super::{Cluster, eventually, options};
use crate::shard::Decide;
use crate::{Config, Consistency, Direction, Node, Options, ShardId, Splitting};

pub async fn split(node: &Node, shard: u16, at: u16) {
    let new = node.split(ShardId(shard), Some(at), options().deadline).await.unwrap();
    assert_eq!(new, ShardId(at));
}

fn everything(value: u8) -> impl Iterator<Item = (u8, u8)> {
    (0..=255).map(move |number| (number, value))
}

async fn values(node: &Node, name: &str, options: Options) -> Vec<u8> {
    let (transaction, space) = begin(node, name, options).await;
    let found = super::read_whole(&transaction, &[space.all()]).await;
    found[0].iter().map(|entry| entry.value[0]).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_open_carries_on_in_its_snapshot() {
    let cluster = Cluster::start(1, 1).await;
    let node = cluster.node(0);
    put(node, "kept", everything(1)).await;
    let (reader, space) = begin(node, "kept", options()).await;
    let mut scans = [Direction::Forward, Direction::Reverse]
        .map(|direction| (reader.scan(space.all(), direction), Vec::new()));
    let mut partials = reader.fold(&[space.all()], &program(GATHER)).unwrap();
    let mut folded = partials.next().await.unwrap().unwrap().to_vec();
    let (writer, other) = begin(node, "written", options()).await;
    (0..=255).for_each(|number| writer.put(key(other, number), vec![7].into()).unwrap());

    for (shard, at) in [(0, 2048), (2048, 3072), (0, 1), (1, 512)] {
        for (scan, seen) in &mut scans {
            for _ in 0..40 {
                seen.push(scan.next().await.unwrap().unwrap());
            }
        }
        folded.extend(partials.next().await.unwrap().unwrap());
        split(node, shard, at).await;
        put(node, "kept", everything(2)).await;
    }
    for (scan, seen) in &mut scans {
        while let Some(entry) = scan.next().await.unwrap() {
            seen.push(entry);
        }
    }
    scans[1].1.reverse();
    for (_, seen) in &scans {
        assert!(seen.iter().map(|entry| (entry.key.suffix()[0], entry.value[0])).eq(everything(1)));
    }
    while let Some(partial) = partials.next().await.unwrap() {
        folded.extend(partial);
    }
    let mut folded: Vec<_> = folded.chunks(2).map(|pair| (pair[0], pair[1])).collect();
    folded.sort_unstable();
    assert!(folded.into_iter().eq(everything(1)));

    writer.commit().await.unwrap();
    assert_eq!(values(node, "written", options()).await, [7; 256]);
    // What it read has changed, in shards that did not exist when it read.
    reader.put(key(other, 0), vec![8].into()).unwrap();
    assert_eq!(reader.commit().await.unwrap_err().kind, ErrorKind::Conflict);
    drop((scans, partials));
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn commits_that_race_with_splits_all_count_once() {
    let cluster = Cluster::start(1, 1).await;
    let node = cluster.node(0);
    put(node, "counted", everything(0)).await;
    let (_, space) = begin(node, "counted", options()).await;
    let splitting = tokio::spawn({
        let node = node.clone();
        async move {
            for at in (1..16).rev() {
                split(&node, 0, at * 256).await;
            }
        }
    });
    // Each worker has keys of its own, so a conflict would be the splits' doing.
    let work = |worker: u8| {
        let splitting = &splitting;
        async move {
            let keys: Vec<_> = (0..1 + worker % 3).map(|n| key(space, 3 * worker + n)).collect();
            let mut count = 0u32;
            while !splitting.is_finished() {
                let transaction = node.begin(options()).await.unwrap();
                transaction.get(&key(space, 255 - worker)).await.unwrap();
                let expected = count as u8;
                for entry in transaction.multi_get(&keys).await.unwrap().into_iter().flatten() {
                    assert_eq!(entry.value[0], expected);
                    transaction.put(entry.key, vec![expected.wrapping_add(1)].into()).unwrap();
                }
                transaction.commit().await.unwrap();
                count += 1;
            }
            count
        }
    };
    let counts = futures::future::join_all((0..6).map(work)).await;
    splitting.await.unwrap();
    let stored = values(node, "counted", options()).await;
    for (worker, count) in counts.into_iter().enumerate() {
        assert!(count > 0 && stored[3 * worker] == count as u8);
    }
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_was_declared_aborted_cannot_commit_on_a_new_shard() {
    let cluster = Cluster::start(1, 1).await;
    let node = cluster.node(0);
    put(node, "doubted", everything(0)).await;
    let (transaction, space) = begin(node, "doubted", options()).await;
    let far = (0..=255).map(|number| key(space, number)).find(|key| key.position().0 >= 2048);
    transaction.put(far.unwrap(), vec![1].into()).unwrap();
    let abort = Decide::abort(transaction.snapshot());
    node.local.ask(Span::RING, &abort, options().deadline).await.unwrap();
    split(node, 0, 2048).await;
    assert_eq!(transaction.commit().await.unwrap_err().kind, ErrorKind::Conflict);
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_was_away_catches_up_by_log_and_by_snapshot() {
    let mut cluster = Cluster::start(3, 1).await;
    for (value, by_snapshot, cuts) in [(1, false, [2048, 1024]), (2, true, [512, 256])] {
        let away = cluster.nodes.pop().unwrap();
        let (data, address) = (away.local.config.data.clone(), away.peer_address().to_owned());
        let disk = std::sync::Arc::downgrade(&away.local.disk);
        away.shutdown().await.unwrap();
        drop(away);

        for at in cuts {
            put(cluster.node(0), "away", everything(9)).await;
            split(cluster.node(0), 0, at).await;
        }
        put(cluster.node(0), "away", everything(value)).await;
        for node in cluster.nodes.iter().filter(|_| by_snapshot) {
            let replica = node.local.replica(ShardId(0)).unwrap();
            eventually("the split is applied", async || replica.span().end.0 == cuts[1]).await;
            let index = replica.state.applied_index();
            node.local.disk.store.flush().unwrap();
            replica.group.cut_log(index).await;
            let is_cut =
                async || node.local.disk.log.entries(ShardId(0), 0..index, 1).unwrap().is_empty();
            eventually("the log is cut", is_cut).await;
        }

        eventually("the directory is free", async || disk.strong_count() == 0).await;
        let config = Config { fragments: super::fragments::ALL.into(), ..Config::new(data) };
        let back = Node::start(config, TcpListener::bind(address).unwrap()).await.unwrap();
        let nearest = || Options { consistency: Consistency::One, ..options() };
        eventually("it holds every shard", async || {
            let held = back.local.all_replicas().into_iter().map(|replica| replica.span());
            held.eq(cluster.node(0).local.topology().spans())
                && back.local.all_replicas().iter().all(|one| one.state.applied().is_some())
                && values(&back, "away", nearest()).await == [value; 256]
        })
        .await;
        cluster.nodes.push(back);
    }
    cluster.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shard_splits_as_it_grows_if_it_may() {
    let cluster = Cluster::start(1, 1).await;
    let node = cluster.node(0);
    let (transaction, space) = begin(node, "large", options()).await;
    let mut random = fastrand::Rng::with_seed(7420);
    for number in 0..=255 {
        let noise: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(4096).collect();
        transaction.put(key(space, number), noise.into()).unwrap();
    }
    transaction.commit().await.unwrap();
    // The read waits until the intents have become versions.
    assert_eq!(values(node, "large", options()).await.len(), 256);
    node.local.disk.store.flush().unwrap();

    let lower = |splitting: &mut Splitting| splitting.max_shard_bytes = 800 << 10;
    node.change_splitting(&lower, options().deadline).await.unwrap();
    eventually("it has split", async || node.status().await.shards.len() == 2).await;
    let at = node.status().await.shards[1].id.0;
    assert!((1536..=2560).contains(&at), "a split at {at} is lopsided");
    assert_eq!(values(node, "large", options()).await.len(), 256);
    cluster.stop().await;
}
