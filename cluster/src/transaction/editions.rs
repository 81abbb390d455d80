//! Lets a model keep what it has read, and use it in a later transaction if it still holds.
//!
//! A primary knows when each space was last written on its shard. If that was no later than the
//! snapshot, and no such write is on its way, the snapshot has what the shard had at that moment.
//! Two snapshots for which it is the same moment therefore have the same keys and values there.

use futures::future::{BoxFuture, try_join_all};
use plait_core::{Result, Timestamp};
use plait_storage::{Position, Space, Span};

use super::Transaction;
use crate::shard::LastWrite;

/// Names what one partition of a space holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edition {
    /// A recovery that gives up lost writes changes the past, and with it the topology.
    epoch: u64,
    written: Timestamp,
}

/// Those of one space, for one request. Each shard is asked at most once.
pub struct Editions {
    transaction: Transaction,
    space: Space,
    known: Vec<(Span, Option<Edition>)>,
}

impl Transaction {
    /// `None` if its reads have to be recorded, or may go to a replica that lacks commits.
    pub fn editions(&self, space: Space) -> Option<Editions> {
        let is_exact = self.0.progress.lock().view.nearest.is_none() && self.0.detached.is_none();
        let editions = || Editions { transaction: self.clone(), space, known: Vec::new() };
        (self.0.read_only && is_exact).then(editions)
    }
}

impl Editions {
    /// For each partition, unless its shard's part of the space is changing.
    pub fn of<'a>(
        &'a mut self,
        partitions: &'a [Position],
    ) -> BoxFuture<'a, Result<Vec<Option<Edition>>>> {
        Box::pin(async move {
            let (transaction, space) = (&self.transaction, self.space);
            let topology = transaction.0.local.topology();
            let unknown = partitions.iter().filter(|&&partition| self.find(partition).is_none());
            let mut spans = Vec::from_iter(unknown.map(|&partition| topology.span_at(partition)));
            spans.sort_unstable_by_key(|span| span.shard);
            spans.dedup();
            let epoch = topology.epoch;
            let answers = try_join_all(spans.into_iter().map(|span| async move {
                match transaction.read_shard(span, |at| LastWrite { at, space }).await {
                    Ok(written) => Ok((span, written.map(|written| Edition { epoch, written }))),
                    Err(_) if transaction.0.local.parts_of(span).is_some() => Ok((span, None)),
                    Err(error) => Err(error),
                }
            }));
            let answers = answers.await?;
            self.known.extend(answers);
            Ok(partitions.iter().map(|&partition| self.find(partition).flatten()).collect())
        })
    }

    fn find(&self, partition: Position) -> Option<Option<Edition>> {
        self.known.iter().find(|(span, _)| span.contains(partition)).map(|&(_, edition)| edition)
    }
}
