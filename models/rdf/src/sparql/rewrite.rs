//! Prepares parsed algebra for the planner. No rewrite changes the answer that SPARQL defines.
//!
//! Blank nodes become variables, and property paths the joins and unions that define them. Planning
//! and running both recurse, so this pass also bounds the depth and the size of the algebra.

use oxrdf::Variable;
use plait_core::Result;
use spargebra::algebra::{
    AggregateExpression, Expression, GraphPattern, OrderExpression, PropertyPathExpression,
};
use spargebra::term::{TermPattern, TriplePattern};

use super::screen::too_complex;

const MAX_DEPTH: usize = 1_000;
const MAX_PATTERNS: usize = 5_000;

pub(super) fn prepare(pattern: &mut GraphPattern) -> Result<()> {
    Rewriter::default().pattern(pattern, 0)
}

/// Whether a query could have named the variable.
pub(super) fn is_visible(variable: &Variable) -> bool {
    !variable.as_str().contains(' ')
}

#[derive(Default)]
struct Rewriter {
    patterns: usize,
    hidden_variables: usize,
    /// The inside of a SERVICE is only measured, since it goes out as text.
    is_remote: bool,
}

fn deeper(depth: usize) -> Result<usize> {
    match depth {
        ..MAX_DEPTH => Ok(depth + 1),
        _ => Err(too_complex(format_args!(
            "chains more than {MAX_DEPTH} operators or patterns; use IN or VALUES for lists"
        ))),
    }
}

impl Rewriter {
    fn count(&mut self, patterns: usize) -> Result<()> {
        self.patterns += patterns;
        match self.patterns {
            ..=MAX_PATTERNS => Ok(()),
            _ => Err(too_complex(format_args!("has more than {MAX_PATTERNS} patterns"))),
        }
    }

    fn pattern(&mut self, pattern: &mut GraphPattern, depth: usize) -> Result<()> {
        use GraphPattern::*;
        let depth = deeper(depth)?;
        self.count(1)?;
        match pattern {
            Bgp { patterns } => {
                for TriplePattern { subject, object, .. } in &mut *patterns {
                    [subject, object].into_iter().for_each(|end| self.name_blank_node(end));
                }
                self.count(patterns.len())
            }
            Path { subject, path, object } => {
                self.path(path, depth)?;
                if !self.is_remote {
                    [&mut *subject, object].into_iter().for_each(|end| self.name_blank_node(end));
                    *pattern = self.expand(subject.clone(), path, object.clone());
                }
                Ok(())
            }
            Values { .. } => Ok(()),
            LeftJoin { left, right, expression } => {
                expression.iter_mut().try_for_each(|filter| self.expression(filter, depth))?;
                [left, right].into_iter().try_for_each(|side| self.pattern(side, depth))
            }
            Join { left, right }
            | Lateral { left, right }
            | Minus { left, right }
            | Union { left, right } => {
                [left, right].into_iter().try_for_each(|side| self.pattern(side, depth))
            }
            Filter { inner, expr: expression } | Extend { inner, expression, .. } => {
                self.expression(expression, depth)?;
                self.pattern(inner, depth)
            }
            OrderBy { inner, expression } => {
                for OrderExpression::Asc(key) | OrderExpression::Desc(key) in expression {
                    self.expression(key, depth)?;
                }
                self.pattern(inner, depth)
            }
            Group { inner, aggregates, .. } => {
                for (_, aggregate) in aggregates {
                    if let AggregateExpression::FunctionCall { expr, .. } = aggregate {
                        self.expression(expr, depth)?;
                    }
                }
                self.pattern(inner, depth)
            }
            Graph { inner, .. }
            | Project { inner, .. }
            | Distinct { inner }
            | Reduced { inner }
            | Slice { inner, .. } => self.pattern(inner, depth),
            Service { inner, .. } => {
                let was_remote = std::mem::replace(&mut self.is_remote, true);
                self.pattern(inner, depth)?;
                self.is_remote = was_remote;
                Ok(())
            }
        }
    }

    fn path(&mut self, path: &PropertyPathExpression, depth: usize) -> Result<()> {
        use PropertyPathExpression::*;
        let depth = deeper(depth)?;
        self.count(1)?;
        match path {
            NamedNode(_) | NegatedPropertySet(_) => Ok(()),
            Reverse(inner) | ZeroOrMore(inner) | OneOrMore(inner) | ZeroOrOne(inner) => {
                self.path(inner, depth)
            }
            Sequence(left, right) | Alternative(left, right) => {
                [left, right].into_iter().try_for_each(|side| self.path(side, depth))
            }
        }
    }

    fn expression(&mut self, expression: &mut Expression, depth: usize) -> Result<()> {
        use Expression::*;
        let depth = deeper(depth)?;
        let mut visit = |inner: &mut Expression| self.expression(inner, depth);
        match expression {
            NamedNode(_) | Literal(_) | Variable(_) | Bound(_) => Ok(()),
            Or(left, right)
            | And(left, right)
            | Equal(left, right)
            | SameTerm(left, right)
            | Greater(left, right)
            | GreaterOrEqual(left, right)
            | Less(left, right)
            | LessOrEqual(left, right)
            | Add(left, right)
            | Subtract(left, right)
            | Multiply(left, right)
            | Divide(left, right) => visit(left).and_then(|()| visit(right)),
            In(left, list) => visit(left).and_then(|()| list.iter_mut().try_for_each(visit)),
            UnaryPlus(inner) | UnaryMinus(inner) | Not(inner) => visit(inner),
            If(condition, then, otherwise) => {
                [condition, then, otherwise].into_iter().try_for_each(|part| visit(part))
            }
            Coalesce(list) | FunctionCall(_, list) => list.iter_mut().try_for_each(visit),
            Exists(pattern) => self.pattern(pattern, depth),
        }
    }

    fn name_blank_node(&self, term: &mut TermPattern) {
        if let (TermPattern::BlankNode(node), false) = (&*term, self.is_remote) {
            *term = Variable::new_unchecked(format!("blank {}", node.as_str())).into();
        }
    }

    /// What stays a path gives each pair of ends once, however many ways lead from one to the other.
    fn expand(
        &mut self,
        subject: TermPattern,
        path: &PropertyPathExpression,
        object: TermPattern,
    ) -> GraphPattern {
        match path {
            PropertyPathExpression::NamedNode(predicate) => {
                let predicate = predicate.clone().into();
                GraphPattern::Bgp { patterns: vec![TriplePattern { subject, predicate, object }] }
            }
            PropertyPathExpression::Reverse(inner) => self.expand(object, inner, subject),
            PropertyPathExpression::Alternative(left, right) => GraphPattern::Union {
                left: self.expand(subject.clone(), left, object.clone()).into(),
                right: self.expand(subject, right, object).into(),
            },
            PropertyPathExpression::Sequence(left, right) => {
                self.hidden_variables += 1;
                let middle = Variable::new_unchecked(format!("node {}", self.hidden_variables));
                GraphPattern::Join {
                    left: self.expand(subject, left, middle.clone().into()).into(),
                    right: self.expand(middle.into(), right, object).into(),
                }
            }
            path => GraphPattern::Path { subject, path: path.clone(), object },
        }
    }
}
