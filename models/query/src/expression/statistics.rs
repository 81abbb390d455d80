//! The accumulators that are also expressions. Each runs over its operands, or over the items of
//! its only one, and passes over what it has no use for.

use std::borrow::Cow;
use std::cmp::Ordering;

use plait_value::Value;

use super::call::{Call, Flow, Stop};
use super::operator::Operands::Named;
use super::operator::{ANY, Operator, builds};
use crate::number::{self, Sum};

pub(super) const OPERATORS: &[Operator] = &[
    builds("$sum", ANY, |call| over_terms(call, |terms| Ok(sum(terms).total()))),
    builds("$avg", ANY, |call| over_terms(call, |terms| Ok(sum(terms).average()))),
    builds("$min", ANY, |call| extreme(call, Ordering::Less)),
    builds("$max", ANY, |call| extreme(call, Ordering::Greater)),
    builds("$stdDevPop", ANY, |call| deviation(call, 0)),
    builds("$stdDevSamp", ANY, |call| deviation(call, 1)),
    builds("$firstN", Named(&["input", "n"]), |call| {
        let (items, count) = items_and_count(call)?;
        Ok(call.copies(items.iter().take(count))?.into())
    }),
    builds("$lastN", Named(&["input", "n"]), |call| {
        let (items, count) = items_and_count(call)?;
        Ok(call.copies(&items[items.len().saturating_sub(count)..])?.into())
    }),
    builds("$minN", Named(&["input", "n"]), |call| first_in_order(call, Value::compare)),
    builds("$maxN", Named(&["input", "n"]), |call| {
        first_in_order(call, |left, right| right.compare(left))
    }),
];

fn over_terms(call: &Call<'_, '_>, run: impl FnOnce(&[&Value]) -> Flow<Value>) -> Flow<Value> {
    let found = (0..call.count()).map(|index| call.found(index)).collect::<Flow<Vec<_>>>()?;
    let terms: Vec<&Value> = match &found[..] {
        [Some(only)] if let Value::Array(items) = &**only => items.iter().collect(),
        _ => found.iter().filter_map(Option::as_deref).collect(),
    };
    call.work().charge(terms.len())?;
    run(&terms)
}

fn sum(terms: &[&Value]) -> Sum {
    let mut sum = Sum::default();
    terms.iter().for_each(|term| sum.add(term));
    sum
}

fn extreme(call: &Call<'_, '_>, beyond: Ordering) -> Flow<Value> {
    over_terms(call, |terms| {
        let present = terms.iter().filter(|term| ***term != Value::Null);
        let further =
            |best, term| if call.work().compare(term, best) == beyond { term } else { best };
        Ok(call.work().copy(present.copied().reduce(further).ok_or(Stop::Null)?)?)
    })
}

/// A sample loses one degree of freedom.
fn deviation(call: &Call<'_, '_>, lost_degrees: usize) -> Flow<Value> {
    over_terms(call, |terms| {
        let numbers: Vec<f64> = terms.iter().filter_map(|term| number::to_double(term)).collect();
        if numbers.len() <= lost_degrees {
            return Err(Stop::Null);
        }
        let mean = numbers.iter().sum::<f64>() / numbers.len() as f64;
        let squares: f64 = numbers.iter().map(|number| (number - mean).powi(2)).sum();
        Ok((squares / (numbers.len() - lost_degrees) as f64).sqrt().into())
    })
}

fn items_and_count<'a>(call: &Call<'a, '_>) -> Flow<(Cow<'a, [Value]>, usize)> {
    match call.required(1, Call::integer)? {
        count @ 1.. => Ok((call.required(0, Call::array)?, count as usize)),
        count => Err(call.wrong(1, "1 or more", count)),
    }
}

fn first_in_order(call: &Call<'_, '_>, compare: fn(&Value, &Value) -> Ordering) -> Flow<Value> {
    let (items, count) = items_and_count(call)?;
    call.work().charge_bytes(items.iter().map(Value::memory_bytes).sum())?;
    let mut present: Vec<&Value> = items.iter().filter(|item| **item != Value::Null).collect();
    present.sort_by(|left, right| compare(left, right));
    Ok(call.copies(present.into_iter().take(count))?.into())
}
