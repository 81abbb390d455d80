//! Checks documents against a collection's JSON Schema.
//!
//! A check cannot be interrupted, so a schema is accepted only if its cost is bounded: patterns run
//! in linear time, and references stay inside the schema, form no cycle, and do not multiply it.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use jsonschema::{Keyword, PatternOptions, ValidationError};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use plait_core::{Error, Result};
use plait_query::sized;
use serde_json::Value as Json;

use crate::Document;
use crate::id::Id;

/// Of a schema with each reference replaced by what it names.
const MAX_SCHEMA_VALUES: usize = 100_000;
const MAX_SCHEMA_DEPTH: usize = 100;
const MAX_MESSAGE_CHARACTERS: usize = 500;
const KEPT_VALIDATORS: usize = 256;

#[derive(Clone)]
pub(crate) struct Validator(Arc<jsonschema::Validator>);

impl Validator {
    /// Compiling costs far more than a write, so the latest validators are kept.
    pub fn of(schema: &Bytes) -> Result<Self> {
        static KEPT: Mutex<VecDeque<(Bytes, Validator)>> = Mutex::new(VecDeque::new());
        if let Some((_, validator)) = KEPT.lock().iter().find(|(text, _)| text == schema) {
            return Ok(validator.clone());
        }
        let validator = Self::compile(schema)?;
        let mut kept = KEPT.lock();
        kept.truncate(KEPT_VALIDATORS - 1);
        kept.push_front((schema.clone(), validator.clone()));
        Ok(validator)
    }

    fn compile(text: &[u8]) -> Result<Self> {
        let invalid = |cause: String| Error::bad_request(format!("the schema is invalid{cause}"));
        let schema: Json =
            serde_json::from_slice(text).map_err(|error| invalid(format!(": {error}")))?;
        check_cost(&schema, &schema, 0, &mut 0)?;
        let options = jsonschema::options()
            .offline()
            .should_validate_formats(true)
            .should_ignore_unknown_formats(false)
            .with_pattern_options(PatternOptions::regex())
            .with_keyword("bsonType", |_, names, _| Ok(Box::new(BsonType::parse(names)?)));
        let validator =
            options.build(&schema).map_err(|error| invalid(explained(&error, &error)))?;
        Ok(Self(Arc::new(validator)))
    }

    pub fn check(&self, id: &Id, document: &Document) -> Result<()> {
        let cause =
            sized(document.size_bytes(), || match serde_json::from_slice(&document.json()) {
                Ok(json) => {
                    self.0.validate(&json).err().map(|error| explained(&error, &error.masked()))
                }
                Err(error) => Some(format!(": {error}")),
            });
        cause.map_or(Ok(()), |cause| {
            Err(Error::constraint_violated(format!(
                "the document with _id {id} does not fit the collection's schema{cause}"
            )))
        })
    }
}

fn explained(error: &ValidationError, message: &impl std::fmt::Display) -> String {
    let text = match error.instance_path().as_str() {
        "" => format!(": {message}"),
        place => format!(" at {place}: {message}"),
    };
    text.chars().take(MAX_MESSAGE_CHARACTERS).collect()
}

/// Walks the schema as if each reference were replaced by what it names.
fn check_cost(root: &Json, part: &Json, depth: usize, values: &mut usize) -> Result<()> {
    *values += 1;
    if depth > MAX_SCHEMA_DEPTH || *values > MAX_SCHEMA_VALUES {
        return Err(Error::unsupported(format!(
            "a schema that refers to itself is not supported, nor one that has more than \
             {MAX_SCHEMA_DEPTH} levels or {MAX_SCHEMA_VALUES} values once each $ref is filled in"
        )));
    }
    let mut visit = |inner: &Json| check_cost(root, inner, depth + 1, values);
    match part {
        Json::Array(items) => items.iter().try_for_each(visit),
        Json::Object(members) => members.iter().try_for_each(|(name, member)| {
            let refused = |what| Err(Error::unsupported(format!("{what} is not supported")));
            match (name.as_str(), member) {
                ("$ref", Json::String(reference)) => visit(resolve(root, reference)?),
                ("$dynamicRef" | "$recursiveRef", Json::String(_)) => refused(name.as_str()),
                ("$id", Json::String(_)) if depth > 0 => refused("$id below the top of a schema"),
                ("$jsonSchema", _) if depth == 0 => {
                    Err(Error::bad_request("give the schema itself, without $jsonSchema around it"))
                }
                _ => visit(member),
            }
        }),
        _ => Ok(()),
    }
}

fn resolve<'a>(root: &'a Json, reference: &str) -> Result<&'a Json> {
    let pointer =
        reference.strip_prefix('#').map(|rest| percent_decode_str(rest).decode_utf8_lossy());
    pointer.and_then(|pointer| root.pointer(&pointer)).ok_or_else(|| {
        Error::unsupported(format!(
            "the $ref {reference:?} is not supported: it must point at a part of this schema, as \
             in \"#/$defs/address\""
        ))
    })
}

/// MongoDB's keyword for the types that JSON lacks. Each is known by its Extended JSON.
struct BsonType(Vec<String>);

const MARKED_TYPES: [(&str, &str); 9] = [
    ("$numberDouble", "double"),
    ("$numberDecimal", "decimal"),
    ("$oid", "objectId"),
    ("$date", "date"),
    ("$binary", "binData"),
    ("$regularExpression", "regex"),
    ("$timestamp", "timestamp"),
    ("$minKey", "minKey"),
    ("$maxKey", "maxKey"),
];
const OTHER_TYPES: [&str; 8] =
    ["null", "bool", "int", "long", "number", "string", "array", "object"];

impl BsonType {
    fn parse(names: &Json) -> Result<Self, ValidationError<'static>> {
        let known = |name: &Json| {
            let mut types = MARKED_TYPES.iter().map(|(_, name)| name).chain(&OTHER_TYPES);
            let found = types.find(|known| name == **known).map(ToString::to_string);
            found.ok_or_else(|| ValidationError::schema(format!("{name} is not a bsonType")))
        };
        let names = names.as_array().map_or(std::slice::from_ref(names), Vec::as_slice);
        names.iter().map(known).collect::<Result<_, _>>().map(Self)
    }
}

fn type_of(value: &Json) -> &'static str {
    match value {
        Json::Null => "null",
        Json::Bool(_) => "bool",
        Json::Number(number) if number.is_f64() => "double",
        Json::Number(_) => "long",
        Json::String(_) => "string",
        Json::Array(_) => "array",
        Json::Object(members) => {
            let marked = MARKED_TYPES.iter().find(|(marker, _)| members.contains_key(*marker));
            marked.map_or("object", |(_, name)| name)
        }
    }
}

impl<'i> Keyword<'i> for BsonType {
    fn validate(&self, value: &'i Json) -> Result<(), ValidationError<'i>> {
        if self.is_valid(value) {
            return Ok(());
        }
        Err(ValidationError::custom(format!("value is not of bsonType {}", self.0.join(" or "))))
    }

    fn is_valid(&self, value: &'i Json) -> bool {
        let own = type_of(value);
        self.0.iter().any(|name| match name.as_str() {
            "int" => value.as_i64().is_some_and(|number| i32::try_from(number).is_ok()),
            "number" => matches!(own, "long" | "double" | "decimal"),
            name => name == own,
        })
    }
}

#[cfg(test)]
mod tests {
    use plait_core::ErrorKind::{BadRequest, Unsupported};

    use super::*;
    use crate::examples::document;

    #[test]
    fn a_document_is_checked_with_its_types() {
        let schema = r##"{"required": ["a"], "$defs": {"day": {"bsonType": ["date", "int"]}},
            "properties": {"a": {"$ref": "#/$defs/day"}, "b": {"pattern": "^(x+)+$"}}}"##;
        let validator = Validator::compile(schema.as_bytes()).unwrap();
        let long = format!(r#"{{"a": 1, "b": "{}y"}}"#, "x".repeat(200));
        for (text, cause) in [
            (r#"{"a": 1, "b": "xx"}"#, None),
            (r#"{"a": {"$date": "2024-05-17T09:30:00Z"}}"#, None),
            (r#"{"a": 1.0}"#, Some("at /a: value is not of bsonType date or int")),
            (r#"{"a": 3000000000}"#, Some("at /a")),
            ("{}", Some("\"a\" is a required property")),
            (&long, Some("at /b")),
        ] {
            let refusal = validator.check(&Id::Integer(1), &document(text)).err();
            assert_eq!(refusal.is_some(), cause.is_some(), "{text}: {refusal:?}");
            assert!(refusal.iter().zip(cause).all(|(error, cause)| error.detail.contains(cause)));
        }
    }

    #[test]
    fn a_schema_without_a_bounded_cost_is_refused() {
        let doubling = |n| {
            format!(r##""{n}": {{"allOf": [{{"$ref": "#/{0}"}}, {{"$ref": "#/{0}"}}]}}"##, n + 1)
        };
        let doubled =
            format!(r#"{{{}, "25": true}}"#, Vec::from_iter((0..25).map(doubling)).join(","));
        for (schema, kind, cause) in [
            (r##"{"$ref": "#"}"##, Unsupported, "refers to itself"),
            (&doubled, Unsupported, "100000 values"),
            (r#"{"$ref": "urn:example:other"}"#, Unsupported, "a part of this schema"),
            (r##"{"$dynamicRef": "#a"}"##, Unsupported, "$dynamicRef"),
            (r#"{"$schema": "urn:example:draft"}"#, BadRequest, "invalid"),
            (r#"{"pattern": "(a)\\1"}"#, BadRequest, "invalid"),
            (r#"{"type": "text"}"#, BadRequest, "at /type"),
            (r#"{"bsonType": "text"}"#, BadRequest, "not a bsonType"),
            (r#"{"$jsonSchema": {}}"#, BadRequest, "without $jsonSchema"),
        ] {
            let error = Validator::compile(schema.as_bytes()).err().expect(schema);
            assert!(error.kind == kind && error.detail.contains(cause), "{schema}: {error}");
        }
    }
}
