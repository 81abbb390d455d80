//! What each update operator does to one field.

use std::collections::HashSet;

use plait_core::{Error, Result};
use plait_value::{Object, Value};

use crate::effort::Work;
use crate::field_name::is_operator;
use crate::filter::{self, ItemCondition};
use crate::parsing::{Parsing, takes};
use crate::sort::ItemOrder;
use crate::{key, number};

#[derive(Debug)]
pub(super) enum Change {
    Set(Value),
    SetOnInsert(Value),
    Unset,
    /// The target of a `$rename`, with the place of its source.
    Receive(usize),
    CurrentDate,
    CurrentTimestamp,
    Increment(Value),
    Multiply(Value),
    Min(Value),
    Max(Value),
    Bits(Vec<(Bitwise, i64)>),
    Push(Box<Push>),
    AddToSet(Vec<Value>),
    PopFirst,
    PopLast,
    Pull(Box<ItemCondition>),
    /// The keys of the values.
    PullAll(HashSet<Vec<u8>>),
}

type Bitwise = fn(i64, i64) -> i64;
type Reader = fn(Value, &mut Parsing<'_>) -> Result<Change>;

/// Its steps are in this order, however they are written.
#[derive(Debug, Default)]
pub(super) struct Push {
    items: Vec<Value>,
    position: Option<i64>,
    order: Option<ItemOrder>,
    slice: Option<i64>,
}

impl Change {
    /// What reads the operator's operand for one field.
    pub fn reader(operator: &str) -> Option<Reader> {
        Some(match operator {
            "$set" => |value, _| Ok(Self::Set(value)),
            "$setOnInsert" => |value, _| Ok(Self::SetOnInsert(value)),
            "$unset" => |_, _| Ok(Self::Unset),
            "$currentDate" => |operand, _| current_date(&operand),
            "$inc" => |amount, _| a_number("$inc", amount).map(Self::Increment),
            "$mul" => |factor, _| a_number("$mul", factor).map(Self::Multiply),
            "$min" => |value, _| Ok(Self::Min(value)),
            "$max" => |value, _| Ok(Self::Max(value)),
            "$bit" => |operand, _| bits(&operand),
            "$push" => |operand, parsing| Ok(Self::Push(Push::parse(operand, parsing)?.into())),
            "$addToSet" => |operand, _| match each("$addToSet", operand)? {
                (items, modifiers) if modifiers.is_empty() => Ok(Self::AddToSet(items)),
                _ => Err(takes("$addToSet", "no modifier but $each")),
            },
            "$pop" => |end, _| match number::whole(&end) {
                Some(-1) => Ok(Self::PopFirst),
                Some(1) => Ok(Self::PopLast),
                _ => Err(takes("$pop", "1 for the last item, or -1 for the first")),
            },
            "$pull" => |operand, parsing| Ok(Self::Pull(filter::pull(operand, parsing)?.into())),
            "$pullAll" => |values, _| match values.as_array() {
                Some(values) => Ok(Self::PullAll(values.iter().map(key::of).collect())),
                None => Err(takes("$pullAll", "an array")),
            },
            _ => return None,
        })
    }

    /// Whether it leaves an absent field absent.
    pub fn only_removes(&self) -> bool {
        matches!(
            self,
            Self::Unset | Self::PopFirst | Self::PopLast | Self::Pull(_) | Self::PullAll(_)
        )
    }

    /// From a field's value to its next one; `None` is a field that is absent. The pass over the
    /// document decides whether `SetOnInsert` applies, and has the value for `Receive`.
    pub fn apply(&self, old: Option<Value>, work: &Work<'_>) -> Result<Option<Value>> {
        Ok(Some(match (self, old) {
            (Self::Unset, _) => return Ok(None),
            (Self::Receive(_), old) => return Ok(old),
            (_, None) if self.only_removes() => return Ok(None),
            (Self::Min(bound), Some(old)) if work.compare(&old, bound).is_le() => old,
            (Self::Max(bound), Some(old)) if work.compare(&old, bound).is_ge() => old,
            (Self::Set(new) | Self::SetOnInsert(new) | Self::Min(new) | Self::Max(new), _)
            | (Self::Increment(new), None) => work.copy(new)?,
            (Self::CurrentDate, _) => work.context.now().clone(),
            (Self::CurrentTimestamp, old) => next_timestamp(work.context.now(), old.as_ref()),
            (Self::Increment(amount), Some(old)) => calculate("$inc", &old, amount, number::add)?,
            (Self::Multiply(factor), old) => {
                calculate("$mul", &old.unwrap_or(Value::Integer(0)), factor, number::multiply)?
            }
            (Self::Bits(steps), old) => match old.unwrap_or(Value::Integer(0)) {
                Value::Integer(old) => {
                    steps.iter().fold(old, |bits, (combine, mask)| combine(bits, *mask)).into()
                }
                other => return Err(wrong_type("$bit", &other, "an integer")),
            },
            (_, old) => self.apply_to_array(old, work)?.into(),
        }))
    }

    fn apply_to_array(&self, old: Option<Value>, work: &Work<'_>) -> Result<Vec<Value>> {
        let mut items = match old {
            None => Vec::new(),
            Some(Value::Array(items)) => items,
            Some(other) => return Err(wrong_type("an array operator", &other, "an array")),
        };
        work.charge(items.len())?;
        match self {
            Self::Push(push) => push.apply(&mut items, work)?,
            Self::AddToSet(additions) => {
                let mut present: HashSet<_> = items.iter().map(key::of).collect();
                for addition in additions {
                    work.charge_bytes(addition.memory_bytes())?;
                    if present.insert(key::of(addition)) {
                        items.push(work.copy(addition)?);
                    }
                }
            }
            Self::PopFirst if !items.is_empty() => drop(items.remove(0)),
            Self::PopLast => drop(items.pop()),
            // Unlike `$elemMatch`, it does not take an array for a document.
            Self::Pull(condition) if matches!(**condition, ItemCondition::Subdocument(_)) => {
                items.retain(|item| item.as_object().is_none() || !condition.accepts(item, work));
            }
            Self::Pull(condition) => items.retain(|item| !condition.accepts(item, work)),
            Self::PullAll(keys) => items.retain(|item| !keys.contains(&key::of(item))),
            _ => {}
        }
        Ok(items)
    }
}

impl Push {
    fn parse(operand: Value, parsing: &mut Parsing<'_>) -> Result<Self> {
        let (items, modifiers) = each("$push", operand)?;
        let mut push = Self { items, ..Self::default() };
        for (name, operand) in modifiers {
            let whole = || number::whole(&operand).ok_or_else(|| takes(&name, "a whole number"));
            match name.as_str() {
                "$position" => push.position = Some(whole()?),
                "$slice" => push.slice = Some(whole()?),
                "$sort" => push.order = Some(ItemOrder::parse(operand, parsing.context)?),
                _ => {
                    return Err(takes(
                        "$push",
                        &format!("$position, $sort and $slice, not {name}"),
                    ));
                }
            }
        }
        Ok(push)
    }

    fn apply(&self, items: &mut Vec<Value>, work: &Work<'_>) -> Result<()> {
        // A negative number counts from the end.
        let place = |count: i64, length: usize| match (count.unsigned_abs() as usize).min(length) {
            distance if count < 0 => length - distance,
            distance => distance,
        };
        let index = self.position.map_or(items.len(), |position| place(position, items.len()));
        let new: Vec<_> = self.items.iter().map(|item| work.copy(item)).collect::<Result<_>>()?;
        items.splice(index..index, new);
        if let Some(order) = &self.order {
            order.sort(items);
        }
        match self.slice {
            Some(count @ ..0) => drop(items.drain(..place(count, items.len()))),
            Some(count) => items.truncate(place(count, items.len())),
            None => {}
        }
        Ok(())
    }
}

/// The items to add, and the modifiers beside `$each`.
fn each(operator: &str, operand: Value) -> Result<(Vec<Value>, Object)> {
    let is_modifier = |name| ["$each", "$position", "$slice", "$sort"].contains(&name);
    match operand {
        Value::Object(mut modifiers) if modifiers.names().any(is_modifier) => {
            match modifiers.remove("$each") {
                Some(Value::Array(items)) => Ok((items, modifiers)),
                _ => Err(takes(operator, "modifiers only with $each and an array")),
            }
        }
        Value::Object(object) if object.names().any(is_operator) => {
            Err(takes(operator, "a value or $each: put a value whose names start with $ in $each"))
        }
        value => Ok((vec![value], Object::new())),
    }
}

fn a_number(operator: &str, operand: Value) -> Result<Value> {
    match operand {
        number if number.is_number() => Ok(number),
        other => Err(takes(operator, &format!("a number, not {}", other.type_name()))),
    }
}

fn current_date(operand: &Value) -> Result<Change> {
    let options = operand.as_object().filter(|options| options.len() == 1);
    match (operand, options.and_then(|options| options.get("$type")?.as_str())) {
        (Value::Bool(_), _) | (_, Some("date")) => Ok(Change::CurrentDate),
        (_, Some("timestamp")) => Ok(Change::CurrentTimestamp),
        _ => Err(takes("$currentDate", r#"true, {"$type": "date"} or {"$type": "timestamp"}"#)),
    }
}

/// Within one second, the increment tells one update of a field from the next.
fn next_timestamp(now: &Value, old: Option<&Value>) -> Value {
    let now = if let Value::Date(since_1970_ms) = now { (since_1970_ms / 1000) as u32 } else { 0 };
    let increment = match old {
        Some(&Value::Timestamp { seconds, increment }) if seconds == now => increment,
        _ => 0,
    };
    Value::Timestamp { seconds: now, increment: increment.saturating_add(1) }
}

fn bits(operand: &Value) -> Result<Change> {
    let step = |(name, mask): (&str, &Value)| {
        let combine: Bitwise = match name {
            "and" => |left, right| left & right,
            "or" => |left, right| left | right,
            "xor" => |left, right| left ^ right,
            _ => return None,
        };
        if let Value::Integer(mask) = mask { Some((combine, *mask)) } else { None }
    };
    let steps = operand.as_object().filter(|steps| !steps.is_empty());
    let steps = steps.and_then(|steps| steps.iter().map(step).collect());
    steps.map(Change::Bits).ok_or_else(|| takes("$bit", r#""and", "or" or "xor" with an integer"#))
}

/// Unlike in an expression, a result that outgrows its type is refused.
fn calculate(
    operator: &str,
    old: &Value,
    operand: &Value,
    operation: fn(&Value, &Value) -> Value,
) -> Result<Value> {
    if !old.is_number() {
        return Err(wrong_type(operator, old, "a number"));
    }
    let new = operation(old, operand);
    let overflows = match (old, operand) {
        (Value::Integer(_), Value::Integer(_)) => !matches!(new, Value::Integer(_)),
        _ => number::is_finite(old) && number::is_finite(operand) && !number::is_finite(&new),
    };
    if overflows {
        return Err(Error::query_failed(format!("{operator} of {old} by {operand} overflows")));
    }
    Ok(new)
}

fn wrong_type(operator: &str, found: &Value, wanted: &str) -> Error {
    Error::query_failed(format!("{operator} met {}, not {wanted}", found.type_name()))
}
