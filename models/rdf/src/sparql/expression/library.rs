//! Has `spareval` apply one operator or function to values: casts, dates, hashes and the rarer
//! functions of strings. None of them gives more than a few times the text that it gets.

use spareval::QueryEvaluator;
use sparopt::algebra::Expression;

use super::Value;
use crate::sparql::row::Term;

/// `None` for a blank node, which no such function takes.
pub(super) fn operand(value: &Value) -> Option<Expression> {
    match value.clone().into_term().decode().ok()? {
        oxrdf::Term::NamedNode(node) => Some(Expression::NamedNode(node)),
        oxrdf::Term::Literal(literal) => Some(Expression::Literal(literal)),
        oxrdf::Term::BlankNode(_) => None,
    }
}

pub(super) fn evaluate(expression: &Expression) -> Option<Value> {
    thread_local! {
        static EVALUATOR: QueryEvaluator = QueryEvaluator::new();
    }
    let term = EVALUATOR.with(|evaluator| evaluator.evaluate_expression(expression, []))?;
    Some(Term::of(&term).into())
}

pub(super) type Binary = fn(Box<Expression>, Box<Expression>) -> Expression;

pub(super) fn binary(operator: Binary, left: &Value, right: &Value) -> Option<Value> {
    evaluate(&operator(operand(left)?.into(), operand(right)?.into()))
}
