//! Functions that `rewrite` puts into a query, where the evaluator's own lose a literal's
//! spelling, or could take memory unseen by the meter.
//!
//! Their names are not IRIs, so no query can call them.

use std::cell::RefCell;

use oxrdf::vocab::xsd;
use oxrdf::{Literal, NamedNode, Term};
use spareval::{AggregateFunctionAccumulator, ExpressionTerm, QueryEvaluator};
use spargebra::algebra::{AggregateFunction, Expression, Function};

use super::{meter, source};
use crate::blank::BlankNodeScope;

/// `STR` and `DATATYPE` of a variable.
pub(super) const STORED_TEXT: &str = "stored text";
pub(super) const STORED_DATATYPE: &str = "stored datatype";
/// `BNODE` of a string: a node that no other request has.
pub(super) const SCOPED_BLANK_NODE: &str = "scoped blank node";
/// A first sort key that keeps values of different kinds apart. Without it `10 < "5" < 9 < 10`.
pub(super) const SORT_CLASS: &str = "sort class";
/// These pass their first argument on. `KEEP` charges it for good. The others take the number of
/// a call, and check that its result will fit.
pub(super) const KEEP: &str = "keep";
pub(super) const FIRST_ARGUMENT: &str = "first argument";
pub(super) const CONCAT_ARGUMENT: &str = "concat argument";
pub(super) const REPLACEMENT: &str = "replacement";
/// An aggregate that charges the largest value of each group, for another that keeps one value.
pub(super) const LARGEST: &str = "largest";

const KEPT_OVERHEAD_BYTES: usize = 96;

thread_local! {
    /// The bytes of the arguments so far, by the number of the call.
    static ARGUMENT_BYTES: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn call(name: &str, arguments: Vec<Expression>) -> Expression {
    Expression::FunctionCall(Function::Custom(NamedNode::new_unchecked(name)), arguments)
}

pub(super) fn evaluator() -> QueryEvaluator {
    type Pure = fn(&[Term]) -> Option<Term>;
    let functions: [(&str, Pure); 7] = [
        (STORED_TEXT, stored_text),
        (STORED_DATATYPE, stored_datatype),
        (SORT_CLASS, sort_class),
        (KEEP, keep),
        (FIRST_ARGUMENT, |arguments| measure(arguments, |_, text| text.len())),
        (CONCAT_ARGUMENT, |arguments| measure(arguments, |before, text| before + text.len())),
        (REPLACEMENT, |arguments| measure(arguments, longest_replaced_bytes)),
    ];
    let scope = BlankNodeScope::new();
    let blank_node = move |arguments: &[Term]| match arguments {
        [Term::Literal(label)] if label.datatype() == xsd::STRING => {
            Some(scope.node(label.value()).into())
        }
        _ => None,
    };
    let evaluator = QueryEvaluator::new()
        .with_custom_function(NamedNode::new_unchecked(SCOPED_BLANK_NODE), blank_node)
        .with_custom_aggregate_function(NamedNode::new_unchecked(LARGEST), || Box::new(Largest(0)));
    functions.into_iter().fold(evaluator, |evaluator, (name, function)| {
        evaluator.with_custom_function(NamedNode::new_unchecked(name), function)
    })
}

fn stored_text(arguments: &[Term]) -> Option<Term> {
    match arguments {
        [Term::NamedNode(node)] => Some(Literal::from(node.as_str()).into()),
        _ => Some(Literal::from(stored_literal(arguments)?.destruct().0).into()),
    }
}

fn stored_datatype(arguments: &[Term]) -> Option<Term> {
    Some(stored_literal(arguments)?.datatype().into())
}

fn stored_literal(arguments: &[Term]) -> Option<Literal> {
    let [Term::Literal(_)] = arguments else { return None };
    source::last_operand().try_into().ok()
}

/// Unbound for whatever is ordered by its text, which therefore comes first.
fn sort_class(arguments: &[Term]) -> Option<Term> {
    let [Term::Literal(literal)] = arguments else { return None };
    let class = match literal.datatype() {
        xsd::STRING => return None,
        _ if literal.value() == "NaN" => return None,
        xsd::INTEGER | xsd::DECIMAL | xsd::FLOAT | xsd::DOUBLE => "",
        _ => literal.datatype().as_str(),
    };
    match ExpressionTerm::from(arguments[0].clone()) {
        ExpressionTerm::OtherTypedLiteral { .. } | ExpressionTerm::LangStringLiteral { .. } => None,
        _ => Some(Literal::from(class).into()),
    }
}

fn text(term: &Term) -> &str {
    match term {
        Term::NamedNode(node) => node.as_str(),
        Term::BlankNode(node) => node.as_str(),
        Term::Literal(literal) => literal.value(),
    }
}

fn keep(arguments: &[Term]) -> Option<Term> {
    let term = arguments.first()?;
    meter::charge(KEPT_OVERHEAD_BYTES + text(term).len());
    Some(term.clone())
}

fn measure(arguments: &[Term], result_bytes: fn(usize, &str) -> usize) -> Option<Term> {
    let [term, call] = arguments else { return None };
    let call: usize = text(call).parse().ok()?;
    let size_bytes = ARGUMENT_BYTES.with_borrow_mut(|calls| {
        calls.resize(calls.len().max(call + 1), 0);
        calls[call] = result_bytes(calls[call], text(term));
        calls[call]
    });
    meter::require(size_bytes);
    meter::step(size_bytes);
    Some(term.clone())
}

/// The pattern may match between any two characters; all matches together are at most the text.
fn longest_replaced_bytes(text_bytes: usize, replacement: &str) -> usize {
    (text_bytes + 1).saturating_mul(replacement.len() + 1)
}

/// Registers a `GROUP_CONCAT` that charges what it joins.
pub(super) fn group_concat(evaluator: &mut QueryEvaluator, separator: &str) -> AggregateFunction {
    let name = NamedNode::new_unchecked(format!("group concat {separator}"));
    let separator: std::sync::Arc<str> = separator.into();
    *evaluator = std::mem::take(evaluator)
        .with_custom_aggregate_function(name.clone(), move || {
            Box::new(GroupConcat { separator: separator.clone(), joined: None, failed: false })
        });
    AggregateFunction::Custom(name)
}

struct GroupConcat {
    separator: std::sync::Arc<str>,
    joined: Option<String>,
    failed: bool,
}

impl AggregateFunctionAccumulator for GroupConcat {
    fn accumulate(&mut self, element: Term) {
        self.failed |= element.is_blank_node();
        meter::charge(self.separator.len() + text(&element).len());
        match &mut self.joined {
            Some(joined) => joined.extend([&self.separator, text(&element)]),
            None => self.joined = Some(text(&element).to_owned()),
        }
    }

    fn finish(&mut self) -> Option<Term> {
        (!self.failed).then(|| Literal::from(self.joined.take().unwrap_or_default()).into())
    }
}

struct Largest(usize);

impl AggregateFunctionAccumulator for Largest {
    fn accumulate(&mut self, element: Term) {
        let growth_bytes = (KEPT_OVERHEAD_BYTES + text(&element).len()).saturating_sub(self.0);
        meter::charge(growth_bytes);
        self.0 += growth_bytes;
    }

    fn finish(&mut self) -> Option<Term> {
        None
    }
}
