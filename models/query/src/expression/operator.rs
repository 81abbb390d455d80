//! What an operator is, and how its operands are read.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::LazyLock;

use plait_core::{Error, Result};
use plait_value::{Object, Value};

use super::call::{Call, Flow, Stop};
use super::evaluate::Scope;
use super::{
    Found, Term, arithmetic, array, convert, date, logic, object, search, set, statistics, string,
};
use crate::field_name::is_operator;
use crate::parsing::{Parsing, takes};
use crate::pattern::Pattern;

static OPERATORS: LazyLock<HashMap<&str, &Operator>> = LazyLock::new(|| {
    let families = [
        arithmetic::OPERATORS,
        array::OPERATORS,
        convert::OPERATORS,
        date::OPERATORS,
        logic::OPERATORS,
        object::OPERATORS,
        search::OPERATORS,
        set::OPERATORS,
        statistics::OPERATORS,
        string::OPERATORS,
    ];
    families.into_iter().flatten().map(|operator| (operator.name, operator)).collect()
});

#[derive(Debug)]
pub(super) struct Operator {
    pub name: &'static str,
    pub operands: Operands,
    run: Run,
}

/// How operands are written. However that is, the operator gets them by position.
#[derive(Clone, Copy, Debug)]
pub(super) enum Operands {
    /// In an array of so many at least and at most. A single one needs no array.
    Listed(usize, usize),
    /// In an object. A name that ends with `?` may be left out.
    Named(&'static [&'static str]),
    /// Either way, in a list as many as there are names without `?`.
    Either(&'static [&'static str]),
    /// `$switch`: each case and its result, and then the default.
    Branches,
}

pub(super) const ONE: Operands = Operands::Listed(1, 1);
pub(super) const TWO: Operands = Operands::Listed(2, 2);
pub(super) const ANY: Operands = Operands::Listed(0, usize::MAX);

#[derive(Debug)]
enum Run {
    Builds(fn(&Call<'_, '_>) -> Flow<Value>),
    Picks(for<'a> fn(&Call<'a, '_>) -> Flow<Found<'a>>),
}

/// An operator that makes a new value.
pub(super) const fn builds(
    name: &'static str,
    operands: Operands,
    run: fn(&Call<'_, '_>) -> Flow<Value>,
) -> Operator {
    Operator { name, operands, run: Run::Builds(run) }
}

/// An operator that may give an operand, a part of one, or "missing".
pub(super) const fn picks(
    name: &'static str,
    operands: Operands,
    run: for<'a> fn(&Call<'a, '_>) -> Flow<Found<'a>>,
) -> Operator {
    Operator { name, operands, run: Run::Picks(run) }
}

/// An operator with its operands.
#[derive(Clone, Debug)]
pub(crate) struct Application {
    pub(super) operator: &'static Operator,
    /// `None` for one that was left out.
    pub(super) operands: Vec<Option<Term>>,
    /// Its regular expression, if that is a constant.
    pub(super) pattern: Option<Box<Pattern>>,
}

impl Application {
    pub(super) fn parse(name: &str, operand: Value, parsing: &mut Parsing<'_>) -> Result<Self> {
        let Some(&operator) = OPERATORS.get(name) else {
            return Err(Error::unsupported(format!("the expression {name} is not supported")));
        };
        let is_plain = |fields: &Object| !fields.names().any(is_operator);
        let operands = match (operator.operands, operand) {
            (Operands::Listed(least, most), operand) => listed(name, operand, least, most)?,
            (Operands::Either(names), Value::Object(fields)) if is_plain(&fields) => {
                named(name, fields.into(), names)?
            }
            (Operands::Either(names), operand) => {
                let required = names.iter().filter(|name| !name.ends_with('?')).count();
                listed(name, operand, required, required)?
            }
            (Operands::Named(names), operand) => named(name, operand, names)?,
            (Operands::Branches, operand) => branches(name, operand)?,
        };
        let parse = |operand: Option<Value>| operand.map(|it| Term::parse(it, parsing)).transpose();
        let operands = operands.into_iter().map(parse).collect::<Result<_>>()?;
        let mut application = Self { operator, operands, pattern: None };
        match name {
            "$getField" => object::read_from_root(&application, parsing),
            _ if name.starts_with("$regex") => search::compile_constant(&mut application, parsing)?,
            _ => {}
        }
        Ok(application)
    }

    pub(super) fn operand(&self, index: usize) -> Option<&Term> {
        self.operands.get(index)?.as_ref()
    }

    pub(super) fn evaluate<'a>(&'a self, scope: Scope<'a, '_>) -> Result<Found<'a>> {
        let call = Call { application: self, scope };
        let outcome = match self.operator.run {
            Run::Builds(run) => run(&call).map(|value| Some(Cow::Owned(value))),
            Run::Picks(run) => run(&call),
        };
        outcome.or_else(|stop| match stop {
            Stop::Null => Ok(Some(Cow::Borrowed(&Value::Null))),
            Stop::Failed(error) => Err(error),
        })
    }
}

fn listed(operator: &str, operand: Value, least: usize, most: usize) -> Result<Vec<Option<Value>>> {
    let operands = match operand {
        Value::Array(operands) => operands,
        single => vec![single],
    };
    let wanted = match (least, most) {
        _ if (least..=most).contains(&operands.len()) => {
            return Ok(operands.into_iter().map(Some).collect());
        }
        (1, 1) => "one operand".to_owned(),
        (_, usize::MAX) => format!("{least} or more operands"),
        _ if least == most => format!("{least} operands"),
        _ => format!("{least} to {most} operands"),
    };
    Err(takes(operator, &format!("{wanted}, not {}", operands.len())))
}

pub(super) fn named(operator: &str, operand: Value, names: &[&str]) -> Result<Vec<Option<Value>>> {
    let all = || format!("an object of {}", names.join(", ").replace('?', " (optional)"));
    let Value::Object(mut fields) = operand else { return Err(takes(operator, &all())) };
    let take = |name: &&str| match fields.remove(name.trim_end_matches('?')) {
        None if !name.ends_with('?') => {
            Err(Error::bad_request(format!("{operator} needs {name:?}")))
        }
        operand => Ok(operand),
    };
    let operands = names.iter().map(take).collect::<Result<_>>()?;
    match fields.names().next() {
        Some(unknown) => Err(takes(operator, &format!("{}, and no {unknown:?}", all()))),
        None => Ok(operands),
    }
}

fn branches(operator: &str, operand: Value) -> Result<Vec<Option<Value>>> {
    let mut parts = named(operator, operand, &["branches", "default?"])?;
    let mut operands = Vec::new();
    match parts.remove(0) {
        Some(Value::Array(branches)) if !branches.is_empty() => {
            for branch in branches {
                operands.extend(named("a branch of $switch", branch, &["case", "then"])?);
            }
        }
        _ => return Err(takes(operator, "an array of one or more branches")),
    }
    operands.extend(parts);
    Ok(operands)
}
