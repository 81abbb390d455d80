//! From a filter's JSON to its conditions.

use plait_core::{Error, Limits, Result};
use plait_value::{Object, Value};

use super::{Comparison, Condition, Test};
use crate::path::Path;

const LOGICAL_OPERATORS: [&str; 3] = ["$and", "$or", "$nor"];
/// The fields of a reference to another document, which only look like operators.
const REFERENCE_FIELDS: [&str; 3] = ["$ref", "$id", "$db"];

pub(super) fn filter(filter: Object, limits: &Limits) -> Result<Condition> {
    let clause = |(name, operand): (String, Value)| {
        if is_operator(&name) {
            return logical(&name, operand, limits);
        }
        let path = Path::of_filter(&name, limits)?;
        match operand {
            Value::Object(object) if has_operators(&object) => operators(&path, object, limits),
            value => equals(path, value),
        }
    };
    filter.into_iter().map(clause).collect::<Result<_>>().map(all_of)
}

fn is_operator(name: &str) -> bool {
    name.starts_with('$') && !REFERENCE_FIELDS.contains(&name)
}

fn has_operators(object: &Object) -> bool {
    object.names().next().is_some_and(is_operator)
}

fn logical(name: &str, operand: Value, limits: &Limits) -> Result<Condition> {
    if name == "$not" {
        return Err(Error::bad_request("$not belongs under a field: use $nor to negate a filter"));
    }
    if !LOGICAL_OPERATORS.contains(&name) {
        return Err(Error::unsupported(format!("{name} is not supported in place of a field")));
    }
    let malformed = || takes(name, "an array of one or more filters");
    let part = |item| match item {
        Value::Object(object) => filter(object, limits),
        _ => Err(malformed()),
    };
    let parts = match operand {
        Value::Array(items) if !items.is_empty() => items.into_iter().map(part),
        _ => return Err(malformed()),
    };
    let parts = parts.collect::<Result<_>>()?;
    Ok(match name {
        "$and" => Condition::All(parts),
        "$or" => Condition::Any(parts),
        _ => not(Condition::Any(parts)),
    })
}

fn operators(path: &Path, operators: Object, limits: &Limits) -> Result<Condition> {
    let parts = operators.into_iter().map(|(name, operand)| operator(path, &name, operand, limits));
    parts.collect::<Result<_>>().map(all_of)
}

fn operator(path: &Path, name: &str, operand: Value, limits: &Limits) -> Result<Condition> {
    let test = |test| Condition::Test(path.clone(), test);
    let compare = |comparison, operand| test(Test::Compare(comparison, operand));
    Ok(match (name, operand) {
        ("$eq", operand) => compare(Comparison::Equal, operand),
        ("$ne" | "$not" | "$gt" | "$gte" | "$lt" | "$lte", Value::Regex(_)) => {
            return Err(regex_refusal());
        }
        ("$ne", operand) => not(compare(Comparison::Equal, operand)),
        ("$gt", operand) => compare(Comparison::Greater, operand),
        ("$gte", operand) => compare(Comparison::GreaterOrEqual, operand),
        ("$lt", operand) => compare(Comparison::Less, operand),
        ("$lte", operand) => compare(Comparison::LessOrEqual, operand),
        ("$in", Value::Array(values)) => test(one_of(name, values)?),
        ("$nin", Value::Array(values)) => not(test(one_of(name, values)?)),
        ("$all", Value::Array(values)) => all(path, values, limits)?,
        ("$in" | "$nin" | "$all", _) => return Err(takes(name, "an array")),
        ("$exists", operand) if is_truthy(&operand) => test(Test::Exists),
        ("$exists", _) => not(test(Test::Exists)),
        ("$size", operand) => {
            let size = operand.as_whole_number().and_then(|size| usize::try_from(size).ok());
            test(Test::Size(size.ok_or_else(|| takes(name, "a whole number, 0 or more"))?))
        }
        ("$elemMatch", Value::Object(object)) => test(element_match(object, limits)?),
        ("$elemMatch", _) => return Err(takes(name, "an object")),
        ("$not", Value::Object(object)) if has_operators(&object) => {
            not(operators(path, object, limits)?)
        }
        ("$not", _) => return Err(takes(name, r#"operators, as in {"$not": {"$gt": 1}}"#)),
        _ if LOGICAL_OPERATORS.contains(&name) => {
            return Err(Error::bad_request(format!("{name} joins filters, not a field's tests")));
        }
        _ if name.starts_with('$') => {
            return Err(Error::unsupported(format!("the filter operator {name} is not supported")));
        }
        _ => return Err(Error::bad_request(format!("the field {name:?} is among operators"))),
    })
}

fn equals(path: Path, value: Value) -> Result<Condition> {
    match value {
        Value::Regex(_) => Err(regex_refusal()),
        value => Ok(Condition::Test(path, Test::Compare(Comparison::Equal, value))),
    }
}

fn one_of(name: &str, mut values: Vec<Value>) -> Result<Test> {
    if values.iter().any(|value| matches!(value, Value::Regex(_))) {
        return Err(regex_refusal());
    }
    if values.iter().filter_map(Value::as_object).any(has_operators) {
        return Err(takes(name, "values, not operators"));
    }
    values.sort_by(Value::compare);
    Ok(Test::In(values))
}

fn all(path: &Path, values: Vec<Value>, limits: &Limits) -> Result<Condition> {
    if values.is_empty() {
        return Ok(Condition::Any(Vec::new()));
    }
    let part = |value| match value {
        Value::Object(object) if object.names().eq(["$elemMatch"]) => {
            operators(path, object, limits)
        }
        Value::Object(object) if has_operators(&object) => {
            Err(takes("$all", "values, or conditions with $elemMatch"))
        }
        value => equals(path.clone(), value),
    };
    values.into_iter().map(part).collect::<Result<_>>().map(all_of)
}

fn element_match(object: Object, limits: &Limits) -> Result<Test> {
    let tests_the_item = |name| is_operator(name) && !LOGICAL_OPERATORS.contains(&name);
    Ok(if object.names().next().is_some_and(tests_the_item) {
        Test::Item(Box::new(operators(&Path::default(), object, limits)?))
    } else {
        Test::Subdocument(Box::new(filter(object, limits)?))
    })
}

fn is_truthy(value: &Value) -> bool {
    !matches!(value, Value::Null | Value::Bool(false)) && value.compare(&Value::Integer(0)).is_ne()
}

fn all_of(mut parts: Vec<Condition>) -> Condition {
    if parts.len() == 1 { parts.remove(0) } else { Condition::All(parts) }
}

fn not(condition: Condition) -> Condition {
    Condition::Not(Box::new(condition))
}

fn takes(operator: &str, what: &str) -> Error {
    Error::bad_request(format!("{operator} takes {what}"))
}

fn regex_refusal() -> Error {
    Error::unsupported("matching by $regularExpression is not supported")
}
