//! The operators that bind variables: `$let`, `$map`, `$filter` and `$reduce`.

use plait_core::{Error, Result};
use plait_value::Value;

use super::evaluate::Scope;
use super::operator::named;
use super::{Found, Term};
use crate::context::check_variable_name;
use crate::number;
use crate::parsing::{Parsing, takes};

#[derive(Clone, Debug)]
pub(crate) enum Binding {
    Let { values: Vec<Term>, body: Term },
    Map { input: Term, body: Term },
    Filter { input: Term, condition: Term, limit: Term },
    Reduce { input: Term, initial: Term, body: Term },
}

type Reader = fn(Value, &mut Parsing<'_>) -> Result<Binding>;

impl Binding {
    pub(super) fn reader(operator: &str) -> Option<Reader> {
        Some(match operator {
            "$let" => read_let,
            "$map" => |operand, parsing| {
                let [input, name, body] = parts("$map", operand, ["input", "as?", "in"])?;
                let input = Term::parse(input, parsing)?;
                Ok(Self::Map { input, body: within(vec![item_name(name)?], body, parsing)? })
            },
            "$filter" => |operand, parsing| {
                let [input, name, condition, limit] =
                    parts("$filter", operand, ["input", "as?", "cond", "limit?"])?;
                let (input, limit) = (Term::parse(input, parsing)?, Term::parse(limit, parsing)?);
                let condition = within(vec![item_name(name)?], condition, parsing)?;
                Ok(Self::Filter { input, condition, limit })
            },
            "$reduce" => |operand, parsing| {
                let [input, initial, body] =
                    parts("$reduce", operand, ["input", "initialValue", "in"])?;
                let (input, initial) =
                    (Term::parse(input, parsing)?, Term::parse(initial, parsing)?);
                let body = within(vec!["value".into(), "this".into()], body, parsing)?;
                Ok(Self::Reduce { input, initial, body })
            },
            _ => return None,
        })
    }

    pub(super) fn evaluate(&self, scope: Scope<'_, '_>) -> Result<Option<Value>> {
        match self {
            Self::Let { values, body } => {
                let found = values.iter().map(|term| term.evaluate(scope));
                let found: Vec<Found<'_>> = found.collect::<Result<_>>()?;
                scope.with(&Vec::from_iter(found.iter().map(Option::as_deref)), |it| body.owned(it))
            }
            Self::Map { input, body } => over_items("$map", input, scope, |items| {
                let mapped =
                    items.iter().map(|item| scope.with(&[Some(item)], |it| body.owned(it)));
                let mapped = mapped.map(|result| result.map(Option::unwrap_or_default));
                Ok(Some(Value::Array(mapped.collect::<Result<_>>()?)))
            }),
            Self::Filter { input, condition, limit } => {
                over_items("$filter", input, scope, |items| {
                    let (limit, mut kept) =
                        (filter_limit(limit.evaluate(scope)?.as_deref())?, Vec::new());
                    for item in items {
                        if kept.len() < limit
                            && scope.with(&[Some(item)], |it| condition.is_true(it))?
                        {
                            kept.push(scope.work.copy(item)?);
                        }
                    }
                    Ok(Some(kept.into()))
                })
            }
            Self::Reduce { input, initial, body } => over_items("$reduce", input, scope, |items| {
                items.iter().try_fold(initial.owned(scope)?, |value, item| {
                    let step = || scope.with(&[value.as_ref(), Some(item)], |it| body.owned(it));
                    scope.work.releasing(step)
                })
            }),
        }
    }
}

/// Named operands, with null for one that is left out.
fn parts<const COUNT: usize>(
    operator: &str,
    operand: Value,
    names: [&str; COUNT],
) -> Result<[Value; COUNT]> {
    let mut operands = named(operator, operand, &names)?.into_iter();
    Ok(std::array::from_fn(|_| operands.next().flatten().unwrap_or_default()))
}

fn read_let(operand: Value, parsing: &mut Parsing<'_>) -> Result<Binding> {
    let [Value::Object(variables), body] = parts("$let", operand, ["vars", "in"])? else {
        return Err(takes("$let", "an object as vars"));
    };
    let (names, values): (Vec<_>, Vec<_>) = variables.into_iter().unzip();
    let values =
        values.into_iter().map(|value| Term::parse(value, parsing)).collect::<Result<_>>()?;
    Ok(Binding::Let { values, body: within(names, body, parsing)? })
}

fn item_name(name: Value) -> Result<String> {
    match name {
        Value::Null => Ok("this".into()),
        Value::String(name) => Ok(name),
        _ => Err(takes(r#""as""#, "the name of a variable")),
    }
}

/// Parses a term that sees these variables too.
fn within(names: Vec<String>, body: Value, parsing: &mut Parsing<'_>) -> Result<Term> {
    names.iter().try_for_each(|name| check_variable_name(name))?;
    parsing.frames.push(names.into_iter().zip(0..).collect());
    let body = Term::parse(body, parsing);
    parsing.frames.pop();
    body
}

fn over_items(
    operator: &str,
    input: &Term,
    scope: Scope<'_, '_>,
    run: impl FnOnce(&[Value]) -> Result<Option<Value>>,
) -> Result<Option<Value>> {
    match input.evaluate(scope)?.as_deref() {
        None | Some(Value::Null) => Ok(Some(Value::Null)),
        Some(Value::Array(items)) => scope.work.charge(items.len()).and_then(|()| run(items)),
        Some(other) => Err(Error::query_failed(format!(
            "{operator}: input must be an array, not {}",
            other.type_name()
        ))),
    }
}

fn filter_limit(limit: Option<&Value>) -> Result<usize> {
    match limit.filter(|limit| **limit != Value::Null).map(number::whole) {
        None => Ok(usize::MAX),
        Some(Some(limit @ 1..)) => Ok(limit as usize),
        Some(_) => Err(Error::query_failed("$filter: limit must be a whole number, 1 or more")),
    }
}
