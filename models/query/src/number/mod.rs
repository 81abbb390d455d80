//! Arithmetic across the three types of numbers, as in MongoDB.
//!
//! A result has the wider type of its operands: integer, then double, then decimal. An integer
//! that would overflow becomes a double. Operands must be numbers; anything else counts as NaN.

pub(crate) mod decimal;
mod sum;
#[cfg(test)]
mod tests;

use plait_value::{Decimal, Value};
pub(crate) use sum::Sum;

pub fn add(left: &Value, right: &Value) -> Value {
    widest(left, right, i64::checked_add, |left, right| left + right, decimal::add)
}

pub fn subtract(left: &Value, right: &Value) -> Value {
    let decimals = |left, right| decimal::add(left, decimal::negate(right));
    widest(left, right, i64::checked_sub, |left, right| left - right, decimals)
}

pub fn multiply(left: &Value, right: &Value) -> Value {
    widest(left, right, i64::checked_mul, |left, right| left * right, decimal::multiply)
}

/// Never an integer. `None` for a division by zero.
pub fn divide(left: &Value, right: &Value) -> Option<Value> {
    (!is_zero(right))
        .then(|| widest(left, right, |_, _| None, |left, right| left / right, decimal::divide))
}

/// Has the sign of `left`. `None` for a division by zero.
pub(crate) fn remainder(left: &Value, right: &Value) -> Option<Value> {
    let integers = |left: i64, right| Some(left.wrapping_rem(right));
    (!is_zero(right))
        .then(|| widest(left, right, integers, |left, right| left % right, decimal::remainder))
}

pub fn to_double(value: &Value) -> Option<f64> {
    match value {
        Value::Integer(integer) => Some(*integer as f64),
        Value::Double(double) => Some(*double),
        Value::Decimal(decimal) => Some(decimal.nearest_double()),
        _ => None,
    }
}

/// A double keeps 15 digits, so `0.1` becomes a tenth.
pub(crate) fn to_decimal(value: &Value) -> Decimal {
    match value {
        Value::Integer(integer) => Decimal::from(*integer),
        Value::Decimal(decimal) => **decimal,
        other => decimal::from_double(to_double(other).unwrap_or(f64::NAN), 15),
    }
}

/// A number without its fraction, if 64 bits hold that.
pub(crate) fn truncated(value: &Value) -> Option<i64> {
    match value {
        Value::Integer(integer) => Some(*integer),
        Value::Double(double) => Value::Double(double.trunc()).as_whole_number(),
        Value::Decimal(decimal) => decimal::truncated(**decimal),
        _ => None,
    }
}

/// A number of any type that equals an integer.
pub(crate) fn whole(value: &Value) -> Option<i64> {
    truncated(value).filter(|&integer| value.compare(&Value::Integer(integer)).is_eq())
}

pub(crate) fn is_zero(value: &Value) -> bool {
    value.compare(&Value::Integer(0)).is_eq()
}

pub(crate) fn is_finite(value: &Value) -> bool {
    match value {
        Value::Double(double) => double.is_finite(),
        Value::Decimal(decimal) => decimal.parts().is_some(),
        _ => true,
    }
}

fn widest(
    left: &Value,
    right: &Value,
    integers: impl FnOnce(i64, i64) -> Option<i64>,
    doubles: impl FnOnce(f64, f64) -> f64,
    decimals: impl FnOnce(Decimal, Decimal) -> Decimal,
) -> Value {
    match (left, right) {
        (Value::Integer(left), Value::Integer(right)) => match integers(*left, *right) {
            Some(exact) => Value::Integer(exact),
            None => Value::Double(doubles(*left as f64, *right as f64)),
        },
        (Value::Decimal(_), _) | (_, Value::Decimal(_)) => {
            decimals(to_decimal(left), to_decimal(right)).into()
        }
        _ => {
            let [left, right] = [left, right].map(|value| to_double(value).unwrap_or(f64::NAN));
            Value::Double(doubles(left, right))
        }
    }
}
