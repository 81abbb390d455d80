//! A transaction that has read an old snapshot commits only if that makes no difference.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use plait_core::{Error, ErrorKind, Result};

use super::transactions::{KIND, begin};
use super::{Cluster, eventually, options};
use crate::{Aim, Key, Moment, Node, Options, Transaction};

const NAME: &str = "hasty";

/// A key whose primary is, or is not, on this node.
async fn key_at(node: &Node, is_here: bool) -> (Key, Aim) {
    let (_, space) = begin(node, NAME, options()).await;
    let mut ids = (0..).map(|number: u32| number.to_string());
    let id = ids.find(|id| node.primary_url(Aim::new(NAME, id)).is_none() == is_here).unwrap();
    (space.key(id.as_bytes(), id.as_bytes()), Aim::new(NAME, &id))
}

fn aimed(aim: Aim) -> Options {
    Options { aim: Some(aim), ..options() }
}

async fn hasty(node: &Node, aim: Aim) -> Transaction {
    let found = Mutex::new(None);
    eventually("a spare timestamp is at hand", async || {
        node.local.grant().await;
        found.lock().insert(Transaction::hasty(&node.local, &aimed(aim))).is_some()
    })
    .await;
    let transaction = found.into_inner().flatten().unwrap();
    transaction.object(KIND, NAME).await.unwrap();
    transaction
}

async fn write(node: &Node, name: &str, key: Option<&Key>) {
    let (transaction, _) = begin(node, name, options()).await;
    key.into_iter().for_each(|key| transaction.put(key.clone(), Bytes::new()).unwrap());
    transaction.commit().await.unwrap();
}

async fn finish(transaction: Transaction, written: &[&Key]) -> Result<(), ErrorKind> {
    written.iter().for_each(|&key| transaction.put(key.clone(), "new".into()).unwrap());
    transaction.commit().await.map(drop).map_err(|error| error.kind)
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_validated_write_counts() {
    let cluster = Cluster::start(3, 3).await;
    let (node, other) = (cluster.node(1), cluster.node(2));
    write(node, NAME, None).await;
    let ((near, aim), (far, far_aim)) = (key_at(node, true).await, key_at(node, false).await);
    assert!(Transaction::hasty(&node.local, &aimed(far_aim)).is_none());

    for (number, written) in [&[&near][..], &[&near, &far]].into_iter().enumerate() {
        assert_eq!(finish(hasty(node, aim).await, written).await, Ok(()));

        // As the revocation of a token would, this changes nothing that the transaction has read.
        let transaction = hasty(node, aim).await;
        write(other, &format!("another {number}"), None).await;
        assert_eq!(finish(transaction, written).await, Err(ErrorKind::Conflict));
    }
    for read in [&near, &far] {
        let transaction = hasty(node, aim).await;
        write(other, NAME, Some(read)).await;
        transaction.get(read).await.unwrap();
        assert_eq!(finish(transaction, &[&near]).await, Err(ErrorKind::Conflict));
    }
    assert_eq!(finish(hasty(node, aim).await, &[]).await, Err(ErrorKind::Conflict));

    let transaction = hasty(node, aim).await;
    let object = transaction.object(KIND, NAME).await.unwrap();
    let reaction = transaction.react(&object, Moment::Before, &mut []).await;
    assert_eq!(reaction.unwrap_err().kind, ErrorKind::Conflict);
    assert_eq!(transaction.leaderless(&object).err().unwrap().kind, ErrorKind::Conflict);

    // A refusal is never the first run's, unless that had a snapshot from after the request.
    eventually("a run was hasty", async || {
        let (asked, runs) = (node.local.grant().await.timestamp, &AtomicUsize::new(0));
        let refuse = |transaction: Transaction| async move {
            runs.fetch_add(1, Relaxed);
            Result::<()>::Err(Error::internal((transaction.snapshot() > asked).to_string()))
        };
        assert_eq!(node.run(aimed(aim), refuse).await.unwrap_err().detail, "true");
        runs.load(Relaxed) == 2
    })
    .await;
    cluster.stop().await;
}
