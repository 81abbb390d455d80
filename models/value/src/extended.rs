//! Extended JSON: the objects, such as `{"$date": ...}`, that stand for values JSON lacks.
//!
//! An object with a type marker among its names is that type's spelling or an error, never an
//! ordinary object. So no stored object can be mistaken for a date when it is read back.

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::civil::{self, DateTime};
use jiff::fmt::temporal::Pieces;
use plait_core::{Error, Result};

use crate::parse::finite_double;
use crate::value::bytes_from_hex;
use crate::{Binary, Decimal, Object, ObjectId, Regex, Value};

pub(crate) const EPOCH: DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);

const UUID_SUBTYPE: u8 = 4;

/// Types that MongoDB has deprecated.
const UNSUPPORTED_MARKERS: [&str; 4] = ["$code", "$dbPointer", "$symbol", "$undefined"];

struct Type {
    marker: &'static str,
    /// Completes "`marker` takes ...".
    takes: &'static str,
    read: fn(&Value) -> Option<Value>,
}

const TYPES: [Type; 12] = [
    Type {
        marker: "$oid",
        takes: "a string of 24 hexadecimal digits",
        read: |value| ObjectId::from_hex(value.as_str()?).map(Value::ObjectId),
    },
    Type {
        marker: "$date",
        takes: "a time with its offset and no finer than milliseconds, such as \
                \"2024-05-17T09:30:00.250Z\", or {\"$numberLong\": \"milliseconds since 1970\"}",
        read: date,
    },
    Type {
        marker: "$numberLong",
        takes: "a signed 64-bit integer in a string",
        read: |value| value.as_str()?.parse().ok().map(Value::Integer),
    },
    Type {
        marker: "$numberInt",
        takes: "a signed 32-bit integer in a string",
        read: |value| Some(Value::Integer(value.as_str()?.parse::<i32>().ok()?.into())),
    },
    Type {
        marker: "$numberDouble",
        takes: "a string with a number in the range of a double, Infinity, -Infinity or NaN",
        read: double,
    },
    Type {
        marker: "$numberDecimal",
        takes: "a string with a number of at most 34 digits in the range of a 128-bit decimal",
        read: |value| Some(Value::Decimal(Box::new(Decimal::parse(value.as_str()?)?))),
    },
    Type {
        marker: "$binary",
        takes: "{\"base64\": \"padded Base64\", \"subType\": \"two hexadecimal digits\"}",
        read: |value| binary(pair(value.as_object()?, "base64", "subType")?),
    },
    Type { marker: "$uuid", takes: "a string of 8-4-4-4-12 hexadecimal digits", read: uuid },
    Type {
        marker: "$regularExpression",
        takes: "{\"pattern\": \"...\", \"options\": \"...\"}",
        read: regex,
    },
    Type {
        marker: "$timestamp",
        takes: "{\"t\": seconds, \"i\": increment}, both unsigned 32-bit integers",
        read: timestamp,
    },
    Type {
        marker: "$minKey",
        takes: "the number 1",
        read: |value| (*value == Value::Integer(1)).then_some(Value::MinKey),
    },
    Type {
        marker: "$maxKey",
        takes: "the number 1",
        read: |value| (*value == Value::Integer(1)).then_some(Value::MaxKey),
    },
];

/// Whether Extended JSON reserves this field name, as it does `$oid`.
pub fn is_type_marker(name: &str) -> bool {
    name.starts_with('$')
        && (TYPES.iter().any(|kind| kind.marker == name) || UNSUPPORTED_MARKERS.contains(&name))
}

/// The value that `object` spells, which is itself unless it has a type marker.
pub(crate) fn interpret(object: Object) -> Result<Value> {
    let Some((marker, content)) = object.iter().find(|(name, _)| is_type_marker(name)) else {
        return Ok(Value::Object(object));
    };
    let Some(kind) = TYPES.iter().find(|kind| kind.marker == marker) else {
        return Err(Error::unsupported(format!(
            "the Extended JSON type {marker} is not supported"
        )));
    };
    // Older exports spell binary data this way.
    let value = if let Some(parts) = pair(&object, "$binary", "$type") {
        binary(parts)
    } else if object.len() > 1 {
        return Err(Error::bad_request(format!("{marker} must be the only field of its object")));
    } else {
        (kind.read)(content)
    };
    value.ok_or_else(|| Error::bad_request(format!("{marker} takes {}", kind.takes)))
}

/// The values of an object that has these two fields and no other.
fn pair<'a>(object: &'a Object, first: &str, second: &str) -> Option<(&'a Value, &'a Value)> {
    (object.len() == 2).then_some((object.get(first)?, object.get(second)?))
}

fn date(value: &Value) -> Option<Value> {
    if let Value::Integer(since_1970_ms) = value {
        return Some(Value::Date(*since_1970_ms));
    }
    let text = value.as_str()?;
    let pieces = Pieces::parse(text).ok()?;
    let (time, offset) = (pieces.time()?, pieces.to_numeric_offset()?);
    // The library would read a leap second as the second before it.
    if time.subsec_nanosecond() % 1_000_000 != 0 || text.contains(":60") {
        return None;
    }
    let local_ms = pieces.date().to_datetime(time).duration_since(EPOCH).as_millis();
    Some(Value::Date(i64::try_from(local_ms).ok()? - i64::from(offset.seconds()) * 1000))
}

fn double(value: &Value) -> Option<Value> {
    Some(Value::Double(match value.as_str()? {
        "Infinity" => f64::INFINITY,
        "-Infinity" => f64::NEG_INFINITY,
        "NaN" => f64::NAN,
        literal => finite_double(literal)?,
    }))
}

fn binary((base64, subtype): (&Value, &Value)) -> Option<Value> {
    let subtype = subtype.as_str().filter(|digits| !digits.is_empty())?;
    let [subtype] = bytes_from_hex(&format!("{subtype:0>2}"))?;
    let bytes = BASE64_STANDARD.decode(base64.as_str()?).ok()?;
    Some(Value::Binary(Box::new(Binary { subtype, bytes })))
}

fn uuid(value: &Value) -> Option<Value> {
    let text = value.as_str()?;
    if !text.split('-').map(str::len).eq([8, 4, 4, 4, 12]) {
        return None;
    }
    let bytes = bytes_from_hex::<16>(&text.replace('-', ""))?.to_vec();
    Some(Value::Binary(Box::new(Binary { subtype: UUID_SUBTYPE, bytes })))
}

fn regex(value: &Value) -> Option<Value> {
    let (pattern, options) = pair(value.as_object()?, "pattern", "options")?;
    let mut options: Vec<char> = options.as_str()?.chars().collect();
    options.sort_unstable();
    let pattern = pattern.as_str()?.to_owned();
    Some(Value::Regex(Box::new(Regex { pattern, options: options.into_iter().collect() })))
}

fn timestamp(value: &Value) -> Option<Value> {
    let (seconds, increment) = pair(value.as_object()?, "t", "i")?;
    let unsigned = |part: &Value| u32::try_from(part.as_whole_number()?).ok();
    Some(Value::Timestamp { seconds: unsigned(seconds)?, increment: unsigned(increment)? })
}
