//! Writes, in two steps.
//!
//! 1. *Probe* as many replicas as a read would, for the latest stamp on the keys. The write is
//!    stamped after that, so it wins over all that such a read could see, however far ahead the
//!    clock was that stamped it. If too few answer, nothing was written: `unavailable`.
//! 2. *Spread* it to every replica, and wait until enough have synced it. From here on a failure is
//!    `outcome_unknown`. A replica that does not answer gets a hint, which counts for nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::{BoxFuture, join_all, try_join_all};
use plait_cluster::host::{Placement, Topology};
use plait_cluster::{Consistency, Key, Range, ShardId};
use plait_core::{Error, Result, Timestamp, ordered};
use plait_peers::tasks;
use plait_storage::{Position, Span};

use super::need::{Need, Nodes};
use super::round::{Round, Style};
use super::{Leaderless, before_restart, row_of_cell};
use crate::gap::{Gap, Gaps};
use crate::layout;
use crate::message::{Address, Ask, Change, Found, Outcome, Probed, Read, Refusal};
use crate::record::{Put, Record, Records, Stamp};

/// Later timestamps are not exact as JSON numbers.
const LATEST_TIMESTAMP: Timestamp = Timestamp((1 << 53) - 1);
/// After the reply, a replica has this long to answer before it gets a hint.
const STRAGGLER_PATIENCE: Duration = Duration::from_secs(1);
/// A write at `one` waits this long for the node's own copy, which its next read there will ask.
const OWN_COPY_PATIENCE: Duration = Duration::from_secs(1);
/// Past this many writes, they are sorted out off the asynchronous threads.
const FEW_WRITES: usize = 256;

/// Without a `timestamp`, a write is later than all that it finds.
#[derive(Clone, Debug)]
pub enum Write {
    /// Adds a version, and keeps the `keep` newest. It replaces one with the same timestamp.
    Put {
        key: Key,
        value: Bytes,
        keep: u32,
        timestamp: Option<Timestamp>,
        expires: Option<Timestamp>,
    },
    /// Deletes the versions through `timestamp`, also those that are written later.
    Delete { key: Key, timestamp: Option<Timestamp> },
    /// The same for a range within one row.
    DeleteRange { range: Range, timestamp: Option<Timestamp> },
}

/// The part of a request that goes to one shard.
#[derive(Default)]
struct Part {
    /// In order, each with its key or that of its row.
    writes: Vec<(Key, Write)>,
    probed_keys: BTreeSet<Key>,
    probed_ranges: Vec<std::ops::Range<Key>>,
    size_bytes: usize,
}

/// Leave to send records: the placement and the era under which they were stamped or read.
pub struct Ticket {
    pub placement: Placement,
    pub era: u64,
}

impl Leaderless {
    /// Applies the writes in order, and returns the timestamp of those that bring none. A replica
    /// takes all that lie in its shard or none.
    pub fn write(&self, writes: Vec<Write>) -> BoxFuture<'_, Result<Timestamp>> {
        Box::pin(async move {
            let (mut writes, deadline) = (writes, self.transaction.deadline());
            let is_large = writes.len() > FEW_WRITES;
            let (parts, probed) = loop {
                let (store, topology) = (self.clone(), self.member.host.topology());
                let sort_out = move || Ok((store.sort_out(&topology, writes)?, topology));
                let (mut parts, topology) = tasks::blocking_if(is_large, sort_out).await?;
                let probes = parts.iter_mut().map(|(shard, part)| {
                    self.probe(topology.span_at(Position(shard.0)), part.probe(), deadline)
                });
                match try_join_all(probes).await {
                    Err(_) if self.member.host.topology().has_split_since(&topology) => {}
                    probed => {
                        break (parts, probed.map_err(|error| error.at("nothing was written"))?);
                    }
                }
                writes =
                    parts.into_values().flat_map(|part| part.writes).map(|pair| pair.1).collect();
            };
            let latest = probed.iter().map(|(_, latest)| *latest).max().unwrap_or_default();
            let written = self.now().max(Timestamp(latest.0 + 1));

            let stamp = move || Ok(parts.into_values().map(|part| part.stamp(written)).collect());
            let stamped: Vec<Records> = tasks::blocking_if(is_large, stamp).await?;
            let spreads = probed.into_iter().zip(stamped);
            let spreads =
                spreads.map(|((ticket, _), records)| self.spread(ticket, records, Nodes::new()));
            join_all(spreads).await.into_iter().collect::<Result<()>>()?;
            Ok(written)
        })
    }

    fn sort_out(&self, topology: &Topology, writes: Vec<Write>) -> Result<BTreeMap<ShardId, Part>> {
        let mut parts = BTreeMap::<ShardId, Part>::new();
        let mut total_bytes = 0;
        for write in writes {
            let (key, row, range, timestamp) = match &write {
                Write::Put { key, timestamp, .. } | Write::Delete { key, timestamp } => {
                    (key.clone(), row_of_cell(key)?, None, timestamp)
                }
                Write::DeleteRange { range, .. } if range.is_empty() => continue,
                Write::DeleteRange { range, timestamp } => {
                    let (row, bounds) = within_row(range)?;
                    (row.clone(), row, Some(bounds), timestamp)
                }
            };
            if let Some(timestamp) = timestamp.filter(|&timestamp| timestamp > LATEST_TIMESTAMP) {
                return Err(Error::bad_request(format!(
                    "the timestamp {timestamp} is too large: it counts microseconds, up to {LATEST_TIMESTAMP}"
                )));
            }
            let size_bytes = key.as_bytes().len()
                + if let Write::Put { value, .. } = &write { value.len() } else { 0 };
            total_bytes += size_bytes;
            self.transaction.limits().check_transaction(total_bytes)?;
            let part = parts.entry(topology.span_at(key.position()).shard).or_default();
            part.size_bytes += size_bytes;
            part.probed_keys.extend([row, key.clone()]);
            part.probed_ranges.extend(range);
            part.writes.push((key, write));
        }
        Ok(parts)
    }

    /// Returns the latest stamp too.
    async fn probe(
        &self,
        span: Span,
        probe: Read,
        deadline: Instant,
    ) -> Result<(Ticket, Timestamp)> {
        let has_ranges = matches!(&probe, Read::Probe { ranges, .. } if !ranges.is_empty());
        let style = if has_ranges { Style::Survey } else { Style::Read };
        let ask = Ask::Read(self.object.clone(), probe);
        loop {
            let placement = self.member.placement_of(span)?;
            let call = Address::of(&placement).call(&ask);
            let mut round = Round::<Probed>::new(&self.member, &placement, style, call);
            if let Err(refusal) =
                round.run(&Need::to_read(&placement, self.consistency), deadline).await
            {
                before_restart(refusal, deadline).await?;
                continue;
            }
            let era = round.answers.values().map(|probed| probed.era).max().unwrap_or_default();
            let latest = round.answers.values().map(|probed| probed.latest).max();
            return Ok((Ticket { placement, era }, latest.unwrap_or_default()));
        }
    }

    /// `done` already have the records.
    pub(super) async fn spread(&self, ticket: Ticket, records: Records, done: Nodes) -> Result<()> {
        let (store, deadline) = (self.clone(), self.transaction.deadline());
        // On a task of its own: a client that hangs up must not keep the replicas from agreeing.
        let spread =
            tokio::spawn(async move { store.deliver(ticket, records, done, deadline).await });
        tasks::joined(spread.await).map_err(in_doubt)
    }

    fn deliver(
        &self,
        Ticket { placement, era }: Ticket,
        records: Records,
        done: Nodes,
        deadline: Instant,
    ) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let ask = Ask::Change(Change::Merge { era, records });
            match (self.try_spread(&placement, &ask, done, deadline).await, ask) {
                (Err(Refusal::Moved(_)), Ask::Change(Change::Merge { records, .. })) => {
                    self.deliver_anew(placement.span, era, records, deadline).await
                }
                (outcome, _) => Ok(outcome?),
            }
        })
    }

    /// After the shard has been placed anew, or split.
    fn deliver_anew(
        &self,
        span: Span,
        era: u64,
        records: Records,
        deadline: Instant,
    ) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            // A new replica may not know of a purge that has happened since the stamp.
            let parts = match self.probe(span, Part::default().probe(), deadline).await {
                Ok((renewed, _)) if renewed.era != era => return Err(Refusal::Fenced.into()),
                Ok((renewed, _)) => {
                    return self.deliver(renewed, records, Nodes::new(), deadline).await;
                }
                Err(error) => self.member.host.topology().parts_of(span).ok_or(error)?,
            };
            let deliveries = parts.into_iter().filter_map(|part| {
                let own = records.iter().filter(|(key, _)| part.contains(key.position()));
                let own: Records = own.map(|(key, record)| (key.clone(), record.clone())).collect();
                (!own.is_empty()).then(|| self.deliver_anew(part, era, own, deadline))
            });
            join_all(deliveries).await.into_iter().collect()
        })
    }

    async fn try_spread(
        &self,
        placement: &Placement,
        ask: &Ask,
        done: Nodes,
        deadline: Instant,
    ) -> Outcome<()> {
        let (member, call) = (self.member.clone(), Address::of(placement).call(ask));
        let mut round = Round::<Found>::new(&member, placement, Style::Change, call.clone());
        round.done = done;
        round.ask_all();
        let outcome = round.run(&Need::to_write(placement, self.consistency), deadline).await;
        if outcome.is_ok() && self.consistency == Consistency::One {
            let patience =
                OWN_COPY_PATIENCE.min(deadline.saturating_duration_since(Instant::now()));
            round.linger(&[member.host.id()].into(), patience).await;
        }
        if !matches!(outcome, Err(Refusal::Moved(_) | Refusal::Fenced))
            && !round.missing().is_empty()
        {
            tokio::spawn(async move {
                let mut awaited = round.missing();
                awaited.retain(|&node| member.host.is_up(node));
                round.linger(&awaited, STRAGGLER_PATIENCE).await;
                member.leave_hints(round.missing(), call).await;
                round.linger(&round.missing(), STRAGGLER_PATIENCE).await;
            });
        }
        outcome
    }
}

impl Part {
    fn probe(&mut self) -> Read {
        let keys = std::mem::take(&mut self.probed_keys).into_iter().collect();
        let mut ranges = self.probed_ranges.clone();
        ranges.sort_by(|left, right| left.start.cmp(&right.start));
        // Each cell is looked at once, however many of the ranges it lies in.
        ranges.dedup_by(|next, kept| {
            let overlaps = next.start <= kept.end;
            if overlaps && next.end > kept.end {
                kept.end = next.end.clone();
            }
            overlaps
        });
        Read::Probe { keys, ranges, size_bytes: self.size_bytes }
    }

    fn stamp(self, written: Timestamp) -> Records {
        let (mut records, mut gaps) = (Records::new(), BTreeMap::<Key, Vec<Gap>>::new());
        let mut ranges = self.probed_ranges.into_iter();
        for ((key, write), nonce) in self.writes.into_iter().zip(fastrand::u64(..1 << 55)..) {
            let stamp =
                |time: Option<Timestamp>| Stamp { time: time.unwrap_or(written), written, nonce };
            let mut record = Record::default();
            match write {
                Write::Put { value, keep, timestamp, expires, .. } => {
                    record.puts.push(Put { stamp: stamp(timestamp), keep, expires, value });
                }
                Write::Delete { timestamp, .. } => record.deleted = Some(stamp(timestamp)),
                Write::DeleteRange { timestamp, .. } => {
                    let bounds = ranges.next().expect("each range was noted");
                    let [start, end] =
                        [bounds.start, bounds.end].map(|key| Bytes::copy_from_slice(key.suffix()));
                    gaps.entry(key).or_default().push(Gap { start, end, stamp: stamp(timestamp) });
                    continue;
                }
            }
            records.entry(key).or_default().merge(record);
        }
        records.extend(
            gaps.into_iter()
                .map(|(row, gaps)| (row, Record { gaps: Gaps::new(gaps), ..Record::default() })),
        );
        records
    }
}

/// The key of the one row that `range` lies in, and its bounds.
fn within_row(range: &Range) -> Result<(Key, std::ops::Range<Key>)> {
    let find = || {
        let mut positions = range.positions(Span::RING);
        let bounds = range.bounds(positions.next().filter(|_| positions.next().is_none())?);
        let row = layout::row_of(&bounds.start)?;
        (*bounds.end.as_bytes() <= *ordered::prefix_end(row.as_bytes())?).then_some((row, bounds))
    };
    find().ok_or_else(|| Error::internal("a range tombstone must lie within one row"))
}

pub fn in_doubt(cause: Error) -> Error {
    Error::outcome_unknown(format!("the write may or may not take effect: {cause}"))
}
