//! Queries whose shards send back far less than their matches: a count, the distinct values of a
//! field, and the first few in some order.
//!
//! A plan that scans the documents folds them where they lie. One that goes through an index has
//! its matches cut down on the shards, and folds those here. A count that an index can answer by
//! itself reads no document.

use std::collections::BTreeMap;

use bytes::Bytes;
use plait_cluster::{Fold, Fragment, Key, Loader, Program, Range, Record};
use plait_core::{Limits, Result};
use plait_query::{Context, Fields, Filter, Path, key, sized};

use super::selector::{decode, encode};
use super::{Listed, Matches, Selector, Shape};
use crate::plan::Leg;
use crate::{Collection, Document, Plan};

pub(super) const COUNT: Fragment = Fragment {
    name: "document.count",
    loader: Loader::Fold(|code, limits| {
        Ok(Box::new(Count { selector: Some(Selector::load::<()>(code, limits)?.0), count: 0 }))
    }),
};

/// Counts whatever it is given, and takes no code.
pub(super) const TALLY: Fragment = Fragment {
    name: "document.tally",
    loader: Loader::Fold(|_, _| Ok(Box::new(Count { selector: None, count: 0 }))),
};

pub(super) const LEAST: Fragment = Fragment {
    name: "document.least",
    loader: Loader::Fold(|code, limits| {
        let (selector, (after, count)) = Selector::load(code, limits)?;
        Ok(Box::new(Least { selector, after, count, held: BTreeMap::new(), size_bytes: 0 }))
    }),
};

pub(super) const DISTINCT: Fragment = Fragment {
    name: "document.distinct",
    loader: Loader::Fold(|code, limits| {
        let (selector, path) = Selector::load::<String>(code, limits)?;
        Ok(Box::new(Distinct::new(selector, Path::parse(&path, limits)?)))
    }),
};

/// What holding one item in a map costs beside its bytes.
const OVERHEAD_BYTES: usize = 96;

struct Count {
    selector: Option<Selector>,
    count: u64,
}

impl Fold for Count {
    fn add(&mut self, record: Record<'_>) -> Result<()> {
        self.count += match &self.selector {
            Some(selector) => u64::from(selector.select(&record.to_entry())?.is_some()),
            None => 1,
        };
        Ok(())
    }

    fn size_bytes(&self) -> usize {
        0
    }

    fn finish(self: Box<Self>) -> Result<Bytes> {
        Ok(encode(&self.count))
    }
}

/// The `count` matches whose places are the least of those `after` some place.
struct Least {
    selector: Selector,
    after: Bytes,
    count: usize,
    held: BTreeMap<Bytes, (Key, Bytes)>,
    size_bytes: usize,
}

impl Fold for Least {
    fn add(&mut self, record: Record<'_>) -> Result<()> {
        let entry = record.to_entry();
        let worst = self.held.keys().next_back().filter(|_| self.held.len() >= self.count);
        let is_wanted =
            |place: &[u8]| self.after < place && worst.is_none_or(|worst| *worst > place);
        let Some(output) = self.selector.select_if(&entry, is_wanted)? else { return Ok(()) };
        self.size_bytes += output.len();
        self.held.insert(Listed::decode(output.clone()).place, (entry.key, output));
        if self.held.len() > self.count
            && let Some((_, (_, output))) = self.held.pop_last()
        {
            self.size_bytes -= output.len();
        }
        Ok(())
    }

    fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    fn finish(self: Box<Self>) -> Result<Bytes> {
        Ok(encode(&Vec::from_iter(self.held.into_values())))
    }
}

struct Distinct {
    selector: Selector,
    path: Path,
    fields: Fields,
    /// The JSON of each value, by its key.
    values: BTreeMap<Bytes, Bytes>,
    size_bytes: usize,
}

impl Distinct {
    fn new(selector: Selector, path: Path) -> Self {
        let fields = Fields::of([path.top_level_name()]);
        Self { selector, path, fields, values: BTreeMap::new(), size_bytes: 0 }
    }

    fn add_match(&mut self, document: &Document, limits: &Limits) -> Result<()> {
        sized(document.size_bytes(), || {
            let object = document.select(&self.fields)?;
            let values = self.path.distinct_values(&object, self.selector.context())?;
            values.into_iter().try_for_each(|value| {
                self.insert(key::of(value).into(), value.to_json().into(), limits)
            })
        })
    }

    /// Of `1` and `1.0` the same one stays, in whatever order they come.
    fn insert(&mut self, key: Bytes, json: Bytes, limits: &Limits) -> Result<()> {
        if let Some(kept) = self.values.get_mut(&key) {
            *kept = json.min(kept.clone());
            return Ok(());
        }
        self.size_bytes += key.len() + json.len() + OVERHEAD_BYTES;
        self.values.insert(key, json);
        limits.check_query_memory(self.size_bytes)
    }
}

impl Fold for Distinct {
    fn add(&mut self, record: Record<'_>) -> Result<()> {
        let Some(stored) = self.selector.select(&record.to_entry())? else { return Ok(()) };
        let limits = *self.selector.context().limits();
        self.add_match(&Document::from_stored(stored)?, &limits)
    }

    fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    fn finish(self: Box<Self>) -> Result<Bytes> {
        Ok(encode(&self.values))
    }
}

impl Collection {
    pub async fn count(&self, plan: &Plan, filter: &Filter, context: &Context) -> Result<u64> {
        if plan.is_exact && filter.is_its_conjuncts() {
            let ranges: Vec<Range> = plan.legs.iter().flat_map(Leg::ranges).collect();
            return self.reading_entries(self.sum(&ranges, TALLY.program(Bytes::new()))).await;
        }
        let selector = Selector::new(filter, Shape::Nothing, context);
        if let Some(ranges) = plan.ranges() {
            return self.sum(&ranges, COUNT.program(selector.code(()))).await;
        }
        let (mut matches, mut count) = (Matches::new(self, plan, selector), 0);
        while matches.next_hit().await?.is_some() {
            count += 1;
        }
        Ok(count)
    }

    async fn sum(&self, ranges: &[Range], program: Program) -> Result<u64> {
        let (mut partials, mut count) = (self.transaction().fold(ranges, &program)?, 0);
        while let Some(partial) = partials.next().await? {
            count += decode::<u64>(&partial)?;
        }
        Ok(count)
    }

    /// The JSON of each value that the matches have at `path`, in order.
    pub async fn distinct(
        &self,
        plan: &Plan,
        filter: &Filter,
        path: &Path,
        context: &Context,
    ) -> Result<Vec<Bytes>> {
        let mut distinct =
            Distinct::new(Selector::new(filter, Shape::Stored, context), path.clone());
        if let Some(ranges) = plan.ranges() {
            let program = DISTINCT.program(distinct.selector.code(path.to_string()));
            let mut partials = self.transaction().fold(&ranges, &program)?;
            while let Some(partial) = partials.next().await? {
                sized(partial.len(), || {
                    let mut values = decode::<BTreeMap<Bytes, Bytes>>(&partial)?.into_iter();
                    values.try_for_each(|(key, json)| distinct.insert(key, json, self.limits()))
                })?;
            }
        } else {
            let mut matches = self.matches(plan, filter, context);
            while let Some(document) = matches.next().await? {
                distinct.add_match(&document, self.limits())?;
            }
        }
        Ok(distinct.values.into_values().collect())
    }

    /// Offers some of the matches in `ranges`, among them the first `count` after a place.
    pub(crate) async fn offer_least(
        &self,
        ranges: &[Range],
        selector: &Selector,
        (after, count): (Bytes, usize),
        mut offer: impl FnMut(Key, Listed),
    ) -> Result<()> {
        let mut partials =
            self.transaction().fold(ranges, &LEAST.program(selector.code((after, count))))?;
        while let Some(partial) = partials.next().await? {
            sized(partial.len(), || {
                let least = decode::<Vec<(Key, Bytes)>>(&partial)?.into_iter();
                least.for_each(|(key, output)| offer(key, Listed::decode(output)));
                Result::<()>::Ok(())
            })?;
        }
        Ok(())
    }
}
