use plait_core::{Limits, Result};
use plait_value::{Object, Value};
use proptest::prelude::*;

use super::Update;
use crate::examples::{check, context, context_with, object, objects, paths, value, values};
use crate::{Filter, Projection};

fn update(text: &str) -> Result<Update> {
    Update::parse(value(text), Vec::new(), &context())
}

fn filter(text: &str) -> Filter {
    Filter::parse(object(text), &context()).unwrap()
}

fn apply(update_text: &str, document: Object) -> Result<Object> {
    update(update_text)?.apply(document, &Filter::default(), &context())
}

/// Each row is a document, an update, and the outcome.
fn check_updates(table: &str) {
    check(table, |[before, update, _]| Ok(Some(apply(update, object(before))?.into())));
}

#[test]
fn changes_fields() {
    check_updates(
        r#"
        {"b": 1, "a": 2} | {"$set": {"z": 0, "b": [3], "c": 0, "10": 0, "9": 0}} | {"b": [3], "a": 2, "9": 0, "10": 0, "c": 0, "z": 0}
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
        {"n": 3, "m": 2} | {"$mul": {"n": 2, "m": 0.5, "x": 7, "y": 1.5}} | {"n": 6, "m": 1.0, "x": 0, "y": 0.0}
        {"a": 1, "b": 1, "c": 1} | {"$min": {"a": 1.0, "b": null, "c": "x", "d": 2}} | {"a": 1, "b": null, "c": 1, "d": 2}
        {"a": 1, "b": 1} | {"$max": {"a": 0, "b": "x"}} | {"a": 1, "b": "x"}
        {"a": 13} | {"$bit": {"a": {"and": 10, "or": 1}, "b": {"xor": 3}}} | {"a": 9, "b": 3}
        {"a": 1} | {"$setOnInsert": {"a": 2, "b.c": 2}} | {"a": 1}
        {"a": {"b": [1]}, "c": 2, "d": 3} | {"$rename": {"a.b": "x.y", "d": "c", "no": "p.q"}} | {"a": {}, "c": 3, "x": {"y": [1]}}
        {"a": [{"b": 1}]} | {"$rename": {"a.0.b": "c"}} | bad_request: inside an array
        {"a": [], "b": 1} | {"$rename": {"b": "a.0"}} | bad_request: inside an array
        {"a": 1} | {"$rename": {"a": "a.b"}} | bad_request: conflicts
        {"_id": 1} | {"$rename": {"_id": "a"}} | bad_request: immutable
        "#,
    );
}

#[test]
fn changes_arrays() {
    check_updates(
        r#"
        {"a": [1]} | {"$push": {"a": [2], "b": {"c": 1}}} | {"a": [1, [2]], "b": [{"c": 1}]}
        {"a": [1, 2]} | {"$push": {"a": {"$each": [8, 9], "$position": -1}}} | {"a": [1, 8, 9, 2]}
        {"a": [3, "x"]} | {"$push": {"a": {"$slice": 2, "$sort": -1, "$each": [1, 5]}}} | {"a": ["x", 5]}
        {"a": [{"n": 2}, 7]} | {"$push": {"a": {"$each": [{"n": 1}], "$sort": {"n": 1}, "$slice": -2}}} | {"a": [{"n": 1}, {"n": 2}]}
        {"a": [1]} | {"$push": {"a": {"$each": [], "$slice": 0}}} | {"a": []}
        {"a": [1, 1]} | {"$addToSet": {"a": {"$each": [1.0, 2, 2, [1]]}, "b": 1}} | {"a": [1, 1, 2, [1]], "b": [1]}
        {"a": [1, 2], "b": [1, 2], "c": []} | {"$pop": {"a": 1, "b": -1, "c": -1, "d.e": 1}} | {"a": [1], "b": [2], "c": []}
        {"a": [1, 2, 1.0, [1]]} | {"$pull": {"a": 1, "b": 1}} | {"a": [2, [1]]}
        {"a": [1, 5, [0, 7], "9"]} | {"$pull": {"a": {"$gt": 2}}} | {"a": [1, "9"]}
        {"a": [{"x": 1, "y": 2}, {"x": 2}, 1, []]} | {"$pull": {"a": {"x": {"$ne": 2}}}} | {"a": [{"x": 2}, 1, []]}
        {"a": ["ab", "b"]} | {"$pull": {"a": {"$regularExpression": {"pattern": "a", "options": ""}}}} | {"a": ["b"]}
        {"a": [1, {"x": 1, "y": 2}, 2]} | {"$pullAll": {"a": [2.0, {"x": 1}]}} | {"a": [1, {"x": 1, "y": 2}]}
        {"a": null} | {"$push": {"a": 1}} | query_failed: met null, not an array
        {"a": 1} | {"$pull": {"a": 1}} | query_failed: not an array
        {} | {"$push": {"a": {"$slice": 1}}} | bad_request: only with $each
        {} | {"$push": {"a": {"$each": [], "$limit": 1}}} | bad_request: not $limit
        {} | {"$addToSet": {"a": {"$each": [], "$sort": 1}}} | bad_request: no modifier
        {} | {"$pop": {"a": 2}} | bad_request: $pop takes
        "#,
    );
}

#[test]
fn positional_operators_pick_items() {
    let table = r#"
        {"n": {"$gt": 1}} | {"$inc": {"n.$": 10}} | [] | {"n": [1, 12, 3]}
        {"a.x": 2, "a.y": 2} | {"$set": {"a.$.z": 0}} | [] | {"a": [{"x": 1, "y": 2}, {"x": 2, "y": 2, "z": 0}]}
        {"$or": [{"n": 7}, {"n": 3}]} | {"$unset": {"n.$": 1}} | [] | {"n": [1, 2, null]}
        {"m.1": 3} | {"$set": {"m.1.$": 0}} | [] | {"m": [[1, 2], [0]]}
        {} | {"$mul": {"m.$[].$[]": 2}} | [] | {"m": [[2, 4], [6]]}
        {} | {"$set": {"m.$[row].$[big]": 0}} | [{"row": 1}, {"big": {"$gt": 1}}] | {"m": [[1, 0], [3]]}
        {} | {"$inc": {"a.$[i].x": 5, "a.$[j].y": 5}} | [{"i.y": 2}, {"$or": [{"j.x": 1}]}] | {"a": [{"x": 6, "y": 7}, {"x": 7, "y": 2}]}
        {} | {"$set": {"n.$[i]": 0, "n.4": 5}} | [{"i": null}] | {"n": [1, 2, 3, null, 5]}
        {} | {"$set": {"n.$[i]": 0, "n.$[j]": 1}} | [{"i": 2}, {"j": {"$gt": 1}}] | bad_request: conflict at "n.1"
        {"n": {"$ne": 7}} | {"$set": {"n.$": 0}} | [] | bad_request: matches an item of "n"
        {} | {"$unset": {"no.such.$[]": 0}} | [] | bad_request: needs an array
        {} | {"$set": {"n.0.$[]": 0}} | [] | bad_request: needs an array
        {} | {"$set": {"n.$[i]": 0}} | [] | bad_request: no array filter
        {} | {"$set": {"n.$[]": 0}} | [{"i": 1}] | bad_request: no path uses
        {} | {"$set": {"n.$[i]": 0}} | [{"i": 1, "j": 1}] | bad_request: one identifier
        {} | {"$set": {"n.$[i]": 0}} | [{"i": 1}, {"i": 2}] | bad_request: two array filters
        {} | {"$set": {"m.$.$": 0}} | [] | bad_request: after another
        {} | {"$set": {"$[]": 0}} | [] | bad_request: starts with
    "#;
    let before =
        r#"{"n": [1, 2, 3], "a": [{"x": 1, "y": 2}, {"x": 2, "y": 2}], "m": [[1, 2], [3]]}"#;
    check(table, |[matched_by, update, array_filters, _]| {
        let array_filters = value(array_filters).as_array().unwrap().to_vec();
        let update = Update::parse(value(update), array_filters, &context())?;
        let mut changed = update.apply(object(before), &filter(matched_by), &context())?;
        changed.retain(|name, value| object(before).get(name) != Some(value));
        Ok(Some(changed.into()))
    });
}

#[test]
fn a_pipeline_or_a_replacement_keeps_the_id() {
    check_updates(
        r#"
        {"_id": 1, "a": 2} | [{"$set": {"b": {"$add": ["$a", 1]}}}, {"$unset": "a"}] | {"_id": 1, "b": 3}
        {"_id": 1, "a": {"b": 2}} | [{"$replaceWith": "$a"}] | {"_id": 1, "b": 2}
        {"_id": 1} | [{"$set": {"_id": 2}}] | bad_request: immutable
        {"_id": 1} | [{"$replaceWith": {"$literal": {"$set": 2}}}] | bad_request: cannot name a field
        {"_id": 1} | [{"$match": {}}] | unsupported: $match
        "#,
    );
    let replacement = Update::replacement(object(r#"{"b": 2}"#)).unwrap();
    let inserted = replacement.apply_to_new(&filter(r#"{"a": 1, "_id": 7}"#), &context());
    assert_eq!(inserted.unwrap(), object(r#"{"_id": 7, "b": 2}"#));
}

#[test]
fn the_current_date_is_that_of_the_request() {
    let (context, all) = (context(), Filter::default());
    let update = update(r#"{"$currentDate": {"d": true, "t": {"$type": "timestamp"}}}"#).unwrap();
    let first = update.apply(Object::new(), &all, &context).unwrap();
    let second = update.apply(first.clone(), &all, &context).unwrap();
    assert_eq!(second.get("d"), Some(context.now()));
    assert!(second.get("t").unwrap().compare(first.get("t").unwrap()).is_gt());
}

#[test]
fn refuses_with_the_cause() {
    let document = r#"{"_id": 1, "list": [1], "other": [], "text": "x", "nothing": null,
        "most": 9223372036854775807, "huge": 1e308}"#;
    let table = r#"
        {"$set": {"list.-1": 0}} | bad_request: "-1" is not a position
        {"$set": {"list.999999999": 0}} | bad_request: too far past the end
        {"$inc": {"list.99999999999999999999999.a": 1}} | bad_request: too far past the end
        {"$set": {"list.1000": 0, "other.1500000": 0}} | bad_request: too far past the end
        {"$set": {"text.a": 0}} | bad_request: "text", which is a string
        {"$set": {"nothing.a": 0}} | bad_request: which is null
        {"$set": {"a": 1}, "$inc": {"a": 1}} | bad_request: conflicts
        {"$set": {"a.b": 1}, "$unset": {"a": 1}} | bad_request: conflicts
        {"$set": {"a": 1, "a.b": 1}} | bad_request: conflicts
        {"$set": {"_id": "1"}} | bad_request: immutable
        {"$unset": {"_id": 1}} | bad_request: immutable
        {"$set": {"a..b": 1}} | bad_request: empty field name
        {"$set": {"a.$date": "soon"}} | bad_request: reserves
        {"$set": {"$inc": {"n": 1}}} | bad_request: is an update operator
        {"$set": 1} | bad_request: $set takes
        {"$inc": {"a": "1"}} | bad_request: $inc takes a number
        {"a": 1} | bad_request: not an operator
        {} | bad_request: empty
        {"$inc": {"text": 1}} | query_failed: not a number
        {"$inc": {"nothing": 1}} | query_failed: not a number
        {"$inc": {"most": 1}} | query_failed: overflows
        {"$inc": {"huge": 1e308}} | query_failed: overflows
        {"$mul": {"most": 2}} | query_failed: overflows
        {"$append": {"list": 1}} | unsupported: $append
    "#;
    check(table, |[update, _]| Ok(Some(apply(update, object(document))?.into())));
}

#[test]
fn meets_the_limit_on_memory() {
    let context = context_with(&Limits { max_query_memory_bytes: 1 << 20, ..Limits::default() });
    let parse = |fields: Object| {
        Update::parse(Object::from_iter([("$set".into(), fields.into())]).into(), vec![], &context)
    };
    let paths = (0..100).map(|index| (format!("{index}{}", ".a".repeat(90)), Value::Integer(1)));
    let paths: Object = paths.collect();
    let copies = parse(Object::from_iter([("a.$[]".into(), "x".repeat(2000).into())])).unwrap();
    let wide = object(&format!(r#"{{"a": [{}0]}}"#, "0,".repeat(2000)));
    for error in [
        parse(paths.clone()).unwrap_err(),
        Projection::parse(paths, &Filter::default(), &context).unwrap_err(),
        copies.apply(wide, &Filter::default(), &context).unwrap_err(),
    ] {
        assert!(error.detail.contains("max_query_memory_bytes"), "{error}");
    }
}

#[test]
fn an_upsert_starts_from_the_equalities_of_its_filter() {
    let table = r#"
        {"n": {"$eq": 2}, "a.b": 1, "_id": 7, "m": {"$gt": 0}, "k": {"$ne": 0}} | {"$inc": {"n": 1}} | {"_id": 7, "a": {"b": 1}, "n": 3}
        {"$and": [{"a": {"$in": [1]}}], "b": {"$regex": "x"}} | {"$setOnInsert": {"c": 2, "_id": 1}} | {"_id": 1, "a": 1, "c": 2}
        {"a": 1} | [{"$set": {"b": "$a"}}] | {"a": 1, "b": 1}
        {"a": 1, "a.b": 2} | {"$set": {}} | bad_request: cannot start from this filter
        {"_id": 1} | {"$set": {"_id": 2}} | bad_request: immutable
        {"a": 1} | {"$set": {"a.$": 2}} | bad_request: needs an array
    "#;
    check(table, |[matched_by, text, _]| {
        Ok(Some(update(text)?.apply_to_new(&filter(matched_by), &context())?.into()))
    });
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
            let again = Value::Object(apply(&set, after.clone()).unwrap());
            let unset = apply(&format!(r#"{{"$unset": {{"{path}": 1}}}}"#), after.clone()).unwrap();
            let (after, unset) = (Value::Object(after), Value::Object(unset));
            prop_assert_eq!(again.to_string(), after.to_string());
            prop_assert_eq!(follow(&after, &path).map(Value::to_string), Some(value.to_string()));
            prop_assert!(matches!(follow(&unset, &path), None | Some(Value::Null)));
        }
    }
}
