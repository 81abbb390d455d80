//! Which keys to read for a filter and a sort.
//!
//! A plan is a list of *legs*, each some intervals of one space: the documents, their ids, or an
//! index. Every match has a key in some leg. Only a `$or` makes more than one.
//!
//! ```text
//! index (city, age)     filter {"city": "Leeds", "age": {"$gt": 30}}     sort {"age": -1}
//! one leg, ("Leeds", 30) to the end of "Leeds", in one partition, read backwards
//! ```
//!
//! `candidates` lists the plans that could serve, best first by rule. No statistics are kept, so
//! where several indexes could serve, a short look into each decides.

mod bounds;
mod candidates;
mod order;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use futures::future::try_join_all;
use plait_cluster::{Direction, Range, Space, Traffic};
use plait_core::{Error, Result};
use plait_index::Interval;
use plait_query::{Filter, Sort};
use plait_value::{Object, Value};
use xxhash_rust::xxh3::Xxh3;

use self::candidates::{Planner, Rank};
pub(crate) use self::order::{Lead, Order};
use crate::read::Sweep;
use crate::{Collection, Find};

const MOST_PROBES: usize = 4;
const PROBE_ENTRIES: usize = 128;

/// What a query must use.
#[derive(Clone, Debug)]
pub enum Hint {
    /// The documents themselves, by their keys.
    NoIndex,
    Index(String),
    Keys(Object),
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub(crate) legs: Vec<Leg>,
    /// What it gives of the sort's order.
    pub(crate) order: Option<Order>,
    /// It has one index entry for each document that meets the filter's conjuncts, and no other.
    pub(crate) is_exact: bool,
    pub(crate) is_keyed_by_id: bool,
    rank: Rank,
    partitions: u16,
}

#[derive(Clone, Debug)]
pub(crate) struct Leg {
    pub source: Source,
    pub space: Space,
    /// In order, and disjoint.
    pub intervals: Vec<Interval>,
    /// Whether a document may have several keys in it.
    pub may_repeat: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Documents,
    /// Of a collection with a partition key.
    Ids,
    Index(String),
}

impl Leg {
    pub fn is_lookup(&self) -> bool {
        self.intervals.iter().all(Interval::is_point)
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range> {
        self.intervals.iter().map(|interval| interval.range(self.space))
    }

    fn index_name(&self) -> Option<&str> {
        if let Source::Index(name) = &self.source { Some(name) } else { None }
    }

    fn partitions_visited(&self, partitions: u16) -> usize {
        let position =
            |interval: &Interval| Some(self.space.key(interval.partition_key()?, &[]).position());
        let positions: Option<BTreeSet<_>> = self.intervals.iter().map(position).collect();
        positions.map_or(partitions.into(), |positions| positions.len())
    }
}

impl Plan {
    /// The ranges of the documents' own space, if it scans those and nothing else.
    pub fn ranges(&self) -> Option<Vec<Range>> {
        let [leg] = &self.legs[..] else { return None };
        (leg.source == Source::Documents && !leg.is_lookup()).then(|| leg.ranges().collect())
    }

    /// Whether it reads in the sort's order, or at least in that of its first fields.
    pub fn is_sorted(&self) -> bool {
        self.order.is_some()
    }

    /// How many of the sort's first fields it gives: `usize::MAX` for all, and then `_id`.
    pub fn sorted_fields(&self) -> usize {
        match self.order.map(|order| order.lead) {
            None => 0,
            Some(Lead::Fields(count)) => count,
            Some(Lead::Whole) => usize::MAX,
        }
    }

    pub(crate) fn direction(&self) -> Direction {
        self.order.map_or(Direction::Forward, |order| order.direction)
    }

    pub(crate) fn may_repeat(&self) -> bool {
        self.legs.len() > 1 || self.legs.iter().any(|leg| leg.may_repeat)
    }

    /// Tells the plans of one query apart, on any node.
    pub(crate) fn identity(&self) -> u32 {
        let mut hash = Xxh3::new();
        for leg in &self.legs {
            hash.update(leg.space.all().space_id());
            hash.update(&(leg.intervals.len() as u64).to_be_bytes());
        }
        hash.update(&[self.is_sorted().into()]);
        hash.digest() as u32
    }

    /// The part of `explain` that is known before it runs.
    pub fn describe(&self) -> Object {
        let names: Vec<&str> = self.legs.iter().filter_map(Leg::index_name).collect();
        let index = if names.is_empty() { Value::Null } else { Value::String(names.join(", ")) };
        let partitions: usize =
            self.legs.iter().map(|leg| leg.partitions_visited(self.partitions)).sum();
        let mut described = Object::new();
        described.push("plan", self.name().into());
        described.push("index", index);
        described.push("partitions_visited", Value::Integer(partitions as i64));
        described
    }

    fn name(&self) -> &'static str {
        let [leg] = &self.legs[..] else { return "index_union" };
        match leg.source {
            Source::Index(_) => "index_scan",
            _ if leg.is_lookup() => "id_lookup",
            _ if leg.intervals[0].partition_key().is_some() => "partition_scan",
            Source::Documents if !self.rank.is_bounded() => "collection_scan",
            _ => "id_range",
        }
    }
}

/// Adds to a plan's description what running it cost.
pub fn explain(mut described: Object, traffic: &Traffic, index_entries_read: u64) -> Object {
    for (name, count) in [
        ("shards_visited", traffic.shards.len() as u64),
        ("rows_examined", traffic.records_examined.saturating_sub(index_entries_read)),
        ("index_entries_read", index_entries_read),
        ("bytes_moved", traffic.bytes_moved),
        ("calls", traffic.calls),
    ] {
        described.push(name, Value::Integer(count as i64));
    }
    described
}

impl Collection {
    fn planner(&self) -> Planner<'_> {
        let (layout, partitions) = (self.layout(), self.indexes().object().partitions());
        Planner { layout, indexes: self.ready().map(Into::into).collect(), partitions }
    }

    /// The best plan by rule, which reads nothing.
    pub fn plan(&self, filter: &Filter) -> Plan {
        self.plan_sorted(filter, &Sort::default())
    }

    pub fn plan_sorted(&self, filter: &Filter, sort: &Sort) -> Plan {
        self.planner().candidates(filter, sort).swap_remove(0)
    }

    /// The best plan by rule, unless another index turns out to have fewer entries to read.
    pub async fn choose(&self, filter: &Filter, sort: &Sort, hint: Option<&Hint>) -> Result<Plan> {
        let mut plans = self.allowed(filter, sort, hint)?;
        let is_worth_a_look = |plan: &Plan| {
            plan.rank.is_bounded() && plan.legs.iter().all(|leg| leg.index_name().is_some())
        };
        if plans[0].rank.is_lookup() || !is_worth_a_look(&plans[0]) {
            return Ok(plans.swap_remove(0));
        }
        plans.retain(is_worth_a_look);
        plans.truncate(MOST_PROBES);
        let mut best = 0;
        if plans.len() > 1 {
            let probes = try_join_all(plans.iter().map(|plan| self.probe(plan)));
            let counts = self.reading_entries(probes).await?;
            best = (0..counts.len()).min_by_key(|&number| counts[number]).unwrap_or(0);
        }
        Ok(plans.swap_remove(best))
    }

    /// A scan of the documents, if `plan` was chosen only for giving a part of the order.
    pub(crate) fn scan_instead_of(&self, plan: &Plan, find: &Find) -> Option<Plan> {
        if plan.rank.is_bounded() || plan.sorted_fields() == usize::MAX || find.hint.is_some() {
            return None;
        }
        let plans = self.planner().candidates(&find.filter, &find.sort);
        plans.into_iter().find(|plan| !plan.is_sorted())
    }

    /// The plan that the page before had.
    pub(crate) fn plan_again(
        &self,
        filter: &Filter,
        sort: &Sort,
        hint: Option<&Hint>,
        identity: u32,
    ) -> Result<Plan> {
        let mut plans = self.allowed(filter, sort, hint)?.into_iter();
        plans.find(|plan| plan.identity() == identity).ok_or_else(|| {
            Error::expired(
                "the cursor has lost its place: this transaction changed the index that it reads",
            )
        })
    }

    /// Never empty.
    fn allowed(&self, filter: &Filter, sort: &Sort, hint: Option<&Hint>) -> Result<Vec<Plan>> {
        let mut planner = self.planner();
        let hinted = match hint {
            None => return Ok(planner.candidates(filter, sort)),
            Some(Hint::NoIndex) => {
                planner.indexes.clear();
                return Ok(planner.candidates(filter, sort));
            }
            Some(Hint::Index(name)) => self.ready().find(|index| index.stored.name() == name),
            Some(Hint::Keys(keys)) => self.ready().find(|index| index.spec.keys() == *keys),
        };
        let index =
            hinted.ok_or_else(|| Error::query_failed("the hint names no index that is ready"))?;
        let plan = planner.by_index(&index.into(), &filter.conjuncts(), sort).ok_or_else(|| {
            Error::query_failed(format!(
                "the index {:?} is sparse, and the filter can match documents that it leaves out",
                index.stored.name()
            ))
        })?;
        Ok(vec![plan])
    }

    /// Counts a plan's first entries. No answer depends on it, so it causes no conflict.
    async fn probe(&self, plan: &Plan) -> Result<usize> {
        let mut count = 0;
        for leg in &plan.legs {
            let mut sweep =
                Sweep::new(self.transaction().advisory(), leg, Direction::Forward, None);
            while count < PROBE_ENTRIES && sweep.next().await?.is_some() {
                count += 1;
            }
        }
        Ok(count)
    }
}
