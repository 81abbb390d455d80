use std::time::Instant;

use plait_core::{ErrorKind, Limits, Result};
use plait_value::Value;

use super::Expression;
use crate::Context;
use crate::examples::{check, context, context_with, object, value};

const DOCUMENT: &str = r#"{"n": 7, "x": 2.5, "null": null, "s": " Naïve café ", "list": [3, 1, 2, 1],
    "items": [{"k": "a", "v": 1}, {"k": "b", "v": 2}], "mixed": [{"a": {"b": 1}}, 5, [{"a": 2}], {}],
    "o": {"a": 1, "b.c": 2}, "d": {"$date": "2021-01-03T04:05:06.789Z"},
    "price": {"$numberDecimal": "2.675"}}"#;

/// As a shard would: all arrives as bytes, and it sees only the fields that it asks for.
fn evaluate_in(context: &Context, text: &str) -> Result<Option<Value>> {
    let shipped = Expression::parse(value(text), context)?.to_bytes();
    let context = Context::from_bytes(&context.to_bytes(), context.limits(), context.deadline())?;
    let (expression, mut document) =
        (Expression::from_bytes(&shipped, &context)?, object(DOCUMENT));
    document.retain(|name, _| expression.fields().contains(name));
    Ok(expression.evaluate(&document, &context)?.map(|found| found.into_owned()))
}

/// Each line of the script is an expression and what it gives.
fn check_script(script: &str) {
    let bound = context().with_variable("one", Value::Integer(1)).unwrap();
    let bound = bound.with_variable("none", None).unwrap();
    let rows: Vec<_> = script.lines().filter(|line| !line.starts_with('#')).collect();
    check(&rows.join("\n"), |[text, _]| evaluate_in(&bound, text));
}

#[test]
fn paths_variables_and_logic() {
    check_script(include_str!("../../scripts/logic"));
}

#[test]
fn numbers_and_conversions() {
    check_script(include_str!("../../scripts/numbers"));
}

#[test]
fn strings() {
    check_script(include_str!("../../scripts/strings"));
}

#[test]
fn arrays_sets_and_objects() {
    check_script(include_str!("../../scripts/collections"));
}

#[test]
fn dates() {
    check_script(include_str!("../../scripts/dates"));
}

#[test]
fn now_is_the_same_wherever_the_context_goes() {
    let context = context();
    assert_eq!(evaluate_in(&context, r#""$$NOW""#).unwrap().as_ref(), Some(context.now()));
    for damaged in ["", "{}", r#"{"NOW": 1}"#, &"[".repeat(50_000)] {
        let error = Context::from_bytes(damaged.as_bytes(), context.limits(), context.deadline());
        assert_eq!(error.unwrap_err().kind, ErrorKind::BadRequest);
    }
}

#[test]
fn what_grows_without_end_meets_a_limit() {
    let small = context_with(&Limits { max_query_memory_bytes: 1 << 20, ..Limits::default() });
    let repeat = |initial: &str, step: &str| {
        format!(
            r#"{{"$reduce": {{"input": {{"$range": [0, 500]}}, "initialValue": {initial}, "in": {step}}}}}"#
        )
    };
    let square = |body: &str| {
        let inner = format!(r#"{{"$map": {{"input": {{"$range": [0, 500]}}, "in": {body}}}}}"#);
        format!(r#"{{"$map": {{"input": {{"$range": [0, 500]}}, "in": {inner}}}}}"#)
    };
    let replace = r#"{"$replaceAll": {"input": "$$value", "find": "x", "replacement": "$$value"}}"#;
    for (text, limit) in [
        (r#"{"$range": [0, 2000000000]}"#.to_owned(), "max_query_memory_bytes"),
        (repeat(r#""x""#, r#"{"$concat": ["$$value", "$$value"]}"#), "max_query_memory_bytes"),
        (repeat(r#""xx""#, replace), "max_query_memory_bytes"),
        (repeat("[1]", r#"{"$concatArrays": ["$$value", "$$value"]}"#), "max_query_memory_bytes"),
        (square("1"), "max_query_memory_bytes"),
        (repeat("1", r#"["$$value"]"#), "max_nesting"),
    ] {
        let error = evaluate_in(&small, &text).unwrap_err();
        assert!(error.detail.contains(limit), "{text}: {error}");
    }
    // What each step lets go does not add up.
    let long = repeat("0", &format!(r#"{{"$add": ["$$value", {}]}}"#, repeat("0", r#""$$this""#)));
    assert_eq!(evaluate_in(&small, &long).unwrap(), Some(Value::Integer(500 * 499)));
    let error = evaluate_in(&Context::new(&Limits::default(), Instant::now()), &long).unwrap_err();
    assert!(error.detail.contains("deadline"), "{error}");
}

#[test]
fn the_deepest_and_the_longest_expressions_are_answered() {
    let deep = format!(r#"{}"$n"{}"#, r#"{"$abs": "#.repeat(100), "}".repeat(100));
    assert_eq!(evaluate_in(&context(), &deep).unwrap(), Some(Value::Integer(7)));
    let long = format!(r#"{{"$add": [{}0]}}"#, r#""$n","#.repeat(50_000));
    assert_eq!(evaluate_in(&context(), &long).unwrap(), Some(Value::Integer(350_000)));
}
