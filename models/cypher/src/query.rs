//! A checked query: what it means, but not yet in which order its patterns are matched.
//!
//! `WITH` and `RETURN` are gone. Renaming a variable is the checker's business alone, and the rest
//! of a projection is spelled out as [`Clause`]s.

use plait_cypher_syntax::ast::{Length, Shortest};
use plait_property::{Direction, Name};

use crate::expr::{Expr, Slot};
use crate::functions::Aggregator;
use crate::procedures::Procedure;

pub(crate) struct Checked {
    pub main: Block,
    /// The names of `main`'s outputs.
    pub fields: Vec<String>,
    /// Those in expressions.
    pub subqueries: Vec<Subquery>,
    /// Each name, with the words that say where it first stands.
    pub parameters: Vec<(String, String)>,
    /// By slot.
    pub variables: Vec<Variable>,
    /// Every key that is read as `x.key`.
    pub keys: Vec<Name>,
    pub writes: bool,
    /// A node may be deleted by one clause and lose its edges in a later one.
    pub deletes_in_stages: bool,
}

#[derive(Default)]
pub(crate) struct Variable {
    pub name: Option<String>,
    pub has_properties_read: bool,
}

/// Clauses that run on the rows of whatever holds them.
pub(crate) struct Block {
    pub clauses: Vec<Clause>,
    pub outputs: Vec<Slot>,
    /// A spare slot, for the number of the outer row that each inner row comes from.
    pub origin: Slot,
}

pub(crate) struct Subquery {
    pub block: Block,
    pub result: Summary,
    /// A spare slot, for the results of a whole batch.
    pub slot: Slot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Summary {
    Exists,
    Count,
    Collect,
    /// The first output, or null.
    First,
}

pub(crate) enum Clause {
    Match(Pattern),
    Let(Slot, Expr),
    Filter(Expr),
    /// Runs each block for each row, and puts its outputs into `slots`.
    Apply {
        blocks: Vec<Block>,
        slots: Vec<Slot>,
        join: Join,
    },
    Merge(Box<Merge>),
    Action(Action),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Join {
    /// A row for each inner row.
    Inner,
    /// The same, or one with nulls if there is none.
    Optional,
    /// The outer row once: the blocks run for their writes.
    Effects,
}

/// What needs no planning.
pub(crate) enum Action {
    Unwind(Slot, Expr),
    /// Each slot comes with the index of the procedure's column.
    Procedure(&'static Procedure, Vec<(usize, Slot)>),
    Distinct(Vec<Slot>),
    Aggregate {
        keys: Vec<Slot>,
        aggregates: Vec<Aggregate>,
    },
    Sort(Vec<SortKey>),
    Page {
        skip: Option<Expr>,
        limit: Option<Expr>,
    },
    Create(Creation),
    Change(Vec<Change>),
    Delete {
        targets: Vec<Expr>,
        detach: bool,
    },
}

pub(crate) struct Aggregate {
    pub aggregator: Aggregator,
    pub distinct: bool,
    pub arguments: Vec<Slot>,
    pub slot: Slot,
}

pub(crate) struct SortKey {
    pub slot: Slot,
    pub descending: bool,
}

pub(crate) struct Pattern {
    /// Lower slots are bound before the pattern.
    pub first_slot: Slot,
    pub nodes: Vec<Slot>,
    pub hops: Vec<Hop>,
    /// Named paths, each an [`Expr::Path`].
    pub paths: Vec<(Slot, Expr)>,
    /// Labels, properties and `WHERE`, all of which must be true.
    pub conditions: Vec<Expr>,
}

pub(crate) struct Hop {
    /// An edge, or with a `length`, a list of them from left to right.
    pub slot: Slot,
    pub left: Slot,
    pub right: Slot,
    /// Seen from the left.
    pub direction: Direction,
    /// Empty for any type.
    pub kinds: Vec<Name>,
    pub length: Option<Length>,
    pub shortest: Option<Shortest>,
}

/// Nodes and edges whose properties do not depend on one another, so that one call makes all the
/// nodes and one all the edges.
#[derive(Default)]
pub(crate) struct Creation {
    pub nodes: Vec<NodeToCreate>,
    pub edges: Vec<EdgeToCreate>,
}

pub(crate) struct NodeToCreate {
    pub slot: Slot,
    pub labels: Vec<Name>,
    pub properties: Option<Expr>,
}

pub(crate) struct EdgeToCreate {
    pub slot: Slot,
    pub kind: Name,
    pub start: Slot,
    pub end: Slot,
    pub properties: Option<Expr>,
}

impl Creation {
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.nodes.iter().map(|node| node.slot).chain(self.edges.iter().map(|edge| edge.slot))
    }
}

pub(crate) struct Merge {
    /// Its outputs are the slots of `creation`.
    pub search: Block,
    pub creation: Creation,
    pub paths: Vec<(Slot, Expr)>,
    pub on_create: Vec<Change>,
    pub on_match: Vec<Change>,
    /// The properties of the pattern, computed beforehand.
    pub values: Vec<(Name, Slot)>,
    /// The nodes of the pattern that are bound beforehand.
    pub anchors: Vec<Slot>,
    /// What one row creates or changes matters only to rows with the same values and anchors, so
    /// many rows can be merged at once. Each [`Change::given_map`] must still be looked at.
    pub rows_are_independent: bool,
}

pub(crate) enum Change {
    Property { target: Expr, key: Expr, value: Expr },
    Properties { target: Expr, map: Expr, keep_others: bool },
    Labels { target: Expr, labels: Vec<Name>, add: bool },
}

impl Change {
    /// For `n = row` or `n += $map.part`, where `n` is all that a `MERGE` creates: the map, and
    /// whether other properties are kept. Only the run can tell if it changes what was merged on.
    pub fn given_map(&self, creation: &Creation) -> Option<(&Expr, bool)> {
        let Self::Properties { target, map, keep_others } = self else { return None };
        let target = target.as_variable().filter(|slot| creation.slots().eq([*slot]))?;
        let is_computed = |part: &Expr| match part {
            Expr::Variable(slot) => *slot >= target,
            part => !matches!(part, Expr::Parameter(_) | Expr::Property(..)),
        };
        (!map.contains(&is_computed)).then_some((map, *keep_others))
    }

    /// The target first.
    pub fn operands(&self) -> Vec<&Expr> {
        match self {
            Self::Property { target, key, value } => vec![target, key, value],
            Self::Properties { target, map, .. } => vec![target, map],
            Self::Labels { target, .. } => vec![target],
        }
    }
}
