//! Values as parts of an index's keys. This is part of the disk format.
//!
//! Values that are equal in Cypher have equal bytes, and those that `<` can compare keep their
//! order. Each family of comparable values starts with a tag of its own.

use std::ops::Bound;

use plait_core::ordered;
use plait_index::{Interval, Part};
use plait_property::temporal::Kind;
use plait_property::{Seek, Value};

const END_OF_LIST: u8 = 0;
const BOOL: u8 = 1;
const NUMBER: u8 = 2;
const NAN: u8 = 3;
const STRING: u8 = 4;
const LIST: u8 = 5;
const DURATION: u8 = 6;

/// `None` for a value that no property can have.
pub fn part(value: &Value) -> Option<Part> {
    encode(value).map(Part::new)
}

fn encode(value: &Value) -> Option<Vec<u8>> {
    value.check_storable().ok()?;
    let mut bytes = Vec::new();
    push(&mut bytes, value);
    Some(bytes)
}

fn push(out: &mut Vec<u8>, value: &Value) {
    let biased = |number: i128| (number ^ i128::MIN).to_be_bytes();
    match value {
        Value::Bool(truth) => out.extend([BOOL, u8::from(*truth)]),
        Value::Integer(number) => {
            let nearest = *number as f64;
            push_number(out, nearest, (i128::from(*number) - nearest as i128) as i16);
        }
        Value::Float(number) if number.is_nan() => out.push(NAN),
        // Adding zero turns -0.0 into 0.0.
        Value::Float(number) => push_number(out, number + 0.0, 0),
        Value::String(text) => {
            out.push(STRING);
            ordered::push(out, text.as_bytes());
        }
        Value::List(items) => {
            out.push(LIST);
            items.iter().for_each(|item| push(out, item));
            out.push(END_OF_LIST);
        }
        Value::Duration(duration) => {
            out.push(DURATION);
            out.extend(duration.parts().into_iter().flat_map(biased));
        }
        Value::Temporal(temporal) => {
            out.push(temporal_tag(temporal.kind()));
            out.extend(biased(temporal.instant()));
            out.extend((temporal.offset_seconds() ^ i32::MIN).to_be_bytes());
            ordered::push(out, temporal.zone_name().unwrap_or_default().as_bytes());
        }
        Value::Null | Value::Map(_) | Value::Node(_) | Value::Edge(_) | Value::Path(_) => {
            unreachable!("the value has been checked")
        }
    }
}

fn temporal_tag(kind: Kind) -> u8 {
    match kind {
        Kind::DateTime => 7,
        Kind::LocalDateTime => 8,
        Kind::Date => 9,
        Kind::Time => 10,
        Kind::LocalTime => 11,
    }
}

/// An integer is its nearest float and what it is above that.
fn push_number(out: &mut Vec<u8>, nearest: f64, above: i16) {
    let bits = nearest.to_bits();
    out.push(NUMBER);
    out.extend(if nearest < 0.0 { !bits } else { bits | 1 << 63 }.to_be_bytes());
    out.extend((above ^ i16::MIN).to_be_bytes());
}

/// At least the entries that a seek asks for, or `None` if there can be none.
pub fn interval(seek: &Seek) -> Option<Interval> {
    let equal: Vec<Part> = seek.equal.iter().map(part).collect::<Option<_>>()?;
    let (mut start, mut end) = (Vec::new(), None::<Vec<u8>>);
    for (bound, is_lower) in [(&seek.lower, true), (&seek.upper, false)] {
        let (Bound::Included(value) | Bound::Excluded(value)) = bound else { continue };
        // A list may be comparable even with a null in it, so all lists are looked at.
        let is_list = matches!(value, Value::List(_));
        let bytes = if is_list { vec![LIST] } else { encode(value)? };
        let (family, is_included) = (bytes[0], is_list || matches!(bound, Bound::Included(_)));
        let edge = if is_included == is_lower { bytes } else { ordered::prefix_end(&bytes)? };
        let (from, to) = if is_lower { (edge, vec![family + 1]) } else { (vec![family], edge) };
        start = start.max(from);
        end = end.into_iter().chain([to]).min();
    }
    Some(Interval::between(&equal, &start, end.as_deref()))
}

#[cfg(test)]
mod tests {
    use std::ops::RangeBounds;

    use plait_cluster::Space;
    use plait_property::{Comparison, Duration, Temporal};
    use proptest::prelude::*;

    use super::*;

    fn values() -> Vec<Value> {
        let integers = [i64::MIN, -1, 0, 1, 1 << 53, (1 << 53) + 1, i64::MAX - 1, i64::MAX];
        let floats = [f64::NEG_INFINITY, -0.5, -0.0, 1.0, 2f64.powi(53), 2f64.powi(63), f64::NAN];
        let times = ["00:30+01:00", "10:00+01:00", "09:00Z"];
        let mut values: Vec<Value> = vec![true.into(), false.into()];
        values.extend(integers.map(Value::from));
        values.extend(floats.map(Value::from));
        values.extend(["", "a", "a\0", "ab"].map(Value::from));
        values.extend(times.map(|text| Value::from(Temporal::parse(Kind::Time, text).unwrap())));
        values.extend(["P1D", "PT24H"].map(|text| Value::from(Duration::parse(text).unwrap())));
        values.extend(
            [0..0, 0..1, 0..2].map(|items| Value::from(Vec::from_iter(items.map(Value::Integer)))),
        );
        values
    }

    #[test]
    fn bytes_are_equal_and_ordered_as_the_values_are_and_none_starts_another() {
        for (left, right) in values().iter().flat_map(|a| values().into_iter().map(move |b| (a, b)))
        {
            let [one, other] = [left, &right].map(|value| encode(value).unwrap());
            assert_eq!(one.starts_with(&other), *left == right, "{left:?} {right:?}");
            if let Comparison::Ordered(order) = left.compare(&right) {
                assert_eq!(one.cmp(&other), order, "{left:?} {right:?}");
            }
        }
    }

    #[test]
    fn the_bytes_are_pinned() {
        let date = Temporal::parse(Kind::Date, "1970-01-01").unwrap();
        let list = Value::from(vec![true.into(), Value::Integer(1), "a".into(), date.into()]);
        let expected = [
            &b"\x05\x01\x01\x02\xBF\xF0\0\0\0\0\0\0\x80\0\x04a\0\x01\x09\x80"[..],
            &[0; 15],
            b"\x80\0\0\0\0\x01\0",
        ];
        assert_eq!(encode(&list).unwrap(), expected.concat());
    }

    fn bound() -> impl Strategy<Value = Bound<Value>> {
        let value = || prop::sample::select(values());
        prop_oneof![
            Just(Bound::Unbounded),
            value().prop_map(Bound::Included),
            value().prop_map(Bound::Excluded)
        ]
    }

    proptest! {
        #[test]
        fn an_interval_has_every_value_within_its_bounds(lower in bound(), upper in bound()) {
            let seek = Seek { equal: Vec::new(), lower, upper };
            let range = interval(&seek).unwrap().range(Space::REPLIES);
            for value in values() {
                let is_comparable = |bound: &Bound<Value>| match bound {
                    Bound::Included(end) | Bound::Excluded(end) => matches!(value.compare(end), Comparison::Ordered(_)),
                    Bound::Unbounded => true,
                };
                let is_within = (seek.lower.as_ref(), seek.upper.as_ref()).contains(&value);
                let key = Space::REPLIES.key(&[], &[encode(&value).unwrap(), vec![0xFF]].concat());
                prop_assert!(range.contains(&key) || !(is_within && is_comparable(&seek.lower) && is_comparable(&seek.upper)));
            }
        }
    }
}
