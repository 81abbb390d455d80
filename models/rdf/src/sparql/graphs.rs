//! Gives `GRAPH` the meaning that SPARQL defines: its pattern is matched in each graph in turn, and
//! only then joined with the graph's name.
//!
//! The evaluator instead adds the name to each triple of the pattern. That is the same, and much
//! faster among many graphs, unless the pattern can match without a triple, mentions the name, or
//! has a subquery or a MINUS.

use oxrdf::Variable;
use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::NamedNodePattern;

/// Whether each solution rests on a triple of the graph, or on its existence.
pub(super) fn always_reads_graph(pattern: &GraphPattern) -> bool {
    match pattern {
        GraphPattern::Bgp { .. } | GraphPattern::Path { .. } => true,
        GraphPattern::Join { left, right } | GraphPattern::Lateral { left, right } => {
            always_reads_graph(left) || always_reads_graph(right)
        }
        GraphPattern::Union { left, right } => {
            always_reads_graph(left) && always_reads_graph(right)
        }
        GraphPattern::LeftJoin { left: inner, .. }
        | GraphPattern::Minus { left: inner, .. }
        | GraphPattern::Filter { inner, .. }
        | GraphPattern::Extend { inner, .. } => always_reads_graph(inner),
        _ => false,
    }
}

pub(super) fn binds(pattern: &GraphPattern, variable: &Variable) -> bool {
    let mut found = false;
    pattern.on_in_scope_variable(|bound| found |= bound == variable);
    found
}

/// `current` stands for the graph inside `inner`, whose subqueries must pass it on.
pub(super) fn one_at_a_time(
    name: NamedNodePattern,
    current: Variable,
    inner: GraphPattern,
) -> GraphPattern {
    let in_each = |name: NamedNodePattern| GraphPattern::Lateral {
        left: GraphPattern::Graph { name: name.clone(), inner: Box::default() }.into(),
        right: GraphPattern::Graph { name, inner: inner.into() }.into(),
    };
    let NamedNodePattern::Variable(variable) = name else { return in_each(name) };
    let is_unbound = Expression::Not(Expression::Bound(variable.clone()).into());
    let agrees =
        Expression::SameTerm(Box::new(variable.clone().into()), Box::new(current.clone().into()));
    let compatible = GraphPattern::Filter {
        expr: Expression::Or(is_unbound.into(), agrees.into()),
        inner: in_each(current.clone().into()).into(),
    };
    GraphPattern::Extend { inner: compatible.into(), variable, expression: current.into() }
}

/// MINUS removes nothing then. The evaluator would count the graph as a variable that they share.
pub(super) fn share_no_variable(left: &GraphPattern, right: &GraphPattern) -> bool {
    let mut variables = std::collections::HashSet::new();
    left.on_in_scope_variable(|variable| _ = variables.insert(variable));
    let mut shared = false;
    right.on_in_scope_variable(|variable| shared |= variables.contains(variable));
    !shared
}
