//! The steps of a plan, and the slots that each reads and fills.

use std::ops::Bound;

use plait_cypher_syntax::ast::Length;
use plait_property::{Direction, Index, Name, Seek, Value};

use crate::HashSet;
use crate::expr::{Expr, Slot};
use crate::query::{Action, Change, Creation, Hop, Join, Merge};

/// The plan of a block.
pub(crate) struct Program<'q> {
    pub steps: Vec<Step<'q>>,
    /// The outer slots that the steps read.
    pub imports: Vec<Slot>,
    pub outputs: Vec<Slot>,
    /// Set if a whole batch of outer rows can go through at once. The slot then says which of them
    /// each row comes from, and the rows stay in that order.
    pub origin: Option<Slot>,
}

pub(crate) struct Step<'q> {
    pub op: Op<'q>,
    /// The slots that nothing reads after this step, sorted.
    pub dead: Vec<Slot>,
}

pub(crate) enum Op<'q> {
    Let(Slot, &'q Expr),
    Filter(&'q Expr),
    Action(&'q Action),
    /// Where a pattern starts.
    Find(Slot, Source<'q>),
    Traverse(Method<'q>, Box<Traversal<'q>>),
    Apply {
        programs: Vec<Program<'q>>,
        slots: Vec<Slot>,
        join: Join,
    },
    Merge(&'q Merge, Box<Program<'q>>),
    /// Waits for all rows, and completes the writes before it.
    Eager,
}

#[derive(Clone)]
pub(crate) enum Source<'q> {
    Nodes {
        label: Option<&'q str>,
    },
    Edges {
        kind: Option<&'q str>,
    },
    NodesById(Term<'q>),
    EdgesById(Term<'q>),
    /// Equalities for the first properties, at most one of them a list, and then bounds.
    Index(Index, Vec<Term<'q>>),
    /// For want of an index, a table of the nodes by some properties, built as the statement runs.
    Table {
        label: Option<&'q str>,
        keys: Vec<Name>,
        values: Vec<&'q Expr>,
    },
}

/// How a property or an id relates to a value.
#[derive(Clone, Copy)]
pub(crate) struct Term<'q> {
    pub relation: Relation,
    pub value: &'q Expr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    Equal,
    In,
    Above { or_equal: bool },
    Below { or_equal: bool },
    Prefix,
}

pub(crate) enum Method<'q> {
    /// The edge is known, and gives its ends.
    Endpoints { from_is_bound: bool },
    /// One edge.
    Expand,
    /// Every path of a variable length.
    Trails,
    /// The ends of those paths, each once.
    Reach,
    /// The shortest paths among those that pass the conditions.
    Shortest { path: Option<&'q (Slot, Expr)>, conditions: Vec<&'q Expr> },
}

/// A hop, in the direction in which it is walked.
pub(crate) struct Traversal<'q> {
    pub hop: &'q Hop,
    pub from: Slot,
    pub to: Slot,
    pub to_is_bound: bool,
    pub direction: Direction,
    /// It is walked from right to left.
    pub is_reversed: bool,
    pub length: Length,
    /// Edges that the pattern has used already.
    pub others: Vec<Slot>,
    pub tests: Vec<ElementTest<'q>>,
}

/// What each edge or each node along a path must pass. It reads no other variable.
pub(crate) struct ElementTest<'q> {
    pub is_of_nodes: bool,
    pub variable: Slot,
    pub predicate: &'q Expr,
    pub expected: bool,
}

impl Op<'_> {
    pub fn writes(&self) -> bool {
        match self {
            Self::Action(Action::Create(_) | Action::Change(_) | Action::Delete { .. }) => true,
            Self::Merge(..) => true,
            Self::Apply { programs, .. } => {
                programs.iter().flat_map(|program| &program.steps).any(|step| step.op.writes())
            }
            _ => false,
        }
    }

    /// The slots that it fills.
    pub fn defines(&self) -> Vec<Slot> {
        match self {
            Self::Let(slot, _) | Self::Find(slot, _) | Self::Action(Action::Unwind(slot, _)) => {
                vec![*slot]
            }
            Self::Action(Action::Procedure(_, outputs)) => outputs.iter().map(|it| it.1).collect(),
            Self::Action(Action::Aggregate { aggregates, .. }) => {
                aggregates.iter().map(|aggregate| aggregate.slot).collect()
            }
            Self::Action(Action::Create(creation)) => creation.slots().collect(),
            Self::Traverse(method, traversal) => {
                let first = match method {
                    Method::Endpoints { from_is_bound: true } => None,
                    Method::Endpoints { from_is_bound: false } => Some(traversal.from),
                    _ => Some(traversal.hop.slot),
                };
                first.into_iter().chain((!traversal.to_is_bound).then_some(traversal.to)).collect()
            }
            Self::Apply { slots, .. } => slots.clone(),
            Self::Merge(merge, _) => {
                merge.creation.slots().chain(merge.paths.iter().map(|(slot, _)| *slot)).collect()
            }
            Self::Filter(_) | Self::Action(_) | Self::Eager => Vec::new(),
        }
    }

    /// The slots that it reads, which may include some that it fills.
    pub fn reads(&self) -> Vec<Slot> {
        let mut slots: Vec<Slot> = self.expressions().into_iter().flat_map(Expr::slots).collect();
        match self {
            Self::Action(Action::Distinct(keys)) => slots.extend(keys),
            Self::Action(Action::Sort(keys)) => slots.extend(keys.iter().map(|key| key.slot)),
            Self::Action(Action::Aggregate { keys, aggregates }) => {
                slots.extend(aggregates.iter().flat_map(|it| &it.arguments).chain(keys));
            }
            Self::Action(Action::Create(creation)) => {
                slots.extend(creation.edges.iter().flat_map(|edge| [edge.start, edge.end]));
            }
            Self::Traverse(method, traversal) => {
                slots.extend(traversal.others.iter().chain([&traversal.from, &traversal.to]));
                match method {
                    Method::Endpoints { .. } => slots.push(traversal.hop.slot),
                    Method::Shortest { path: Some((path, _)), .. } => slots.retain(|it| it != path),
                    _ => {}
                }
            }
            Self::Apply { programs, .. } => {
                slots.extend(programs.iter().flat_map(|it| &it.imports))
            }
            Self::Merge(merge, _) => {
                slots.extend(merge.values.iter().map(|(_, slot)| slot).chain(&merge.anchors));
            }
            _ => {}
        }
        slots
    }

    pub fn expressions(&self) -> Vec<&Expr> {
        match self {
            Self::Let(_, expr) | Self::Filter(expr) => vec![expr],
            Self::Action(Action::Unwind(_, list)) => vec![list],
            Self::Action(Action::Page { skip, limit }) => skip.iter().chain(limit).collect(),
            Self::Action(Action::Create(creation)) => properties(creation).collect(),
            Self::Action(Action::Change(all)) => all.iter().flat_map(Change::operands).collect(),
            Self::Action(Action::Delete { targets, .. }) => targets.iter().collect(),
            Self::Find(_, Source::NodesById(term) | Source::EdgesById(term)) => vec![term.value],
            Self::Find(_, Source::Index(_, terms)) => terms.iter().map(|it| it.value).collect(),
            Self::Find(_, Source::Table { values, .. }) => values.clone(),
            Self::Traverse(Method::Shortest { conditions, .. }, _) => conditions.clone(),
            Self::Merge(merge, _) => {
                merge.on_create.iter().chain(&merge.on_match).flat_map(Change::operands).collect()
            }
            _ => Vec::new(),
        }
    }
}

fn properties(creation: &Creation) -> impl Iterator<Item = &Expr> {
    let of_nodes = creation.nodes.iter().filter_map(|node| node.properties.as_ref());
    of_nodes.chain(creation.edges.iter().filter_map(|edge| edge.properties.as_ref()))
}

impl Term<'_> {
    pub fn is_point(&self) -> bool {
        matches!(self.relation, Relation::Equal | Relation::In)
    }

    /// What an equality or an `IN` allows, each value once.
    pub fn choices<'v>(&self, value: &'v Value) -> Vec<&'v Value> {
        let mut seen = HashSet::default();
        match (self.relation, value) {
            (Relation::In, Value::List(all)) => all.iter().filter(|it| seen.insert(*it)).collect(),
            _ => vec![value],
        }
    }
}

/// What to ask of an index, given the value of each term.
pub(crate) fn seeks(terms: &[Term], values: &[&Value]) -> Vec<Seek> {
    let mut seeks = vec![Seek::equal(Vec::new())];
    for (term, &value) in terms.iter().zip(values) {
        let bound = |or_equal| match value {
            // A list with a null in it compares, but no index holds it.
            Value::List(_) => Bound::Unbounded,
            _ if or_equal => Bound::Included(value.clone()),
            _ => Bound::Excluded(value.clone()),
        };
        if term.relation == Relation::In {
            let first = seeks.remove(0);
            let with = |choice: &Value| {
                Seek::equal([&first.equal[..], std::slice::from_ref(choice)].concat())
            };
            seeks = term.choices(value).into_iter().map(with).collect();
        }
        for seek in &mut seeks {
            match (term.relation, value) {
                (Relation::In, _) => {}
                (Relation::Equal, _) => seek.equal.push(value.clone()),
                (Relation::Above { or_equal }, _) => seek.lower = bound(or_equal),
                (Relation::Below { or_equal }, _) => seek.upper = bound(or_equal),
                (Relation::Prefix, Value::String(prefix)) => {
                    (seek.lower, seek.upper) = (bound(true), after_prefix(prefix));
                }
                (Relation::Prefix, _) => return Vec::new(),
            }
        }
    }
    seeks
}

/// The least string above all that start with `prefix`.
fn after_prefix(prefix: &str) -> Bound<Value> {
    let mut text = prefix.to_owned();
    while let Some(last) = text.pop() {
        if let Some(next) = (last..=char::MAX).nth(1) {
            text.push(next);
            return Bound::Excluded(text.into());
        }
    }
    Bound::Unbounded
}
