//! The steps that remember rows: distinct rows, aggregation and sorting.

use std::cmp::Ordering;
use std::rc::Rc;

use plait_core::Result;
use plait_property::Value;

use super::{Batch, Context, Lease, Meter};
use crate::expr::Slot;
use crate::functions::Accumulator;
use crate::query::{Aggregate, SortKey};
use crate::{HashMap, HashSet};

/// Gives the batches of a stretch, and then `None`.
type Input<'i> = &'i mut dyn FnMut(&mut Context) -> Result<Option<Batch>>;
/// Batches, and the charge for them.
type Gathered = (Vec<Batch>, Lease);

/// What a hash table spends on an entry, beside its values.
const ENTRY_BYTES: usize = 48;

pub(super) fn all(context: &mut Context, input: Input) -> Result<Gathered> {
    let (mut batches, mut lease) = (Vec::new(), context.meter.lease());
    while let Some(mut batch) = input(context)? {
        batch.charge_to(&mut lease)?;
        batches.push(batch);
    }
    Ok((batches, lease))
}

/// Numbers the distinct combinations of some columns, in the order in which they first come.
pub(super) struct Groups {
    keys: Vec<Slot>,
    numbers: HashMap<Box<[Value]>, usize>,
    meter: Rc<Meter>,
    lease: Lease,
}

impl Groups {
    pub fn new(keys: &[Slot], meter: &Rc<Meter>) -> Self {
        Self {
            keys: keys.to_vec(),
            numbers: HashMap::default(),
            meter: meter.clone(),
            lease: meter.lease(),
        }
    }

    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    /// The group of each row.
    pub fn assign(&mut self, batch: &Batch) -> Result<Vec<usize>> {
        let (mut groups, mut scratch) = (Vec::with_capacity(batch.len()), Vec::new());
        for row in 0..batch.len() {
            self.meter.tick()?;
            let key = if let [slot] = self.keys[..] {
                std::slice::from_ref(batch.get(slot, row))
            } else {
                scratch.clear();
                scratch.extend(self.keys.iter().map(|&slot| batch.get(slot, row).clone()));
                &scratch
            };
            let new = self.numbers.len();
            groups.push(self.numbers.get(key).copied().unwrap_or(new));
            if groups[row] == new {
                self.lease.add(ENTRY_BYTES)?;
                key.iter().try_for_each(|value| self.lease.hold(value))?;
                self.numbers.insert(key.into(), new);
            }
        }
        Ok(groups)
    }

    /// The rows that are the first of their group.
    pub fn first_rows(&mut self, batch: &Batch) -> Result<Vec<usize>> {
        let known = self.len();
        Ok(first_rows(&self.assign(batch)?, known))
    }
}

/// Where each group from `new` on first occurs.
pub(super) fn first_rows(groups: &[usize], new: usize) -> Vec<usize> {
    let mut rows = Vec::new();
    for (row, &group) in groups.iter().enumerate() {
        rows.extend((group == new + rows.len()).then_some(row));
    }
    rows
}

/// One aggregate, for all groups.
struct Column<'a> {
    aggregate: &'a Aggregate,
    accumulators: Vec<Accumulator>,
    /// For `DISTINCT`: the values that each group has had. Nodes are the usual case, and hash faster
    /// by themselves.
    seen_nodes: HashSet<(usize, u64)>,
    seen: HashSet<(usize, Value)>,
}

impl Column<'_> {
    /// Without `groups`, all rows are of the first.
    fn add(
        &mut self,
        batch: &Batch,
        groups: Option<&[usize]>,
        meter: &Meter,
        lease: &mut Lease,
    ) -> Result<()> {
        let Aggregate { aggregator, distinct, arguments, .. } = self.aggregate;
        let (Some(first), Some(last)) = (arguments.first(), arguments.last()) else {
            match groups {
                Some(groups) => {
                    groups.iter().for_each(|&group| self.accumulators[group].count_rows(1))
                }
                None => self.accumulators[0].count_rows(batch.len()),
            }
            return Ok(());
        };
        let (values, fractions) = (batch.column(*first), batch.column(*last));
        for (row, value) in values.unwrap_or_default().iter().enumerate() {
            let group = groups.map_or(0, |groups| groups[row]);
            match value {
                Value::Null => continue,
                _ if !distinct => meter.tick()?,
                Value::Node(id) if self.seen_nodes.insert((group, id.0)) => {
                    lease.add(ENTRY_BYTES)?
                }
                Value::Node(_) => continue,
                _ => {
                    meter.tick()?;
                    if !self.seen.insert((group, value.clone())) {
                        continue;
                    }
                    lease.add(ENTRY_BYTES)?;
                    lease.hold(value)?;
                }
            }
            let fraction = fractions.map_or(&Value::Null, |fractions| &fractions[row]);
            self.accumulators[group].add(*aggregator, value, fraction, lease)?;
        }
        Ok(())
    }
}

pub(super) fn aggregate(
    context: &mut Context,
    input: Input,
    keys: &[Slot],
    aggregates: &[Aggregate],
) -> Result<Gathered> {
    let meter = context.meter.clone();
    let (mut groups, mut lease) = (Groups::new(keys, &meter), meter.lease());
    // Without keys there is one group, also of no rows.
    let mut result = Batch::with_rows(usize::from(keys.is_empty()));
    let column = |aggregate| Column {
        aggregate,
        accumulators: (0..result.len()).map(|_| Accumulator::default()).collect(),
        seen_nodes: HashSet::default(),
        seen: HashSet::default(),
    };
    let mut columns: Vec<Column> = aggregates.iter().map(column).collect();
    while let Some(batch) = input(context)? {
        let numbers = (!keys.is_empty()).then(|| groups.assign(&batch)).transpose()?;
        if let Some(numbers) = &numbers {
            let new = batch.project(keys, &first_rows(numbers, result.len()));
            lease
                .add(new.shallow_bytes() + new.len() * columns.len() * size_of::<Accumulator>())?;
            result.append(new);
        }
        for column in &mut columns {
            column.accumulators.resize_with(result.len(), Accumulator::default);
            column.add(&batch, numbers.as_deref(), &meter, &mut lease)?;
        }
    }
    for Column { aggregate, accumulators, .. } in columns {
        let values = accumulators.into_iter().map(|it| it.finish(aggregate.aggregator, &meter));
        result.set(aggregate.slot, values.collect::<Result<_>>()?);
    }
    drop(groups);
    lease.release();
    result.charge_to(&mut lease)?;
    let order: Vec<usize> = (0..result.len()).collect();
    Ok((in_batches(&result, &order, &meter), lease))
}

fn in_batches(all: &Batch, order: &[usize], meter: &Meter) -> Vec<Batch> {
    order.chunks(meter.batch_rows()).map(|rows| all.select(rows, &[])).collect()
}

/// The first `wanted` rows in the order of the keys. Ties keep the order of the input.
pub(super) fn sort(
    context: &mut Context,
    input: Input,
    keys: &[SortKey],
    wanted: usize,
) -> Result<Gathered> {
    let meter = context.meter.clone();
    let (mut all, mut lease) = (Batch::default(), meter.lease());
    // The last of the best so far, once there are enough. A row must come before it to count.
    let mut bar: Option<Batch> = None;
    while let Some(mut batch) = input(context)? {
        if let Some(bar) = &bar {
            let is_better = |row: &usize| compare(keys, (&batch, *row), (bar, 0)).is_lt();
            batch = batch.select(&(0..batch.len()).filter(is_better).collect::<Vec<_>>(), &[]);
        }
        batch.charge_to(&mut lease)?;
        all.append(batch);
        if all.len() / 2 > wanted {
            let best = &sorted(&all, keys, &meter)?[..wanted];
            bar = best.last().map(|&last| all.select(&[last], &[]));
            all = all.select(best, &[]);
            lease.release();
            all.charge_to(&mut lease)?;
        }
    }
    let mut order = sorted(&all, keys, &meter)?;
    order.truncate(wanted);
    Ok((in_batches(&all, &order, &meter), lease))
}

fn compare(keys: &[SortKey], one: (&Batch, usize), other: (&Batch, usize)) -> Ordering {
    let by_key = |key: &SortKey| {
        let ordering = one.0.get(key.slot, one.1).cmp(other.0.get(key.slot, other.1));
        if key.descending { ordering.reverse() } else { ordering }
    };
    keys.iter().map(by_key).find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
}

/// A merge sort, since the standard library's cannot be stopped at the deadline.
fn sorted(batch: &Batch, keys: &[SortKey], meter: &Meter) -> Result<Vec<usize>> {
    let mut order: Vec<usize> = (0..batch.len()).collect();
    let (mut merged, mut width) = (Vec::with_capacity(order.len()), 1);
    while width < order.len() {
        for pair in order.chunks(2 * width) {
            let (mut left, mut right) = pair.split_at(width.min(pair.len()));
            while let ([one, ..], [other, ..]) = (left, right) {
                meter.tick()?;
                let is_right = compare(keys, (batch, *other), (batch, *one)).is_lt();
                merged.extend(if is_right { &mut right } else { &mut left }.split_off_first());
            }
            merged.extend(left.iter().chain(right));
        }
        std::mem::swap(&mut order, &mut merged);
        merged.clear();
        width *= 2;
    }
    Ok(order)
}
