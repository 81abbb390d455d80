//! Arithmetic and trigonometry.

use std::ops::RangeInclusive;

use plait_core::Error;
use plait_value::Value;

use super::call::{Call, Flow};
use super::operator::Operands::Listed;
use super::operator::{ANY, ONE, Operator, TWO, builds};
use crate::number;
use crate::number::decimal::{self, Rounding};

type Domain = RangeInclusive<f64>;

const ALL: Domain = f64::NEG_INFINITY..=f64::INFINITY;
const FINITE: Domain = f64::MIN..=f64::MAX;
const NOT_NEGATIVE: Domain = 0.0..=f64::INFINITY;
const POSITIVE: Domain = 0.0_f64.next_up()..=f64::INFINITY;

pub(super) const OPERATORS: &[Operator] = &[
    builds("$add", ANY, add),
    builds("$subtract", TWO, subtract),
    builds("$multiply", ANY, |call| {
        let multiply = |product, index| Ok(number::multiply(&product, &call.number(index)?));
        (0..call.count()).try_fold(Value::Integer(1), multiply)
    }),
    builds("$divide", TWO, |call| division(call, number::divide)),
    builds("$mod", TWO, |call| division(call, number::remainder)),
    builds("$abs", ONE, absolute),
    builds("$ceil", ONE, |call| round(call, Rounding::Up)),
    builds("$floor", ONE, |call| round(call, Rounding::Down)),
    builds("$round", Listed(1, 2), |call| round(call, Rounding::HalfToEven)),
    builds("$trunc", Listed(1, 2), |call| round(call, Rounding::TowardZero)),
    builds("$pow", TWO, power),
    builds("$sqrt", ONE, |call| function(call, NOT_NEGATIVE, f64::sqrt)),
    builds("$exp", ONE, |call| function(call, ALL, f64::exp)),
    builds("$ln", ONE, |call| function(call, POSITIVE, f64::ln)),
    builds("$log10", ONE, |call| function(call, POSITIVE, f64::log10)),
    builds("$log", TWO, |call| match (double(call, 0, POSITIVE)?, double(call, 1, POSITIVE)?) {
        (_, 1.0) => Err(call.fail("the base cannot be 1")),
        (power, base) => Ok((power.ln() / base.ln()).into()),
    }),
    builds("$sin", ONE, |call| function(call, FINITE, f64::sin)),
    builds("$cos", ONE, |call| function(call, FINITE, f64::cos)),
    builds("$tan", ONE, |call| function(call, FINITE, f64::tan)),
    builds("$asin", ONE, |call| function(call, -1.0..=1.0, f64::asin)),
    builds("$acos", ONE, |call| function(call, -1.0..=1.0, f64::acos)),
    builds("$atan", ONE, |call| function(call, ALL, f64::atan)),
    builds("$atan2", TWO, |call| Ok(double(call, 0, ALL)?.atan2(double(call, 1, ALL)?).into())),
    builds("$sinh", ONE, |call| function(call, ALL, f64::sinh)),
    builds("$cosh", ONE, |call| function(call, ALL, f64::cosh)),
    builds("$tanh", ONE, |call| function(call, ALL, f64::tanh)),
    builds("$asinh", ONE, |call| function(call, ALL, f64::asinh)),
    builds("$acosh", ONE, |call| function(call, 1.0..=f64::INFINITY, f64::acosh)),
    builds("$atanh", ONE, |call| function(call, -1.0..=1.0, f64::atanh)),
    builds("$degreesToRadians", ONE, |call| function(call, ALL, f64::to_radians)),
    builds("$radiansToDegrees", ONE, |call| function(call, ALL, f64::to_degrees)),
];

/// Numbers, or one date and milliseconds.
fn add(call: &Call<'_, '_>) -> Flow<Value> {
    let (mut sum, mut date) = (Value::Integer(0), None);
    for index in 0..call.count() {
        match &*call.value(index)? {
            Value::Date(_) if date.is_some() => return Err(call.fail("it takes only one date")),
            Value::Date(since_1970_ms) => date = Some(*since_1970_ms),
            term if term.is_number() => sum = number::add(&sum, term),
            other => return Err(call.wrong_type(index, "a number or a date", other)),
        }
    }
    match date {
        Some(date) => moved_date(call, date, &sum, i64::checked_add),
        None => Ok(sum),
    }
}

fn subtract(call: &Call<'_, '_>) -> Flow<Value> {
    match (&*call.value(0)?, &*call.value(1)?) {
        (Value::Date(left), Value::Date(right)) => {
            Ok(number::subtract(&(*left).into(), &(*right).into()))
        }
        (Value::Date(date), by) if by.is_number() => moved_date(call, *date, by, i64::checked_sub),
        (left, right) if left.is_number() && right.is_number() => Ok(number::subtract(left, right)),
        (left, right) => {
            let (left, right) = (left.type_name(), right.type_name());
            Err(call.fail(format_args!("cannot take {right} from {left}")))
        }
    }
}

fn moved_date(
    call: &Call<'_, '_>,
    date: i64,
    by_ms: &Value,
    shift: fn(i64, i64) -> Option<i64>,
) -> Flow<Value> {
    let by_ms = number::whole(by_ms)
        .or_else(|| Value::Double(number::to_double(by_ms)?.round()).as_whole_number());
    let moved = by_ms.and_then(|by_ms| shift(date, by_ms));
    moved.map(Value::Date).ok_or_else(|| call.fail("the date overflows"))
}

fn division(call: &Call<'_, '_>, divide: fn(&Value, &Value) -> Option<Value>) -> Flow<Value> {
    divide(&call.number(0)?, &call.number(1)?).ok_or_else(|| call.fail("division by zero"))
}

fn absolute(call: &Call<'_, '_>) -> Flow<Value> {
    match call.number(0)? {
        Value::Integer(integer) => {
            integer.checked_abs().map(Value::from).ok_or_else(|| call.fail("the result overflows"))
        }
        Value::Double(double) => Ok(double.abs().into()),
        Value::Decimal(exact) if exact.is_negative() => Ok(decimal::negate(*exact).into()),
        other => Ok(other),
    }
}

/// Keeps the type. A double is rounded by its exact value, so 2.675, just below that, gives 2.67.
fn round(call: &Call<'_, '_>, rounding: Rounding) -> Flow<Value> {
    let (value, places) = (call.number(0)?, call.optional(1, Call::integer)?.unwrap_or(0));
    if !(-20..=100).contains(&places) {
        return Err(call.wrong(1, "from -20 to 100", places));
    }
    let rounded = |exact| decimal::round(exact, places, rounding);
    Ok(match value {
        Value::Integer(integer) if places < 0 => decimal::truncated(rounded(integer.into()))
            .ok_or_else(|| call.fail("the result overflows"))?
            .into(),
        Value::Double(double) if places == 0 => Value::Double(match rounding {
            Rounding::HalfToEven => double.round_ties_even(),
            Rounding::TowardZero => double.trunc(),
            Rounding::Down => double.floor(),
            Rounding::Up => double.ceil(),
        }),
        Value::Double(double) => {
            let exact = decimal::from_double(double, plait_value::Decimal::MAX_DIGITS);
            rounded(exact).nearest_double().copysign(double).into()
        }
        Value::Decimal(exact) => rounded(*exact).into(),
        whole => whole,
    })
}

fn power(call: &Call<'_, '_>) -> Flow<Value> {
    let (base, exponent) = (call.number(0)?, call.number(1)?);
    if let (Value::Integer(base), Value::Integer(exponent)) = (&base, &exponent) {
        let exponent = if matches!(base, 1 | -1) { exponent & 1 } else { *exponent };
        if let Some(exact) = exponent.try_into().ok().and_then(|small| base.checked_pow(small)) {
            return Ok(exact.into());
        }
    }
    match (as_double(call, &base)?, as_double(call, &exponent)?) {
        (0.0, ..0.0) => Err(call.fail("0 cannot be raised to a negative power")),
        (base, exponent) => Ok(base.powf(exponent).into()),
    }
}

fn function(call: &Call<'_, '_>, domain: Domain, apply: fn(f64) -> f64) -> Flow<Value> {
    Ok(apply(double(call, 0, domain)?).into())
}

fn double(call: &Call<'_, '_>, index: usize, domain: Domain) -> Flow<f64> {
    match as_double(call, &call.number(index)?)? {
        double if double.is_nan() || domain.contains(&double) => Ok(double),
        double => Err(call.fail(format_args!("it is not defined for {double}"))),
    }
}

/// A decimal would silently lose more than half its digits.
fn as_double(call: &Call<'_, '_>, value: &Value) -> Flow<f64> {
    if matches!(value, Value::Decimal(_)) {
        let name = call.application.operator.name;
        let detail = format!("{name} of a decimal is not supported: convert it with $toDouble");
        return Err(Error::unsupported(detail).into());
    }
    Ok(number::to_double(value).unwrap_or(f64::NAN))
}
