use std::time::Instant;

use plait_core::{ErrorKind, Limits, Result};
use plait_value::{Object, Value};
use proptest::prelude::*;

use super::{Conjunct, Constraint, Filter};
use crate::examples::{context, context_with, object, objects, path, paths, rows, values};
use crate::{Context, key};

fn filter(text: &str) -> Result<Filter> {
    Filter::parse(object(text), &context())
}

/// As a shard would: the filter arrives as bytes, and sees only the fields that it asks for.
fn matches(filter_text: &str, document_text: &str) -> bool {
    let filter = Filter::from_bytes(&filter(filter_text).unwrap().to_bytes(), &context()).unwrap();
    let mut document = object(document_text);
    document.retain(|name, _| filter.fields().contains(name));
    filter.matches(&document, &context()).unwrap()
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
        {"a.0.b": null} | -; [{}]; [{"b": null}] | [{"b": 1}]; [{"b": 1}, {}]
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
fn types_and_remainders() {
    check(
        r#"
        {"a": {"$type": "number"}} | 1; 1.5; ["x", 1]; {"$numberDecimal": "1"} | "1"; -; [[1]]
        {"a": {"$type": "array"}} | []; [1] | 1; -
        {"a": {"$type": [10, "string"]}} | null; "x"; [null] | -; 0
        {"a": {"$type": "int"}} | 2147483647 | 2147483648; 1.0
        {"a": {"$mod": [4.5, 1]}} | 5; 5.9; [0, 1]; {"$numberDecimal": "9.5"} | 4; -3; "1"; -; 1e300
        {"a": {"$mod": [-1, 0]}} | -9223372036854775808 | null
        "#,
    );
}

#[test]
fn regular_expressions() {
    check(
        r#"
        {"a": {"$regex": "^b.d$"}} | "bad"; ["x", "bed"] | "Bad"; "abad"; -; 1; [["bad"]]
        {"a": {"$options": "i", "$regex": "B", "$ne": "ab"}} | "b"; "AB" | "ab"
        {"a": {"$regularExpression": {"pattern": "^x", "options": "i"}}} | "X"; {"$regularExpression": {"pattern": "^x", "options": "i"}} | "ax"
        {"a": {"$eq": {"$regularExpression": {"pattern": "x", "options": ""}}}} | {"$regularExpression": {"pattern": "x", "options": ""}} | "x"
        {"a": {"$in": [1, {"$regularExpression": {"pattern": "x", "options": ""}}]}} | 1; "axe" | 2; "y"
        {"a": {"$nin": [1, {"$regularExpression": {"pattern": "x", "options": ""}}]}} | 2; - | 1; ["y", "x"]
        {"a": {"$not": {"$regex": "x"}}} | -; 1; "y" | "x"
        {"a": {"$elemMatch": {"$regex": "x"}}} | ["x"] | "x"
        "#,
    );
}

#[test]
fn expressions() {
    check(
        r#"
        {"$expr": {"$gt": ["$a.x", "$a.y"]}, "$comment": "why"} | {"x": 2, "y": 1}; {"x": "", "y": 1}; {"x": null} | {"x": 1, "y": 1}; -
        {"$nor": [{"$expr": "$$ROOT.a"}]} | -; 0; null | []; ""
        "#,
    );
    let division = filter(r#"{"$nor": [{"$expr": {"$divide": [1, "$a"]}}]}"#).unwrap();
    let error = division.matches(&object(r#"{"a": 0}"#), &context()).unwrap_err();
    assert_eq!(error.kind, ErrorKind::QueryFailed);
}

#[test]
fn joined_filters_are_shipped_together() {
    let parts = [r#"{"a": 1}"#, "{}", r#"{"b": 2}"#].map(|text| filter(text).unwrap());
    let joined = parts.into_iter().fold(Filter::default(), Filter::and).and(Filter::default());
    let shipped = Filter::from_bytes(&joined.to_bytes(), &context()).unwrap();
    assert!(shipped.matches(&object(r#"{"a": 1, "b": 2}"#), &context()).unwrap());
    assert!(!shipped.matches(&object(r#"{"a": 1}"#), &context()).unwrap());
    assert_eq!(Vec::from_iter(shipped.fields().names().unwrap()), ["a", "b"]);
}

#[test]
fn many_patterns_meet_the_limit_on_memory() {
    let context = context_with(&Limits { max_query_memory_bytes: 1 << 20, ..Limits::default() });
    let filter = format!(r#"{{"$or": [{}]}}"#, [r#"{"a": {"$regex": "x"}}"#; 20].join(","));
    let error = Filter::parse(object(&filter), &context).unwrap_err();
    assert!(error.detail.contains("max_query_memory_bytes"), "{error}");
}

#[test]
fn refuses_by_name() {
    let table = r#"
        {"$or": [{}, {"$where": "1"}]} | unsupported | $where
        {"a": {"$elemMatch": {"b": {"$near": [2, 0]}}}} | unsupported | $near
        {"$text": {"$search": "x"}} | unsupported | $text
        {"$expr": {"$function": {}}} | unsupported | $function
        {"a": {"$regex": "(?=x)"}} | unsupported | look-ahead
        {"a": {"$regex": "x", "$options": "g"}} | bad_request | 'g'
        {"a": {"$options": "i"}} | bad_request | needs a $regex
        {"a": {"$type": "text"}} | bad_request | "text"
        {"a": {"$mod": [0, 0]}} | bad_request | $mod takes
        {"a": {"$elemMatch": {"$expr": true}}} | bad_request | whole document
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

fn describe(conjuncts: &[Conjunct<'_>]) -> String {
    let one = |conjunct: &Conjunct<'_>| match conjunct {
        Conjunct::AnyOf(branches) => {
            format!("({})", Vec::from_iter(branches.iter().map(|all| describe(all))).join(" or "))
        }
        Conjunct::Field { path, constraint } => match *constraint {
            Constraint::OneOf(values) => format!("{path} in {}", Value::Array(values.to_vec())),
            Constraint::Above { value, .. } => format!("{path} above {value}"),
            Constraint::Below { value, .. } => format!("{path} below {value}"),
            Constraint::Prefix(prefix) => format!("{path} starts {prefix}"),
            Constraint::Exists => format!("{path} exists"),
        },
    };
    Vec::from_iter(conjuncts.iter().map(one)).join(", ")
}

#[test]
fn tells_a_planner_what_every_match_has() {
    let table = r#"
        {"a": {"$in": [2, 1, 2.0]}, "b": {"$gt": 1, "$ne": 3}} | a in [1,2], b above 1
        {"a": {"$elemMatch": {"b": {"$lt": 2}, "c": null}}} | a.b below 2
        {"$or": [{"a": {"$regex": "^x+y"}, "b": 1}, {"c": {"$exists": 1}}]} | (b in [1] or c exists)
        {"$or": [{"a": 1}, {"a": {"$size": 1}}], "b": {"$regex": "^xy"}} | b starts xy
    "#;
    for [text, expected] in rows(table) {
        let filter = filter(text).unwrap();
        assert_eq!(describe(&filter.conjuncts()), expected);
        assert!(!filter.is_its_conjuncts(), "{text}");
    }
    let exact = r#"{"a": {"$gt": 1, "$lte": 3}, "b": {"$in": [null, "x"]}}"#;
    assert!(filter(exact).unwrap().is_its_conjuncts());
}

/// Whether an index, ascending or descending, sparse where it may be, finds the document.
fn an_index_finds(conjunct: &Conjunct<'_>, document: &Object) -> bool {
    let (path, constraint) = match conjunct {
        Conjunct::Field { path, constraint } => (path, constraint),
        Conjunct::AnyOf(branches) => {
            let finds = |conjunct| an_index_finds(conjunct, document);
            return branches.iter().any(|branch| branch.iter().all(finds));
        }
    };
    let (indexed, ranges) =
        (path.index_values(document, &context()).unwrap(), constraint.key_ranges());
    assert!(ranges.is_sorted_by(|left, right| left.end <= right.start));
    let is_inside = |value: &&Value| {
        let (mut up, mut down) = (key::of(value), Vec::new());
        key::push_descending(&mut down, value);
        up.push(0xFF);
        ranges.iter().any(|range| {
            let (inside, mirror) = (range.start <= up && up < range.end, range.descending());
            assert_eq!(inside, mirror.start <= down && down < mirror.end);
            inside
        })
    };
    indexed.values.iter().any(is_inside) && (indexed.exists || !constraint.needs_field())
}

fn tests() -> impl Strategy<Value = String> {
    let comparisons = prop::sample::select(vec!["$eq", "$gt", "$gte", "$lt", "$lte"]);
    let plain = prop_oneof![
        4 => (comparisons, values()).prop_map(|(name, value)| format!(r#"{{"{name}": {value}}}"#)),
        1 => (values(), values()).prop_map(|(one, other)| format!(r#"{{"$in": [{one}, {other}]}}"#)),
        1 => Just(r#"{"$exists": true}"#.to_owned()),
        1 => Just(r#"{"$regex": "^x"}"#.to_owned()),
    ];
    plain.prop_recursive(2, 3, 1, |inner| {
        prop_oneof![
            inner.clone().prop_map(|test| format!(r#"{{"$elemMatch": {test}}}"#)),
            (paths(), inner)
                .prop_map(|(path, test)| format!(r#"{{"$elemMatch": {{"{path}": {test}}}}}"#)),
        ]
    })
}

#[test]
fn long_work_is_finished_and_endless_work_meets_the_deadline() {
    assert!(matches(r#"{"a": 1}"#, &format!(r#"{{"a": [{}1]}}"#, "0,".repeat(100_000))));

    // Each number is a position and a name, so the ways through this document multiply.
    let maze = format!(r#"{{"0": {}0{}}}"#, r#"[{"0":"#.repeat(49), "}]".repeat(49));
    let filter = filter(&format!(r#"{{"{}": 1}}"#, ["0"; 99].join("."))).unwrap();
    let error = filter.matches(&object(&maze), &Context::new(&Limits::default(), Instant::now()));
    let error = error.unwrap_err();
    assert_eq!(error.kind, ErrorKind::LimitExceeded);
}

proptest! {
    #[test]
    fn exact_conjuncts_find_nothing_else(
        documents in prop::collection::vec(objects(), 16),
        clauses in prop::collection::vec((paths(), tests()), 16),
    ) {
        for (text, test) in clauses {
            let filter = filter(&format!(r#"{{"{text}": {test}}}"#)).unwrap();
            let is_plain = |it: &&Object| !path(&text).index_values(it, &context()).unwrap().is_multikey;
            for document in documents.iter().filter(is_plain).filter(|_| filter.is_its_conjuncts()) {
                let is_found = filter.conjuncts().iter().all(|it| an_index_finds(it, document));
                let is_match = filter.matches(document, &context()).unwrap();
                prop_assert_eq!(is_found, is_match, "{}: {} on {:?}", text, test, document);
            }
        }
    }

    #[test]
    fn an_index_finds_every_match(
        documents in prop::collection::vec(objects(), 16),
        clauses in prop::collection::vec((paths(), tests()), 16),
    ) {
        for (path, test) in clauses {
            let filter = filter(&format!(r#"{{"{path}": {test}}}"#)).unwrap();
            for document in documents.iter().filter(|it| filter.matches(it, &context()).unwrap()) {
                let is_found = filter.conjuncts().iter().all(|it| an_index_finds(it, document));
                prop_assert!(is_found, "{}: {} on {:?}", path, test, document);
            }
        }
    }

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
