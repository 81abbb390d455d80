//! Prepares parsed algebra for the evaluator: refuses what it should not run, and rewrites the rest
//! so that the meter sees all its work. No rewrite changes the answer that SPARQL defines.
//!
//! The evaluator's planner recurses and cannot be interrupted, so this pass also bounds its input:
//! the depth of the algebra, the steps that it takes to order the joins, and its size, counting
//! a part as often as the planner copies or revisits it.

use std::collections::HashSet;
use std::mem::{replace, take};

use oxrdf::{Literal, Variable};
use plait_core::{Error, Result};
use spareval::QueryEvaluator;
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression, Function, GraphPattern, OrderExpression,
    PropertyPathExpression,
};
use spargebra::term::{NamedNodePattern, TermPattern, TriplePattern};

use super::functions::{self, call};
use super::screen::too_complex;
use super::{graphs, paths};

const MAX_DEPTH: usize = 1_000;
/// Ordering `n` joined parts takes about `n⁴ / 4` steps. This allows some 100 parts in one group.
const MAX_ORDERING_STEPS: usize = 30_000_000;
const MAX_PLANNED_NODES: usize = 1_000_000;
/// A longer basic pattern is ordered here, and weighs on the planner as fewer parts.
const MAX_PLANNED_TRIPLES: usize = 16;
/// Planning copies this much text in the time that it takes for one node.
const BYTES_PER_NODE: usize = 256;

/// Returns the evaluator that knows the functions which the pattern now calls.
pub(super) fn prepare(pattern: &mut GraphPattern) -> Result<QueryEvaluator> {
    let mut rewriter = Rewriter {
        evaluator: functions::evaluator(),
        nodes: 0,
        ordering_steps: 0,
        serial: 0,
        open_graphs: Vec::new(),
    };
    rewriter.pattern(pattern, Place { depth: 0, visits: 1 })?;
    Ok(rewriter.evaluator)
}

#[derive(Clone, Copy)]
struct Place {
    depth: usize,
    /// How often the planner may come by.
    visits: usize,
}

impl Place {
    fn times(self, factor: usize) -> Self {
        Self { visits: self.visits.saturating_mul(factor.max(1)), ..self }
    }
}

struct Rewriter {
    evaluator: QueryEvaluator,
    nodes: usize,
    ordering_steps: usize,
    serial: usize,
    /// The GRAPH patterns around the part that is being rewritten, innermost last.
    open_graphs: Vec<OpenGraph>,
}

struct OpenGraph {
    name: NamedNodePattern,
    /// Stands for the graph if it has to be matched on its own.
    current: Variable,
    needs_own_match: bool,
}

impl Rewriter {
    /// Counts `nodes` at `place`, and returns the place of their children.
    fn enter(&mut self, place: Place, levels: usize, nodes: usize) -> Result<Place> {
        self.nodes = self.nodes.saturating_add(place.visits.saturating_mul(nodes));
        if place.depth + levels > MAX_DEPTH {
            return Err(too_complex(format_args!(
                "chains more than {MAX_DEPTH} operators or patterns; use IN or VALUES for lists"
            )));
        }
        if self.nodes > MAX_PLANNED_NODES {
            return Err(too_complex(
                "nests too many comparisons, groups or OPTIONAL patterns to be planned",
            ));
        }
        Ok(Place { depth: place.depth + levels, ..place })
    }

    /// Counts the steps of growing a join from `before` to `parts` parts, and returns `parts`.
    fn order(&mut self, before: usize, parts: usize) -> Result<usize> {
        let steps = (parts.saturating_pow(4) - before.saturating_pow(4)) / 4;
        self.ordering_steps = self.ordering_steps.saturating_add(steps);
        if self.ordering_steps > MAX_ORDERING_STEPS {
            return Err(too_complex("joins too many patterns to be planned"));
        }
        Ok(parts)
    }

    fn next_serial(&mut self) -> usize {
        self.serial += 1;
        self.serial
    }

    /// No query can name it.
    fn hidden_variable(&mut self) -> Variable {
        Variable::new_unchecked(format!("hidden {}", self.next_serial()))
    }

    /// Returns how many parts the planner has to order in the pattern.
    fn pattern(&mut self, pattern: &mut GraphPattern, place: Place) -> Result<usize> {
        let place = self.enter(place, 1, 1)?;
        let parts = match pattern {
            GraphPattern::Bgp { patterns } => {
                let count = patterns.len();
                self.enter(place, count, count)?;
                for triple in &mut *patterns {
                    [&mut triple.subject, &mut triple.object].into_iter().for_each(name_blank_node);
                }
                if count > MAX_PLANNED_TRIPLES {
                    *pattern = chain(take(patterns));
                }
                self.order(0, count.clamp(1, MAX_PLANNED_TRIPLES) + count / MAX_PLANNED_TRIPLES)?
            }
            GraphPattern::Path { subject, path, object } => {
                let parts = self.path(path, place, false)?;
                [&mut *subject, object].into_iter().for_each(name_blank_node);
                let (subject, path, object) = (subject.clone(), path.clone(), object.clone());
                *pattern = paths::expand(subject, path, object, &mut || self.hidden_variable());
                self.order(0, parts)?
            }
            GraphPattern::Values { variables, bindings } => {
                self.enter(place, 0, variables.len() * bindings.len() / 16).map(|_| 1)?
            }
            GraphPattern::Join { left, right } | GraphPattern::Lateral { left, right } => {
                let (left, right) = (self.pattern(left, place)?, self.joined(right, place)?);
                self.order(left.max(right), left + right)?
            }
            GraphPattern::LeftJoin { left, right, expression } => {
                expression.iter_mut().try_for_each(|filter| self.expression(filter, place))?;
                let (left, right) =
                    (self.pattern(left, place)?, self.joined(right, place.times(2))?);
                self.order(left.max(right), left + right)?
            }
            GraphPattern::Minus { left, right } => {
                let parts = self.pattern(left, place)? + self.pattern(right, place)?;
                self.open_graphs
                    .last_mut()
                    .into_iter()
                    .for_each(|graph| graph.needs_own_match = true);
                if !self.open_graphs.is_empty() && graphs::share_no_variable(left, right) {
                    *pattern = take(left);
                }
                parts
            }
            GraphPattern::Union { left, right } => {
                self.pattern(left, place)?.max(self.pattern(right, place)?)
            }
            GraphPattern::Filter { inner, expr: expression }
            | GraphPattern::Extend { inner, expression, .. } => {
                self.expression(expression, place)?;
                self.pattern(inner, place)?
            }
            GraphPattern::OrderBy { inner, expression } => {
                // Each key, and its class, becomes a level of the plan.
                let place = self.enter(place, 2 * expression.len(), 0)?;
                *expression = self.sort_keys(take(expression), place)?;
                self.pattern(inner, place)?
            }
            GraphPattern::Group { inner, aggregates, variables } => {
                if !variables.is_empty() {
                    let largest = aggregates.iter().filter_map(|(_, kept)| largest_value(kept));
                    let named = largest.map(|largest| (self.hidden_variable(), largest));
                    aggregates.extend(named.collect::<Vec<_>>());
                }
                for (_, aggregate) in aggregates {
                    self.aggregate(aggregate, place)?;
                }
                self.pattern(inner, place.times(2))?
            }
            GraphPattern::Graph { name, inner } => {
                let parts;
                (*pattern, parts) = self.graph(name.clone(), take(inner), place)?;
                parts
            }
            GraphPattern::Project { inner, variables } => {
                if let Some(graph) = self.open_graphs.last_mut() {
                    graph.needs_own_match = true;
                    variables.push(graph.current.clone());
                }
                self.pattern(inner, place)?
            }
            GraphPattern::Distinct { inner }
            | GraphPattern::Reduced { inner }
            | GraphPattern::Slice { inner, .. } => self.pattern(inner, place)?,
            // A silent service that fails gives one solution that binds nothing.
            GraphPattern::Service { silent: true, .. } => {
                *pattern = GraphPattern::Values { variables: vec![], bindings: vec![vec![]] };
                1
            }
            GraphPattern::Service { .. } => {
                return Err(Error::unsupported("SERVICE is not supported: Plait fetches nothing"));
            }
        };
        Ok(parts)
    }

    fn graph(
        &mut self,
        name: NamedNodePattern,
        mut inner: GraphPattern,
        place: Place,
    ) -> Result<(GraphPattern, usize)> {
        let is_basic = matches!(inner, GraphPattern::Bgp { .. });
        let binds_name =
            matches!(&name, NamedNodePattern::Variable(name) if graphs::binds(&inner, name));
        let current = self.hidden_variable();
        self.open_graphs.push(OpenGraph {
            name,
            current,
            needs_own_match: binds_name && !is_basic,
        });
        let parts = self.pattern(&mut inner, place)?;
        let OpenGraph { name, current, needs_own_match } =
            self.open_graphs.pop().expect("it was pushed");
        Ok(match needs_own_match || !graphs::always_reads_graph(&inner) {
            true => (graphs::one_at_a_time(name, current, inner), parts + 1),
            false => (GraphPattern::Graph { name, inner: inner.into() }, parts),
        })
    }

    /// Rows without terms could multiply unseen by the meter, so they get one.
    fn joined(&mut self, pattern: &mut GraphPattern, place: Place) -> Result<usize> {
        let parts = self.pattern(pattern, place)?;
        if may_give_empty_row(pattern) {
            *pattern = GraphPattern::Extend {
                inner: Box::new(take(pattern)),
                variable: self.hidden_variable(),
                expression: Literal::from("").into(),
            };
        }
        Ok(parts)
    }

    /// Returns how many parts its expansion joins. What `is_repeated` is not expanded.
    fn path(
        &mut self,
        path: &PropertyPathExpression,
        place: Place,
        is_repeated: bool,
    ) -> Result<usize> {
        use PropertyPathExpression::*;
        let place = self.enter(place, 1, 1)?;
        Ok(match path {
            NamedNode(_) | NegatedPropertySet(_) => 1,
            Reverse(inner) => self.path(inner, place, is_repeated)?,
            ZeroOrMore(inner) | OneOrMore(inner) | ZeroOrOne(inner) => {
                self.path(inner, place, true).map(|_| 1)?
            }
            Sequence(left, right) => {
                // The planner estimates a sequence in both directions.
                let place = place.times(1 + usize::from(is_repeated));
                self.path(left, place, is_repeated)? + self.path(right, place, is_repeated)?
            }
            Alternative(left, right) => {
                self.path(left, place, is_repeated)?.max(self.path(right, place, is_repeated)?)
            }
        })
    }

    fn sort_keys(
        &mut self,
        keys: Vec<OrderExpression>,
        place: Place,
    ) -> Result<Vec<OrderExpression>> {
        let mut rewritten = Vec::new();
        for key in keys {
            let (direction, mut key): (fn(_) -> _, _) = match key {
                OrderExpression::Asc(key) => (OrderExpression::Asc, key),
                OrderExpression::Desc(key) => (OrderExpression::Desc, key),
            };
            self.expression(&mut key, place.times(2))?;
            rewritten.push(direction(call(functions::SORT_CLASS, vec![key.clone()])));
            rewritten.push(direction(key));
        }
        Ok(rewritten)
    }

    fn aggregate(&mut self, aggregate: &mut AggregateExpression, place: Place) -> Result<()> {
        let AggregateExpression::FunctionCall { name, expr, distinct } = aggregate else {
            return Ok(());
        };
        let counts_terms =
            *name == AggregateFunction::Count && matches!(expr, Expression::Variable(_));
        if let AggregateFunction::GroupConcat { separator } = name {
            *name =
                functions::group_concat(&mut self.evaluator, separator.as_deref().unwrap_or(" "));
            wrap(expr, |inner| Expression::FunctionCall(Function::Str, vec![inner]));
        } else if *distinct && !counts_terms {
            wrap(expr, |inner| call(functions::KEEP, vec![inner]));
        }
        self.expression(expr, place)
    }

    fn expression(&mut self, expression: &mut Expression, place: Place) -> Result<()> {
        use Expression::*;
        let place = self.enter(place, 1, 1)?;
        let mut visit = |inner: &mut Expression, place| self.expression(inner, place);
        match expression {
            NamedNode(node) => self.enter(place, 0, node.as_str().len() / BYTES_PER_NODE).map(drop),
            Literal(text) => self.enter(place, 0, text.value().len() / BYTES_PER_NODE).map(drop),
            Variable(name) | Bound(name) => {
                for graph in &mut self.open_graphs {
                    graph.needs_own_match |=
                        matches!(&graph.name, NamedNodePattern::Variable(graph) if graph == name);
                }
                self.enter(place, 0, name.as_str().len() / BYTES_PER_NODE).map(drop)
            }
            Equal(left, right) | SameTerm(left, right) => {
                [left, right].into_iter().try_for_each(|side| visit(side, place.times(2)))
            }
            Or(left, right)
            | And(left, right)
            | Greater(left, right)
            | GreaterOrEqual(left, right)
            | Less(left, right)
            | LessOrEqual(left, right)
            | Add(left, right)
            | Subtract(left, right)
            | Multiply(left, right)
            | Divide(left, right) => {
                [left, right].into_iter().try_for_each(|side| visit(side, place))
            }
            In(left, list) => {
                visit(left, place.times(2 * list.len()))?;
                list.iter_mut().try_for_each(|item| visit(item, place.times(2)))
            }
            UnaryPlus(inner) | UnaryMinus(inner) | Not(inner) => visit(inner, place),
            If(condition, then, otherwise) => {
                [condition, then, otherwise].into_iter().try_for_each(|part| visit(part, place))
            }
            Coalesce(list) => list.iter_mut().try_for_each(|item| visit(item, place)),
            Exists(pattern) => self.pattern(pattern, place.times(2)).map(drop),
            FunctionCall(function, arguments) => {
                arguments.iter_mut().try_for_each(|argument| visit(argument, place))?;
                if let Some(replacement) = self.function(function, arguments) {
                    *expression = replacement;
                }
                Ok(())
            }
        }
    }

    /// Changes the arguments, or returns what replaces the call.
    fn function(
        &mut self,
        function: &Function,
        arguments: &mut Vec<Expression>,
    ) -> Option<Expression> {
        let number = Expression::from(Literal::from(self.next_serial().to_string()));
        let measure = |name, argument: &mut Expression| {
            wrap(argument, |inner| call(name, vec![inner, number.clone()]));
        };
        match (function, arguments.as_mut_slice()) {
            (Function::Str, [Expression::Literal(literal)]) => {
                return Some(Literal::from(literal.value()).into());
            }
            (Function::Datatype, [Expression::Literal(literal)]) => {
                return Some(literal.datatype().into_owned().into());
            }
            (Function::Str, [Expression::Variable(_)]) => {
                return Some(call(functions::STORED_TEXT, take(arguments)));
            }
            (Function::Datatype, [Expression::Variable(_)]) => {
                return Some(call(functions::STORED_DATATYPE, take(arguments)));
            }
            (Function::BNode, [_]) => {
                return Some(call(functions::SCOPED_BLANK_NODE, take(arguments)));
            }
            (Function::Concat, [first, rest @ ..]) => {
                measure(functions::FIRST_ARGUMENT, first);
                rest.iter_mut().for_each(|argument| measure(functions::CONCAT_ARGUMENT, argument));
            }
            (Function::Replace, [text, _, replacement, ..]) => {
                measure(functions::FIRST_ARGUMENT, text);
                measure(functions::REPLACEMENT, replacement);
            }
            _ => {}
        }
        None
    }
}

/// A blank node in a pattern is a variable that cannot be selected.
fn name_blank_node(term: &mut TermPattern) {
    if let TermPattern::BlankNode(node) = term {
        *term = Variable::new_unchecked(format!("blank {}", node.as_str())).into();
    }
}

fn wrap(expression: &mut Expression, outer: impl FnOnce(Expression) -> Expression) {
    *expression = outer(replace(expression, Expression::Coalesce(Vec::new())));
}

/// The aggregate that charges for this one, if it keeps a value in each group.
fn largest_value(aggregate: &AggregateExpression) -> Option<AggregateExpression> {
    use AggregateFunction::{Custom, Max, Min, Sample};
    let AggregateExpression::FunctionCall { name: Min | Max | Sample, expr, .. } = aggregate else {
        return None;
    };
    let name = Custom(oxrdf::NamedNode::new_unchecked(functions::LARGEST));
    Some(AggregateExpression::FunctionCall { name, expr: expr.clone(), distinct: false })
}

fn may_give_empty_row(pattern: &GraphPattern) -> bool {
    let is_ground =
        |ends: [&TermPattern; 2]| !ends.iter().any(|end| matches!(end, TermPattern::Variable(_)));
    match pattern {
        GraphPattern::Bgp { patterns } => {
            patterns.iter().all(|triple| is_ground([&triple.subject, &triple.object]))
        }
        GraphPattern::Path { subject, object, .. } => is_ground([subject, object]),
        GraphPattern::Values { bindings, .. } => {
            bindings.iter().any(|row| row.iter().all(Option::is_none))
        }
        GraphPattern::Union { left, right } => {
            may_give_empty_row(left) || may_give_empty_row(right)
        }
        // Their right sides have been through `joined`.
        GraphPattern::Join { .. } | GraphPattern::Lateral { .. } => false,
        GraphPattern::LeftJoin { left: inner, .. }
        | GraphPattern::Minus { left: inner, .. }
        | GraphPattern::Filter { inner, .. }
        | GraphPattern::Extend { inner, .. }
        | GraphPattern::Graph { inner, .. } => may_give_empty_row(inner),
        _ => true,
    }
}

/// Orders a long basic pattern as nested loops: next comes the triple with the most known terms.
fn chain(mut triples: Vec<TriplePattern>) -> GraphPattern {
    let mut bound = HashSet::new();
    let mut chained = None;
    loop {
        let is_known = |term: &TermPattern| {
            matches!(term, TermPattern::NamedNode(_) | TermPattern::Literal(_))
                || bound.contains(term)
        };
        let rank = |triple: &TriplePattern| {
            let predicate = matches!(triple.predicate, NamedNodePattern::NamedNode(_));
            let is_linked = bound.contains(&triple.subject) || bound.contains(&triple.object);
            (is_linked, is_known(&triple.subject), is_known(&triple.object), predicate)
        };
        let best = (0..triples.len()).rev().max_by_key(|&index| rank(&triples[index]));
        let Some(triple) = best.map(|index| triples.remove(index)) else {
            return chained.unwrap_or_default();
        };
        let terms = [&triple.subject, &triple.object].into_iter();
        bound.extend(terms.filter(|term| matches!(term, TermPattern::Variable(_))).cloned());
        let right = GraphPattern::Bgp { patterns: vec![triple] };
        chained = Some(match chained {
            Some(left) => GraphPattern::Lateral { left: Box::new(left), right: Box::new(right) },
            None => right,
        });
    }
}
