//! Types, and conversions between them.

use std::borrow::Cow;

use plait_core::Error;
use plait_value::{Decimal, ObjectId, Value};

use super::call::{Call, Flow};
use super::operator::Operands::Named;
use super::operator::{ONE, Operator, builds, picks};
use super::{Found, date, is_truthy};
use crate::{kind, number};

pub(super) const OPERATORS: &[Operator] = &[
    builds("$type", ONE, |call| Ok(call.found(0)?.map_or("missing", |it| kind::of(&it)).into())),
    builds("$isNumber", ONE, |call| Ok(call.found(0)?.is_some_and(|it| it.is_number()).into())),
    picks("$convert", Named(&["input", "to", "onError?", "onNull?"]), convert),
    builds("$toBool", ONE, |call| to(call, "bool")),
    builds("$toInt", ONE, |call| to(call, "int")),
    builds("$toLong", ONE, |call| to(call, "long")),
    builds("$toDouble", ONE, |call| to(call, "double")),
    builds("$toDecimal", ONE, |call| to(call, "decimal")),
    builds("$toString", ONE, |call| to(call, "string")),
    builds("$toDate", ONE, |call| to(call, "date")),
    builds("$toObjectId", ONE, |call| to(call, "objectId")),
];

fn to(call: &Call<'_, '_>, target: &str) -> Flow<Value> {
    let value = call.value(0)?;
    converted(call, &value, target)?.ok_or_else(|| call.fail(refusal(&value, target)))
}

fn convert<'a>(call: &Call<'a, '_>) -> Flow<Found<'a>> {
    let Some(value) = call.nullable(0, Call::value)? else { return call.found_or_null(3) };
    let target = call.value(1)?;
    let target = kind::named_by(&target).ok_or_else(|| call.wrong(1, "a type", &target))?;
    match converted(call, &value, target)? {
        Some(converted) => Ok(Some(Cow::Owned(converted))),
        None => call.optional(2, Call::found)?.ok_or_else(|| call.fail(refusal(&value, target))),
    }
}

fn refusal(value: &Value, target: &str) -> String {
    const MAX_SHOWN_BYTES: usize = 128;
    match value.memory_bytes() {
        ..=MAX_SHOWN_BYTES => format!("cannot convert {value} to {target}"),
        _ => format!("cannot convert {} to {target}", value.type_name()),
    }
}

/// `None` if this value has no such form.
fn converted(call: &Call<'_, '_>, value: &Value, target: &str) -> Flow<Option<Value>> {
    call.work().charge_bytes(value.as_str().map_or(0, str::len))?;
    Ok(match (target, value) {
        ("bool", _) => Some(is_truthy(value).into()),
        ("int", Value::Date(_)) => None,
        ("int", _) => integer_of(value).filter(|&it| i32::try_from(it).is_ok()).map(Value::from),
        ("long", _) => integer_of(value).map(Value::from),
        ("double", _) => double_of(value).map(Value::from),
        ("decimal", Value::String(text)) => Decimal::parse(text).map(Value::from),
        ("decimal", _) => number_of(value).map(|number| number::to_decimal(&number).into()),
        ("string", _) => text_of(value).map(Value::from),
        ("date", Value::String(text)) => date::read_in_utc(text).map(Value::Date),
        ("date", _) => date::instant_of(value).or(number::truncated(value)).map(Value::Date),
        ("objectId", Value::ObjectId(_)) => Some(value.clone()),
        ("objectId", _) => value.as_str().and_then(ObjectId::from_hex).map(Value::ObjectId),
        _ => {
            return Err(Error::unsupported(format!("$convert to {target} is not supported")).into());
        }
    })
}

fn number_of(value: &Value) -> Option<Value> {
    match value {
        Value::Bool(truth) => Some(Value::Integer(i64::from(*truth))),
        Value::Date(since_1970_ms) => Some(Value::Integer(*since_1970_ms)),
        _ => value.is_number().then(|| value.clone()),
    }
}

fn integer_of(value: &Value) -> Option<i64> {
    match value {
        Value::String(text) => text.parse().ok(),
        _ => number::truncated(&number_of(value)?),
    }
}

/// What is finite stays so.
fn double_of(value: &Value) -> Option<f64> {
    let (double, is_finite) = match value {
        Value::String(text) => (text.parse().ok()?, text.contains(|it: char| it.is_ascii_digit())),
        _ => (number::to_double(&number_of(value)?)?, number::is_finite(value)),
    };
    (double.is_finite() == is_finite).then_some(double)
}

pub(super) fn text_of(value: &Value) -> Option<String> {
    Some(match value {
        Value::String(text) => text.clone(),
        Value::Bool(_) | Value::Integer(_) => value.to_string(),
        Value::Double(double) => double_text(*double),
        Value::Decimal(decimal) => decimal.to_string(),
        Value::ObjectId(id) => id.to_string(),
        Value::Date(since_1970_ms) => date::write_in_utc(*since_1970_ms)?,
        _ => return None,
    })
}

/// The shortest digits that read back, with an exponent as C writes it.
fn double_text(double: f64) -> String {
    if double == 0.0 || double.is_nan() || (1e-4..1e16).contains(&double.abs()) {
        return double.to_string();
    }
    match format!("{double:e}").split_once('e') {
        Some((digits, exponent)) => format!("{digits}e{:+03}", exponent.parse().unwrap_or(0)),
        None => if double < 0.0 { "-Infinity" } else { "Infinity" }.to_owned(),
    }
}
