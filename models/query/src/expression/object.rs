//! Operators on objects. A name that they compute is checked like one in a document.

use std::borrow::Cow;

use indexmap::IndexMap;
use plait_value::{Object, Value};

use super::call::{Call, Flow};
use super::operator::Operands::{Either, Named};
use super::operator::{ANY, Application, ONE, Operator, builds, picks};
use super::{Found, Term};
use crate::check_field_name;
use crate::parsing::Parsing;

pub(super) const OPERATORS: &[Operator] = &[
    builds("$mergeObjects", ANY, merge),
    builds("$objectToArray", ONE, |call| {
        let pair = |(name, value): (String, Value)| {
            Value::Object(Object::from_iter([("k".into(), name.into()), ("v".into(), value)]))
        };
        Ok(Value::Array(owned_object(call, 0)?.into_iter().map(pair).collect()))
    }),
    builds("$arrayToObject", ONE, from_pairs),
    picks("$getField", Either(&["field", "input?"]), get_field),
    builds("$setField", Named(&["field", "input", "value"]), set_field),
    builds("$unsetField", Named(&["field", "input"]), set_field),
];

/// Notes what a `$getField` without `input` reads of the document.
pub(super) fn read_from_root(application: &Application, parsing: &mut Parsing<'_>) {
    match (application.operand(0), application.operand(1)) {
        (_, Some(_)) => {}
        (Some(Term::Constant(Value::String(name))), _) => parsing.reads(name),
        _ => parsing.reads_all(),
    }
}

fn owned_object(call: &Call<'_, '_>, index: usize) -> Flow<Object> {
    match call.work().own(call.value(index)?)? {
        Value::Object(object) => Ok(object),
        other => Err(call.wrong_type(index, "an object", &other)),
    }
}

/// A later field replaces an earlier one of its name, in that one's place.
fn object_of(fields: IndexMap<String, Value>) -> Value {
    Value::Object(fields.into_iter().collect())
}

fn merge(call: &Call<'_, '_>) -> Flow<Value> {
    let mut fields = IndexMap::new();
    for index in 0..call.count() {
        let parts = match call.found(index)?.map(|value| call.work().own(value)).transpose()? {
            Some(Value::Array(items)) if call.count() == 1 => items,
            other => Vec::from_iter(other),
        };
        for part in parts {
            match part {
                Value::Null => {}
                Value::Object(object) => fields.extend(object),
                other => return Err(call.wrong_type(index, "an object", &other)),
            }
        }
    }
    Ok(object_of(fields))
}

fn from_pairs(call: &Call<'_, '_>) -> Flow<Value> {
    let mut fields = IndexMap::new();
    for item in call.array(0)?.iter() {
        let pair = match item {
            Value::Array(pair) if pair.len() == 2 => pair[0].as_str().zip(pair.last()),
            Value::Object(pair) if pair.len() == 2 => {
                pair.get("k").and_then(Value::as_str).zip(pair.get("v"))
            }
            _ => None,
        };
        let malformed =
            || call.fail(r#"each item must be ["name", value] or {"k": "name", "v": value}"#);
        let (name, value) = pair.ok_or_else(malformed)?;
        check_field_name(name, false)?;
        call.work().reserve(name.len())?;
        fields.insert(name.to_owned(), call.work().copy(value)?);
    }
    Ok(object_of(fields))
}

fn get_field<'a>(call: &Call<'a, '_>) -> Flow<Found<'a>> {
    let name = call.required(0, Call::text)?;
    let borrow_from = |object: &'a Object| {
        call.work().charge(object.len())?;
        Ok(object.get(&name).map(Cow::Borrowed))
    };
    if !call.has(1) {
        return borrow_from(call.scope.root);
    }
    match call.found(1)? {
        Some(Cow::Borrowed(Value::Object(object))) => borrow_from(object),
        Some(Cow::Owned(Value::Object(mut object))) => Ok(object.remove(&name).map(Cow::Owned)),
        other => Ok(other.filter(|value| **value == Value::Null)),
    }
}

fn set_field(call: &Call<'_, '_>) -> Flow<Value> {
    let (name, mut object) = (call.required(0, Call::text)?, owned_object(call, 1)?);
    match call.found(2)? {
        Some(value) => {
            check_field_name(&name, false)?;
            object.insert(&name, call.work().own(value)?);
        }
        None => drop(object.remove(&name)),
    }
    Ok(object.into())
}
