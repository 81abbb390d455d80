//! Conversions. Text that spells no such value gives null; a type that never converts is an error.

use plait_core::Result;
use plait_property::{Value, format_float};

use super::{Function, function, items, overflow, unary, wrong};
use crate::run::{Context, Evaluated};
use crate::types::Type;

type Conversion = fn(&Value) -> Result<Value>;

const SCALAR: Type = Type::BOOLEAN.or(Type::NUMBER).or(Type::STRING);

pub(super) const ALL: &[Function] = &[
    unary("toBoolean", SCALAR, Type::BOOLEAN, |_, it| Ok(to_boolean(&it[0])?)),
    unary("toInteger", SCALAR, Type::INTEGER, |_, it| Ok(to_integer(&it[0])?)),
    unary("toFloat", SCALAR, Type::FLOAT, |_, it| Ok(to_float(&it[0])?)),
    unary("toString", SCALAR.or(Type::TEMPORAL), Type::STRING, |_, it| Ok(to_string(&it[0])?)),
    unary("toBooleanOrNull", Type::ANY, Type::BOOLEAN, |_, it| Ok(or_null(to_boolean, &it[0]))),
    unary("toIntegerOrNull", Type::ANY, Type::INTEGER, |_, it| Ok(or_null(to_integer, &it[0]))),
    unary("toFloatOrNull", Type::ANY, Type::FLOAT, |_, it| Ok(or_null(to_float, &it[0]))),
    unary("toStringOrNull", Type::ANY, Type::STRING, |_, it| Ok(or_null(to_string, &it[0]))),
    unary("toBooleanList", Type::LIST, Type::LIST, |context, it| each(context, to_boolean, it)),
    unary("toIntegerList", Type::LIST, Type::LIST, |context, it| each(context, to_integer, it)),
    unary("toFloatList", Type::LIST, Type::LIST, |context, it| each(context, to_float, it)),
    unary("toStringList", Type::LIST, Type::LIST, |context, it| each(context, to_string, it)),
    function("nullIf", 2..=2, Type::ANY, Type::ANY, |_, it| {
        Ok(if it[0].equals(&it[1]) == Some(true) { Value::Null } else { it[0].clone() })
    }),
];

fn or_null(convert: Conversion, value: &Value) -> Value {
    convert(value).unwrap_or_default()
}

fn each(context: &mut Context, convert: Conversion, arguments: &[Value]) -> Evaluated {
    Ok(context.meter.list(items(&arguments[0])?.iter().map(|item| or_null(convert, item)))?)
}

fn to_boolean(value: &Value) -> Result<Value> {
    match value {
        Value::Bool(_) => Ok(value.clone()),
        Value::Integer(number) => Ok((*number != 0).into()),
        Value::String(text) => {
            Ok(text.trim().to_ascii_lowercase().parse().map_or(Value::Null, Value::Bool))
        }
        _ => Err(wrong("Boolean, Integer or String", value)),
    }
}

fn to_integer(value: &Value) -> Result<Value> {
    match value {
        Value::Integer(_) => Ok(value.clone()),
        Value::Bool(truth) => Ok(Value::Integer((*truth).into())),
        Value::Float(number) if number.is_nan() => Ok(Value::Null),
        Value::Float(number) => {
            i64::try_from(*number as i128).map(Value::Integer).map_err(|_| overflow())
        }
        Value::String(text) => match (text.trim().parse::<i128>(), to_float(value)?) {
            (Ok(number), _) => i64::try_from(number).map(Value::Integer).map_err(|_| overflow()),
            (_, Value::Float(number)) if number.is_finite() => to_integer(&number.into()),
            _ => Ok(Value::Null),
        },
        _ => Err(wrong("Boolean, Integer, Float or String", value)),
    }
}

fn to_float(value: &Value) -> Result<Value> {
    match value {
        Value::Float(_) => Ok(value.clone()),
        Value::Integer(number) => Ok(Value::Float(*number as f64)),
        Value::String(text) => {
            // Rust would also read `inf` and `nan`, which may well be someone's name.
            let text = text.trim();
            let is_number = text.ends_with(|last: char| last.is_ascii_digit() || last == '.')
                || matches!(text.trim_start_matches(['+', '-']), "NaN" | "Infinity");
            Ok(text.parse().ok().filter(|_| is_number).map_or(Value::Null, Value::Float))
        }
        _ => Err(wrong("Integer, Float or String", value)),
    }
}

pub(crate) fn to_string(value: &Value) -> Result<Value> {
    Ok(match value {
        Value::String(_) => value.clone(),
        Value::Bool(truth) => truth.to_string().into(),
        Value::Integer(number) => number.to_string().into(),
        Value::Float(number) => format_float(*number).into(),
        Value::Temporal(temporal) => temporal.to_string().into(),
        Value::Duration(duration) => duration.to_string().into(),
        _ => return Err(wrong("Boolean, Integer, Float, String or a temporal value", value)),
    })
}
