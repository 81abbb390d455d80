//! Boolean, conditional and comparison operators. Comparisons follow the order of all values,
//! across types, and do not look into arrays.

use std::cmp::Ordering;

use super::Found;
use super::call::{Call, Flow};
use super::operator::Operands::{Branches, Either, Listed};
use super::operator::{ANY, ONE, Operator, TWO, builds, picks};
use crate::sort;

pub(super) const OPERATORS: &[Operator] = &[
    builds("$and", ANY, |call| Ok((!any_is(false, call)?).into())),
    builds("$or", ANY, |call| Ok(any_is(true, call)?.into())),
    builds("$not", ONE, |call| Ok((!call.is_true(0)?).into())),
    picks("$cond", Either(&["if", "then", "else"]), |call| {
        call.found(if call.is_true(0)? { 1 } else { 2 })
    }),
    picks("$ifNull", Listed(2, usize::MAX), if_null),
    picks("$switch", Branches, switch),
    builds("$cmp", TWO, |call| Ok((order(call)? as i64).into())),
    builds("$eq", TWO, |call| Ok(order(call)?.is_eq().into())),
    builds("$ne", TWO, |call| Ok(order(call)?.is_ne().into())),
    builds("$gt", TWO, |call| Ok(order(call)?.is_gt().into())),
    builds("$gte", TWO, |call| Ok(order(call)?.is_ge().into())),
    builds("$lt", TWO, |call| Ok(order(call)?.is_lt().into())),
    builds("$lte", TWO, |call| Ok(order(call)?.is_le().into())),
];

fn any_is(truth: bool, call: &Call<'_, '_>) -> Flow<bool> {
    for index in 0..call.count() {
        if call.is_true(index)? == truth {
            return Ok(true);
        }
    }
    Ok(false)
}

fn if_null<'a>(call: &Call<'a, '_>) -> Flow<Found<'a>> {
    let last = call.count() - 1;
    for index in 0..last {
        if let Some(value) = call.nullable(index, Call::value)? {
            return Ok(Some(value));
        }
    }
    call.found(last)
}

fn switch<'a>(call: &Call<'a, '_>) -> Flow<Found<'a>> {
    let default = call.count() - 1;
    for case in (0..default).step_by(2) {
        if call.is_true(case)? {
            return call.found(case + 1);
        }
    }
    call.optional(default, Call::found)?
        .ok_or_else(|| call.fail("no branch matches, and there is no default"))
}

fn order(call: &Call<'_, '_>) -> Flow<Ordering> {
    Ok(match (call.found(0)?.as_deref(), call.found(1)?.as_deref()) {
        (Some(left), Some(right)) => call.work().compare(left, right),
        (left, right) => sort::compare(left, right),
    })
}
