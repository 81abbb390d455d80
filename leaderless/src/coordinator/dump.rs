//! Every record of some objects, for a backup. Each page is a read like any other.
//!
//! It goes partition by partition, since a split never divides one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use bytes::Bytes;
use futures::future::BoxFuture;
use plait_cluster::{Direction, Key, Object, Range, Transaction};
use plait_core::Result;
use plait_storage::{Position, Span};

use super::need::Need;
use super::round::{Round, Style};
use super::{Leaderless, before_restart};
use crate::layout::{self, Partition, Purges, Sum};
use crate::message::{Address, Ask, Compare, Read};

const PAGE_RECORDS: usize = 4096;

/// Records as they are stored, tombstones included, in key order.
pub type StoredRecords = Vec<(Key, Bytes)>;

pub struct Dump {
    /// By the id of their first space.
    objects: BTreeMap<Vec<u8>, (Object, Leaderless)>,
    /// The partitions before this are known.
    surveyed: Position,
    /// The last one is next.
    rest: Vec<(Leaderless, Position, Range)>,
}

impl Dump {
    pub fn new(transaction: &Transaction, objects: Vec<Object>) -> Result<Self> {
        let open = |object: Object| {
            let store = Leaderless::open(transaction, &object)?;
            Ok((object.space(0).all().space_id().to_vec(), (object, store)))
        };
        let objects = objects.into_iter().map(open).collect::<Result<_>>()?;
        Ok(Self { objects, surveyed: Span::RING.start(), rest: Vec::new() })
    }

    /// The next records, which may be none; or `None` at the end.
    pub fn next_page(&mut self, deadline: Instant) -> BoxFuture<'_, Result<Option<StoredRecords>>> {
        Box::pin(async move {
            let Some((_, any)) = self.objects.values().next() else { return Ok(None) };
            any.transaction.set_deadline(deadline);
            if let Some((store, position, range)) = self.rest.pop() {
                return self.read(store, position, range).await.map(Some);
            }
            if self.surveyed == Span::RING.end {
                return Ok(None);
            }
            let (partitions, end) = survey(any, self.surveyed, deadline).await?;
            self.rest = partitions.into_iter().filter_map(|one| self.whole(one)).collect();
            self.surveyed = end;
            Ok(Some(Vec::new()))
        })
    }

    /// `None` if it belongs to none of the objects.
    fn whole(&self, partition: Partition) -> Option<(Leaderless, Position, Range)> {
        let (incarnation, slot) = partition.space_id().split_last_chunk()?;
        let (object, store) = self.objects.get(&[incarnation, &[0, 0]].concat())?;
        let range = object.space(u16::from_be_bytes(*slot)).at(partition.position());
        Some((store.clone(), partition.position(), range))
    }

    async fn read(
        &mut self,
        store: Leaderless,
        position: Position,
        range: Range,
    ) -> Result<StoredRecords> {
        let host = &store.member.host;
        let span = || host.topology().span_at(position);
        let (asked, direction) = (span(), Direction::Forward);
        let scan = Read::Scan { range: range.clone(), direction, count: PAGE_RECORDS };
        let outcome = store.read(asked, scan).await;
        if outcome.is_err() && span() != asked {
            self.rest.push((store, position, range));
            return Ok(Vec::new());
        }
        let found = match outcome {
            // A drop deletes its cells, as any other write during the backup may.
            Err(_) if host.is_dropped(&store.object)? => return Ok(Vec::new()),
            outcome => outcome?.0,
        };
        if let Some(last) = found.stopped_at {
            self.rest.push((store, position, range.after(last.suffix())));
        }
        let records = found.records.into_iter();
        Ok(records.map(|(key, record)| (key, layout::encode_record(&record).into())).collect())
    }
}

/// The partitions in which any replica of a quorum has records, from `start` to the end of its
/// shard; and that end.
async fn survey(
    store: &Leaderless,
    start: Position,
    deadline: Instant,
) -> Result<(BTreeSet<Partition>, Position)> {
    type Root = (Purges, Option<Vec<(Partition, Sum)>>);
    // The sum of no records, so every replica that has any lists them.
    let ask = Ask::Compare(Compare::Root(Sum::default()));
    loop {
        let span = store.member.host.topology().span_at(start);
        let Ok(placement) = store.member.placement_of(span) else { continue };
        let call = Address::of(&placement).call(&ask);
        let mut round = Round::<Root>::new(&store.member, &placement, Style::Survey, call);
        match round.run(&Need::to_read(&placement, store.consistency), deadline).await {
            Ok(()) => {
                let sums = round.answers.into_values().filter_map(|(_, sums)| sums).flatten();
                let partitions = sums.map(|(partition, _)| partition);
                return Ok((partitions.filter(|one| one.position() >= start).collect(), span.end));
            }
            Err(refusal) => before_restart(refusal, deadline).await?,
        }
    }
}
