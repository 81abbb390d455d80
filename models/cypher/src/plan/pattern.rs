//! Orders the parts of a pattern, and tests each condition as soon as its variables are bound.

use plait_core::Result;
use plait_cypher_syntax::ast::{Comparison, Length, Quantifier};
use plait_property::{Direction, Value};

use super::start::Facts;
use super::{ElementTest, Method, Op, Planner, Source, Traversal};
use crate::expr::{Expr, Slot};
use crate::query::{Hop, Pattern};
use crate::{HashMap, HashSet};

/// A pattern that is partly planned.
pub(super) struct Progress<'q, 'o> {
    pub pattern: &'q Pattern,
    pub unbound: HashSet<Slot>,
    pub facts: Facts<'q>,
    /// The hops still to walk.
    pub hops: Vec<&'q Hop>,
    walked: Vec<&'q Hop>,
    /// For each condition, how many of its slots are unbound. `None` once it has its place.
    waiting: Vec<Option<usize>>,
    conditions_on: HashMap<Slot, Vec<usize>>,
    pub ops: &'o mut Vec<Op<'q>>,
}

impl Planner<'_> {
    pub(super) fn pattern<'q>(
        &mut self,
        pattern: &'q Pattern,
        ops: &mut Vec<Op<'q>>,
    ) -> Result<()> {
        let mut progress = Progress::new(pattern, ops);
        progress.test((0..pattern.conditions.len()).collect());
        progress.name_paths();
        loop {
            self.meter.tick()?;
            if let Some(place) = progress.hops.iter().position(|it| progress.is_bound(it.slot)) {
                progress.walk(place);
            } else if let Some((slot, source)) = self.pinned(&progress) {
                progress.find(slot, source);
            } else if let Some((slot, source)) = self.rare(&mut progress)? {
                progress.find(slot, source);
            } else if let Some(place) = progress.next_hop() {
                progress.walk(place);
            } else if let Some((slot, source)) = self.start(&mut progress)? {
                progress.find(slot, source);
            } else if progress.hops.is_empty() {
                break;
            } else {
                // Only shortest paths are left, and both their ends are bound.
                progress.walk(0);
            }
        }
        let random = pattern.conditions.iter().zip(&progress.waiting).filter(|it| it.1.is_some());
        progress.ops.extend(random.map(|(condition, _)| Op::Filter(condition)));
        Ok(())
    }
}

impl<'q, 'o> Progress<'q, 'o> {
    fn new(pattern: &'q Pattern, ops: &'o mut Vec<Op<'q>>) -> Self {
        let unbound: HashSet<Slot> = pattern.new_slots().into_iter().collect();
        let mut conditions_on: HashMap<Slot, Vec<usize>> = HashMap::default();
        let mut waiting = Vec::new();
        for (index, condition) in pattern.conditions.iter().enumerate() {
            let mut slots = condition.slots();
            slots.retain(|slot| unbound.contains(slot));
            slots.iter().for_each(|slot| conditions_on.entry(*slot).or_default().push(index));
            // A random condition is for whole matches, so it is never ready before the end.
            waiting.push(Some(slots.len() + usize::from(condition.is_random())));
        }
        let (facts, hops) = (Facts::of(&pattern.conditions), pattern.hops.iter().collect());
        Self { pattern, unbound, facts, hops, walked: Vec::new(), waiting, conditions_on, ops }
    }

    pub fn is_bound(&self, slot: Slot) -> bool {
        !self.unbound.contains(&slot)
    }

    fn conditions_on(&self, slot: Slot) -> &[usize] {
        self.conditions_on.get(&slot).map_or(&[], Vec::as_slice)
    }

    /// Places those of the conditions that are ready, subqueries last.
    fn test(&mut self, mut candidates: Vec<usize>) {
        let conditions = &self.pattern.conditions;
        candidates.retain(|&index| self.waiting[index] == Some(0));
        candidates.sort_by_cached_key(|&index| (conditions[index].has_subquery(), index));
        for index in candidates {
            if self.waiting[index].take().is_some() {
                self.ops.push(Op::Filter(&conditions[index]));
            }
        }
    }

    fn add(&mut self, op: Op<'q>) {
        let mut candidates = Vec::new();
        for slot in op.defines() {
            self.mark_bound(slot, &mut candidates);
        }
        self.ops.push(op);
        self.test(candidates);
        self.name_paths();
    }

    fn name_paths(&mut self) {
        for (slot, path) in &self.pattern.paths {
            if !self.is_bound(*slot) && self.is_whole(path) {
                let mut candidates = Vec::new();
                self.mark_bound(*slot, &mut candidates);
                self.ops.push(Op::Let(*slot, path));
                self.test(candidates);
            }
        }
    }

    fn is_whole(&self, path: &Expr) -> bool {
        let Expr::Path { start, edges } = path else { return false };
        let is_walked = |slot: &Slot| self.walked.iter().any(|hop| hop.slot == *slot);
        self.is_bound(*start)
            && edges.iter().rev().all(|slot| self.is_bound(*slot) && is_walked(slot))
    }

    fn mark_bound(&mut self, slot: Slot, candidates: &mut Vec<usize>) {
        if self.unbound.remove(&slot) {
            let indexes = self.conditions_on(slot).to_vec();
            for &index in &indexes {
                self.waiting[index] = self.waiting[index].map(|count| count - 1);
            }
            candidates.extend(indexes);
        }
    }

    fn find(&mut self, slot: Slot, source: Source<'q>) {
        let label = match &source {
            Source::Nodes { label } | Source::Table { label, .. } => *label,
            Source::Index(index, _) => Some(&*index.label),
            _ => None,
        };
        // The source vouches for its label, so that reading the nodes may be spared.
        if let Some(index) = label.and_then(|label| self.facts.label_condition(slot, label)) {
            self.waiting[index] = None;
        }
        self.add(Op::Find(slot, source));
    }

    /// The hop from a bound node that promises the fewest rows.
    fn next_hop(&self) -> Option<usize> {
        let rank = |(place, hop): (usize, &&Hop)| {
            let far = match (self.is_bound(hop.left), self.is_bound(hop.right)) {
                _ if hop.shortest.is_some() => return None,
                (false, false) => return None,
                (true, true) => None,
                (true, false) => Some(hop.right),
                (false, true) => Some(hop.left),
            };
            let is_unrestricted = far.is_some_and(|far| !self.facts.restricts(far));
            Some((hop.length.is_some(), far.is_some(), is_unrestricted, place))
        };
        self.hops.iter().enumerate().filter_map(rank).min().map(|rank| rank.3)
    }

    fn walk(&mut self, place: usize) {
        let hop = self.hops.remove(place);
        let is_known = self.is_bound(hop.slot);
        let is_reversed = !is_known && !self.is_bound(hop.left);
        let (from, to) = if is_reversed { (hop.right, hop.left) } else { (hop.left, hop.right) };
        let direction = match (hop.direction, is_reversed) {
            (Direction::Outgoing, true) => Direction::Incoming,
            (Direction::Incoming, true) => Direction::Outgoing,
            (direction, _) => direction,
        };
        let mut traversal = Traversal {
            hop,
            from,
            to,
            to_is_bound: self.is_bound(to) || from == to,
            direction,
            is_reversed,
            length: hop.length.unwrap_or(Length { min: 1, max: 1 }),
            others: self.walked.iter().filter(|it| may_share(it, hop)).map(|it| it.slot).collect(),
            tests: Vec::new(),
        };
        let method = match hop {
            _ if is_known => Method::Endpoints { from_is_bound: self.is_bound(from) },
            Hop { length: None, shortest: None, .. } => Method::Expand,
            _ => self.search(&mut traversal),
        };
        self.walked.push(hop);
        self.add(Op::Traverse(method, traversal.into()));
    }

    /// Moves what it can of the conditions on a path into the search for it.
    fn search(&mut self, traversal: &mut Traversal<'q>) -> Method<'q> {
        let (pattern, hop) = (self.pattern, traversal.hop);
        let has_hop =
            |path: &Expr| matches!(path, Expr::Path { edges, .. } if edges.contains(&hop.slot));
        let path = pattern.paths.iter().find(|(_, path)| has_hop(path));
        let path_slot = path.map(|(slot, _)| *slot);
        let is_whole_path = matches!(path, Some((_, Expr::Path { edges, .. })) if edges.len() == 1);
        let slots = [Some(hop.slot), path_slot].into_iter().flatten();
        let mut indexes: Vec<usize> =
            slots.flat_map(|it| self.conditions_on(it).to_vec()).collect();
        indexes.sort_unstable();
        let mut conditions = Vec::new();
        // A condition comes twice if it reads both the edges and the path.
        for same in indexes.chunk_by(|a, b| a == b) {
            let (index, condition) = (same[0], &pattern.conditions[same[0]]);
            let test = element_test(condition, hop.slot, path_slot);
            let is_enforced = test.as_ref().is_some_and(|(test, is_of_hop)| {
                (*is_of_hop || is_whole_path) && (!test.is_of_nodes || hop.shortest.is_some())
            });
            traversal.tests.extend(test.map(|(test, _)| test));
            if let Some(most) = path_slot.and_then(|path| longest(condition, path)) {
                traversal.length.max = traversal.length.max.min(most);
            }
            if is_enforced {
                self.waiting[index] = None;
            } else if hop.shortest.is_some() && self.waiting[index] == Some(same.len()) {
                self.waiting[index] = None;
                conditions.push(condition);
            }
        }
        if hop.shortest.is_some() { Method::Shortest { path, conditions } } else { Method::Trails }
    }
}

/// Whether one edge could match both hops. As in Neo4j, a shortest path may use any edge.
fn may_share(one: &Hop, other: &Hop) -> bool {
    let is_open = one.kinds.is_empty() || other.kinds.is_empty();
    let overlap = is_open || one.kinds.iter().any(|kind| other.kinds.binary_search(kind).is_ok());
    overlap && one.shortest.is_none() && other.shortest.is_none()
}

/// Reads `all(x IN list WHERE ...)` or `none(...)` over the hop's edges, which the flag tells, or
/// over the edges or the nodes of its path.
fn element_test(
    condition: &Expr,
    edges: Slot,
    path: Option<Slot>,
) -> Option<(ElementTest<'_>, bool)> {
    let Expr::Iteration(iteration) = condition else { return None };
    let expected = match iteration.quantifier? {
        Quantifier::All => true,
        Quantifier::None => false,
        _ => return None,
    };
    let is_of_hop = iteration.list.as_variable() == Some(edges);
    let is_of_nodes = match iteration.list.as_call_on_variable() {
        Some(("nodes", slot)) if Some(slot) == path => true,
        Some(("relationships", slot)) if Some(slot) == path => false,
        _ if is_of_hop => false,
        _ => return None,
    };
    let (variable, predicate) = (iteration.variable, iteration.filter.as_ref()?);
    let stands_alone = predicate.slots().iter().all(|it| *it == variable) && !predicate.is_random();
    stands_alone.then_some((ElementTest { is_of_nodes, variable, predicate, expected }, is_of_hop))
}

/// Reads `length(path) < 5` and its kin.
fn longest(condition: &Expr, path: Slot) -> Option<usize> {
    let Expr::Comparison(left, rest) = condition else { return None };
    let (comparison, Expr::Constant(Value::Integer(bound))) = rest.first()? else { return None };
    let most = match comparison {
        Comparison::Less => bound.saturating_sub(1),
        Comparison::LessOrEqual | Comparison::Equal => *bound,
        _ => return None,
    };
    (left.as_call_on_variable() == Some(("length", path))).then(|| most.max(0) as usize)
}
