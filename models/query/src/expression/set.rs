//! Arrays as sets. A difference keeps the order of its first operand; the others are sorted.

use plait_value::Value;

use super::call::{Call, Flow};
use super::is_truthy;
use super::operator::Operands::Listed;
use super::operator::{ANY, ONE, Operator, TWO, builds};

pub(super) const OPERATORS: &[Operator] = &[
    builds("$setUnion", ANY, |call| {
        let arrays = (0..call.count()).map(|index| call.array(index)).collect::<Flow<Vec<_>>>()?;
        Ok(call.copies(Set::of(call, arrays.iter().flat_map(|items| items.iter()))?.0)?.into())
    }),
    builds("$setIntersection", ANY, intersection),
    builds("$setDifference", TWO, difference),
    builds("$setIsSubset", TWO, |call| {
        let (part, whole) = (call.required(0, Call::array)?, call.required(1, Call::array)?);
        Ok(Set::of(call, whole.iter())?.has_all(&Set::of(call, part.iter())?).into())
    }),
    builds("$setEquals", Listed(2, usize::MAX), equals),
    builds("$allElementsTrue", ONE, |call| {
        Ok(call.required(0, Call::array)?.iter().all(is_truthy).into())
    }),
    builds("$anyElementTrue", ONE, |call| {
        Ok(call.required(0, Call::array)?.iter().any(is_truthy).into())
    }),
];

/// Sorted, without repeats.
struct Set<'a>(Vec<&'a Value>);

impl<'a> Set<'a> {
    fn of(call: &Call<'_, '_>, items: impl Iterator<Item = &'a Value>) -> Flow<Self> {
        let mut members = Vec::new();
        for item in items {
            call.work().charge_bytes(item.memory_bytes())?;
            call.work().reserve(size_of::<&Value>())?;
            members.push(item);
        }
        members.sort_by(|left, right| left.compare(right));
        members.dedup_by(|left, right| left.compare(right).is_eq());
        Ok(Self(members))
    }

    fn position(&self, value: &Value) -> Option<usize> {
        self.0.binary_search_by(|member| member.compare(value)).ok()
    }

    fn has_all(&self, other: &Set<'_>) -> bool {
        other.0.iter().all(|member| self.position(member).is_some())
    }
}

fn intersection(call: &Call<'_, '_>) -> Flow<Value> {
    let first = call.optional(0, Call::array)?.unwrap_or_default();
    let mut common = Set::of(call, first.iter())?.0;
    for index in 1..call.count() {
        let other = call.array(index)?;
        let other = Set::of(call, other.iter())?;
        common.retain(|member| other.position(member).is_some());
    }
    Ok(call.copies(common)?.into())
}

fn difference(call: &Call<'_, '_>) -> Flow<Value> {
    let (items, removed) = (call.array(0)?, call.array(1)?);
    let (members, removed) = (Set::of(call, items.iter())?, Set::of(call, removed.iter())?);
    let mut is_seen = vec![false; members.0.len()];
    let stays = |item: &&Value| {
        removed.position(item).is_none()
            && members.position(item).is_some_and(|at| !std::mem::replace(&mut is_seen[at], true))
    };
    Ok(call.copies(items.iter().filter(stays))?.into())
}

fn equals(call: &Call<'_, '_>) -> Flow<Value> {
    let first = call.required(0, Call::array)?;
    let first = Set::of(call, first.iter())?;
    for index in 1..call.count() {
        let other = call.required(index, Call::array)?;
        let other = Set::of(call, other.iter())?;
        if first.0.len() != other.0.len() || !first.has_all(&other) {
            return Ok(false.into());
        }
    }
    Ok(true.into())
}
