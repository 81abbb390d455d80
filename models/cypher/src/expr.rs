//! Checked expressions: variables are slots, and functions are resolved.

use plait_cypher_syntax::ast::{Arithmetic, Comparison, Labels, Logic, Quantifier, Test, Unary};
use plait_property::{Name, Value, temporal};

use crate::functions::Function;

/// A column of the rows, or the variable of a comprehension. Each is given a value in one place
/// only, and they are numbered in the order of the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Slot(pub usize);

pub(crate) enum Expr {
    Constant(Value),
    /// An index into [`crate::query::Checked::parameters`].
    Parameter(usize),
    Variable(Slot),
    List(Vec<Expr>),
    /// The entries, on top of the properties of `base`.
    Map {
        base: Option<Box<Expr>>,
        entries: Vec<(Name, Expr)>,
    },
    Property(Box<Expr>, Name),
    Index(Box<Expr>, Box<Expr>),
    /// The list, the start and the end.
    Slice(Box<[Expr; 3]>),
    HasLabels(Box<Expr>, Labels),
    Unary(Unary, Box<Expr>),
    Logic(Logic, Vec<Expr>),
    Comparison(Box<Expr>, Vec<(Comparison, Expr)>),
    Arithmetic(Box<Expr>, Vec<(Arithmetic, Expr)>),
    Test(Test, Box<Expr>, Box<Expr>),
    Case {
        subject: Option<Box<Expr>>,
        arms: Vec<(Expr, Expr)>,
        otherwise: Box<Expr>,
    },
    Coalesce(Vec<Expr>),
    Call(&'static Function, Vec<Expr>),
    Temporal(temporal::Function, Vec<Expr>),
    Iteration(Box<Iteration>),
    Reduce(Box<Reduce>),
    /// From a node along edges. Each slot holds an edge or a list of them.
    Path {
        start: Slot,
        edges: Vec<Slot>,
    },
    /// An index into [`crate::query::Checked::subqueries`], and the outer slots that it reads.
    Subquery {
        index: usize,
        imports: Vec<Slot>,
    },
}

pub(crate) struct Iteration {
    pub quantifier: Option<Quantifier>,
    pub variable: Slot,
    pub list: Expr,
    pub filter: Option<Expr>,
    pub map: Option<Expr>,
}

pub(crate) struct Reduce {
    pub accumulator: Slot,
    pub initial: Expr,
    pub variable: Slot,
    pub list: Expr,
    pub step: Expr,
}

impl Expr {
    pub fn each_operand<'e>(&'e self, visit: &mut dyn FnMut(&'e Self)) {
        match self {
            Self::Constant(_) | Self::Parameter(_) | Self::Variable(_) => {}
            Self::Path { .. } | Self::Subquery { .. } => {}
            Self::List(all) | Self::Logic(_, all) | Self::Coalesce(all) => {
                all.iter().for_each(visit)
            }
            Self::Call(_, all) | Self::Temporal(_, all) => all.iter().for_each(visit),
            Self::Slice(all) => all.iter().for_each(visit),
            Self::Map { base, entries } => {
                base.as_deref().into_iter().chain(seconds(entries)).for_each(visit);
            }
            Self::Property(one, _) | Self::HasLabels(one, _) | Self::Unary(_, one) => visit(one),
            Self::Index(left, right) | Self::Test(_, left, right) => {
                visit(left);
                visit(right);
            }
            Self::Comparison(first, rest) => seconds(rest).chain([&**first]).for_each(visit),
            Self::Arithmetic(first, rest) => seconds(rest).chain([&**first]).for_each(visit),
            Self::Case { subject, arms, otherwise } => {
                let arms = arms.iter().flat_map(|(when, then)| [when, then]);
                arms.chain(subject.as_deref()).chain([&**otherwise]).for_each(visit);
            }
            Self::Iteration(it) => {
                it.filter.iter().chain(&it.map).chain([&it.list]).for_each(visit)
            }
            Self::Reduce(it) => [&it.initial, &it.list, &it.step].into_iter().for_each(visit),
        }
    }

    pub fn contains(&self, test: &dyn Fn(&Self) -> bool) -> bool {
        let mut found = test(self);
        self.each_operand(&mut |operand| found = found || operand.contains(test));
        found
    }

    /// Whether two evaluations on one row may differ.
    pub fn is_random(&self) -> bool {
        self.contains(&|part| matches!(part, Self::Call(function, _) if function.is_random()))
    }

    pub fn has_subquery(&self) -> bool {
        self.contains(&|part| matches!(part, Self::Subquery { .. }))
    }

    /// The slots that this reads from its surroundings, sorted.
    pub fn slots(&self) -> Vec<Slot> {
        let (mut read, mut own) = (Vec::new(), Vec::new());
        self.collect_slots(&mut read, &mut own);
        own.sort_unstable();
        read.sort_unstable();
        read.dedup();
        read.retain(|slot| own.binary_search(slot).is_err());
        read
    }

    fn collect_slots(&self, read: &mut Vec<Slot>, own: &mut Vec<Slot>) {
        match self {
            Self::Variable(slot) => read.push(*slot),
            Self::Path { start, edges } => read.extend(edges.iter().chain([start])),
            Self::Subquery { imports, .. } => read.extend(imports),
            Self::Iteration(iteration) => own.push(iteration.variable),
            Self::Reduce(reduce) => own.extend([reduce.accumulator, reduce.variable]),
            _ => {}
        }
        self.each_operand(&mut |operand| operand.collect_slots(read, own));
    }

    pub fn as_variable(&self) -> Option<Slot> {
        if let Self::Variable(slot) = self { Some(*slot) } else { None }
    }

    /// The function's name and the slot, if this is `function(variable)`.
    pub fn as_call_on_variable(&self) -> Option<(&'static str, Slot)> {
        let Self::Call(function, arguments) = self else { return None };
        Some((function.name, arguments.first()?.as_variable()?))
    }

    /// The conditions that must all be true for this to be.
    pub fn into_conjuncts(self, conjuncts: &mut Vec<Self>) {
        match self {
            Self::Logic(Logic::And, all) => {
                all.into_iter().for_each(|one| one.into_conjuncts(conjuncts));
            }
            other => conjuncts.push(other),
        }
    }
}

fn seconds<T>(pairs: &[(T, Expr)]) -> impl Iterator<Item = &Expr> {
    pairs.iter().map(|(_, expr)| expr)
}
