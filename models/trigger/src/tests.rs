use std::time::{Duration, Instant};

use plait_core::{ErrorKind, Limits, Result};
use plait_query::Context;
use plait_value::{Parser, Value};

use crate::action::Event;
use crate::catalog;
use crate::definition::{Scope, Trigger};
use crate::template::Template;

fn context() -> Context {
    Context::new(&Limits::default(), Instant::now() + Duration::from_secs(600))
}

fn value(text: &str) -> Value {
    Parser::stored().parse(text.as_bytes()).unwrap()
}

fn fill(parse: fn(Value, &Scope) -> Result<Template>, template: &str, v: &str) -> Result<String> {
    let new = value(&format!(r#"{{"v": {v}}}"#));
    let event = Event::new("insert", Value::Null, Value::Null, new, context());
    Ok(parse(value(template), &Scope::new(&context()))?.fill(&event)?.to_string())
}

#[test]
fn the_stored_form_is_fixed() {
    let definitions = vec![("$date".to_owned(), value(r#"{"when": "after"}"#))];
    let stored = catalog::encode(definitions.clone());
    assert_eq!(stored, "\x01[[\"$date\",{\"when\":\"after\"}]]");
    assert_eq!(catalog::decode(&stored), Ok(definitions));
    assert!((0..stored.len()).all(|cut| catalog::decode(&stored[..cut]).is_err()));
}

#[test]
fn a_value_never_becomes_an_operator() {
    let sly = r#"{"$ne":null}"#;
    for (template, expected) in [
        (r#"{"a": "$new.v"}"#, r#"{"a":{"$eq":V}}"#),
        (r#"{"a": {"$ifNull": ["$new.v", 0]}}"#, r#"{"a":{"$eq":V}}"#),
        (
            r#"{"$or": [{"a": {"$not": {"$lt": "$new.v"}}}]}"#,
            r#"{"$or":[{"a":{"$not":{"$lt":V}}}]}"#,
        ),
        (r#"{"a": {"$elemMatch": {"b": "$new.v"}}}"#, r#"{"a":{"$elemMatch":{"b":{"$eq":V}}}}"#),
        (r#"{"a": "$new.absent", "$expr": "$b"}"#, r#"{"a":{"$eq":null},"$expr":"$b"}"#),
    ] {
        assert_eq!(fill(Template::filter, template, sly), Ok(expected.replace('V', sly)));
    }
    for (template, expected) in [
        (r#"{"$push": {"a": "$new.v"}}"#, r#"{"$push":{"a":{"$each":[V]}}}"#),
        (r#"{"$pull": {"a": "$new.v"}}"#, r#"{"$pull":{"a":{"$eq":V}}}"#),
        (r#"{"$set": {"a.b": {"c": "$new.v"}}}"#, r#"{"$set":{"a.b":{"c":V}}}"#),
    ] {
        assert_eq!(fill(Template::update, template, sly), Ok(expected.replace('V', sly)));
    }
    for list in
        [r#"[{"$regularExpression": {"pattern": "", "options": ""}}]"#, r#"[{"$elemMatch": {}}]"#]
    {
        let refusal = fill(Template::filter, r#"{"a": {"$all": "$new.v"}}"#, list).unwrap_err();
        assert_eq!(refusal.kind, ErrorKind::QueryFailed);
    }
}

#[test]
fn a_mistake_in_a_definition_is_named() {
    let update =
        |rest: &str| format!(r#"{{"update": {{"collection": "c", "filter": {{}}, {rest}}}}}"#);
    for (action, cause) in [
        ("[]", "1 to 64"),
        ("{}", "an action has one of"),
        (r#"{"refuse": "no"}"#, "no option \"refuse\""),
        (r#"{"reject": "no", "set": {}}"#, "give a list"),
        (r#"{"reject": "$total"}"#, "new.total"),
        (r#"{"condition": {"total": 1}, "reject": "no"}"#, "new.total"),
        (r#"{"set": {"_id.a": 1}}"#, "cannot change _id"),
        (r#"{"set": {"a": 1, "a.b": 2}}"#, "action 1: set"),
        (r#"{"insert": {"document": {}}}"#, "name a"),
        (r#"{"delete": {"collection": "c"}}"#, "\"filter\" is missing"),
        (r#"{"delete": {"collection": "c", "filter": {"a": {"$in": 1}}}}"#, "$in takes"),
        (r#"{"lookup": {"table": "t", "key": 1, "as": "new"}}"#, "already has"),
        (&update(r#""update": {"$inc": {"a": "text"}}"#), "$inc"),
        (&update(r#""update": {"$set": {}}, "multi": true"#), "no option \"multi\""),
        (r#"{"cypher": {"graph": "g", "statement": "RETURN 1"}}"#, "must write"),
        (r#"{"cypher": {"graph": "g", "statement": "CREATE ({a: $a})"}}"#, "$a is not among"),
        (r#"{"sparql": {"dataset": "d", "update": "", "iris": {"?s": 1}}}"#, "without its ?"),
    ] {
        let text = format!(r#"{{"when": "before", "event": "insert", "action": {action}}}"#);
        let parsed = Trigger::parse("t", value(&text), plait_document::MODEL.kind, &context());
        let refusal = parsed.err().unwrap_or_else(|| panic!("{action} passed"));
        assert!(
            refusal.kind == ErrorKind::BadRequest && refusal.detail.contains(cause),
            "{refusal}"
        );
    }
}
