use std::time::{Duration, Instant};

use plait_core::{ErrorKind, Limits, Result};
use plait_value::Value;
use proptest::prelude::*;

use super::Filter;
use crate::examples::{document, object, objects, paths, rows, values};

fn filter(text: &str) -> Result<Filter> {
    Filter::parse(object(text), &Limits::default())
}

fn matches(filter_text: &str, document_text: &str) -> bool {
    let deadline = Instant::now() + Duration::from_secs(600);
    filter(filter_text).unwrap().matches(&document(document_text), deadline).unwrap()
}

/// Each row is a filter, the values of `a` that it matches, and some that it does not.
/// `-` is a document without `a`.
fn check(table: &str) {
    for [filter, matching, others] in rows(table) {
        for (values, expected) in [(matching, true), (others, false)] {
            for value in values.split("; ").filter(|value| *value != "none") {
                let document =
                    if value == "-" { "{}".into() } else { format!(r#"{{"a": {value}}}"#) };
                assert_eq!(matches(filter, &document), expected, "{filter} on {document}");
            }
        }
    }
}

#[test]
fn equality() {
    check(
        r#"
        {} | -; 1 | none
        {"a": 0} | 0; 0.0; -0.0; {"$numberDecimal": "0.00"}; [1, 0] | -; null; false; "0"; [[0]]
        {"a": 9007199254740993} | 9007199254740993 | 9007199254740992; 9007199254740992.0
        {"a": [1, 2]} | [1, 2]; [[1, 2], 3]; [1.0, 2] | [2, 1]; [1, 2, 3]; 1
        {"a": []} | []; [[]] | -; null; [1]
        {"a": {"x": 1, "y": 2}} | {"x": 1, "y": 2}; [{"x": 1, "y": 2}] | {"y": 2, "x": 1}; {"x": 1}
        {"a": {"$ref": "c", "$id": 1}} | {"$ref": "c", "$id": 1} | 1
        {"a": {"$ne": 1}} | -; 2; []; [2] | 1; [2, 1]
        {"a": {"$in": ["x", 2.0, [3]]}} | "x"; 2; [9, 2]; [3] | -; 3; []
        {"a": {"$in": []}} | none | -; []; null
        {"a": {"$nin": [1, null]}} | 2; []; [2] | -; null; [2, 1]
        "#,
    );
}

#[test]
fn null_and_missing() {
    check(
        r#"
        {"a": null} | -; null; [1, null] | 0; []; {}; [[null]]
        {"a.b": null} | -; {}; 1; null; {"b": null}; [{}]; [{"b": 1}, {}] | {"b": 1}; {"b": []}; []; [1]
        {"a.b.c": null} | {}; {"b": {}}; {"b": 1}; [{"b": 1}] | {"b": {"c": 1}}
        {"a": {"$gte": null}} | -; null | 0
        {"a": {"$gt": null}} | none | -; null; 0
        {"a": {"$exists": true}} | null; []; 0 | -
        {"a.b": {"$exists": 0}} | -; 1; []; [1]; [{}] | {"b": null}; [{}, {"b": 1}]
        "#,
    );
}

#[test]
fn ranges_keep_to_one_type() {
    check(
        r#"
        {"a": {"$gte": 5.5}} | 5.5; 6; [1, 6] | 5; "6"; null; -; true; {"$date": 9}; [[6]]
        {"a": {"$lt": 0}} | -1; -0.5 | 0; -0.0; null; {"$numberDouble": "NaN"}
        {"a": {"$lte": {"$numberDouble": "NaN"}}} | {"$numberDouble": "NaN"} | 0
        {"a": {"$gt": "B"}} | "a"; "Ba" | "B"; "A"; 1; {}
        {"a": {"$lt": {"$date": "2020-01-01T00:00:00Z"}}} | {"$date": -5} | 0; "2019"
        {"a": {"$gt": {"$minKey": 1}}} | -; null; "x" | {"$minKey": 1}
        {"a": {"$gt": 1, "$lt": 3}} | 2; [0, 4] | 1; [0]
        {"a": {"$not": {"$gt": 1}}} | -; 1; "x" | 2; [0, 2]
        "#,
    );
}

#[test]
fn paths_through_arrays() {
    check(
        r#"
        {"a.b": 1} | {"b": 1}; [{"b": 1}]; [2, {"b": [1]}] | [[{"b": 1}]]; [{"b": 2}]; 1
        {"a.b.c": 1} | [{"b": [{"c": 1}]}] | [{"b": [{"c": 2}]}]
        {"a.1": 5} | [4, 5]; {"1": 5}; [{"1": 5}] | [5]; [5, 4]
        {"a.0.b": 1} | [{"b": 1}]; [[{"b": 1}]] | [{}, {"b": 1}]
        {"a.0.1": 5} | [[4, 5]] | [[5], [4, 5]]
        {"a.01": 5} | {"01": 5} | [4, 5]
        {"a.1": {"$exists": true}} | [0, 0] | [0]; [{}]
        "#,
    );
}

#[test]
fn array_operators() {
    check(
        r#"
        {"a": {"$size": 2}} | [1, [2, 3]] | [[1, 2]]; "ab"; -
        {"a": {"$size": 0}} | [] | -; null; {}
        {"a": {"$all": [1, 2]}} | [2, 3, 1] | [1]; 1
        {"a": {"$all": [1]}} | 1; [1] | [[1]]
        {"a": {"$all": []}} | none | []; -
        {"a": {"$all": [{"$elemMatch": {"x": 1}}, {"$elemMatch": {"x": 2}}]}} | [{"x": 2}, {"x": 1}] | [{"x": 1}]
        {"a": {"$elemMatch": {"$gt": 1, "$lt": 3}}} | [0, 2] | [0, 4]; 2; [[2]]
        {"a": {"$elemMatch": {"$ne": 1}}} | [1, 2] | [1]; []; 2
        {"a": {"$elemMatch": {"x": 1, "y": 2}}} | [{"x": 1, "y": 2}] | [{"x": 1}, {"y": 2}]; {"x": 1, "y": 2}; [[{"x": 1, "y": 2}]]
        {"a": {"$elemMatch": {"x": null}}} | [{}] | [1]; []
        {"a": {"$elemMatch": {"$or": [{"x": 1}, {"y": 1}]}}} | [{"y": 1}] | [{"x": 2}]
        {"a": {"$elemMatch": {"$elemMatch": {"$eq": 1}}}} | [[1]] | [1]
        "#,
    );
}

#[test]
fn logical_operators() {
    check(
        r#"
        {"$or": [{"a": 1}, {"a": {"$gt": 5}}]} | 1; 6 | 2; -
        {"$and": [{"a": 1}, {"a": 2}]} | [1, 2] | 1
        {"$nor": [{"a": 1}, {"a": 2}], "b": null} | -; 3 | 1; [2]
        "#,
    );
}

#[test]
fn refuses_by_name() {
    let table = r#"
        {"a": {"$regex": "x"}} | unsupported | $regex
        {"a": {"$not": {"$type": "int"}}} | unsupported | $type
        {"$or": [{}, {"$where": "1"}]} | unsupported | $where
        {"a": {"$elemMatch": {"b": {"$mod": [2, 0]}}}} | unsupported | $mod
        {"a": {"$regularExpression": {"pattern": "x", "options": ""}}} | unsupported | $regularExpression
        {"a": {"$in": [{"$regularExpression": {"pattern": "x", "options": ""}}]}} | unsupported | $regularExpression
        {"$or": []} | bad_request | $or takes
        {"$not": {"a": 1}} | bad_request | $nor
        {"a": {"$in": 1}} | bad_request | $in takes
        {"a": {"$in": [{"$gt": 1}]}} | bad_request | $in takes
        {"a": {"$not": 1}} | bad_request | $not takes
        {"a": {"$size": 1.5}} | bad_request | $size takes
        {"a": {"$gt": 1, "b": 2}} | bad_request | "b"
    "#;
    for [text, code, cause] in rows(table) {
        let error = filter(text).unwrap_err();
        assert!(error.kind.code() == code && error.detail.contains(cause), "{text}: {error:?}");
    }
}

#[test]
fn pins_ids_only_where_every_match_has_one() {
    let table = r#"
        {"_id": "x", "a": 1} | x
        {"_id": {"$in": [2.0, "b", null, 2.5]}} | 2,b
        {"$or": [{"_id": 1}, {"_id": {"$eq": 2}}]} | 1,2
        {"$and": [{"_id": {"$in": [1, 2]}}, {"_id": 2}]} | 2
        {"$or": [{"_id": 1}, {"a": 2}]} | scan
        {"_id": {"$ne": 1}} | scan
        {"_id.a": null} | scan
        {"_id": {"$numberDecimal": "1"}} | scan
    "#;
    for [text, expected] in rows(table) {
        let ids = filter(text).unwrap().pinned_ids();
        assert_eq!(ids.map_or("scan".into(), |ids| ids.join(",")), expected, "{text}");
    }
}

#[test]
fn long_work_is_finished_and_endless_work_meets_the_deadline() {
    assert!(matches(r#"{"a": 1}"#, &format!(r#"{{"a": [{}1]}}"#, "0,".repeat(100_000))));

    // Each number is a position and a name, so the ways through this document multiply.
    let maze = format!(r#"{{"0": {}0{}}}"#, r#"[{"0":"#.repeat(49), "}]".repeat(49));
    let filter = filter(&format!(r#"{{"{}": 1}}"#, ["0"; 99].join("."))).unwrap();
    let error = filter.matches(&document(&maze), Instant::now()).unwrap_err();
    assert_eq!(error.kind, ErrorKind::LimitExceeded);
}

proptest! {
    #[test]
    fn operators_agree_with_their_definitions(
        object in objects(), path in paths(), first in values(), second in values(),
    ) {
        let document = Value::Object(object).to_string();
        let holds = |test: String| matches(&format!(r#"{{"{path}": {test}}}"#), &document);
        let one = |operator: &str| holds(format!(r#"{{"{operator}": {first}}}"#));
        let both = |operator: &str| holds(format!(r#"{{"{operator}": [{first}, {second}]}}"#));
        prop_assert_eq!(one("$ne"), !one("$eq"));
        prop_assert_eq!(one("$gte"), one("$gt") || one("$eq"));
        prop_assert_eq!(both("$in"), one("$eq") || holds(second.to_string()));
        prop_assert_eq!(both("$all"), one("$eq") && holds(second.to_string()));
        prop_assert_eq!(both("$nin"), !both("$in"));
    }
}
