use std::hash::{BuildHasher, RandomState};

use plait_value::Parser;
use proptest::prelude::*;

use crate::json::Form;
use crate::stored::{self, Decoder};
use crate::temporal::Kind;
use crate::{Comparison, Duration, Map, Node, Temporal, Value, format_float, json};

fn simple() -> impl Strategy<Value = Value> {
    let edges = [0, 1, -1, 1 << 53, (1 << 53) + 1, i64::MAX, i64::MIN];
    let floats = [0.0, -0.0, 0.5, 1.0, 2f64.powi(53), 2f64.powi(63), f64::INFINITY, f64::NAN];
    let temporals = [
        (Kind::Date, "-0001-02-03"),
        (Kind::Time, "10:00-01:00"),
        (Kind::LocalTime, "10:00:00.5"),
        (Kind::LocalDateTime, "2020-01-01T10:00"),
        (Kind::DateTime, "2020-01-01T10:00[Europe/Paris]"),
    ];
    prop_oneof![
        any::<bool>().prop_map(Value::from),
        prop::sample::select(edges.to_vec()).prop_map(Value::from),
        prop::sample::select(floats.to_vec()).prop_map(Value::from),
        "[a\"é]{0,2}".prop_map(Value::from),
        prop::sample::select(temporals.to_vec()).prop_map(|(kind, text)| Temporal::parse(
            kind, text
        )
        .unwrap()
        .into()),
        any::<[i8; 3]>()
            .prop_map(|[a, b, c]| Duration::new(a.into(), b.into(), c.into()).unwrap().into()),
    ]
}

fn storable() -> impl Strategy<Value = Value> {
    prop_oneof![3 => simple(), 1 => prop::collection::vec(simple(), 0..3).prop_map(Value::from)]
}

fn properties() -> impl Strategy<Value = Map> {
    prop::collection::btree_map("[a-d]".prop_map(Into::into), storable(), 0..4)
}

proptest! {
    #[test]
    fn the_order_is_total_and_agrees_with_hashes_and_operators(a in storable(), b in storable(), c in storable()) {
        prop_assert_eq!(a.cmp(&b), b.cmp(&a).reverse());
        prop_assert!(!(a <= b && b <= c) || a <= c);
        let hasher = RandomState::new();
        prop_assert!(a != b || hasher.hash_one(&a) == hasher.hash_one(&b));
        prop_assert!(a.equals(&b) != Some(true) || a == b);
        if let Comparison::Ordered(order) = a.compare(&b) {
            prop_assert_eq!(order, a.cmp(&b));
        }
    }

    #[test]
    fn records_and_typed_json_read_back_exactly(properties in properties(), cut in 0..40usize) {
        let node = Node { labels: vec!["B".into(), "A".into()], properties };
        let bytes = stored::write_node(&node)?;
        prop_assert_eq!(format!("{:?}", Decoder::default().node(&bytes, None)?), format!("{node:?}"));
        let some = Decoder::default().node(&bytes, Some(&["c".into()]))?.properties;
        prop_assert_eq!(Vec::from_iter(some.values()), Vec::from_iter(node.properties.get("c")));
        let shortened = Decoder::default().node(&bytes[..cut.min(bytes.len() - 1)], None);
        prop_assert!(shortened != Ok(node.clone()));

        let mut text = Vec::new();
        json::write_properties(&mut text, &node.properties, Form::Typed);
        let read = json::read(Parser::plain(&plait_core::Limits::default()).parse(&text)?)?;
        prop_assert_eq!(format!("{read:?}"), format!("{:?}", Value::from(node.properties)));
    }
}

#[test]
fn large_integers_are_not_rounded_to_compare_with_floats() {
    assert!(Value::from((1 << 53) + 1) > Value::from(2f64.powi(53)));
    assert!(Value::from(i64::MAX) < Value::from(2f64.powi(63)));
    assert_eq!(Value::from(0).equals(&Value::from(-0.0)), Some(true));
}

#[test]
fn floats_are_written_as_neo4j_writes_them() {
    let written = [1.0, 0.001, 1e7, 1.5e-7, f64::NEG_INFINITY, f64::NAN].map(format_float);
    assert_eq!(written, ["1.0", "0.001", "1.0E7", "1.5E-7", "-Infinity", "NaN"]);
}

#[test]
fn the_stored_format_is_pinned() {
    let items: Vec<Value> = vec![
        true.into(),
        Value::Integer(-65),
        2.0.into(),
        "é".into(),
        Duration::parse("P1M-1DT0.000000002S").unwrap().into(),
        Temporal::parse(Kind::Date, "1970-01-03").unwrap().into(),
        Temporal::parse(Kind::DateTime, "1970-01-02T00:00[UTC]").unwrap().into(),
    ];
    let node = Node { labels: vec!["A".into()], properties: [("k".into(), items.into())].into() };
    let expected = b"\x01\x01A\x01k\x05\x07\x01\x02\x81\x01\x03\0\0\0\0\0\0\0\x40\x04\x02\xC3\xA9\
                     \x06\x02\x01\x04\x09\x04\x0F\x02\0\0\x03UTC";
    assert_eq!(stored::write_node(&node).unwrap(), expected);
}
