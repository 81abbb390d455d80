//! Documents for this crate's tests.

use std::time::{Duration, Instant};

use plait_cluster::Space;
use plait_core::Limits;
use plait_query::{Context, Path};
use plait_value::{Object, Parser, Value};
use proptest::prelude::*;

use crate::Document;
use crate::layout::Layout;

pub fn context() -> Context {
    Context::new(&Limits::default(), Instant::now() + Duration::from_secs(600))
}

/// All its slots are one space, which is enough to compare keys.
pub fn layout(partition_key: Option<&str>) -> Layout {
    let path = partition_key.map(|text| Path::parse(text, &Limits::default()).unwrap());
    Layout::new(|_| Space::REPLIES, path)
}

pub fn object(text: &str) -> Object {
    match Parser::stored().parse(text.as_bytes()) {
        Ok(Value::Object(object)) => object,
        other => panic!("{text} gives {other:?}"),
    }
}

pub fn document(text: &str) -> Document {
    Document::encode(&object(text), &Limits::default()).unwrap()
}

/// Few names and few values, so that a random selection often meets them.
const NAMES: [&str; 3] = ["a", "b", "0"];

fn values() -> impl Strategy<Value = Value> {
    let scalars =
        vec![Value::Null, Value::Integer(0), Value::Double(0.0), Value::Integer(1), "x".into()];
    prop::sample::select(scalars).prop_recursive(3, 12, 3, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..3).prop_map(Value::Array),
            objects_of(inner).prop_map(Value::Object),
        ]
    })
}

pub fn objects() -> impl Strategy<Value = Object> {
    objects_of(values())
}

fn objects_of(values: impl Strategy<Value = Value>) -> impl Strategy<Value = Object> {
    let names = prop::sample::select(&NAMES).prop_map(str::to_owned);
    prop::collection::btree_map(names, values, 0..3).prop_map(Object::from_iter)
}
