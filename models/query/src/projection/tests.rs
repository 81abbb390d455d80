use plait_core::{Limits, Result};
use plait_value::Value;

use super::Projection;
use crate::examples::{check, context, context_with, object, rows, value};
use crate::{Fields, Filter};

const DOCUMENT: &str = r#"{"z":0,"_id":1,"a":[{"b":1,"c":2},3,[{"c":4}]],"d":{"c":5}}"#;

/// As a shard would: the projection arrives as bytes, and sees only the fields that it asks for.
fn apply(projection: &Projection, document: &str) -> Result<Option<Value>> {
    let projection = Projection::from_bytes(&projection.to_bytes(), &context())?;
    let mut document = object(document);
    document.retain(|name, _| projection.fields().contains(name));
    Ok(Some(projection.apply(document, &context())?.into()))
}

fn stage(name: &str, operand: &str) -> Result<Projection> {
    Projection::parse_stage(name, value(operand), &context()).map(Option::unwrap)
}

#[test]
fn includes_excludes_computes_or_refuses() {
    let table = r#"
        {} | {"z":0,"_id":1,"a":[{"b":1,"c":2},3,[{"c":4}]],"d":{"c":5}}
        {"d": 1, "z": true, "absent": 1} | {"z":0,"_id":1,"d":{"c":5}}
        {"_id": 0, "z": 1} | {"z":0}
        {"_id": 1} | {"_id":1}
        {"_id": 0} | {"z":0,"a":[{"b":1,"c":2},3,[{"c":4}]],"d":{"c":5}}
        {"a.b": 1, "d": {"b": 1}, "z.b": 1} | {"_id":1,"a":[{"b":1},[{}]],"d":{}}
        {"_id": 1, "a.c": 0, "d": false, "z.b": 0} | {"z":0,"_id":1,"a":[{"b":1},3,[{}]]}
        {"z": "$d.c", "d": 1, "no": "$no", "t": "text"} | {"_id":1,"d":{"c":5},"z":5,"t":"text"}
        {"a": {"b": 1, "n": "$z"}, "_id": 0} | {"a":[{"b":1,"n":0},{"n":0},[{"n":0}]]}
        {"_id": {"$add": ["$_id", 1]}} | {"_id":2}
        {"a": {"$slice": 1}, "d": {"$slice": 1}} | {"z":0,"_id":1,"a":[{"b":1,"c":2}],"d":{"c":5}}
        {"a": {"$slice": -1}, "z": 1} | {"z":0,"_id":1,"a":[[{"c":4}]]}
        {"a": {"$slice": [-2, 1]}, "d": 0} | {"z":0,"_id":1,"a":[3]}
        {"a": {"$slice": ["$a", 0]}} | {"_id":1,"a":[]}
        {"a": {"$elemMatch": {"$gt": 1}}, "d": 1} | {"_id":1,"d":{"c":5},"a":[3]}
        {"a": {"$elemMatch": {"b": 7}}} | {"_id":1}
        {"a": {"$elemMatch": {"$eq": 3}}, "d": 0} | {"z":0,"_id":1,"a":[3]}
        {"a": 1, "d": 0} | bad_request: does the opposite
        {"a": 0, "d": "$z"} | bad_request: does the opposite
        {"a": 1, "a.b": 1} | bad_request: conflicts
        {"a": {}} | bad_request: is empty
        {"a": {"$slice": [1, 0]}} | bad_request: limit of 1 or more
        {"d.c": {"$elemMatch": {}}} | bad_request: top-level
        {"a.$.b": 1} | bad_request: cannot have $
        {"a": {"$meta": "textScore"}} | unsupported: $meta
    "#;
    check(table, |[text, _]| {
        apply(&Projection::parse(object(text), &Filter::default(), &context())?, DOCUMENT)
    });
}

#[test]
fn the_positional_operator_keeps_the_item_that_matched() {
    let table = r#"
        {"n": {"$gt": 1}} | {"n.$": 1} | {"n":[2]}
        {"a.x": 2, "n": 3} | {"a.$": 1} | {"a":[{"x":2,"y":1}]}
        {"a": {"$elemMatch": {"x": 2, "y": 2}}} | {"a.y.$": 1} | {"a":[{"y":2}]}
        {"n": 1} | {"a.$": 1} | bad_request: matches an item of "a"
        {"n": 1} | {"n.$": 1, "a.$": 1} | bad_request: only one
        {"n": 1} | {"n.$": 0} | bad_request: takes 1
    "#;
    let document = r#"{"n": [1, 2, 3], "a": [{"x": 1}, {"x": 2, "y": 1}, {"x": 2, "y": 2}]}"#;
    check(table, |[filter, text, _]| {
        let filter = Filter::parse(object(filter), &context())?;
        apply(&Projection::parse(object(text), &filter, &context())?, document)
    });
}

#[test]
fn stages_reshape_documents() {
    let table = r#"
        $set | {"n": 1, "z": "$d.c", "a": "$$REMOVE", "d": {"e": "$z"}} | {"z":5,"_id":1,"d":{"c":5,"e":0},"n":1}
        $addFields | {"a.c": true, "d": {}} | {"z":0,"_id":1,"a":[{"b":1,"c":true},{"c":true},[{"c":true}]],"d":{}}
        $unset | ["_id", "a", "d.c"] | {"z":0,"d":{}}
        $unset | "a" | {"z":0,"_id":1,"d":{"c":5}}
        $project | {"n": {"$size": "$a"}} | {"_id":1,"n":3}
        $replaceRoot | {"newRoot": "$d"} | {"c":5}
        $replaceWith | {"k": "$_id"} | {"k":1}
        $replaceWith | "$z" | query_failed: is an integer
        $replaceRoot | "$d" | bad_request: newRoot
        $project | {} | bad_request: at least one field
        $project | {"a": {"$slice": 1}} | bad_request: $slice takes
        $unset | [] | bad_request: $unset takes
    "#;
    check(table, |[name, operand, _]| apply(&stage(name, operand)?, DOCUMENT));
    assert!(Projection::parse_stage("$group", Value::Null, &context()).unwrap().is_none());
}

#[test]
fn asks_only_for_what_later_stages_read() {
    let table = r#"
        $project | {"a": 1, "b": "$c", "d": 1} | a c
        $set | {"x": "$y"} | a b y
        $replaceWith | "$y.z" | y
    "#;
    for [name, operand, needed] in rows(table) {
        let fields = stage(name, operand).unwrap().fields_for(&Fields::of(["a", "b"]));
        assert_eq!(fields, Fields::of(needed.split(' ')), "{operand}");
    }
}

#[test]
fn a_result_cannot_outgrow_the_limits() {
    let context = context_with(&Limits { max_query_memory_bytes: 1 << 20, ..Limits::default() });
    let wide = format!(r#"{{"a": [{}0], "text": "{}"}}"#, "0,".repeat(2000), "x".repeat(2000));
    let error = stage("$set", r#"{"a.b": "$text"}"#).unwrap().apply(object(&wide), &context);
    assert!(error.unwrap_err().detail.contains("max_query_memory_bytes"));

    let deepen = stage("$project", r#"{"a.a": "$a"}"#).unwrap();
    let error = (0..200).try_fold(object(r#"{"a": 1}"#), |old, _| deepen.apply(old, &context));
    assert!(error.unwrap_err().detail.contains("max_nesting"));
}
