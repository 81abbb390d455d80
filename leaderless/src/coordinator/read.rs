//! Reads: ask enough replicas, merge what they have, and repair before replying.
//!
//! Without the repair, a write that has reached one replica could be seen by one quorum and then
//! missed by the next.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use futures::future::{BoxFuture, try_join_all};
use plait_cluster::faults::{self, Bug};
use plait_cluster::{Direction, Key, NodeId, ShardId};
use plait_core::Result;
use plait_storage::Span;

use super::need::{Need, Nodes};
use super::round::{Round, Style};
use super::{Cell, Leaderless, before_restart, row_of_cell};
use crate::layout;
use crate::message::{Address, Ask, Change, Found, Outcome, Read, place};
use crate::record::{self, Records};

const KEYS_PER_CALL: usize = 4096;

impl Leaderless {
    /// Asks all shards at once, and answers in the order of `keys`.
    pub fn get<'a>(&'a self, keys: &'a [Key]) -> BoxFuture<'a, Result<Vec<Option<Cell>>>> {
        Box::pin(async move {
            let records = loop {
                let topology = self.member.host.topology();
                let mut shards: BTreeMap<ShardId, (Span, Vec<Key>)> = BTreeMap::new();
                for key in keys {
                    row_of_cell(key)?;
                    let span = topology.span_at(key.position());
                    shards.entry(span.shard).or_insert((span, Vec::new())).1.push(key.clone());
                }
                let held_bytes = &Default::default();
                let read = |(span, keys)| self.get_from(span, keys, held_bytes);
                match try_join_all(shards.into_values().map(read)).await {
                    Err(_) if self.member.host.topology().has_split_since(&topology) => {}
                    records => break records?.into_iter().flatten().collect::<Records>(),
                }
            };
            let now = self.now();
            let cell = |key: &Key| Cell::of(key.clone(), records.get(key)?.clone(), now);
            Ok(keys.iter().map(cell).collect())
        })
    }

    async fn get_from(
        &self,
        span: Span,
        mut keys: Vec<Key>,
        held_bytes: &AtomicUsize,
    ) -> Result<Records> {
        keys.sort_by(|left, right| place(left).cmp(&place(right)));
        keys.dedup();
        let (mut records, mut rest, mut count) = (Records::new(), &keys[..], KEYS_PER_CALL);
        while !rest.is_empty() {
            let asked = &rest[..rest.len().min(count)];
            let (found, _) = self.read(span, Read::Get(asked.to_vec())).await?;
            let answered = match &found.stopped_at {
                Some(last) => asked.partition_point(|key| place(key) <= place(last)),
                None => asked.len(),
            };
            (rest, count) = (&rest[answered..], KEYS_PER_CALL.min(2 * answered));
            let size_bytes = record::size_bytes(&found.records);
            self.transaction
                .limits()
                .check_query_memory(held_bytes.fetch_add(size_bytes, Relaxed) + size_bytes)?;
            records.extend(found.records);
        }
        Ok(records)
    }

    /// What enough replicas hold, as far as all of them have looked; and who they are.
    pub(super) async fn read(&self, span: Span, read: Read) -> Result<(Found, Nodes)> {
        self.transaction.check_deadline()?;
        let direction = match read {
            Read::Scan { direction, .. } => direction,
            _ => Direction::Forward,
        };
        let (ask, deadline) = (Ask::Read(self.object.clone(), read), self.patience());
        loop {
            match self.try_read(span, &ask, direction, deadline).await {
                Ok(found) => return Ok(found),
                Err(refusal) => before_restart(refusal, deadline).await?,
            }
        }
    }

    async fn try_read(
        &self,
        span: Span,
        ask: &Ask,
        direction: Direction,
        deadline: Instant,
    ) -> Outcome<(Found, Nodes)> {
        let placement = self.member.placement_of(span)?;
        let (address, need) =
            (Address::of(&placement), Need::to_read(&placement, self.consistency));
        let mut round =
            Round::<Found>::new(&self.member, &placement, Style::Read, address.call(ask));
        round.run(&need, deadline).await?;
        for Found { records, .. } in round.answers.values() {
            self.transaction.count_call(span.shard, records.len(), record::size_bytes(records));
        }
        let (merged, repairs, stale) = reconcile(round.answers, direction);
        let fresh = &round.done - &stale;
        if !need.is_met(&fresh) && !faults::has(Bug::SkipReadRepair) {
            let merge = Ask::Change(Change::Merge { era: merged.era, records: repairs });
            let mut repair =
                Round::<Found>::new(&self.member, &placement, Style::Change, address.call(&merge));
            repair.prefer(&stale);
            repair.done = fresh;
            repair.run(&need, deadline).await?;
            self.member.counters.read_repairs.fetch_add(1, Relaxed);
        }
        Ok((merged, round.done))
    }
}

/// The merged answer, the part of it that some replica lacks, and those replicas.
fn reconcile(
    mut answers: BTreeMap<NodeId, Found>,
    direction: Direction,
) -> (Found, Records, Nodes) {
    let stops = answers.values().filter_map(|found| found.stopped_at.as_ref());
    let stopped_at = match direction {
        Direction::Forward => stops.min_by_key(|key| place(key)).cloned(),
        Direction::Reverse => stops.max_by_key(|key| place(key)).cloned(),
    };
    if let Some(last) = &stopped_at {
        // Going backwards, a row's tombstones lie beyond the cells that they delete.
        let row = layout::row_of(last);
        let is_reached = |key: &Key| match direction {
            Direction::Forward => place(key) <= place(last),
            Direction::Reverse => place(key) >= place(last) || Some(key) == row.as_ref(),
        };
        answers.values_mut().for_each(|found| found.records.retain(|key, _| is_reached(key)));
    }
    let era = answers.values().map(|found| found.era).min().unwrap_or_default();
    let (mut repairs, mut stale) = (Records::new(), Nodes::new());
    let copies: Vec<&Records> = answers.values().map(|found| &found.records).collect();
    if copies.windows(2).all(|pair| pair[0] == pair[1]) {
        let records = answers.pop_first().map(|(_, found)| found.records).unwrap_or_default();
        return (Found { era, records, stopped_at }, repairs, stale);
    }
    let records = merge(&copies);
    for (&node, found) in &answers {
        for (key, record) in
            records.iter().filter(|&(key, record)| found.records.get(key) != Some(record))
        {
            stale.insert(node);
            repairs.insert(key.clone(), record.clone());
        }
    }
    (Found { era, records, stopped_at }, repairs, stale)
}

fn merge(copies: &[&Records]) -> Records {
    let mut merged = Records::new();
    for (key, record) in copies.iter().copied().flatten() {
        merged.entry(key.clone()).or_default().merge(record.clone());
    }
    // In key order, a row's record comes right before its cells.
    let mut row = None;
    merged.retain(|key, record| {
        if record.gaps.iter().next().is_some() {
            row = Some((key.clone(), record.gaps.clone()));
        }
        let row = row.as_ref().filter(|(row, _)| key.as_bytes().starts_with(row.as_bytes()));
        record.hide(row.and_then(|(_, gaps)| gaps.cover(key.suffix())));
        !record.is_empty()
    });
    merged
}
