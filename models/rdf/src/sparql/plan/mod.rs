//! What a query is turned into: lists of steps, each of which extends or drops the rows of the one
//! before it.
//!
//! A step always computes the *join* of its input with its pattern. Mostly it does so by looking
//! the pattern up under each row's bindings. SPARQL is defined bottom-up, though, so that is wrong
//! where a binding from outside would change what a FILTER, BIND, OPTIONAL or MINUS sees, and for
//! subqueries. Those become a [`HashJoin`], whose inside runs without the row.
//!
//! ```text
//! ?s :age ?a . ?s a :Pope OPTIONAL { ?s :name ?n } FILTER(?a > 80)
//!
//! triple ?s a :Pope       first, since the samples say that popes are few
//! triple ?s :age ?a
//! filter ?a > 80          as soon as ?a is bound
//! optional
//!   triple ?s :name ?n
//! ```

mod automaton;
mod build;
mod explain;
mod filter;
mod order;
mod scope;
mod select;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use oxrdf::Variable;

pub(super) use self::automaton::{Automaton, Edge, Label};
pub(super) use self::build::plan;
use super::expression::{Environment, Expression};
use super::row::{Row, Slot, Term};
use super::run::Table;
use super::{HashMap, HashSet};

pub(super) struct Plan {
    pub steps: Vec<Step>,
    /// The slots of a row.
    pub width: usize,
    pub step_count: usize,
    /// Those that a solution may bind, in the order of the query.
    pub variables: Vec<(Variable, Slot)>,
    pub environment: Environment,
}

pub(super) struct Step {
    pub operator: Operator,
    /// Its part of the query, if the plan is to be explained.
    pub text: Option<String>,
    pub estimated_rows: f64,
    pub rows: Cell<u64>,
}

#[derive(Clone)]
pub(super) enum Operand {
    Constant(Term),
    Slot(Slot),
}

impl Operand {
    pub fn get<'a>(&'a self, row: &'a Row) -> Option<&'a Term> {
        match self {
            Self::Constant(term) => Some(term),
            Self::Slot(slot) => row[*slot].as_ref(),
        }
    }

    pub fn slot(&self) -> Option<Slot> {
        if let Self::Slot(slot) = self { Some(*slot) } else { None }
    }
}

/// `Group`, `Sort`, `Distinct` and `Slice` come first in their list. The rows that they get have
/// their positions as their origins, and each origin is treated by itself.
pub(super) enum Operator {
    Triple {
        terms: [Operand; 4],
        expected_input: f64,
    },
    Path(Path),
    /// Binds the slot to each named graph, or checks that it is one.
    Graphs(Slot),
    Values {
        slots: Vec<Slot>,
        rows: Vec<Vec<Option<Term>>>,
    },
    Service(Service),
    Union(Vec<Vec<Step>>),
    Optional(Vec<Step>),
    /// Binds the slot to whether the steps give a row.
    Exists(Vec<Step>, Slot),
    /// Drops a row if the steps give one.
    Minus(Vec<Step>),
    HashJoin(HashJoin),
    Group(Grouping),
    Sort(Sorting),
    Distinct(Vec<Step>, Vec<Slot>),
    Slice {
        inner: Vec<Step>,
        start: usize,
        length: Option<usize>,
    },
    Filter(Expression),
    /// Drops the row if the slot has another value.
    Bind(Slot, Expression),
    /// Unbinds the slots.
    Project(Vec<Slot>),
}

pub(super) struct Path {
    pub ends: [Operand; 2],
    pub graph: Operand,
    /// From each end to the other.
    pub automata: [Automaton; 2],
    /// Between two variables, a path of length zero matches only a term that is in the graph.
    pub needs_node: bool,
}

pub(super) struct Service {
    pub endpoint: Operand,
    pub query: String,
    pub variables: HashMap<Variable, Slot>,
    pub is_silent: bool,
}

pub(super) struct HashJoin {
    pub inner: Vec<Step>,
    /// What `inner` does see of a row: the graph, and the variables that EXISTS substitutes.
    pub parameters: Vec<Slot>,
    /// What `inner` may bind, and those of them that a row may have already.
    pub bound: Vec<Slot>,
    pub shared: Vec<Slot>,
    /// For MINUS, two rows that bind no slot in common do not match.
    pub must_share: bool,
    /// By the values of the parameters.
    pub tables: RefCell<HashMap<Vec<Option<Term>>, Rc<Table>>>,
}

pub(super) struct Grouping {
    pub inner: Vec<Step>,
    pub keys: Vec<Slot>,
    pub aggregates: Vec<Aggregate>,
    /// What tells solutions apart, for `COUNT(DISTINCT *)`.
    pub visible: Vec<Slot>,
}

pub(super) struct Aggregate {
    pub slot: Slot,
    pub function: AggregateFunction,
    /// `None` for `*`.
    pub argument: Option<Expression>,
    pub is_distinct: bool,
}

pub(super) enum AggregateFunction {
    Count,
    Sum,
    Average,
    Min,
    Max,
    Sample,
    Concat { separator: String },
}

pub(super) struct Sorting {
    pub inner: Vec<Step>,
    /// With whether each descends.
    pub keys: Vec<(Expression, bool)>,
    /// How many of the first rows will be used, if not all.
    pub top: Option<usize>,
}

/// The predicates that a negated property set leaves out.
pub(super) type Excluded = HashSet<Term>;
