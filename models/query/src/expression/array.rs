//! Operators on arrays.

use std::borrow::Cow;
use std::ops::Range;

use plait_value::Value;

use super::Found;
use super::call::{Call, Flow, Stop};
use super::operator::Operands::{Listed, Named};
use super::operator::{ANY, ONE, Operator, TWO, builds, picks};
use crate::sort::ItemOrder;

pub(super) const OPERATORS: &[Operator] = &[
    builds("$isArray", ONE, |call| {
        Ok(matches!(call.found(0)?.as_deref(), Some(Value::Array(_))).into())
    }),
    builds("$size", ONE, |call| Ok((call.required(0, Call::array)?.len() as i64).into())),
    picks("$arrayElemAt", TWO, |call| {
        let index = call.integer(1)?;
        Ok(item_at(call.array(0)?, index))
    }),
    picks("$first", ONE, |call| Ok(item_at(call.array(0)?, 0))),
    picks("$last", ONE, |call| Ok(item_at(call.array(0)?, -1))),
    builds("$in", TWO, |call| {
        let (wanted, items) = (call.found(0)?, call.required(1, Call::array)?);
        Ok(position_of(call, wanted.as_deref(), &items).is_some().into())
    }),
    builds("$indexOfArray", Listed(2, 4), index_of),
    builds("$concatArrays", ANY, |call| {
        let arrays = (0..call.count()).map(|index| call.owned_array(index));
        Ok(Value::Array(arrays.collect::<Flow<Vec<_>>>()?.into_iter().flatten().collect()))
    }),
    builds("$reverseArray", ONE, |call| {
        Ok(Value::Array(call.owned_array(0)?.into_iter().rev().collect()))
    }),
    builds("$slice", Listed(2, 3), slice),
    builds("$range", Listed(2, 3), range),
    builds("$sortArray", Named(&["input", "sortBy"]), |call| {
        let order =
            ItemOrder::parse(call.required(1, Call::value)?.into_owned(), call.work().context);
        let (order, mut items) = (order?, call.owned_array(0)?);
        order.sort(&mut items);
        Ok(items.into())
    }),
    builds("$zip", Named(&["inputs", "useLongestLength?", "defaults?"]), zip),
];

/// `limit` items after the first `skip`, or from that many before the end if `skip` is negative.
pub(crate) fn slice_range(length: usize, skip: i64, limit: usize) -> Range<usize> {
    let distance = (skip.unsigned_abs() as usize).min(length);
    let start = if skip < 0 { length - distance } else { distance };
    start..start.saturating_add(limit).min(length)
}

/// The part of something `length` long that the operands from `first` on give as start and end.
pub(super) fn search_range(call: &Call<'_, '_>, first: usize, length: usize) -> Flow<Range<usize>> {
    let start = call.optional(first, Call::size)?.unwrap_or(0);
    Ok(start..call.optional(first + 1, Call::size)?.map_or(length, |end| end.min(length)))
}

fn item_at(items: Cow<'_, [Value]>, index: i64) -> Found<'_> {
    let index = if index < 0 { index + items.len() as i64 } else { index };
    let index = usize::try_from(index).ok().filter(|&index| index < items.len())?;
    Some(match items {
        Cow::Borrowed(items) => Cow::Borrowed(&items[index]),
        Cow::Owned(mut items) => Cow::Owned(items.swap_remove(index)),
    })
}

fn position_of(call: &Call<'_, '_>, wanted: Option<&Value>, items: &[Value]) -> Option<usize> {
    let wanted = wanted?;
    items.iter().position(|item| call.work().compare(wanted, item).is_eq())
}

fn index_of(call: &Call<'_, '_>) -> Flow<Value> {
    let (items, wanted) = (call.array(0)?, call.found(1)?);
    let range = search_range(call, 2, items.len())?;
    let found = position_of(call, wanted.as_deref(), items.get(range.clone()).unwrap_or_default());
    Ok(found.map_or(-1, |offset| (range.start + offset) as i64).into())
}

fn slice(call: &Call<'_, '_>) -> Flow<Value> {
    let (items, first) = (call.array(0)?, call.integer(1)?);
    let (skip, limit) = match call.optional(2, Call::integer)? {
        None => (first.min(0), first.unsigned_abs() as usize),
        Some(limit @ 1..) => (first, limit as usize),
        Some(limit) => return Err(call.wrong(2, "1 or more", limit)),
    };
    Ok(call.copies(&items[slice_range(items.len(), skip, limit)])?.into())
}

fn range(call: &Call<'_, '_>) -> Flow<Value> {
    let bound = |index| {
        let bound = call.required(index, Call::integer)?;
        i32::try_from(bound)
            .map(i64::from)
            .map_err(|_| call.wrong(index, "a 32-bit integer", bound))
    };
    let (start, end, step) = (bound(0)?, bound(1)?, if call.has(2) { bound(2)? } else { 1 });
    if step == 0 {
        return Err(call.fail("the step cannot be 0"));
    }
    let count = ((end - start + step - step.signum()) / step).max(0);
    call.work().reserve(count as usize * size_of::<Value>())?;
    Ok(Value::Array((0..count).map(|index| Value::Integer(start + index * step)).collect()))
}

fn zip(call: &Call<'_, '_>) -> Flow<Value> {
    let inputs = call.required(0, Call::array)?;
    let mut columns = Vec::new();
    for input in inputs.iter() {
        columns.push(match input {
            Value::Null => return Err(Stop::Null),
            Value::Array(items) => items,
            other => return Err(call.wrong_type(0, "arrays", other)),
        });
    }
    let (uses_longest, defaults) = (call.is_true(1)?, call.optional(2, Call::array)?);
    if defaults.as_ref().is_some_and(|defaults| !uses_longest || defaults.len() != columns.len()) {
        return Err(call.fail("defaults needs useLongestLength, and one value for each input"));
    }
    let lengths = columns.iter().map(|column| column.len());
    let length = if uses_longest { lengths.max() } else { lengths.min() };
    let default = |column: usize| defaults.as_ref().map_or(&Value::Null, |all| &all[column]);
    let row = |index: usize| {
        let cells =
            columns.iter().zip(0..).map(|(items, at)| items.get(index).unwrap_or(default(at)));
        call.copies(cells).map(Value::Array)
    };
    Ok(Value::Array((0..length.unwrap_or(0)).map(row).collect::<Flow<_>>()?))
}
