//! Values and tables for this crate's tests.

use std::time::{Duration, Instant};

use plait_core::{Limits, Result};
use plait_value::{Decimal, Object, Parser, Value};
use proptest::prelude::*;

use crate::{Context, Path};

pub fn context() -> Context {
    context_with(&Limits::default())
}

pub fn context_with(limits: &Limits) -> Context {
    Context::new(limits, Instant::now() + Duration::from_secs(600))
}

pub fn value(text: &str) -> Value {
    Parser::stored().parse(text.as_bytes()).unwrap_or_else(|error| panic!("{text}: {error}"))
}

pub fn object(text: &str) -> Object {
    let Value::Object(object) = value(text) else { panic!("{text} is not an object") };
    object
}

pub fn path(text: &str) -> Path {
    Path::parse(text, &Limits::default()).unwrap()
}

/// The rows of a table with ` | ` between its columns.
pub fn rows<const COLUMNS: usize>(table: &str) -> impl Iterator<Item = [&str; COLUMNS]> {
    table.lines().filter(|row| !row.trim().is_empty()).map(|row| {
        let cells: Vec<_> = row.split(" | ").map(str::trim).collect();
        cells.try_into().expect("a whole row")
    })
}

/// Describes how an outcome differs from what a table expects: JSON, `missing`, or an error's
/// code and a part of its message, as in `bad_request: is empty`.
fn difference(outcome: Result<Option<Value>>, expected: &str) -> Option<String> {
    let refusal = expected.split_once(": ").filter(|(code, _)| !code.contains('"'));
    let agrees = match (&outcome, refusal) {
        (Err(error), Some((code, cause))) => {
            error.kind.code() == code && error.detail.contains(cause)
        }
        (Ok(None), None) => expected == "missing",
        (Ok(Some(found)), None) if expected != "missing" => {
            found.to_string() == value(expected).to_string()
        }
        _ => false,
    };
    let shown = outcome.map(|found| found.map_or("missing".into(), |found| found.to_string()));
    (!agrees).then(|| format!("expected {expected}, got {shown:?}"))
}

/// Runs each row of a table, whose last column is what [`difference`] expects.
pub fn check<const COLUMNS: usize>(
    table: &str,
    run: impl Fn([&str; COLUMNS]) -> Result<Option<Value>>,
) {
    let failure = |row: [&str; COLUMNS]| {
        let difference = difference(run(row), row[COLUMNS - 1])?;
        Some(format!("{}: {difference}", row[..COLUMNS - 1].join(" | ")))
    };
    let failures: Vec<_> = rows(table).filter_map(failure).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// Few names and few values, so that random paths and conditions often meet them.
const NAMES: [&str; 3] = ["a", "b", "0"];

pub fn paths() -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(&NAMES), 1..4).prop_map(|names| names.join("."))
}

pub fn values() -> impl Strategy<Value = Value> {
    let scalars = r#"[null, 0, 0.0, 1, -1, {"$numberDouble": "NaN"}, "x", "xy"]"#;
    nested(one_of(scalars))
}

pub fn objects() -> impl Strategy<Value = Object> {
    objects_of(values())
}

/// Numbers of every type, crowded where one type's neighbours have another's between them.
fn numbers() -> impl Strategy<Value = Value> {
    let centres = [0, 1 << 53, -(1 << 53), 10_i64.pow(17), i64::MAX, i64::MIN];
    let integers = (prop::sample::select(centres.to_vec()), -3..4_i64)
        .prop_map(|(centre, offset)| centre.saturating_add(offset));
    let endings = vec!["", ".0", ".1", ".10", ".11", ".5", "e-400", "e-401", "e400", "e401"];
    let specials = r#"[-0.0, 0.1, 5e-324, -5e-324, 1.7976931348623157e308,
        {"$numberDouble": "NaN"}, {"$numberDouble": "Infinity"}, {"$numberDouble": "-Infinity"},
        {"$numberDecimal": "NaN"}, {"$numberDecimal": "Infinity"}, {"$numberDecimal": "-0"}]"#;
    prop_oneof![
        integers.clone().prop_map(Value::Integer),
        integers.clone().prop_map(|integer| Value::Double(integer as f64)),
        (integers, prop::sample::select(endings)).prop_map(|(integer, ending)| {
            Decimal::parse(&format!("{integer}{ending}")).unwrap().into()
        }),
        one_of(specials),
    ]
}

/// Values of every type.
pub fn varied_values() -> impl Strategy<Value = Value> {
    let others = r#"[null, true, false, "", "a", "a\u0000", "a\u0001", "é", {"$minKey": 1},
        {"$maxKey": 1}, {"$date": -1}, {"$date": 255}, {"$oid": "0000000000000000000000ff"},
        {"$binary": "AQI=", "$type": "0"}, {"$binary": "/w==", "$type": "4"},
        {"$timestamp": {"t": 1, "i": 2}}, {"$timestamp": {"t": 2, "i": 1}},
        {"$regularExpression": {"pattern": "a", "options": "i"}}]"#;
    prop_oneof![numbers(), nested(prop_oneof![numbers(), one_of(others)])]
}

fn one_of(array: &str) -> impl Strategy<Value = Value> + use<> {
    prop::sample::select(value(array).as_array().unwrap().to_vec())
}

fn nested(scalars: impl Strategy<Value = Value> + 'static) -> impl Strategy<Value = Value> {
    scalars.prop_recursive(3, 12, 3, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..3).prop_map(Value::Array),
            objects_of(inner).prop_map(Value::Object),
        ]
    })
}

fn objects_of(values: impl Strategy<Value = Value>) -> impl Strategy<Value = Object> {
    let names = prop::sample::select(&NAMES).prop_map(str::to_owned);
    prop::collection::btree_map(names, values, 0..3).prop_map(Object::from_iter)
}
