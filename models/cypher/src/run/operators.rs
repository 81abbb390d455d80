//! What the operators do to values.

use std::rc::Rc;
use std::sync::Arc;

use plait_core::{Error, Result};
use plait_cypher_syntax::ast::{Arithmetic, Comparison, Test, Unary};
use plait_cypher_syntax::{Class, Reason};
use plait_property::{self as property, Value, argument_error, temporal, type_error};
use regex::Regex;

use super::meter::ListBuilder;
use super::{Lease, Meter};
use crate::HashSet;
use crate::functions::{float, overflow, to_string};

/// How many lists and how many regular expressions are remembered.
const REMEMBERED: usize = 8;
/// A shorter list is searched faster than it is hashed.
const LONG_LIST: usize = 32;

pub(super) fn expected(wanted: &str, found: &Value) -> Error {
    type_error(format!("expected {wanted}, but found {}", found.type_name()))
}

#[inline]
pub(super) fn truth(value: &Value) -> Result<Option<bool>> {
    match value {
        Value::Bool(truth) => Ok(Some(*truth)),
        Value::Null => Ok(None),
        _ => Err(expected("a Boolean", value)),
    }
}

/// `None` for null.
pub(super) fn items(value: &Value) -> Result<Option<&[Value]>> {
    match value {
        Value::List(items) => Ok(Some(items)),
        Value::Null => Ok(None),
        _ => Err(expected("a List", value)),
    }
}

/// A value that is no list counts as a list of itself.
pub(super) fn as_list(value: &Value) -> &[Value] {
    if let Value::List(items) = value { items } else { std::slice::from_ref(value) }
}

pub(super) fn unary(operator: Unary, operand: &Value) -> Result<Value> {
    match (operator, operand) {
        (Unary::IsNull, _) => Ok(operand.is_null().into()),
        (Unary::IsNotNull, _) => Ok((!operand.is_null()).into()),
        (Unary::Not, _) => Ok(truth(operand)?.map_or(Value::Null, |truth| (!truth).into())),
        (_, Value::Null) => Ok(Value::Null),
        _ if !matches!(operand, Value::Integer(_) | Value::Float(_) | Value::Duration(_)) => {
            Err(expected("a number or a Duration after a sign", operand))
        }
        (Unary::Plus, _) => Ok(operand.clone()),
        (Unary::Minus, _) => arithmetic(Arithmetic::Multiply, operand, &Value::Integer(-1)),
    }
}

pub(super) fn compare(comparison: Comparison, left: &Value, right: &Value) -> Option<bool> {
    let holds = match comparison {
        Comparison::Equal => return left.equals(right),
        Comparison::NotEqual => return left.equals(right).map(|is_equal| !is_equal),
        Comparison::Less => std::cmp::Ordering::is_lt,
        Comparison::LessOrEqual => std::cmp::Ordering::is_le,
        Comparison::Greater => std::cmp::Ordering::is_gt,
        Comparison::GreaterOrEqual => std::cmp::Ordering::is_ge,
    };
    match left.compare(right) {
        property::Comparison::Ordered(ordering) => Some(holds(ordering)),
        property::Comparison::Unordered => Some(false),
        property::Comparison::Null => None,
    }
}

/// On numbers, dates, times and durations.
pub(crate) fn arithmetic(operator: Arithmetic, left: &Value, right: &Value) -> Result<Value> {
    use Arithmetic::{Add, Concatenate, Divide, Modulo, Multiply, Power, Subtract};
    let outcome = match (operator, left, right) {
        (_, Value::Null, _) | (_, _, Value::Null) => return Ok(Value::Null),
        (Concatenate, ..) => None,
        (Divide | Modulo, Value::Integer(_), Value::Integer(0)) => {
            return Err(Class::ArithmeticError.failure(Reason::DivisionByZero, "division by zero"));
        }
        (_, Value::Integer(left), Value::Integer(right)) if operator != Power => {
            let exact = match operator {
                Add => left.checked_add(*right),
                Subtract => left.checked_sub(*right),
                Multiply => left.checked_mul(*right),
                Divide => left.checked_div(*right),
                _ => Some(left.wrapping_rem(*right)),
            };
            return exact.map(Value::Integer).ok_or_else(overflow);
        }
        (_, Value::Integer(_) | Value::Float(_), Value::Integer(_) | Value::Float(_)) => {
            let (left, right) = (float(left)?, float(right)?);
            return Ok(Value::Float(match operator {
                Add => left + right,
                Subtract => left - right,
                Multiply => left * right,
                Divide => left / right,
                Modulo => left % right,
                _ => left.powf(right),
            }));
        }
        (Add, ..) => temporal::add(left, right),
        (Subtract, ..) => temporal::subtract(left, right),
        (Multiply, ..) => temporal::multiply(left, right),
        (Divide, ..) => temporal::divide(left, right),
        (Modulo | Power, ..) => None,
    };
    outcome.unwrap_or_else(|| Err(mismatch(operator, left.type_name(), right.type_name())))
}

fn mismatch(operator: Arithmetic, left: &str, right: &str) -> Error {
    let verb = match operator {
        Arithmetic::Add => "add",
        Arithmetic::Concatenate => "concatenate",
        Arithmetic::Subtract => "subtract",
        Arithmetic::Multiply => "multiply",
        Arithmetic::Divide | Arithmetic::Modulo => "divide",
        Arithmetic::Power => "take a power of",
    };
    type_error(format!("cannot {verb} {left} and {right}"))
}

/// The running result of `a + b - c`. A string or a list grows in place, so that joining many takes
/// linear time.
pub(super) enum Sum {
    Value(Value),
    Text(String),
    List(ListBuilder),
}

impl Sum {
    pub fn apply(self, operator: Arithmetic, right: Value, meter: &Meter) -> Result<Self> {
        let joins =
            matches!(operator, Arithmetic::Add | Arithmetic::Concatenate) && !right.is_null();
        let is_list = |value: &Value| matches!(value, Value::List(_));
        let is_text = |value: &Value| matches!(value, Value::String(_));
        match self {
            Self::List(mut list) if joins => {
                as_list(&right).iter().try_for_each(|item| list.push(item.clone(), meter))?;
                meter.tick().map(|()| Self::List(list))
            }
            Self::Text(mut text) if joins && !is_list(&right) => {
                let Ok(Value::String(more)) = to_string(&right) else {
                    return Err(mismatch(operator, "String", right.type_name()));
                };
                meter.check_room(text.len() + more.len())?;
                text.push_str(&more);
                Ok(Self::Text(text))
            }
            Self::Value(left) => {
                let start = match joins && !left.is_null() {
                    true if is_list(&left) || is_list(&right) => Self::List(ListBuilder::default()),
                    true if is_text(&left) || is_text(&right) => Self::Text(String::new()),
                    _ => return arithmetic(operator, &left, &right).map(Self::Value),
                };
                start.apply(operator, left, meter)?.apply(operator, right, meter)
            }
            grown => Self::Value(grown.finish(meter)?).apply(operator, right, meter),
        }
    }

    pub fn finish(self, meter: &Meter) -> Result<Value> {
        match self {
            Self::Value(value) => Ok(value),
            Self::Text(text) => meter.text(text),
            Self::List(list) => list.finish(meter),
        }
    }
}

pub(super) fn slice(list: &Value, from: &Value, to: &Value, meter: &Meter) -> Result<Value> {
    let Some(items) = items(list)? else { return Ok(Value::Null) };
    let length = items.len() as i64;
    let place = |end: &Value| match *end {
        Value::Integer(at) => {
            Ok(Some(if at < 0 { at + length } else { at }.clamp(0, length) as usize))
        }
        Value::Null => Ok(None),
        _ => Err(expected("an Integer to slice a List", end)),
    };
    let (Some(from), Some(to)) = (place(from)?, place(to)?) else { return Ok(Value::Null) };
    meter.list(items[from..to.max(from)].iter().cloned())
}

/// `IN` and the tests of strings, with what is worth keeping from one row to the next.
pub(super) struct Tests {
    meter: Rc<Meter>,
    regexes: Vec<(Arc<str>, Regex)>,
    lists: Vec<SeenList>,
}

/// A long list. It is hashed when it comes a second time.
struct SeenList {
    items: Arc<Vec<Value>>,
    set: Option<(HashSet<Value>, Lease)>,
}

impl Tests {
    pub fn new(meter: &Rc<Meter>) -> Self {
        Self { meter: meter.clone(), regexes: Vec::new(), lists: Vec::new() }
    }

    pub fn apply(&mut self, test: Test, left: &Value, right: &Value) -> Result<Option<bool>> {
        Ok(match (test, left, right) {
            (Test::In, _, Value::List(items)) => self.is_in(left, items)?,
            (Test::In, ..) => items(right)?.and(None),
            (_, Value::String(text), Value::String(part)) => Some(match test {
                Test::StartsWith => text.starts_with(&**part),
                Test::EndsWith => text.ends_with(&**part),
                Test::Contains => text.contains(&**part),
                _ => self.regex(part)?.is_match(text),
            }),
            _ => None,
        })
    }

    fn is_in(&mut self, value: &Value, items: &Arc<Vec<Value>>) -> Result<Option<bool>> {
        // For these, equality is not the equivalence that a set goes by.
        let is_odd = matches!(value, Value::Null | Value::List(_) | Value::Map(_))
            || matches!(value, Value::Float(number) if number.is_nan());
        if items.len() >= LONG_LIST
            && !is_odd
            && let Some(set) = self.set_of(items)?
        {
            let is_there = set.contains(value);
            return Ok((is_there || !set.contains(&Value::Null)).then_some(is_there));
        }
        let mut outcome = Some(false);
        for item in items.iter() {
            match value.equals(item) {
                Some(true) => return Ok(Some(true)),
                Some(false) => {}
                None => outcome = None,
            }
        }
        Ok(outcome)
    }

    fn set_of(&mut self, items: &Arc<Vec<Value>>) -> Result<Option<&HashSet<Value>>> {
        self.lists.retain(|seen| Arc::strong_count(&seen.items) > 1);
        let Some(place) = self.lists.iter().position(|seen| Arc::ptr_eq(&seen.items, items)) else {
            self.lists.truncate(REMEMBERED - 1);
            self.lists.insert(0, SeenList { items: items.clone(), set: None });
            return Ok(None);
        };
        self.lists[..=place].rotate_right(1);
        let bytes = 2 * size_of_val(&items[..]);
        if self.lists[0].set.is_none() && bytes < self.meter.cache_bytes() {
            let mut lease = self.meter.lease();
            lease.add(bytes)?;
            self.lists[0].set = Some((items.iter().cloned().collect(), lease));
        }
        Ok(self.lists[0].set.as_ref().map(|(set, _)| set))
    }

    fn regex(&mut self, pattern: &Arc<str>) -> Result<&Regex> {
        let place = self.regexes.iter().position(|(known, _)| known == pattern);
        if place.is_none() {
            self.meter.check_clock()?;
            // Alone first, so that an unbalanced `)` cannot pair with the anchoring group.
            let whole =
                Regex::new(pattern).and_then(|_| Regex::new(&format!(r"\A(?:{pattern})\z")));
            let regex = whole.map_err(|error| {
                let cause = error.to_string();
                let cause = cause.lines().last().unwrap_or_default().trim_start_matches("error: ");
                argument_error(format!("`{pattern:.100}` is no regular expression: {cause}"))
            })?;
            self.regexes.truncate(REMEMBERED - 1);
            self.regexes.insert(0, (pattern.clone(), regex));
        }
        Ok(&self.regexes[place.unwrap_or(0)].1)
    }
}
