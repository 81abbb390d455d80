//! The names and numbers of BSON's types, as `$type` and `$convert` know them.
//!
//! There is one integer type, so an integer is an `int` if 32 bits hold it and a `long` otherwise.

use plait_value::Value;

#[rustfmt::skip]
const KINDS: [(&str, i64); 21] = [
    ("double", 1), ("string", 2), ("object", 3), ("array", 4), ("binData", 5), ("undefined", 6),
    ("objectId", 7), ("bool", 8), ("date", 9), ("null", 10), ("regex", 11), ("dbPointer", 12),
    ("javascript", 13), ("symbol", 14), ("javascriptWithScope", 15), ("int", 16),
    ("timestamp", 17), ("long", 18), ("decimal", 19), ("minKey", -1), ("maxKey", 127),
];

pub(crate) const NUMBERS: [&str; 4] = ["double", "int", "long", "decimal"];

pub(crate) fn of(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "bool",
        Value::Integer(integer) if i32::try_from(*integer).is_ok() => "int",
        Value::Integer(_) => "long",
        Value::Double(_) => "double",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
        Value::Decimal(_) => "decimal",
        Value::ObjectId(_) => "objectId",
        Value::Date(_) => "date",
        Value::Binary(_) => "binData",
        Value::Regex(_) => "regex",
        Value::Timestamp { .. } => "timestamp",
        Value::MinKey => "minKey",
        Value::MaxKey => "maxKey",
    }
}

/// The type that a user gives by its name or its number.
pub(crate) fn named_by(value: &Value) -> Option<&'static str> {
    let is_it = |&(name, number): &(&str, i64)| {
        value.as_str() == Some(name) || value.as_whole_number() == Some(number)
    };
    KINDS.into_iter().find(is_it).map(|(name, _)| name)
}
