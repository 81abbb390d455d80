//! The standard functions. Those on dates and times are in `plait_property::temporal`.

mod aggregate;
mod convert;
mod graph;
mod list;
mod math;
mod string;

use std::ops::RangeInclusive;

pub(crate) use aggregate::{Accumulator, Aggregator};
pub(crate) use convert::to_string;
pub(crate) use list::Range;
use plait_core::Error;
use plait_cypher_syntax::{Class, Reason};
use plait_property::Value;

use crate::run::{Context, Evaluated, Stop};
use crate::types::Type;

/// The most arguments that any of these takes.
pub(crate) const MAX_ARGUMENTS: usize = 3;

type Body = fn(&mut Context, &[Value]) -> Evaluated;

pub(crate) struct Function {
    pub name: &'static str,
    pub arity: RangeInclusive<usize>,
    /// The type of the first argument.
    pub takes: Type,
    pub gives: Type,
    body: Body,
}

impl Function {
    pub fn named(name: &str) -> Option<&'static Self> {
        let all = [convert::ALL, graph::ALL, list::ALL, math::ALL, string::ALL].into_iter();
        all.flatten().find(|function| function.name.eq_ignore_ascii_case(name))
    }

    pub fn is_random(&self) -> bool {
        matches!(self.name, "rand" | "randomUUID")
    }

    /// A null argument gives null, so no body but that of `nullIf` meets one.
    pub fn call(&self, context: &mut Context, arguments: &[Value]) -> Evaluated {
        if arguments.iter().any(Value::is_null) && self.name != "nullIf" {
            return Ok(Value::Null);
        }
        (self.body)(context, arguments).map_err(|stop| match stop {
            Stop::Failed(error) if error.kind == plait_core::ErrorKind::QueryFailed => {
                Error::query_failed(format!("{}, in {}()", error.detail, self.name)).into()
            }
            stop => stop,
        })
    }
}

const fn function(
    name: &'static str,
    arity: RangeInclusive<usize>,
    takes: Type,
    gives: Type,
    body: Body,
) -> Function {
    Function { name, arity, takes, gives, body }
}

const fn unary(name: &'static str, takes: Type, gives: Type, body: Body) -> Function {
    function(name, 1..=1, takes, gives, body)
}

/// An argument of the wrong type.
fn wrong(wanted: &str, found: &Value) -> Error {
    let message = format!("expected {wanted}, but found {}", found.type_name());
    Class::TypeError.failure(Reason::InvalidArgumentValue, message)
}

fn text(value: &Value) -> Result<&str, Error> {
    if let Value::String(text) = value { Ok(text) } else { Err(wrong("String", value)) }
}

fn items(value: &Value) -> Result<&[Value], Error> {
    if let Value::List(items) = value { Ok(items) } else { Err(wrong("List", value)) }
}

fn integer(value: &Value) -> Result<i64, Error> {
    if let Value::Integer(number) = value { Ok(*number) } else { Err(wrong("Integer", value)) }
}

pub(crate) fn float(value: &Value) -> Result<f64, Error> {
    match value {
        Value::Integer(number) => Ok(*number as f64),
        Value::Float(number) => Ok(*number),
        _ => Err(wrong("Integer or Float", value)),
    }
}

pub(crate) fn count(number: usize) -> Value {
    Value::Integer(number as i64)
}

pub(crate) fn overflow() -> Error {
    Class::ArithmeticError.failure(Reason::IntegerOverflow, "the result does not fit in 64 bits")
}

fn out_of_range(message: &str) -> Error {
    Class::ArgumentError.failure(Reason::NumberOutOfRange, message)
}
