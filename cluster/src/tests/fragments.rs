//! Maps, folds and rewrites, whose values here are single bytes.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures::future::join_all;
use plait_core::{Error, ErrorKind, Result};

use super::transactions::{begin, key, put};
use super::{Cluster, options};
use crate::{Direction, Entry, Fold, Fragment, Isolation, Loader, Map, Options, Program, Scan};

const HALVE: Fragment = Fragment { name: "halve", loader: Loader::Map(|_, _| Ok(Box::new(Halve))) };
pub const GATHER: Fragment =
    Fragment { name: "gather", loader: Loader::Fold(|_, _| Ok(Box::new(Gather(Vec::new())))) };
const TAKE_ONE: Fragment = Fragment {
    name: "take_one",
    loader: Loader::Rewrite(|_, current, _| {
        let left = current.and_then(|entry| entry.value[0].checked_sub(1));
        Ok(vec![left.ok_or_else(|| Error::constraint_violated("sold out"))?].into())
    }),
};
pub const ALL: [Fragment; 3] = [HALVE, GATHER, TAKE_ONE];

const POISON: u8 = 255;

/// Leaves odd values out.
struct Halve;

impl Map for Halve {
    fn map(&mut self, entry: &Entry) -> Result<Option<Bytes>> {
        match entry.value[0] {
            POISON => Err(Error::query_failed("poison")),
            value => Ok((value % 2 == 0).then(|| vec![value / 2].into())),
        }
    }
}

/// Claims to be large, so that a shard needs many folds.
struct Gather(Vec<u8>);

impl Fold for Gather {
    fn add(&mut self, record: crate::Record<'_>) -> Result<()> {
        self.0.extend([record.key.suffix()[0], record.value[0]]);
        Ok(())
    }

    fn size_bytes(&self) -> usize {
        self.0.len() << 18
    }

    fn finish(self: Box<Self>) -> Result<Bytes> {
        Ok(self.0.into())
    }
}

pub fn program(fragment: Fragment) -> Program {
    fragment.program(Bytes::new())
}

fn pair(entry: Entry) -> (u8, u8) {
    (entry.key.suffix()[0], entry.value[0])
}

async fn drain(mut scan: Scan) -> Result<Vec<(u8, u8)>> {
    let mut pairs = Vec::new();
    while let Some(entry) = scan.next().await? {
        pairs.push(pair(entry));
    }
    Ok(pairs)
}

pub async fn keep_their_promises(cluster: &Cluster) {
    maps_and_folds_agree_with_a_model(cluster).await;
    a_map_fails_only_on_a_record_that_is_reached(cluster).await;
    a_handle_decides_whether_a_fold_is_validated(cluster).await;
    rewrites_take_turns_and_keep_their_bound(cluster).await;
    what_is_learnt_of_a_rewritten_key_is_validated(cluster).await;
}

async fn maps_and_folds_agree_with_a_model(cluster: &Cluster) {
    let (mut random, mut model) = (fastrand::Rng::with_seed(7420), BTreeMap::new());
    for round in 0..8 {
        let (transaction, space) = begin(cluster.node(round), "mapped", options()).await;
        for _ in 0..random.usize(..150) {
            let (number, value) = (random.u8(..), random.u8(..POISON));
            if random.usize(..3) == 0 {
                transaction.delete(key(space, number)).unwrap();
                model.remove(&number);
            } else {
                transaction.put(key(space, number), vec![value].into()).unwrap();
                model.insert(number, value);
            }
        }
        let all: Vec<_> = model.iter().map(|(&number, &value)| (number, value)).collect();
        let even = all.iter().filter(|(_, value)| value % 2 == 0);
        let mut halves: Vec<_> = even.map(|&(number, value)| (number, value / 2)).collect();

        let keys: Vec<_> = (0..=255).map(|number| key(space, number)).collect();
        let found = transaction.multi_get_mapped(&keys, &program(HALVE)).await.unwrap();
        assert_eq!(found.into_iter().flatten().map(pair).collect::<Vec<_>>(), halves);
        for direction in [Direction::Forward, Direction::Reverse] {
            let scan = transaction.scan_mapped(space.all(), direction, &program(HALVE)).unwrap();
            assert_eq!(drain(scan).await.unwrap(), halves);
            halves.reverse();
        }

        let middle = [random.u8(..)];
        let ranges = [space.all().end(&middle), space.all().start(&middle)];
        let (mut partials, mut gathered) =
            (transaction.fold(&ranges, &program(GATHER)).unwrap(), Vec::new());
        while let Some(partial) = partials.next().await.unwrap() {
            gathered.extend(partial.chunks(2).map(|pair| (pair[0], pair[1])));
        }
        gathered.sort();
        assert_eq!(gathered, all);
        transaction.commit().await.unwrap();
    }
    let (transaction, space) = begin(cluster.node(1), "mapped", options()).await;
    drain(transaction.scan_mapped(space.all(), Direction::Forward, &program(HALVE)).unwrap())
        .await
        .unwrap();
    assert_eq!(transaction.traffic().records_examined, model.len() as u64);
}

async fn a_map_fails_only_on_a_record_that_is_reached(cluster: &Cluster) {
    put(cluster.node(0), "poisoned", [(1, 2), (2, POISON), (3, 6)]).await;
    let (transaction, space) = begin(cluster.node(1), "poisoned", options()).await;
    let scan =
        || transaction.scan_mapped(space.all(), Direction::Forward, &program(HALVE)).unwrap();
    assert_eq!(scan().next().await.unwrap().map(pair), Some((1, 1)));
    assert_eq!(drain(scan()).await.unwrap_err().detail, "poison");
    transaction.delete(key(space, 2)).unwrap();
    assert_eq!(drain(scan()).await.unwrap(), [(1, 1), (3, 3)]);
}

async fn a_handle_decides_whether_a_fold_is_validated(cluster: &Cluster) {
    use crate::Transaction;
    type Handle = fn(&Transaction) -> Transaction;
    let cases: [(Isolation, Handle, bool); 4] = [
        (Isolation::Serializable, Transaction::clone, false),
        (Isolation::Serializable, Transaction::advisory, true),
        (Isolation::Snapshot, Transaction::clone, true),
        (Isolation::Snapshot, Transaction::guarded, false),
    ];
    for (isolation, handle, commits) in cases {
        let (transaction, space) =
            begin(cluster.node(1), "folded", Options { isolation, ..options() }).await;
        let mut partials =
            handle(&transaction).fold(&[space.all().end(&[9])], &program(GATHER)).unwrap();
        while partials.next().await.unwrap().is_some() {}
        transaction.put(key(space, 10), "x".into()).unwrap();
        put(cluster.node(2), "folded", [(1, 1)]).await;
        assert_eq!(transaction.commit().await.is_ok(), commits, "{isolation:?}");
    }
}

async fn rewrites_take_turns_and_keep_their_bound(cluster: &Cluster) {
    put(cluster.node(0), "stock", [(0, 12), (1, 100), (2, 100)]).await;
    let mut buyers = Vec::new();
    for buyer in 0..16 {
        let (transaction, space) = begin(cluster.node(buyer), "stock", options()).await;
        for number in [0, 1, 2, 2] {
            transaction.rewrite(key(space, number), &program(TAKE_ONE)).await.unwrap();
        }
        transaction.put(key(space, 100 + buyer as u8), "order".into()).unwrap();
        buyers.push(transaction);
    }
    let outcomes = join_all(buyers.iter().rev().map(|buyer| buyer.commit())).await;
    let refusals: Vec<_> =
        outcomes.into_iter().filter_map(|outcome| Some(outcome.err()?.kind)).collect();
    assert_eq!(refusals, [ErrorKind::ConstraintViolated; 4]);
    let (transaction, space) = begin(cluster.node(1), "stock", options()).await;
    let left = drain(transaction.scan(space.all(), Direction::Forward)).await.unwrap();
    assert_eq!((&left[..3], left.len()), (&[(0, 0), (1, 88), (2, 76)][..], 3 + 12));
}

async fn what_is_learnt_of_a_rewritten_key_is_validated(cluster: &Cluster) {
    put(cluster.node(0), "seen", [(0, 5), (1, 0)]).await;
    let (reader, space) = begin(cluster.node(1), "seen", options()).await;
    reader.rewrite(key(space, 0), &program(TAKE_ONE)).await.unwrap();
    assert_eq!(reader.get(&key(space, 0)).await.unwrap().map(pair), Some((0, 4)));
    let (refused, _) = begin(cluster.node(2), "seen", options()).await;
    refused.rewrite(key(space, 1), &program(TAKE_ONE)).await.unwrap_err();
    refused.put(key(space, 2), "it was sold out".into()).unwrap();

    put(cluster.node(0), "seen", [(0, 9), (1, 9)]).await;
    for transaction in [reader, refused] {
        assert_eq!(transaction.commit().await.unwrap_err().kind, ErrorKind::Conflict);
    }
}
