//! Values for tests.

use std::time::Instant;

use plait_core::Limits;
use plait_query::Context;
use plait_spill::Scratch;
use plait_value::{Object, Parser, Value};
use proptest::prelude::*;

pub fn context() -> Context {
    let limits = Limits::default();
    Context::new(&limits, Instant::now() + limits.query_timeout)
}

pub fn scratch() -> Scratch {
    Scratch::new((), |()| Ok(tempfile::tempfile().unwrap()), |(), _| Ok(()), |()| Ok(()))
}

pub fn value(json: &str) -> Value {
    Parser::stored().parse(json.as_bytes()).unwrap()
}

pub fn object(json: &str) -> Object {
    value(json).as_object().unwrap().clone()
}

/// Of every type, and often equal.
pub fn values() -> impl Strategy<Value = Value> {
    let spelled = prop::sample::select(vec![
        "null",
        "true",
        "1",
        "1.0",
        "0.1",
        "1e16",
        r#""ü""#,
        r#"{"$date": 5}"#,
        r#"{"$minKey": 1}"#,
        r#"{"$oid": "55f14312c7447c3da7051b26"}"#,
        r#"{"$binary": {"base64": "AQI=", "subType": "00"}}"#,
    ]);
    let leaves = prop_oneof![
        3 => spelled.prop_map(value),
        1 => any::<i64>().prop_map(Value::Integer),
        1 => (-1e9..1e9).prop_map(Value::Double),
    ];
    leaves.prop_recursive(2, 6, 3, |inner| {
        let fields = prop::collection::btree_map("[ab]", inner.clone(), 0..3);
        prop_oneof![
            prop::collection::vec(inner, 0..3).prop_map(Value::Array),
            fields.prop_map(|fields| Value::Object(fields.into_iter().collect())),
        ]
    })
}
