//! Chooses where a pattern starts.
//!
//! There are no statistics to go stale. Where there is a choice, the planner asks the store to count
//! the first few entries of each candidate, and stops asking once one is small.

use plait_core::Result;
use plait_cypher_syntax::ast::{Comparison, Labels, Test, Unary};
use plait_property::{Index, Name, Value};

use super::pattern::Progress;
use super::{Planner, Relation, Source, Term, seeks};
use crate::HashMap;
use crate::expr::{Expr, Slot};

/// How far a candidate is counted.
const COUNTED: usize = 500;
/// A start with so few rows is not worth improving on.
const FEW: usize = 10;
/// The rows assumed of a seek and of a label that have more than were counted, and of the graph.
const LARGE_SEEK: usize = 5_000;
const LARGE_LABEL: usize = 1_000_000;
const WHOLE_GRAPH: usize = 10_000_000;

/// The most properties by which a table is built.
const TABLE_KEYS: usize = 16;

/// What a pattern's conditions say about single variables.
#[derive(Default)]
pub(super) struct Facts<'q> {
    of: HashMap<Slot, FactsOf<'q>>,
    /// The rows of the seeks that have been counted, by variable and index.
    counted: HashMap<(Slot, String), usize>,
}

#[derive(Default)]
struct FactsOf<'q> {
    /// Each with the index of its condition.
    labels: Vec<(&'q str, usize)>,
    restrictions: Vec<Restriction<'q>>,
}

struct Restriction<'q> {
    /// `None` for the id.
    key: Option<&'q Name>,
    /// `None` if the property must only exist.
    term: Option<Term<'q>>,
    /// The slots that the term reads.
    needs: Vec<Slot>,
}

impl<'q> Facts<'q> {
    pub fn of(conditions: &'q [Expr]) -> Self {
        let mut facts = Self::default();
        for (index, condition) in conditions.iter().enumerate() {
            match condition {
                Expr::HasLabels(base, Labels::Name(label)) => {
                    if let Some(slot) = base.as_variable() {
                        facts.of.entry(slot).or_default().labels.push((label, index));
                    }
                }
                Expr::Comparison(first, rest) => {
                    let lefts = [&**first].into_iter().chain(rest.iter().map(|(_, expr)| expr));
                    for (left, (comparison, right)) in lefts.zip(rest) {
                        facts.note(left, relation(*comparison, false).map(|it| (it, right)));
                        facts.note(right, relation(*comparison, true).map(|it| (it, left)));
                    }
                }
                Expr::Test(Test::In, left, list) => facts.note(left, Some((Relation::In, list))),
                Expr::Test(Test::StartsWith, left, it) => {
                    facts.note(left, Some((Relation::Prefix, it)))
                }
                Expr::Test(_, left, _) | Expr::Unary(Unary::IsNotNull, left) => {
                    facts.note(left, None)
                }
                _ => {}
            }
        }
        facts
    }

    fn note(&mut self, subject: &'q Expr, term: Option<(Relation, &'q Expr)>) {
        let (slot, key) = match (subject, subject.as_call_on_variable()) {
            (Expr::Property(base, key), _) => (base.as_variable(), Some(key)),
            (_, Some(("id" | "elementId", slot))) => (Some(slot), None),
            _ => return,
        };
        let term = term.filter(|(_, value)| !value.is_random());
        let term = term.map(|(relation, value)| Term { relation, value });
        let needs = term.map(|term| term.value.slots()).unwrap_or_default();
        if let Some(slot) = slot {
            self.of.entry(slot).or_default().restrictions.push(Restriction { key, term, needs });
        }
    }

    pub fn restricts(&self, slot: Slot) -> bool {
        self.of.get(&slot).is_some_and(|facts| !facts.restrictions.is_empty())
    }

    pub fn label_condition(&self, slot: Slot, label: &str) -> Option<usize> {
        self.labels(slot).iter().find(|(own, _)| *own == label).map(|(_, index)| *index)
    }

    fn labels(&self, slot: Slot) -> &[(&'q str, usize)] {
        self.of.get(&slot).map_or(&[], |facts| &facts.labels)
    }

    fn restrictions(&self, slot: Slot) -> &[Restriction<'q>] {
        self.of.get(&slot).map_or(&[], |facts| &facts.restrictions)
    }
}

fn relation(comparison: Comparison, is_flipped: bool) -> Option<Relation> {
    let or_equal = matches!(comparison, Comparison::LessOrEqual | Comparison::GreaterOrEqual);
    let is_less = matches!(comparison, Comparison::Less | Comparison::LessOrEqual);
    match comparison {
        Comparison::Equal => Some(Relation::Equal),
        Comparison::NotEqual => None,
        _ if is_less == is_flipped => Some(Relation::Above { or_equal }),
        _ => Some(Relation::Below { or_equal }),
    }
}

impl<'q> Progress<'q, '_> {
    /// The restrictions on a variable whose values can be computed by now.
    fn usable(&self, slot: Slot) -> impl Iterator<Item = (&Restriction<'q>, Term<'q>)> {
        let restrictions = self.facts.restrictions(slot).iter();
        let ready = restrictions.filter(|it| it.needs.iter().all(|slot| self.is_bound(*slot)));
        ready.filter_map(|restriction| Some((restriction, restriction.term?)))
    }

    fn term(&self, slot: Slot, key: Option<&Name>, test: fn(Relation) -> bool) -> Option<Term<'q>> {
        let mut usable = self.usable(slot);
        usable.find(|(it, term)| it.key == key && test(term.relation)).map(|(_, term)| term)
    }

    fn unbound_nodes(&self) -> impl Iterator<Item = Slot> {
        self.pattern.nodes.iter().copied().filter(|slot| !self.is_bound(*slot))
    }

    fn single_edges(&self) -> impl Iterator<Item = Slot> {
        let hops = self.hops.iter().filter(|hop| hop.length.is_none() && hop.shortest.is_none());
        hops.map(|hop| hop.slot)
    }

    fn by_id(&self, test: fn(Relation) -> bool) -> Option<(Slot, Source<'q>)> {
        let node = |slot| Some((slot, Source::NodesById(self.term(slot, None, test)?)));
        let edge = |slot| Some((slot, Source::EdgesById(self.term(slot, None, test)?)));
        self.unbound_nodes().find_map(node).or_else(|| self.single_edges().find_map(edge))
    }

    /// How the index can find the node. It holds only nodes with all of its properties.
    fn seek(&self, slot: Slot, index: &Index) -> Option<Vec<Term<'q>>> {
        self.facts.label_condition(slot, &index.label)?;
        let is_needed = |key| self.facts.restrictions(slot).iter().any(|it| it.key == Some(key));
        if !index.properties.iter().all(is_needed) {
            return None;
        }
        let mut terms: Vec<Term> = Vec::new();
        for key in &index.properties {
            let find = |test| self.term(slot, Some(key), test);
            let has_list = terms.iter().any(|term| term.relation == Relation::In);
            let list = find(|it| it == Relation::In).filter(|_| !has_list);
            if let Some(term) = find(|it| it == Relation::Equal).or(list) {
                terms.push(term);
                continue;
            }
            let above = find(|it| matches!(it, Relation::Above { .. }));
            let below = find(|it| matches!(it, Relation::Below { .. }));
            match find(|it| it == Relation::Prefix) {
                Some(prefix) => terms.push(prefix),
                None => terms.extend(above.into_iter().chain(below)),
            }
            break;
        }
        (!terms.is_empty()).then_some(terms)
    }

    /// The ways to find a node without an index. A table pays only if there may be many rows.
    fn scans(&self, slot: Slot, has_input: bool) -> Vec<Source<'q>> {
        let equalities = self.usable(slot).filter(|(_, term)| term.relation == Relation::Equal);
        let equalities = equalities.filter_map(|(it, term)| Some((it.key?.clone(), term.value)));
        let (keys, values): (Vec<_>, Vec<_>) = equalities.take(TABLE_KEYS).unzip();
        let scan = |label| match has_input && !keys.is_empty() {
            true => Source::Table { label, keys: keys.clone(), values: values.clone() },
            false => Source::Nodes { label },
        };
        match self.facts.labels(slot) {
            [] => vec![scan(None)],
            labels => labels.iter().map(|(label, _)| scan(Some(*label))).collect(),
        }
    }
}

impl Planner<'_> {
    /// A node or an edge of which there is at most one. It is found first, wherever it stands.
    pub(super) fn pinned<'q>(&self, progress: &Progress<'q, '_>) -> Option<(Slot, Source<'q>)> {
        let by_key = |slot| {
            self.indexes.iter().filter(|index| index.is_unique).find_map(|index| {
                let terms = progress.seek(slot, index)?;
                let equalities = terms.iter().filter(|term| term.relation == Relation::Equal);
                let is_whole = equalities.count() == index.properties.len();
                is_whole.then(|| (slot, Source::Index(index.clone(), terms)))
            })
        };
        let by_id = progress.by_id(|relation| relation == Relation::Equal);
        by_id.or_else(|| progress.unbound_nodes().find_map(by_key))
    }

    /// The same for an index that is not unique, but has at most one such node at present. An edge
    /// then leads to a known node, and need not be followed to every other to look at that.
    pub(super) fn rare<'q>(
        &mut self,
        progress: &mut Progress<'q, '_>,
    ) -> Result<Option<(Slot, Source<'q>)>> {
        let is_on_hop =
            |slot: &Slot| progress.hops.iter().any(|it| [it.left, it.right].contains(slot));
        let slots = progress.unbound_nodes().filter(is_on_hop);
        let seeks: Vec<_> = slots.flat_map(|slot| self.seeks(progress, slot)).collect();
        for (slot, source) in seeks {
            if self.rows(progress, slot, &source)? <= 1 {
                return Ok(Some((slot, source)));
            }
        }
        Ok(None)
    }

    fn seeks<'q>(&self, progress: &Progress<'q, '_>, slot: Slot) -> Vec<(Slot, Source<'q>)> {
        let seek = |it: &Index| {
            Some((slot, progress.seek(slot, it).map(|terms| Source::Index(it.clone(), terms))?))
        };
        self.indexes.iter().filter_map(seek).collect()
    }

    /// The start with the fewest rows, or `None` if all nodes are bound.
    pub(super) fn start<'q>(
        &mut self,
        progress: &mut Progress<'q, '_>,
    ) -> Result<Option<(Slot, Source<'q>)>> {
        if let Some(start) = progress.by_id(|relation| relation == Relation::In) {
            return Ok(Some(start));
        }
        let has_input = self.depth > 1 || !progress.ops.is_empty();
        let (mut candidates, mut scans) = (Vec::new(), Vec::new());
        for slot in progress.unbound_nodes() {
            let seeks = self.seeks(progress, slot);
            if seeks.is_empty() {
                scans.extend(progress.scans(slot, has_input).into_iter().map(|it| (slot, it)));
            }
            candidates.extend(seeks);
        }
        candidates.extend(scans);
        if candidates.len() < 2 {
            return Ok(candidates.pop());
        }
        let (mut fewest, mut best) = (usize::MAX, None);
        for (slot, source) in candidates {
            self.meter.tick()?;
            let rows = if fewest > FEW { self.rows(progress, slot, &source)? } else { break };
            if rows < fewest {
                (fewest, best) = (rows, Some((slot, source)));
            }
        }
        // Reading the edges beats reading every node and then its edges.
        let edge = progress.single_edges().next().filter(|_| fewest == WHOLE_GRAPH);
        let edges = progress.hops.iter().find(|hop| Some(hop.slot) == edge).map(|hop| {
            let kind = if let [kind] = &hop.kinds[..] { Some(&**kind) } else { None };
            (hop.slot, Source::Edges { kind })
        });
        Ok(edges.or(best))
    }

    /// Roughly how many rows are left of this start after the conditions on its node.
    fn rows(&mut self, progress: &mut Progress, slot: Slot, source: &Source) -> Result<usize> {
        let label = match source {
            Source::Index(index, terms) => {
                let key = (slot, index.name.clone());
                let known = progress.facts.counted.get(&key).copied();
                let rows = known.map_or_else(|| self.count_seek(index, terms), Ok)?;
                progress.facts.counted.insert(key, rows);
                return Ok(rows);
            }
            Source::Nodes { label } => label,
            Source::Table { label, values, .. }
                if values.iter().all(|it| it.slots().is_empty()) =>
            {
                label
            }
            _ => return Ok(2 * FEW),
        };
        let one_in = match progress.usable(slot).any(|(_, term)| term.is_point()) {
            true => 20,
            false => 1 + usize::from(progress.facts.restricts(slot)),
        };
        Ok(label.map_or(Ok(WHOLE_GRAPH), |label| self.count_label(label))?.div_ceil(one_in))
    }

    fn count_label(&mut self, label: &str) -> Result<usize> {
        if let Some(&rows) = self.label_sizes.get(label) {
            return Ok(rows);
        }
        let counted = self.store.estimate_nodes(Some(label), COUNTED)?;
        let rows = if counted < COUNTED { counted } else { LARGE_LABEL };
        self.label_sizes.insert(label.to_owned(), rows);
        Ok(rows)
    }

    fn count_seek(&mut self, index: &Index, terms: &[Term]) -> Result<usize> {
        let parameters = self.parameters;
        let values: Option<Vec<&Value>> = (terms.iter())
            .map(|term| match term.value {
                Expr::Constant(value) => Some(value),
                Expr::Parameter(index) => Some(&parameters[*index]),
                _ => None,
            })
            .collect();
        let Some(values) = values else {
            return Ok(if terms[0].is_point() { FEW + 1 } else { LARGE_SEEK });
        };
        let seeks = seeks(terms, &values);
        let Some(first) = seeks.first() else { return Ok(0) };
        if index.is_unique
            && terms.len() == index.properties.len()
            && terms.iter().all(Term::is_point)
        {
            return Ok(seeks.len());
        }
        let counted = self.store.estimate_seek(index, first, COUNTED)?;
        Ok(seeks.len() * if counted < COUNTED { counted } else { LARGE_SEEK })
    }
}
