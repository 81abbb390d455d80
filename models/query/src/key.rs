//! Values as bytes that order as the values do: the keys of indexes, sorts and groups.
//!
//! Equal values, such as `0` and `0.0`, have one key, so a key cannot be decoded. No key is a
//! prefix of another, so keys can be joined, and inverting every byte reverses their order.
//! This is part of the disk format.
//!
//! A key is a tag, 16 × (the type's rank + 1), and then:
//!
//! | Type | Bytes |
//! |---|---|
//! | number | the greatest double that is not above it; `00`, or `01` and its digits if it is no double |
//! | string | as in `plait_core::ordered` |
//! | object | for each field its value's tag, its name and the rest of its value; `00` |
//! | array | each item's key; `00` |
//! | binary | length in four bytes, subtype, bytes |
//! | the others | their parts, most significant first |

use std::cmp::Ordering;

use plait_core::ordered;
use plait_value::{Decimal, Value};

use crate::number;

const END: u8 = 0;
const EXACT: u8 = 0;
const ABOVE: u8 = 1;
/// Where a sort puts an empty array: between the tags of MinKey and null.
pub(crate) const EMPTY_ARRAY_IN_SORT: u8 = 0x18;

pub fn of(value: &Value) -> Vec<u8> {
    let mut key = Vec::new();
    push(&mut key, value);
    key
}

pub fn push(key: &mut Vec<u8>, value: &Value) {
    key.push(tag(value));
    push_content(key, value);
}

pub fn push_descending(key: &mut Vec<u8>, value: &Value) {
    let start = key.len();
    push(key, value);
    invert(&mut key[start..]);
}

pub(crate) fn invert(bytes: &mut [u8]) {
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
}

fn tag(value: &Value) -> u8 {
    16 * (value.type_rank() + 1)
}

fn push_content(key: &mut Vec<u8>, value: &Value) {
    match value {
        Value::MinKey | Value::Null | Value::MaxKey => {}
        Value::Integer(_) | Value::Double(_) | Value::Decimal(_) => push_number(key, value),
        Value::String(text) => ordered::push(key, text.as_bytes()),
        Value::Object(object) => {
            for (name, value) in object.iter() {
                key.push(tag(value));
                ordered::push(key, name.as_bytes());
                push_content(key, value);
            }
            key.push(END);
        }
        Value::Array(items) => {
            items.iter().for_each(|item| push(key, item));
            key.push(END);
        }
        Value::Binary(binary) => {
            key.extend((binary.bytes.len() as u32).to_be_bytes());
            key.push(binary.subtype);
            key.extend(&binary.bytes);
        }
        Value::ObjectId(id) => key.extend(id.0),
        Value::Bool(truth) => key.push(u8::from(*truth)),
        Value::Date(since_1970_ms) => key.extend((since_1970_ms ^ i64::MIN).to_be_bytes()),
        Value::Timestamp { seconds, increment } => {
            key.extend(seconds.to_be_bytes());
            key.extend(increment.to_be_bytes());
        }
        Value::Regex(regex) => {
            ordered::push(key, regex.pattern.as_bytes());
            ordered::push(key, regex.options.as_bytes());
        }
    }
}

fn push_number(key: &mut Vec<u8>, value: &Value) {
    let nearest = number::to_double(value).expect("it is a number");
    let order = match value {
        Value::Integer(small) if small.unsigned_abs() < 1 << f64::MANTISSA_DIGITS => {
            Ordering::Equal
        }
        _ => value.compare(&Value::Double(nearest)),
    };
    let floor = if order.is_lt() { nearest.next_down() } else { nearest };
    let bits = match floor {
        _ if floor.is_nan() => 0,
        _ if floor < 0.0 => !floor.to_bits(),
        _ => floor.to_bits() | 1 << 63,
    };
    key.extend(bits.to_be_bytes());
    match value {
        Value::Integer(integer) if order.is_ne() => push_digits(key, Decimal::from(*integer)),
        Value::Decimal(decimal) if order.is_ne() => push_digits(key, **decimal),
        _ => key.push(EXACT),
    }
}

/// Orders the numbers between two neighbouring doubles, which all have one sign.
fn push_digits(key: &mut Vec<u8>, decimal: Decimal) {
    let (coefficient, exponent) = decimal.parts().expect("what is not finite is a double");
    let digits = coefficient.to_string();
    key.push(ABOVE);
    let start = key.len();
    key.extend(((exponent + digits.len() as i64) as i16 ^ i16::MIN).to_be_bytes());
    key.extend(digits.trim_end_matches('0').bytes());
    key.push(END);
    if decimal.is_negative() {
        invert(&mut key[start..]);
    }
}

/// The keys of some values: `start <= key < end`, whatever bytes follow the key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyRange {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    /// Whether it holds one value, whose key is `start`.
    pub is_point: bool,
}

impl KeyRange {
    pub fn point(value: &Value) -> Self {
        Self { is_point: true, ..Self::starting_with(of(value)) }
    }

    pub fn all() -> Self {
        Self { start: of(&Value::MinKey), end: after(&of(&Value::MaxKey)), is_point: false }
    }

    /// The values of one type that a range condition can match, which leaves out NaN.
    pub(crate) fn of_type(example: &Value) -> Self {
        let mut range = Self::starting_with(vec![tag(example)]);
        if example.is_number() {
            range.start = of(&Value::Double(f64::NEG_INFINITY));
        }
        range
    }

    pub(crate) fn of_prefix(prefix: &str) -> Self {
        let mut start = vec![tag(&"".into())];
        ordered::push_prefix(&mut start, prefix.as_bytes());
        Self::starting_with(start)
    }

    fn starting_with(start: Vec<u8>) -> Self {
        Self { end: after(&start), start, is_point: false }
    }

    /// The same values under [`push_descending`].
    pub fn descending(&self) -> Self {
        let Self { mut start, mut end, is_point } = self.clone();
        invert(&mut start);
        invert(&mut end);
        if is_point {
            Self { is_point, ..Self::starting_with(start) }
        } else {
            Self { start: after(&end), end: after(&start), is_point }
        }
    }

    /// `None` if no key is in both.
    pub fn intersect(&self, other: &Self) -> Option<Self> {
        let (start, end) = ((&self.start).max(&other.start), (&self.end).min(&other.end));
        (start < end).then(|| match [self, other].into_iter().find(|range| range.is_point) {
            Some(point) => point.clone(),
            None => Self { start: start.clone(), end: end.clone(), is_point: false },
        })
    }
}

fn after(prefix: &[u8]) -> Vec<u8> {
    ordered::prefix_end(prefix).expect("no tag is 00 or FF")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::examples::{rows, value, varied_values};

    #[test]
    fn the_format_is_fixed() {
        let table = r#"
            {"$minKey": 1} | 10
            null | 20
            {"$numberDouble": "NaN"} | 30000000000000000000
            -0.0 | 30800000000000000000
            1 | 30bff000000000000000
            -2.0 | 303fffffffffffffff00
            9007199254740993 | 30c3400000000000000180103930303731393932353437343039393300
            {"$numberDecimal": "-0.10"} | 304046666666666665017fffceff
            "a\u0000" | 406100ff0001
            {"a": true} | 50906100010100
            [null, []] | 6020600000
            {"$binary": {"base64": "AQ==", "subType": "04"}} | 70000000010401
            {"$oid": "0102030405060708090a0b0c"} | 800102030405060708090a0b0c
            {"$date": -1} | a07fffffffffffffff
            {"$timestamp": {"t": 1, "i": 2}} | b00000000100000002
            {"$regularExpression": {"pattern": "a", "options": "i"}} | c0610001690001
            {"$maxKey": 1} | d0
        "#;
        for [text, expected] in rows(table) {
            let hex: String = of(&value(text)).iter().map(|byte| format!("{byte:02x}")).collect();
            assert_eq!(hex, expected, "{text}");
        }
    }

    proptest! {
        #[test]
        fn keys_order_as_values_do(values in prop::collection::vec(varied_values(), 12)) {
            for left in &values {
                for right in &values {
                    let order = left.compare(right);
                    prop_assert_eq!(of(left).cmp(&of(right)), order, "{} and {}", left, right);
                    prop_assert_eq!(of(left).starts_with(&of(right)), order.is_eq());
                }
            }
        }
    }
}
