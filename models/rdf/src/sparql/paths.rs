//! Expands a property path into the unions and joins by which SPARQL defines it.
//!
//! Left whole, the evaluator would give each end of `p|q` only once, and would not let `p*` or `p?`
//! match a constant that is in no triple.

use oxrdf::Variable;
use spargebra::algebra::{Expression, GraphPattern, PropertyPathExpression};
use spargebra::term::{TermPattern, TriplePattern};

/// Neither end may be a blank node. `fresh` makes variables that nothing else uses.
pub(super) fn expand(
    subject: TermPattern,
    path: PropertyPathExpression,
    object: TermPattern,
    fresh: &mut impl FnMut() -> Variable,
) -> GraphPattern {
    match path {
        PropertyPathExpression::NamedNode(predicate) => GraphPattern::Bgp {
            patterns: vec![TriplePattern { subject, predicate: predicate.into(), object }],
        },
        PropertyPathExpression::Reverse(inner) => expand(object, *inner, subject, fresh),
        PropertyPathExpression::Alternative(left, right) => GraphPattern::Union {
            left: expand(subject.clone(), *left, object.clone(), fresh).into(),
            right: expand(subject, *right, object, fresh).into(),
        },
        PropertyPathExpression::Sequence(left, right) => {
            let middle = TermPattern::from(fresh());
            GraphPattern::Join {
                left: expand(subject, *left, middle.clone(), fresh).into(),
                right: expand(middle, *right, object, fresh).into(),
            }
        }
        PropertyPathExpression::ZeroOrMore(_) | PropertyPathExpression::ZeroOrOne(_) => {
            with_zero_length(subject, path, object)
        }
        path => GraphPattern::Path { subject, path, object },
    }
}

fn with_zero_length(
    subject: TermPattern,
    path: PropertyPathExpression,
    object: TermPattern,
) -> GraphPattern {
    let (variable, node) = match (&subject, &object) {
        (TermPattern::Variable(variable), TermPattern::NamedNode(node))
        | (TermPattern::NamedNode(node), TermPattern::Variable(variable)) => {
            (variable.clone(), node.clone())
        }
        (TermPattern::NamedNode(_) | TermPattern::Literal(_), _) if subject == object => {
            return GraphPattern::default();
        }
        _ => return GraphPattern::Path { subject, path, object },
    };
    let is_constant =
        Expression::SameTerm(Box::new(variable.clone().into()), Box::new(node.clone().into()));
    let longer = GraphPattern::Filter {
        expr: Expression::Not(is_constant.into()),
        inner: GraphPattern::Path { subject, path, object }.into(),
    };
    let itself =
        GraphPattern::Values { variables: vec![variable], bindings: vec![vec![Some(node.into())]] };
    // Inside GRAPH, the empty pattern matches once in each graph.
    let itself =
        GraphPattern::Lateral { left: GraphPattern::default().into(), right: itself.into() };
    GraphPattern::Union { left: itself.into(), right: longer.into() }
}
