//! Orders the parts of a join so that few rows pass between them.
//!
//! From a first part, the next is always the one that multiplies the rows least, preferring those
//! that share a variable with what is bound. In a small join every first part is tried.

use plait_core::Result;
use spargebra::algebra::{GraphPattern, PropertyPathExpression};
use spargebra::term::{NamedNodePattern, TermPattern, TriplePattern};

use super::build::Planner;
use super::scope::Slots;
use crate::sparql::meter;
use crate::sparql::row::{Slot, Term};
use crate::sparql::source::Estimates;
use crate::statistics::Sample;

const MAX_PARTS_TRIED_FIRST: usize = 12;
/// A lookup costs as much as this many rows.
const LOOKUP_ROWS: f64 = 4.0;
/// The samples know nothing of a pattern without a predicate, or of another server.
const ANY_PREDICATE: [f64; 4] = [1e9, 20.0, 50.0, 0.5];
const REMOTE_ROWS: f64 = 1000.0;
/// How many times more a repeated path reaches than one step of it.
const REPETITION_FACTOR: f64 = 10.0;

/// One side of a join.
#[derive(Clone, Copy)]
pub(super) enum Part<'q> {
    Triple(&'q TriplePattern),
    Other(&'q GraphPattern),
}

/// How many rows a pattern gives for each that it gets.
pub(super) enum Size {
    /// With neither slot bound, the first, the second, and both.
    ByEnds([Option<Slot>; 2], [f64; 4]),
    Least(Vec<Size>),
    Sum(Vec<Size>),
}

impl Size {
    fn fixed(rows: f64) -> Self {
        Self::ByEnds([None; 2], [rows; 4])
    }

    /// Of rows that are computed once and then looked up by these slots.
    fn table(slots: &[Slot], rows: f64) -> Self {
        let one = rows.min(1.0);
        Self::ByEnds([slots.first().copied(), slots.get(1).copied()], [rows, one, one, one])
    }

    pub fn rows(&self, bound: &Slots) -> f64 {
        match self {
            Self::ByEnds(ends, rows) => {
                let [first, second] = ends.map(|end| end.is_some_and(|slot| bound.contains(slot)));
                rows[usize::from(first) + 2 * usize::from(second)]
            }
            Self::Least(all) => {
                all.iter().map(|size| size.rows(bound)).reduce(f64::min).unwrap_or(1.0)
            }
            Self::Sum(all) => all.iter().map(|size| size.rows(bound)).sum(),
        }
    }
}

pub(super) struct Candidate<'q> {
    pub part: Part<'q>,
    pub size: Size,
    binds: Vec<Slot>,
}

/// The parts of nested joins, in the order of the text.
fn flatten<'q>(pattern: &'q GraphPattern, parts: &mut Vec<Part<'q>>) {
    match pattern {
        GraphPattern::Join { left, right } => {
            [left, right].into_iter().for_each(|side| flatten(side, parts));
        }
        GraphPattern::Bgp { patterns } => parts.extend(patterns.iter().map(Part::Triple)),
        other => parts.push(Part::Other(other)),
    }
}

pub(super) fn constant(term: &TermPattern) -> Option<Term> {
    match term {
        TermPattern::NamedNode(node) => Some(Term::of(node)),
        TermPattern::Literal(literal) => Some(Term::of(literal)),
        _ => None,
    }
}

impl Planner<'_> {
    /// The parts of a join, in the order in which to run them on rows that may bind `bound`.
    pub(super) fn order<'q>(
        &mut self,
        join: &'q GraphPattern,
        bound: &Slots,
        is_named: bool,
    ) -> Result<Vec<Candidate<'q>>> {
        let mut parts = Vec::new();
        flatten(join, &mut parts);
        // A lone part leaves nothing to choose, and is not worth a call to the shards.
        if let ([part], false) = (&parts[..], self.explains) {
            let (size, binds) = (Size::fixed(1.0), Vec::new());
            return Ok(vec![Candidate { part: *part, size, binds }]);
        }
        let mut samples = Vec::new();
        self.size(join, is_named, &mut Some(&mut samples))?;
        self.source.estimates.prefetch(&samples)?;
        let mut candidates = Vec::new();
        for part in parts {
            let (size, binds) = match part {
                Part::Triple(triple) => {
                    let size = self.triple_size(triple, is_named, &mut None)?;
                    let ends =
                        [&triple.subject, &triple.object].map(|end| self.variables.of_term(end));
                    let predicate = self.variables.of_name(&triple.predicate);
                    (size, ends.into_iter().chain([predicate]).flatten().collect())
                }
                Part::Other(pattern) => (
                    self.size(pattern, is_named, &mut None)?,
                    self.variables.scope(pattern).possible.to_vec(),
                ),
            };
            candidates.push(Candidate { part, size, binds });
        }
        let mut best = greedy(&candidates, bound, None)?;
        for first in (0..candidates.len()).filter(|_| candidates.len() <= MAX_PARTS_TRIED_FIRST) {
            let other = greedy(&candidates, bound, Some(first))?;
            best = if other.0 < best.0 { other } else { best };
        }
        let mut candidates: Vec<_> = candidates.into_iter().map(Some).collect();
        Ok(best.1.into_iter().filter_map(|index| candidates[index].take()).collect())
    }

    /// With `wanted`, it only lists the samples that it would read.
    fn size(
        &mut self,
        pattern: &GraphPattern,
        is_named: bool,
        wanted: &mut Wanted,
    ) -> Result<Size> {
        use GraphPattern::*;
        meter::step()?;
        Ok(match pattern {
            Bgp { patterns } => {
                let sizes =
                    patterns.iter().map(|triple| self.triple_size(triple, is_named, wanted));
                Size::Least(sizes.collect::<Result<_>>()?)
            }
            Path { subject, path, object } => {
                let rows = self.path_rows(path, is_named, wanted)?;
                self.by_ends([subject, object], rows)
            }
            Join { left, right } | Union { left, right } => {
                let sides = [left, right].map(|side| self.size(side, is_named, wanted));
                let sides = sides.into_iter().collect::<Result<_>>()?;
                if matches!(pattern, Join { .. }) { Size::Least(sides) } else { Size::Sum(sides) }
            }
            Graph { inner, .. } => self.size(inner, true, wanted)?,
            Values { variables, bindings } => {
                Size::table(&self.variables.slots(variables), bindings.len() as f64)
            }
            Service { name, .. } => match self.variables.of_name(name) {
                None => Size::fixed(REMOTE_ROWS),
                endpoint => Size::ByEnds([endpoint, None], [f64::INFINITY, REMOTE_ROWS, 0.0, 0.0]),
            },
            Group { variables, .. } if variables.is_empty() => Size::fixed(1.0),
            Project { inner, variables } | Group { inner, variables, .. } => {
                let rows = self.size(inner, is_named, wanted)?.rows(&Slots::default());
                Size::table(&self.variables.slots(variables), rows)
            }
            Slice { inner, length: Some(length), .. } => {
                Size::Least(vec![self.size(inner, is_named, wanted)?, Size::fixed(*length as f64)])
            }
            LeftJoin { left: inner, .. }
            | Lateral { left: inner, .. }
            | Minus { left: inner, .. }
            | Filter { inner, .. }
            | Extend { inner, .. }
            | OrderBy { inner, .. }
            | Distinct { inner }
            | Reduced { inner }
            | Slice { inner, .. } => self.size(inner, is_named, wanted)?,
        })
    }

    fn triple_size(
        &mut self,
        triple: &TriplePattern,
        is_named: bool,
        wanted: &mut Wanted,
    ) -> Result<Size> {
        let rows = match &triple.predicate {
            NamedNodePattern::NamedNode(predicate) => {
                self.matches(&Term::of(predicate), constant(&triple.object), is_named, wanted)?
            }
            NamedNodePattern::Variable(_) => ANY_PREDICATE,
        };
        Ok(self.by_ends([&triple.subject, &triple.object], rows))
    }

    fn matches(
        &self,
        predicate: &Term,
        object: Option<Term>,
        is_named: bool,
        wanted: &mut Wanted,
    ) -> Result<[f64; 4]> {
        let is_named = is_named || self.source.has_named_default();
        let Some(wanted) = wanted else {
            return self.source.estimates.matches(predicate, object.as_ref(), is_named);
        };
        wanted.extend(Estimates::samples(predicate, object.as_ref(), is_named));
        Ok(ANY_PREDICATE)
    }

    /// A constant end is always bound.
    fn by_ends(&mut self, ends: [&TermPattern; 2], rows: [f64; 4]) -> Size {
        let slots = ends.map(|end| self.variables.of_term(end));
        let constants = usize::from(slots[0].is_none()) + 2 * usize::from(slots[1].is_none());
        Size::ByEnds(slots, std::array::from_fn(|bound| rows[bound | constants]))
    }

    fn path_rows(
        &self,
        path: &PropertyPathExpression,
        is_named: bool,
        wanted: &mut Wanted,
    ) -> Result<[f64; 4]> {
        use PropertyPathExpression::*;
        let mut rows = |inner: &PropertyPathExpression| self.path_rows(inner, is_named, wanted);
        Ok(match path {
            NamedNode(predicate) => self.matches(&Term::of(predicate), None, is_named, wanted)?,
            NegatedPropertySet(_) => ANY_PREDICATE,
            Reverse(inner) => rows(inner).map(|rows| [0, 2, 1, 3].map(|bound| rows[bound]))?,
            Sequence(left, right) => {
                let (left, right) = (rows(left)?, rows(right)?);
                [left[0] * right[1], left[1] * right[1], left[2] * right[2], 1.0]
            }
            Alternative(left, right) => {
                let (left, right) = (rows(left)?, rows(right)?);
                std::array::from_fn(|bound| left[bound] + right[bound])
            }
            OneOrMore(inner) | ZeroOrMore(inner) | ZeroOrOne(inner) => {
                let [all, forward, backward, _] = rows(inner)?.map(|rows| rows * REPETITION_FACTOR);
                // With length zero, every node of the graph is a match.
                let all = if matches!(path, OneOrMore(_)) { all } else { ANY_PREDICATE[0] };
                [all, forward, backward, 1.0]
            }
        })
    }
}

type Wanted<'a> = Option<&'a mut Vec<Sample>>;

/// An order of the candidates, after its cost.
fn greedy(
    candidates: &[Candidate<'_>],
    bound: &Slots,
    mut first: Option<usize>,
) -> Result<(f64, Vec<usize>)> {
    let (mut bound, mut remaining) = (bound.clone(), Vec::from_iter(0..candidates.len()));
    let (mut order, mut rows, mut cost) = (Vec::new(), 1.0, 0.0);
    while !remaining.is_empty() {
        meter::check()?;
        let rank = |place: usize| {
            let Candidate { size, binds, .. } = &candidates[remaining[place]];
            let rows = size.rows(&bound);
            let is_product = rows > 1.0 && !binds.iter().any(|&slot| bound.contains(slot));
            (rows.is_infinite(), is_product, rows)
        };
        let place = first.take().unwrap_or_else(|| {
            let ranked = (0..remaining.len()).map(|place| (rank(place), place));
            ranked
                .reduce(|best, next| if next.0 < best.0 { next } else { best })
                .map_or(0, |best| best.1)
        });
        let index = remaining.remove(place);
        let factor = candidates[index].size.rows(&bound);
        cost += rows * (LOOKUP_ROWS + factor);
        rows = (rows * factor).clamp(0.1, 1e100);
        bound.extend(candidates[index].binds.iter().copied());
        order.push(index);
    }
    Ok((cost, order))
}
