//! Which variables a pattern binds and reads.

use std::ops::{BitAnd, BitOr, Sub};

use oxrdf::Variable;
use spargebra::algebra::{AggregateExpression, Expression, Function, GraphPattern};
use spargebra::term::{NamedNodePattern, TermPattern};

use crate::sparql::HashMap;
use crate::sparql::row::Slot;

/// A set of slots.
#[derive(Clone, Default)]
pub(super) struct Slots(Vec<u64>);

impl Slots {
    pub fn insert(&mut self, slot: Slot) {
        self.0.resize(self.0.len().max(slot / 64 + 1), 0);
        self.0[slot / 64] |= 1 << (slot % 64);
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.word(slot / 64) & (1 << (slot % 64)) != 0
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub fn is_within(&self, other: &Self) -> bool {
        self.0.iter().enumerate().all(|(index, word)| word & !other.word(index) == 0)
    }

    pub fn meets(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).any(|(own, other)| own & other != 0)
    }

    pub fn to_vec(&self) -> Vec<Slot> {
        (0..64 * self.0.len()).filter(|&slot| self.contains(slot)).collect()
    }

    fn word(&self, index: usize) -> u64 {
        self.0.get(index).copied().unwrap_or(0)
    }

    fn combine(&self, other: &Self, words: fn(u64, u64) -> u64) -> Self {
        let indexes = 0..self.0.len().max(other.0.len());
        Self(indexes.map(|index| words(self.word(index), other.word(index))).collect())
    }
}

impl Extend<Slot> for Slots {
    fn extend<All: IntoIterator<Item = Slot>>(&mut self, slots: All) {
        slots.into_iter().for_each(|slot| self.insert(slot));
    }
}

impl FromIterator<Slot> for Slots {
    fn from_iter<All: IntoIterator<Item = Slot>>(slots: All) -> Self {
        let mut set = Self::default();
        set.extend(slots);
        set
    }
}

impl BitOr for &Slots {
    type Output = Slots;

    fn bitor(self, other: Self) -> Slots {
        self.combine(other, |left, right| left | right)
    }
}

impl BitAnd for &Slots {
    type Output = Slots;

    fn bitand(self, other: Self) -> Slots {
        self.combine(other, |left, right| left & right)
    }
}

impl Sub for &Slots {
    type Output = Slots;

    fn sub(self, other: Self) -> Slots {
        self.combine(other, |left, right| left & !right)
    }
}

#[derive(Clone, Default)]
pub(super) struct Scope {
    /// Bound in every solution.
    pub certain: Slots,
    pub possible: Slots,
    /// Bound or read, outside of subqueries.
    pub mentioned: Slots,
}

impl Scope {
    fn binding(slots: Slots) -> Self {
        Self { certain: slots.clone(), possible: slots.clone(), mentioned: slots }
    }

    fn join(&self, other: &Self) -> Self {
        Self {
            certain: &self.certain | &other.certain,
            possible: &self.possible | &other.possible,
            mentioned: &self.mentioned | &other.mentioned,
        }
    }

    fn mentioning(self, slots: &Slots) -> Self {
        Self { mentioned: &self.mentioned | slots, ..self }
    }
}

/// What an expression depends on.
#[derive(Default)]
pub(super) struct Reads {
    pub slots: Slots,
    pub has_exists: bool,
    /// It gives another value each time.
    pub is_volatile: bool,
}

/// Gives out slots. A name has one slot throughout, since a subquery unbinds what it hides.
#[derive(Default)]
pub(super) struct Variables {
    slots: HashMap<Variable, Slot>,
    pub width: usize,
}

impl Variables {
    pub fn slot(&mut self, variable: &Variable) -> Slot {
        if let Some(&slot) = self.slots.get(variable) {
            return slot;
        }
        let slot = self.unnamed();
        self.slots.insert(variable.clone(), slot);
        slot
    }

    pub fn unnamed(&mut self) -> Slot {
        self.width += 1;
        self.width - 1
    }

    pub fn slots<'a>(&mut self, variables: impl IntoIterator<Item = &'a Variable>) -> Vec<Slot> {
        variables.into_iter().map(|variable| self.slot(variable)).collect()
    }

    pub fn of_term(&mut self, term: &TermPattern) -> Option<Slot> {
        if let TermPattern::Variable(variable) = term { Some(self.slot(variable)) } else { None }
    }

    pub fn of_name(&mut self, name: &NamedNodePattern) -> Option<Slot> {
        if let NamedNodePattern::Variable(name) = name { Some(self.slot(name)) } else { None }
    }

    pub fn scope(&mut self, pattern: &GraphPattern) -> Scope {
        use GraphPattern::*;
        match pattern {
            Bgp { patterns } => {
                let slots = patterns.iter().flat_map(|triple| {
                    let predicate = self.of_name(&triple.predicate);
                    [self.of_term(&triple.subject), predicate, self.of_term(&triple.object)]
                });
                Scope::binding(slots.flatten().collect())
            }
            Path { subject, object, .. } => {
                Scope::binding([subject, object].iter().flat_map(|end| self.of_term(end)).collect())
            }
            Values { variables, bindings } => {
                let slots = self.slots(variables);
                let is_full = |&column: &usize| bindings.iter().all(|row| row[column].is_some());
                let certain = (0..slots.len()).filter(is_full).map(|column| slots[column]);
                Scope { certain: certain.collect(), ..Scope::binding(Slots::from_iter(slots)) }
            }
            Join { left, right } | Lateral { left, right } => {
                self.scope(left).join(&self.scope(right))
            }
            Union { left, right } => {
                let (left, right) = (self.scope(left), self.scope(right));
                Scope { certain: &left.certain & &right.certain, ..left.join(&right) }
            }
            LeftJoin { left, right, expression } => {
                let (left, right) = (self.scope(left), self.scope(right));
                let read = expression.as_ref().map(|filter| self.reads(filter).slots);
                let both = left.join(&right).mentioning(&read.unwrap_or_default());
                Scope { certain: left.certain, ..both }
            }
            Minus { left, right } => self.scope(left).mentioning(&self.scope(right).mentioned),
            Filter { inner, expr } => self.scope(inner).mentioning(&self.reads(expr).slots),
            Extend { inner, variable, expression } => {
                let mut own = Scope::binding(Slots::from_iter([self.slot(variable)]));
                if !matches!(expression, Expression::NamedNode(_) | Expression::Literal(_)) {
                    own.certain = Slots::default();
                }
                self.scope(inner).join(&own).mentioning(&self.reads(expression).slots)
            }
            Graph { name, inner } => {
                self.scope(inner).join(&Scope::binding(Slots::from_iter(self.of_name(name))))
            }
            Service { name, inner, .. } => {
                let scope = Scope { certain: Slots::default(), ..self.scope(inner) };
                scope.mentioning(&Slots::from_iter(self.of_name(name)))
            }
            Group { inner, variables, aggregates } => {
                self.group_scope(inner, variables, aggregates)
            }
            Project { inner, variables } => {
                let projected = Slots::from_iter(self.slots(variables));
                Scope {
                    certain: &self.scope(inner).certain & &projected,
                    ..Scope::binding(projected)
                }
            }
            OrderBy { inner, .. }
            | Distinct { inner }
            | Reduced { inner }
            | Slice { inner, .. } => self.scope(inner),
        }
    }

    fn group_scope(
        &mut self,
        inner: &GraphPattern,
        keys: &[Variable],
        aggregates: &[(Variable, AggregateExpression)],
    ) -> Scope {
        let (inner, keys) = (self.scope(inner), Slots::from_iter(self.slots(keys)));
        let results = Slots::from_iter(self.slots(aggregates.iter().map(|(result, _)| result)));
        let scope = Scope { certain: &inner.certain & &keys, ..Scope::binding(&keys | &results) };
        scope.mentioning(&inner.mentioned)
    }

    pub fn reads(&mut self, expression: &Expression) -> Reads {
        use Expression::*;
        let (mut reads, mut pending) = (Reads::default(), vec![expression]);
        while let Some(expression) = pending.pop() {
            match expression {
                NamedNode(_) | Literal(_) => {}
                Variable(variable) | Bound(variable) => reads.slots.insert(self.slot(variable)),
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
                | Divide(left, right) => pending.extend([&**left, right]),
                In(left, list) => pending.extend(list.iter().chain([&**left])),
                UnaryPlus(inner) | UnaryMinus(inner) | Not(inner) => pending.push(inner),
                If(condition, then, otherwise) => pending.extend([&**condition, then, otherwise]),
                Coalesce(list) => pending.extend(list),
                FunctionCall(function, arguments) => {
                    use Function::{BNode, Rand, StrUuid, Uuid};
                    reads.is_volatile |= matches!(function, Rand | Uuid | StrUuid | BNode);
                    pending.extend(arguments);
                }
                Exists(pattern) => {
                    reads.has_exists = true;
                    reads.slots = &reads.slots | &self.scope(pattern).mentioned;
                }
            }
        }
        reads
    }
}
