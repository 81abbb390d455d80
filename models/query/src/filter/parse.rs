//! From a filter's JSON to its conditions.

use plait_core::{Error, Result};
use plait_value::{Object, Value};

use super::{Comparison, Condition, ItemCondition, Test};
use crate::context::check_variable_name;
use crate::expression::Term;
use crate::field_name::is_operator;
use crate::parsing::{Parsing, takes};
use crate::pattern::Pattern;
use crate::{Path, is_truthy, kind, number};

const LOGICAL_OPERATORS: [&str; 3] = ["$and", "$or", "$nor"];

/// What a filter is applied to.
#[derive(Clone, Copy, PartialEq)]
enum Level {
    Document,
    Item,
}

pub(super) fn document_filter(filter: Object, parsing: &mut Parsing<'_>) -> Result<Vec<Condition>> {
    clauses(filter, Level::Document, parsing)
}

/// The operand of `$elemMatch`.
pub(crate) fn element_match(operand: Value, parsing: &mut Parsing<'_>) -> Result<ItemCondition> {
    let Value::Object(object) = operand else { return Err(takes("$elemMatch", "an object")) };
    Ok(if tests_a_value(&object) {
        ItemCondition::Value(operators(&Path::of_names(&[]), object, parsing)?)
    } else {
        ItemCondition::Subdocument(all_of(clauses(object, Level::Item, parsing)?))
    })
}

/// The items that `$pull` removes.
pub(crate) fn pull(operand: Value, parsing: &mut Parsing<'_>) -> Result<ItemCondition> {
    let as_field = Path::of_names(&[String::new()]);
    Ok(match operand {
        Value::Object(object) if tests_a_value(&object) => {
            ItemCondition::AsField(operators(&as_field, object, parsing)?)
        }
        Value::Object(_) => element_match(operand, parsing)?,
        Value::Regex(_) => ItemCondition::AsField(equals(&as_field, operand, parsing)?),
        value => ItemCondition::Value(equals(&Path::of_names(&[]), value, parsing)?),
    })
}

/// An array filter, after the identifier that all its paths start with.
pub(crate) fn array_filter(
    filter: Value,
    parsing: &mut Parsing<'_>,
) -> Result<(String, ItemCondition)> {
    let Value::Object(filter) = filter else {
        return Err(Error::bad_request("an array filter must be an object"));
    };
    let condition = all_of(clauses(filter, Level::Item, parsing)?);
    let mut names = Vec::new();
    top_level_names(&condition, &mut names);
    names.dedup();
    let [identifier] = names[..] else {
        return Err(Error::bad_request(
            r#"an array filter's paths must all start with one identifier, as in {"item.n": 1}"#,
        ));
    };
    check_variable_name(identifier)?;
    Ok((identifier.to_owned(), ItemCondition::AsField(condition)))
}

fn top_level_names<'a>(condition: &'a Condition, names: &mut Vec<&'a str>) {
    match condition {
        Condition::All(parts) | Condition::Any(parts) => {
            parts.iter().for_each(|part| top_level_names(part, names));
        }
        Condition::Not(part) => top_level_names(part, names),
        Condition::Test(path, _) => names.push(path.top_level_name()),
        Condition::Expression(_) => {}
    }
}

fn clauses(filter: Object, level: Level, parsing: &mut Parsing<'_>) -> Result<Vec<Condition>> {
    let mut conditions = Vec::with_capacity(filter.len());
    for (name, operand) in filter {
        conditions.push(match name.as_str() {
            "$comment" => continue,
            "$expr" if level == Level::Document => {
                Condition::Expression(Box::new(Term::parse(operand, parsing)?))
            }
            "$expr" => {
                return Err(Error::bad_request(
                    "$expr tests a whole document, not an array's item",
                ));
            }
            name if is_operator(name) => logical(name, operand, level, parsing)?,
            name => {
                let path = Path::of_filter(name, parsing.limits())?;
                if level == Level::Document {
                    parsing.reads(path.top_level_name());
                }
                match operand {
                    Value::Object(object) if has_operators(&object) => {
                        operators(&path, object, parsing)?
                    }
                    value => equals(&path, value, parsing)?,
                }
            }
        });
    }
    Ok(conditions)
}

fn has_operators(object: &Object) -> bool {
    object.names().next().is_some_and(is_operator)
}

fn tests_a_value(object: &Object) -> bool {
    let is_clause =
        |name| LOGICAL_OPERATORS.contains(&name) || ["$expr", "$comment"].contains(&name);
    object.names().next().is_some_and(|name| is_operator(name) && !is_clause(name))
}

fn logical(
    name: &str,
    operand: Value,
    level: Level,
    parsing: &mut Parsing<'_>,
) -> Result<Condition> {
    if name == "$not" {
        return Err(Error::bad_request("$not belongs under a field: use $nor to negate a filter"));
    }
    if !LOGICAL_OPERATORS.contains(&name) {
        return Err(Error::unsupported(format!("{name} is not supported in place of a field")));
    }
    let malformed = || takes(name, "an array of one or more filters");
    let part = |item| match item {
        Value::Object(object) => clauses(object, level, parsing).map(all_of),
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

fn operators(path: &Path, mut operators: Object, parsing: &mut Parsing<'_>) -> Result<Condition> {
    let mut parts = Vec::with_capacity(operators.len());
    match (operators.remove("$regex"), operators.remove("$options")) {
        (Some(pattern), options) => {
            parts.push(regex(path, &pattern, &options.unwrap_or_default(), parsing)?)
        }
        (None, Some(_)) => return Err(Error::bad_request("$options needs a $regex beside it")),
        (None, None) => {}
    }
    for (name, operand) in operators {
        parts.push(operator(path, &name, operand, parsing)?);
    }
    Ok(all_of(parts))
}

fn operator(
    path: &Path,
    name: &str,
    operand: Value,
    parsing: &mut Parsing<'_>,
) -> Result<Condition> {
    let test = |test| Condition::Test(path.clone(), test);
    let compare = |comparison, operand| test(Test::Compare(comparison, operand));
    Ok(match (name, operand) {
        ("$eq", operand) => compare(Comparison::Equal, operand),
        ("$ne" | "$gt" | "$gte" | "$lt" | "$lte", Value::Regex(_)) => {
            return Err(takes(name, "no regular expression: use $regex, or $not"));
        }
        ("$ne", operand) => not(compare(Comparison::Equal, operand)),
        ("$gt", operand) => compare(Comparison::Greater, operand),
        ("$gte", operand) => compare(Comparison::GreaterOrEqual, operand),
        ("$lt", operand) => compare(Comparison::Less, operand),
        ("$lte", operand) => compare(Comparison::LessOrEqual, operand),
        ("$in", Value::Array(values)) => one_of(path, name, values, parsing)?,
        ("$nin", Value::Array(values)) => not(one_of(path, name, values, parsing)?),
        ("$all", Value::Array(values)) => all(path, values, parsing)?,
        ("$in" | "$nin" | "$all", _) => return Err(takes(name, "an array")),
        ("$exists", operand) if is_truthy(&operand) => test(Test::Exists),
        ("$exists", _) => not(test(Test::Exists)),
        ("$type", operand) => test(types(&operand)?),
        ("$mod", operand) => test(remainder(&operand)?),
        ("$size", operand) => {
            let size = number::whole(&operand).and_then(|size| usize::try_from(size).ok());
            test(Test::Size(size.ok_or_else(|| takes(name, "a whole number, 0 or more"))?))
        }
        ("$elemMatch", operand) => test(Test::AnyItem(Box::new(element_match(operand, parsing)?))),
        ("$not", Value::Object(object)) if has_operators(&object) => {
            not(operators(path, object, parsing)?)
        }
        ("$not", pattern @ Value::Regex(_)) => not(equals(path, pattern, parsing)?),
        ("$not", _) => return Err(takes(name, r#"operators, as in {"$not": {"$gt": 1}}"#)),
        _ => return Err(misplaced(name)),
    })
}

fn misplaced(name: &str) -> Error {
    if LOGICAL_OPERATORS.contains(&name) || name == "$expr" {
        Error::bad_request(format!("{name} stands in place of a field, not among a field's tests"))
    } else if name.starts_with('$') {
        Error::unsupported(format!("the filter operator {name} is not supported"))
    } else {
        Error::bad_request(format!("the field {name:?} is among operators"))
    }
}

/// A value in place of operators, where a regular expression is matched and not compared.
fn equals(path: &Path, value: Value, parsing: &mut Parsing<'_>) -> Result<Condition> {
    match value {
        Value::Regex(_) => regex(path, &value, &Value::Null, parsing),
        value => Ok(Condition::Test(path.clone(), Test::Compare(Comparison::Equal, value))),
    }
}

fn regex(
    path: &Path,
    pattern: &Value,
    options: &Value,
    parsing: &mut Parsing<'_>,
) -> Result<Condition> {
    let (source, options) = Pattern::source_of(pattern, options)?;
    let pattern = parsing.pattern(source, options)?;
    Ok(Condition::Test(path.clone(), Test::Matches(Box::new(pattern))))
}

fn one_of(
    path: &Path,
    name: &str,
    mut values: Vec<Value>,
    parsing: &mut Parsing<'_>,
) -> Result<Condition> {
    if values.iter().filter_map(Value::as_object).any(has_operators) {
        return Err(takes(name, "values, not operators"));
    }
    let patterns = values.extract_if(.., |value| matches!(value, Value::Regex(_)));
    let mut parts: Vec<_> =
        patterns.map(|pattern| equals(path, pattern, parsing)).collect::<Result<_>>()?;
    values.sort_by(Value::compare);
    values.dedup_by(|left, right| left.compare(right).is_eq());
    let listed = Condition::Test(path.clone(), Test::In(values));
    if parts.is_empty() {
        return Ok(listed);
    }
    parts.insert(0, listed);
    Ok(Condition::Any(parts))
}

fn all(path: &Path, values: Vec<Value>, parsing: &mut Parsing<'_>) -> Result<Condition> {
    if values.is_empty() {
        return Ok(Condition::Any(Vec::new()));
    }
    let part = |value| match value {
        Value::Object(object) if object.names().eq(["$elemMatch"]) => {
            operators(path, object, parsing)
        }
        Value::Object(object) if has_operators(&object) => {
            Err(takes("$all", "values, or conditions with $elemMatch"))
        }
        value => equals(path, value, parsing),
    };
    values.into_iter().map(part).collect::<Result<_>>().map(all_of)
}

fn types(operand: &Value) -> Result<Test> {
    let mut kinds = Vec::new();
    for name in operand.as_array().unwrap_or(std::slice::from_ref(operand)) {
        match kind::named_by(name) {
            Some(kind) => kinds.push(kind),
            None if name.as_str() == Some("number") => kinds.extend(kind::NUMBERS),
            None => return Err(takes("$type", &format!("the name of a type, not {name}"))),
        }
    }
    kinds.sort_unstable();
    kinds.dedup();
    if kinds.is_empty() { Err(takes("$type", "at least one type")) } else { Ok(Test::Type(kinds)) }
}

fn remainder(operand: &Value) -> Result<Test> {
    if let Some([divisor, remainder]) = operand.as_array()
        && let Some(divisor) = number::truncated(divisor).filter(|&divisor| divisor != 0)
        && let Some(remainder) = number::truncated(remainder)
    {
        return Ok(Test::Remainder { divisor, remainder });
    }
    Err(takes("$mod", "[divisor, remainder], with a divisor other than 0"))
}

fn all_of(mut parts: Vec<Condition>) -> Condition {
    if parts.len() == 1 { parts.remove(0) } else { Condition::All(parts) }
}

fn not(condition: Condition) -> Condition {
    Condition::Not(Box::new(condition))
}
