//! The handle's promises, on one node and on four with their shards spread out.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures::future::join_all;
use plait_core::ErrorKind;

use super::{Cluster, options};
use crate::{
    Consistency, Direction, Isolation, Key, Kind, Node, Options, Range, Space, State, Transaction,
};

pub const KIND: Kind = Kind(b'x');

#[tokio::test(flavor = "multi_thread")]
async fn on_one_node() {
    keeps_its_promises(Cluster::start(1, 1).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_four_nodes() {
    keeps_its_promises(Cluster::start(4, 4).await).await;
}

async fn keeps_its_promises(cluster: Cluster) {
    scans_agree_with_a_model(&cluster).await;
    a_reply_to_many_short_scans_is_bounded(&cluster).await;
    first_writes_to_an_object_do_not_conflict(&cluster).await;
    a_scan_conflicts_only_where_it_has_read(&cluster).await;
    only_serializable_stops_write_skew(&cluster).await;
    a_drop_conflicts_with_a_writer_and_spares_the_past(&cluster).await;
    contended_transfers_keep_their_sum(&cluster).await;
    another_node_settles_a_transaction_for_good(&cluster).await;
    every_level_reads_its_own_writes(&cluster).await;
    super::fragments::keep_their_promises(&cluster).await;
    cluster.stop().await;
}

pub async fn begin(node: &Node, name: &str, options: Options) -> (Transaction, Space) {
    let transaction = node.begin(options).await.unwrap();
    let space = open(&transaction, name).await;
    (transaction, space)
}

async fn open(transaction: &Transaction, name: &str) -> Space {
    let object = transaction.object(KIND, name).await.unwrap();
    if let Err(error) = transaction.create(&object).await {
        assert!(error.detail.contains("read-only"), "{error}");
    }
    object.space(0)
}

pub fn key(space: Space, number: u8) -> Key {
    space.key(&[number], &[number])
}

pub async fn put(
    node: &Node,
    name: &str,
    pairs: impl IntoIterator<Item = (u8, u8)>,
) -> plait_core::Timestamp {
    let (transaction, space) = begin(node, name, options()).await;
    pairs.into_iter().for_each(|(number, value)| {
        transaction.put(key(space, number), vec![value].into()).unwrap()
    });
    transaction.commit().await.unwrap()
}

async fn scan(transaction: &Transaction, range: Range, direction: Direction) -> Vec<(u8, u8)> {
    let (mut scan, mut pairs) = (transaction.scan(range, direction), Vec::new());
    while let Some(entry) = scan.next().await.unwrap() {
        pairs.push((entry.key.suffix()[0], entry.value[0]));
    }
    pairs
}

async fn scans_agree_with_a_model(cluster: &Cluster) {
    let (mut random, mut model) = (fastrand::Rng::with_seed(7420), BTreeMap::new());
    for round in 0..12 {
        let (transaction, space) = begin(cluster.node(round), "model", options()).await;
        for _ in 0..random.usize(..150) {
            let (number, value) = (random.u8(..), random.u8(..));
            if random.usize(..3) == 0 {
                transaction.delete(key(space, number)).unwrap();
                model.remove(&number);
            } else {
                transaction.put(key(space, number), vec![value].into()).unwrap();
                model.insert(number, value);
            }
        }
        let (start, end) = (random.u8(..100), random.u8(100..));
        let range = space.all().start(&[start]).end(&[end]);
        let mut expected: Vec<_> =
            model.range(start..end).map(|(&number, &value)| (number, value)).collect();
        assert_eq!(scan(&transaction, range.clone(), Direction::Forward).await, expected);
        let whole = super::read_whole(&transaction, &[range.clone(), space.all()]).await;
        assert_eq!([whole[0].len(), whole[1].len()], [expected.len(), model.len()]);
        expected.reverse();
        assert_eq!(scan(&transaction, range, Direction::Reverse).await, expected);

        let keys: Vec<_> = (0..=255).map(|number| key(space, number)).collect();
        let found = transaction.multi_get(&keys).await.unwrap().into_iter().flatten();
        assert_eq!(
            found.map(|entry| (entry.key.suffix()[0], entry.value[0])).collect::<BTreeMap<_, _>>(),
            model
        );
        transaction.commit().await.unwrap();
    }
}

async fn first_writes_to_an_object_do_not_conflict(cluster: &Cluster) {
    let mut transactions = Vec::new();
    for number in 0..8 {
        let (transaction, space) = begin(cluster.node(number.into()), "new", options()).await;
        assert!(transaction.get(&key(space, number)).await.unwrap().is_none());
        transaction.put(key(space, number), vec![1].into()).unwrap();
        transactions.push(transaction);
    }
    let results = join_all(transactions.iter().map(Transaction::commit)).await;
    assert!(results.iter().all(Result::is_ok), "{results:?}");
    let earliest = results.into_iter().flatten().min();
    let past = cluster.node(1).begin(Options { as_of: earliest, ..options() }).await.unwrap();
    assert_eq!(past.list(KIND, Some("model"), 1).await.unwrap(), ["new"]);
}

async fn a_scan_conflicts_only_where_it_has_read(cluster: &Cluster) {
    put(cluster.node(0), "phantom", [(10, 0), (20, 0)]).await;
    for (inserted, expected) in [(15, None), (5, Some(ErrorKind::Conflict))] {
        let (transaction, space) = begin(cluster.node(1), "phantom", options()).await;
        transaction.scan(space.all(), Direction::Forward).next().await.unwrap();
        transaction.put(key(space, 99), vec![0].into()).unwrap();
        put(cluster.node(2), "phantom", [(inserted, 0)]).await;
        assert_eq!(transaction.commit().await.err().map(|error| error.kind), expected);
    }
}

async fn only_serializable_stops_write_skew(cluster: &Cluster) {
    put(cluster.node(0), "skew", []).await;
    for (isolation, expected) in [(Isolation::Serializable, 1), (Isolation::Snapshot, 2)] {
        for round in 0..8 {
            let mut transactions = Vec::new();
            for (read, written) in [(round, round + 8), (round + 8, round)] {
                let (transaction, space) =
                    begin(cluster.node(read.into()), "skew", Options { isolation, ..options() })
                        .await;
                transaction.get(&key(space, read)).await.unwrap();
                transaction.put(key(space, written), vec![0].into()).unwrap();
                transactions.push(transaction);
            }
            let results = join_all(transactions.iter().map(Transaction::commit)).await;
            assert_eq!(results.iter().flatten().count(), expected, "{isolation:?}: {results:?}");
        }
    }
}

async fn a_drop_conflicts_with_a_writer_and_spares_the_past(cluster: &Cluster) {
    let before = put(cluster.node(0), "dropped", [(1, 1)]).await;
    let (writer, space) =
        begin(cluster.node(1), "dropped", Options { isolation: Isolation::Snapshot, ..options() })
            .await;
    writer.put(key(space, 2), vec![2].into()).unwrap();
    let dropper = cluster.node(2).begin(options()).await.unwrap();
    assert!(dropper.drop_object(&dropper.object(KIND, "dropped").await.unwrap()).await.unwrap());
    dropper.commit().await.unwrap();
    assert_eq!(writer.commit().await.unwrap_err().kind, ErrorKind::Conflict);

    for (as_of, expected) in [(None, vec![]), (Some(before), vec![(1, 1)])] {
        let (reader, space) =
            begin(cluster.node(3), "dropped", Options { as_of, ..options() }).await;
        assert_eq!(scan(&reader, space.all(), Direction::Forward).await, expected);
    }
}

async fn contended_transfers_keep_their_sum(cluster: &Cluster) {
    put(cluster.node(0), "bank", (0..5).map(|account| (account, 100))).await;
    let transfer = |turn: u8| {
        cluster.node(turn.into()).run(options(), move |transaction| async move {
            let space = open(&transaction, "bank").await;
            let balances = scan(&transaction, space.all(), Direction::Forward).await;
            assert_eq!(balances.iter().map(|&(_, balance)| u32::from(balance)).sum::<u32>(), 500);
            for (account, change) in [(0, -1), (1 + turn % 4, 1)] {
                let balance = balances[usize::from(account)].1.wrapping_add_signed(change);
                transaction.put(key(space, account), vec![balance].into())?;
            }
            Ok(())
        })
    };
    join_all((0..40).map(transfer)).await.into_iter().for_each(|result| _ = result.unwrap());
    let (reader, space) = begin(cluster.node(1), "bank", options()).await;
    assert_eq!(
        scan(&reader, space.all(), Direction::Forward).await,
        [(0, 60), (1, 110), (2, 110), (3, 110), (4, 110)]
    );
}

async fn another_node_settles_a_transaction_for_good(cluster: &Cluster) {
    let (coordinator, other, deadline) = (cluster.node(0), cluster.node(1), options().deadline);
    for asks_first in [false, true] {
        let id = coordinator.open(options()).await.unwrap();
        let statement = coordinator.statement(id, deadline).await.unwrap();
        let space = open(statement.transaction(), "settled").await;
        (0..9).for_each(|number| {
            statement.transaction().put(key(space, number), Bytes::new()).unwrap()
        });
        statement.keep();
        if asks_first {
            assert_eq!(other.rollback(id, deadline).await.unwrap(), State::Aborted);
        }
        let result = coordinator.commit(id, None, deadline).await.map_err(|error| error.kind);
        assert_eq!(result.err(), asks_first.then_some(ErrorKind::Conflict));
        assert_eq!(other.commit(id, None, deadline).await.map_err(|error| error.kind), result);
    }
}

async fn every_level_reads_its_own_writes(cluster: &Cluster) {
    for (turn, consistency) in
        [Consistency::One, Consistency::Quorum, Consistency::All].into_iter().enumerate()
    {
        let expected: Vec<_> = (0..9).map(|number| (number, turn as u8)).collect();
        let after = Some(put(cluster.node(turn), "levels", expected.clone()).await);
        let (reader, space) = begin(
            cluster.node(turn + 1),
            "levels",
            Options { consistency, after, read_only: true, ..options() },
        )
        .await;
        assert_eq!(scan(&reader, space.all(), Direction::Forward).await, expected);
    }
}

async fn a_reply_to_many_short_scans_is_bounded(cluster: &Cluster) {
    let (transaction, space) = begin(cluster.node(0), "large", options()).await;
    for number in 0..6 {
        transaction.put(space.key(b"one", &[number]), vec![0; 1 << 20].into()).unwrap();
    }
    transaction.commit().await.unwrap();
    let (transaction, _) = begin(cluster.node(0), "large", options()).await;
    let ranges = Vec::from_iter((0..6).map(|number| space.partition(b"one").prefix(&[number])));
    assert_eq!(super::read_whole(&transaction, &ranges).await.concat().len(), 6);
    assert_eq!(transaction.traffic().calls, 2);
}
