//! Expressions, compiled against the slots of a row.
//!
//! An expression that SPARQL calls an error gives `None`. So does one that the meter stops, but
//! then the meter's next step fails too, and [`Expression::evaluate`] always takes one.

mod functions;
mod library;
mod rank;
mod value;

use std::cmp::Ordering;

use oxrdf::Variable;
use plait_core::Result;
use spargebra::algebra::{self, Function, GraphPattern};
use sparopt::algebra::Expression as Library;

pub(super) use self::functions::Environment;
pub(super) use self::rank::Rank;
pub(super) use self::value::{Arithmetic, Number, Value};
use super::meter;
use super::row::{Row, Slot, Term};

pub(super) enum Expression {
    Constant(Value),
    Slot(Slot),
    Bound(Slot),
    Not(Box<Self>),
    /// One operand with this value decides, even if the other is an error: true for `||`.
    Logical(bool, Box<[Self; 2]>),
    SameTerm(Box<[Self; 2]>),
    /// Also `=`, with a list of one.
    In(Box<Self>, Vec<Self>),
    Compare(fn(Ordering) -> bool, Box<[Self; 2]>),
    Arithmetic(Arithmetic, Box<[Self; 2]>),
    Sign(fn(Box<Library>) -> Library, Box<Self>),
    If(Box<[Self; 3]>),
    Coalesce(Vec<Self>),
    Call(Function, Vec<Self>),
}

/// Something whose value the planner keeps in a slot.
pub(super) enum Name<'q> {
    Variable(&'q Variable),
    Exists(&'q GraphPattern),
}

pub(super) fn compile(
    expression: &algebra::Expression,
    slot_of: &mut dyn FnMut(Name<'_>) -> Result<Slot>,
) -> Result<Expression> {
    use algebra::Expression as Written;
    let mut one = |inner: &Written| compile(inner, slot_of);
    let mut two =
        |left: &Written, right: &Written| -> Result<_> { Ok([one(left)?, one(right)?].into()) };
    Ok(match expression {
        Written::NamedNode(node) => Expression::Constant(Term::of(node).into()),
        Written::Literal(literal) => Expression::Constant(Term::of(literal).into()),
        Written::Variable(variable) => Expression::Slot(slot_of(Name::Variable(variable))?),
        Written::Bound(variable) => Expression::Bound(slot_of(Name::Variable(variable))?),
        Written::Exists(pattern) => Expression::Slot(slot_of(Name::Exists(pattern))?),
        Written::Not(inner) => Expression::Not(one(inner)?.into()),
        Written::Or(left, right) => Expression::Logical(true, two(left, right)?),
        Written::And(left, right) => Expression::Logical(false, two(left, right)?),
        Written::SameTerm(left, right) => Expression::SameTerm(two(left, right)?),
        Written::Equal(left, right) => Expression::In(one(left)?.into(), vec![one(right)?]),
        Written::In(left, list) => {
            Expression::In(one(left)?.into(), list.iter().map(one).collect::<Result<_>>()?)
        }
        Written::Greater(left, right) => Expression::Compare(Ordering::is_gt, two(left, right)?),
        Written::GreaterOrEqual(left, right) => {
            Expression::Compare(Ordering::is_ge, two(left, right)?)
        }
        Written::Less(left, right) => Expression::Compare(Ordering::is_lt, two(left, right)?),
        Written::LessOrEqual(left, right) => {
            Expression::Compare(Ordering::is_le, two(left, right)?)
        }
        Written::Add(left, right) => Expression::Arithmetic(Arithmetic::Add, two(left, right)?),
        Written::Subtract(left, right) => {
            Expression::Arithmetic(Arithmetic::Subtract, two(left, right)?)
        }
        Written::Multiply(left, right) => {
            Expression::Arithmetic(Arithmetic::Multiply, two(left, right)?)
        }
        Written::Divide(left, right) => {
            Expression::Arithmetic(Arithmetic::Divide, two(left, right)?)
        }
        Written::UnaryPlus(inner) => Expression::Sign(Library::UnaryPlus, one(inner)?.into()),
        Written::UnaryMinus(inner) => Expression::Sign(Library::UnaryMinus, one(inner)?.into()),
        Written::If(condition, then, otherwise) => {
            Expression::If([one(condition)?, one(then)?, one(otherwise)?].into())
        }
        Written::Coalesce(list) => {
            Expression::Coalesce(list.iter().map(one).collect::<Result<_>>()?)
        }
        Written::FunctionCall(function, arguments) => {
            functions::check(function, arguments.len())?;
            Expression::Call(function.clone(), arguments.iter().map(one).collect::<Result<_>>()?)
        }
    })
}

impl Expression {
    pub fn evaluate(&self, row: &Row, environment: &Environment) -> Result<Option<Value>> {
        let value = self.value(row, environment);
        meter::step().map(|()| value)
    }

    fn value(&self, row: &Row, environment: &Environment) -> Option<Value> {
        let value = |inner: &Self| inner.value(row, environment);
        let truth = |inner: &Self| value(inner)?.truth();
        Some(match self {
            Self::Constant(constant) => metered(constant.clone())?,
            Self::Slot(slot) => metered(row[*slot].clone()?.into())?,
            Self::Bound(slot) => Value::Boolean(row[*slot].is_some()),
            Self::Not(inner) => Value::Boolean(!truth(inner)?),
            Self::Logical(decisive, operands) => decide(*decisive, operands.iter().map(truth))?,
            Self::SameTerm(operands) => {
                Value::Boolean(value(&operands[0])?.into_term() == value(&operands[1])?.into_term())
            }
            Self::In(left, list) => {
                let left = value(left);
                decide(true, list.iter().map(|item| left.as_ref()?.equals(&value(item)?)))?
            }
            Self::Compare(accepts, operands) => {
                let order = value(&operands[0])?.compare(&value(&operands[1])?)?;
                Value::Boolean(order.is_some_and(accepts))
            }
            Self::Arithmetic(operator, operands) => {
                calculate(*operator, &value(&operands[0])?, &value(&operands[1])?)?
            }
            Self::Sign(sign, inner) => {
                library::evaluate(&sign(library::operand(&value(inner)?)?.into()))?
            }
            Self::If(parts) => value(&parts[if truth(&parts[0])? { 1 } else { 2 }])?,
            Self::Coalesce(list) => list.iter().find_map(value)?,
            Self::Call(function, arguments) => environment
                .call(function, &arguments.iter().map(value).collect::<Option<Vec<_>>>()?)?,
        })
    }
}

/// Whatever is done with a value takes time in proportion to its text.
fn metered(value: Value) -> Option<Value> {
    if let Value::Term(term) = &value {
        meter::work(term.len()).ok()?;
    }
    Some(value)
}

fn decide(decisive: bool, operands: impl Iterator<Item = Option<bool>>) -> Option<Value> {
    let mut outcome = Some(!decisive);
    for operand in operands {
        if operand == Some(decisive) {
            return Some(Value::Boolean(decisive));
        }
        outcome = outcome.and(operand);
    }
    outcome.map(Value::Boolean)
}

fn calculate(operator: Arithmetic, left: &Value, right: &Value) -> Option<Value> {
    match (left.number(), right.number(), operator) {
        (Some(left), Some(right), _) => left.apply(operator, right).map(Value::Number),
        (.., Arithmetic::Add) => library::binary(Library::Add, left, right),
        (.., Arithmetic::Subtract) => library::binary(Library::Subtract, left, right),
        _ => None,
    }
}
