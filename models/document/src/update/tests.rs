use plait_core::{Limits, Result};
use plait_value::{Object, Value};
use proptest::prelude::*;

use super::Update;
use crate::examples::{object, objects, paths, rows, values};
use crate::{Filter, Find};

fn update(text: &str) -> Result<Update> {
    Update::parse(Value::Object(object(text)), &Limits::default())
}

fn apply(update_text: &str, document: Object) -> Result<Object> {
    update(update_text)?.apply(document)
}

#[test]
fn changes_documents() {
    let table = r#"
        {"b": 1, "a": 2} | {"$set": {"z": 0, "b": [3], "c": 0}} | {"b": [3], "a": 2, "z": 0, "c": 0}
        {} | {"$set": {"a.b.0": 1}, "$inc": {"a.n": 2}} | {"a": {"b": {"0": 1}, "n": 2}}
        {"a": [1]} | {"$set": {"a.4": 5, "a.2.b": 3}} | {"a": [1, null, {"b": 3}, null, 5]}
        {"a": [{"n": 1}]} | {"$inc": {"a.0.n": -3}} | {"a": [{"n": -2}]}
        {"a": 1, "b": {"c": 2}} | {"$unset": {"a": "", "b.c": 1}} | {"b": {}}
        {"a": [1, 2]} | {"$unset": {"a.0": 1, "a.9": 1, "a.x": 1}} | {"a": [null, 2]}
        {"a": 1} | {"$unset": {"a.b": 1, "c.d": 1}, "$set": {}} | {"a": 1}
        {"n": 9007199254740992} | {"$inc": {"n": 1}} | {"n": 9007199254740993}
        {"n": 1, "m": 0.5} | {"$inc": {"n": 1.0, "m": 1}} | {"n": 2.0, "m": 1.5}
        {"n": {"$numberDecimal": "0.10"}} | {"$inc": {"n": 1}} | {"n": {"$numberDecimal": "1.10"}}
        {"_id": 1} | {"$set": {"_id": 1, "a._id": 2}} | {"_id": 1, "a": {"_id": 2}}
    "#;
    for [before, update, after] in rows(table) {
        assert_eq!(apply(update, object(before)).unwrap(), object(after), "{update}");
    }
}

#[test]
fn refuses_with_the_cause() {
    let document = r#"{"_id": 1, "list": [1], "other": [], "text": "x", "nothing": null,
        "most": 9223372036854775807, "huge": 1e308}"#;
    let table = r#"
        {"$set": {"list.-1": 0}} | bad_request | "-1" is not a position
        {"$set": {"list.999999999": 0}} | bad_request | too far past the end
        {"$inc": {"list.99999999999999999999999.a": 1}} | bad_request | too far past the end
        {"$set": {"list.1000": 0, "other.1500000": 0}} | bad_request | too far past the end
        {"$set": {"text.a": 0}} | bad_request | "text", which is a string
        {"$set": {"nothing.a": 0}} | bad_request | which is null
        {"$set": {"a": 1}, "$inc": {"a": 1}} | bad_request | conflicts
        {"$set": {"a.b": 1}, "$unset": {"a": 1}} | bad_request | conflicts
        {"$set": {"a": 1, "a.b": 1}} | bad_request | conflicts
        {"$set": {"_id": "1"}} | bad_request | immutable
        {"$unset": {"_id": 1}} | bad_request | immutable
        {"$set": {"a..b": 1}} | bad_request | empty field name
        {"$set": {"a.$date": "soon"}} | bad_request | reserves
        {"$set": {"$inc": {"n": 1}}} | bad_request | is an update operator
        {"$set": 1} | bad_request | $set takes
        {"$inc": {"a": "1"}} | bad_request | $inc takes a number
        {"a": 1} | bad_request | not an operator
        {} | bad_request | empty
        {"$inc": {"text": 1}} | query_failed | not a number
        {"$inc": {"nothing": 1}} | query_failed | not a number
        {"$inc": {"most": 1}} | query_failed | overflows
        {"$inc": {"huge": 1e308}} | query_failed | overflows
        {"$push": {"list": 1}} | unsupported | $push
        {"$set": {"list.$[]": 1}} | unsupported | $[]
    "#;
    for [update, code, cause] in rows(table) {
        let error = apply(update, object(document)).unwrap_err();
        assert!(error.kind.code() == code && error.detail.contains(cause), "{update}: {error:?}");
    }
}

#[test]
fn many_long_paths_meet_the_limit_on_memory() {
    let limits = Limits { max_query_memory_bytes: 1 << 20, ..Limits::default() };
    let paths = (0..100).map(|index| (format!("{index}{}", ".a".repeat(90)), Value::Integer(1)));
    let paths: Object = paths.collect();
    let update = Object::from_iter([("$set".to_owned(), Value::Object(paths.clone()))]);
    let update = Update::parse(Value::Object(update), &limits);
    let find = Find::parse(Object::new(), paths, Object::new(), &limits);
    for error in [update.unwrap_err(), find.unwrap_err()] {
        assert!(error.detail.contains("max_query_memory_bytes"), "{error}");
    }
}

#[test]
fn an_upsert_starts_from_the_equalities_of_its_filter() {
    let limits = Limits::default();
    let filter = r#"{"_id": 7, "a.b": 1, "n": {"$eq": 2}, "m": {"$gt": 0}, "k": {"$ne": 0}}"#;
    let filter = Filter::parse(object(filter), &limits).unwrap();
    let inserted = update(r#"{"$inc": {"n": 1}}"#).unwrap().apply_to_new(&filter, &limits);
    assert_eq!(inserted.unwrap(), object(r#"{"_id": 7, "a": {"b": 1}, "n": 3}"#));
}

fn follow<'a>(value: &'a Value, path: &str) -> Option<&'a Value> {
    path.split('.').try_fold(value, |value, name| match value {
        Value::Array(items) => items.get(name.parse::<usize>().ok()?),
        other => other.as_object()?.get(name),
    })
}

proptest! {
    #[test]
    fn what_is_set_is_there_until_it_is_unset(before in objects(), path in paths(), value in values()) {
        let set = format!(r#"{{"$set": {{"{path}": {value}}}}}"#);
        if let Ok(after) = apply(&set, before) {
            prop_assert_eq!(&apply(&set, after.clone()).unwrap(), &after);
            let unset = apply(&format!(r#"{{"$unset": {{"{path}": 1}}}}"#), after.clone()).unwrap();
            let (after, unset) = (Value::Object(after), Value::Object(unset));
            prop_assert_eq!(follow(&after, &path), Some(&value));
            prop_assert!(matches!(follow(&unset, &path), None | Some(Value::Null)));
        }
    }
}
