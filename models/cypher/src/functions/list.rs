//! Functions on lists, some of which take strings too.

use plait_core::Result;
use plait_cypher_syntax::{Class, Reason};
use plait_property::Value;

use super::{Function, count, function, items, out_of_range, unary, wrong};
use crate::run::{Context, Evaluated};
use crate::types::Type;

const SEQUENCE: Type = Type::LIST.or(Type::STRING);

pub(super) const ALL: &[Function] = &[
    unary("head", Type::LIST, Type::ANY, |_, it| {
        Ok(items(&it[0])?.first().cloned().unwrap_or_default())
    }),
    unary("last", Type::LIST, Type::ANY, |_, it| {
        Ok(items(&it[0])?.last().cloned().unwrap_or_default())
    }),
    unary("tail", Type::LIST, Type::LIST, |context, it| {
        Ok(context.meter.list(items(&it[0])?.iter().skip(1).cloned())?)
    }),
    unary("size", SEQUENCE, Type::INTEGER, |_, it| Ok(count(size(&it[0])?))),
    unary("isEmpty", SEQUENCE.or(Type::MAP), Type::BOOLEAN, |_, it| match &it[0] {
        Value::Map(map) => Ok(map.is_empty().into()),
        sequence => Ok((size(sequence)? == 0).into()),
    }),
    unary("reverse", SEQUENCE, SEQUENCE, |context, it| match &it[0] {
        Value::String(text) => Ok(context.meter.text(text.chars().rev().collect())?),
        list => Ok(context.meter.list(items(list)?.iter().rev().cloned())?),
    }),
    function("range", 2..=3, Type::ANY, Type::INTEGER.list(), range),
];

fn size(value: &Value) -> Result<usize> {
    match value {
        Value::List(items) => Ok(items.len()),
        Value::String(text) => Ok(text.chars().count()),
        _ => Err(wrong("List or String", value)),
    }
}

fn range(context: &mut Context, arguments: &[Value]) -> Evaluated {
    let range = Range::of(arguments)?;
    context.meter.check_room(range.left.saturating_mul(size_of::<Value>()))?;
    Ok(context.meter.list(range)?)
}

/// The numbers of `range()`, which `UNWIND` takes without making the list.
pub(crate) struct Range {
    next: i64,
    step: i64,
    left: usize,
}

impl Range {
    pub fn of(arguments: &[Value]) -> Result<Self> {
        let integer = |index: usize| match arguments.get(index) {
            None => Ok(1),
            Some(Value::Integer(number)) => Ok(*number),
            Some(other) => {
                let message = format!("a range takes integers, but found {}", other.type_name());
                Err(Class::ArgumentError.failure(Reason::InvalidArgumentType, message))
            }
        };
        let (next, last, step) = (integer(0)?, integer(1)?, integer(2)?);
        if step == 0 {
            return Err(out_of_range("the step of a range cannot be 0"));
        }
        let span = (i128::from(last) - i128::from(next)) * i128::from(step.signum());
        let left = if span < 0 { 0 } else { span / i128::from(step).abs() + 1 };
        Ok(Self { next, step, left: left.try_into().unwrap_or(usize::MAX) })
    }
}

impl Iterator for Range {
    type Item = Value;

    fn next(&mut self) -> Option<Value> {
        self.left = self.left.checked_sub(1)?;
        let number = self.next;
        self.next = number.wrapping_add(self.step);
        Some(Value::Integer(number))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}
