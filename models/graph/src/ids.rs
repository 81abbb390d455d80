//! Numbers for new nodes and edges.
//!
//! One counter serves all graphs of a cluster. Each server reserves a block from it in a
//! transaction of its own, so creators do not conflict, and no number is given twice, even after a
//! rollback, a drop or a crash. What a server has not used when it stops is skipped.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use plait_cluster::{Kind, Node, Options, Transaction};
use plait_core::{Error, ErrorKind, Result};
use tokio::sync::Mutex;

use crate::layout::{id_bytes, take_id};

/// The counter is the one key of an object that is never listed or dropped.
const COUNTERS: Kind = Kind(b'G');
const BLOCK: u64 = 1 << 16;

/// One for each server. Cheap to clone.
#[derive(Clone)]
pub struct Ids(Arc<(Node, Mutex<Range<u64>>)>);

impl Ids {
    pub fn new(node: Node) -> Self {
        Self(Arc::new((node, Mutex::new(0..0))))
    }

    pub(crate) async fn take(&self, count: usize, deadline: Instant) -> Result<Range<u64>> {
        let ((node, unused), count) = (&*self.0, count as u64);
        let mut unused = tokio::time::timeout_at(deadline.into(), unused.lock())
            .await
            .map_err(|_| Error::unavailable("no ids could be reserved before the deadline"))?;
        if unused.end - unused.start < count {
            let reserve = |transaction| reserve(transaction, count.max(BLOCK));
            *unused = node.run(Options::new(deadline), reserve).await.map_err(harmless)?.0;
        }
        unused.start += count;
        Ok(unused.start - count..unused.start)
    }
}

async fn reserve(transaction: Transaction, count: u64) -> Result<Range<u64>> {
    let key = transaction.object(COUNTERS, "ids").await?.space(0).key(&[], &[]);
    let stored = transaction.get(&key).await?;
    let start = stored.map_or(Ok(0), |entry| take_id(&mut &entry.value[..]))?;
    transaction.put(key, id_bytes(start + count).into())?;
    Ok(start..start + count)
}

/// Whatever became of the reservation, the request that needed it has written nothing.
fn harmless(error: Error) -> Error {
    match error.kind {
        ErrorKind::OutcomeUnknown | ErrorKind::Conflict => {
            Error::unavailable("no ids could be reserved before the deadline")
        }
        _ => error,
    }
}
