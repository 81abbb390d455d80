//! The plans that could serve a query, and the rule that ranks them.

use std::cmp::Reverse;

use bytes::Bytes;
use plait_cluster::{Direction, Space};
use plait_core::ordered;
use plait_index::{Interval, ORDERED_BYTES, Part};
use plait_query::{Conjunct, Constraint, Filter, KeyRange, Path, Sort, sized};

use super::bounds::{self, Bounds, are_points, constraints_on};
use super::{Leg, Plan, Source, order};
use crate::id::Id;
use crate::index::{Column, DocumentIndex};
use crate::layout::{Layout, home_of, suffix_at};
use crate::read::FEW_RANGES;

/// Lists of values on several columns multiply. Past this, the later columns are left to the filter.
const MOST_COMBINATIONS: usize = 4096;

/// Greater is better, by the first field that differs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    /// Each of its keys is known beforehand.
    is_lookup: bool,
    equal_columns: usize,
    has_range: bool,
    is_sorted: bool,
    /// It reads the documents where they lie, with no step between.
    is_direct: bool,
}

impl Rank {
    pub fn is_lookup(self) -> bool {
        self.is_lookup
    }

    pub fn is_bounded(self) -> bool {
        self.is_lookup || self.equal_columns > 0 || self.has_range
    }
}

/// What a planner needs to know of an index.
pub(super) struct Usable<'a> {
    pub name: &'a str,
    pub space: Space,
    pub columns: &'a [Column],
    pub is_unique: bool,
    pub is_sparse: bool,
}

impl<'a> From<&'a DocumentIndex> for Usable<'a> {
    fn from(DocumentIndex { stored, spec, space, columns, .. }: &'a DocumentIndex) -> Self {
        let (name, is_unique) = (stored.name(), stored.is_unique());
        Self { name, space: *space, columns, is_unique, is_sparse: spec.is_sparse }
    }
}

pub(super) struct Planner<'a> {
    pub layout: &'a Layout,
    pub indexes: Vec<Usable<'a>>,
    pub partitions: u16,
}

impl Planner<'_> {
    /// Best first, and never empty.
    pub fn candidates(&self, filter: &Filter, sort: &Sort) -> Vec<Plan> {
        let conjuncts = filter.conjuncts();
        let size_bytes = bounds::count_values(&conjuncts) * size_of::<Interval>();
        sized(size_bytes * (1 + self.indexes.len()), || self.serving(&conjuncts, sort))
    }

    fn serving(&self, conjuncts: &[Conjunct], sort: &Sort) -> Vec<Plan> {
        let mut plans = vec![self.by_id(conjuncts, sort)];
        plans.extend(
            self.layout.partition_key.iter().map(|path| self.by_home(path, conjuncts, sort)),
        );
        plans.extend(self.indexes.iter().filter_map(|index| self.by_index(index, conjuncts, sort)));
        plans.extend(conjuncts.iter().filter_map(|conjunct| match conjunct {
            Conjunct::AnyOf(branches) => self.by_union(branches),
            Conjunct::Field { .. } => None,
        }));
        plans.sort_by_key(|plan| Reverse(plan.rank));
        plans
    }

    /// `columns` and `pinned` are as in [`order::of`].
    fn plan(&self, leg: Leg, rank: Rank, columns: &[Column], pinned: usize, sort: &Sort) -> Plan {
        let is_lookup = leg.is_lookup();
        // Only forwards are many ranges read in one round trip.
        let can_reverse = is_lookup || leg.intervals.len() <= FEW_RANGES;
        let order = order::of(columns, pinned, sort, self.layout.is_keyed_by_id)
            .filter(|order| can_reverse || order.direction == Direction::Forward);
        let is_direct = leg.source == Source::Documents;
        let rank = Rank { is_lookup, is_sorted: order.is_some(), is_direct, ..rank };
        let (partitions, is_keyed_by_id) = (self.partitions, self.layout.is_keyed_by_id);
        Plan { legs: vec![leg], order, is_exact: false, is_keyed_by_id, rank, partitions }
    }

    fn by_id(&self, conjuncts: &[Conjunct], sort: &Sort) -> Plan {
        let bounds = bounds::of_id(conjuncts).filter(|_| self.layout.is_keyed_by_id);
        let rank = Rank { has_range: bounds.is_some(), ..Rank::default() };
        let interval = |KeyRange { start, end, is_point }| match Id::take(&mut &start[..]) {
            Ok(id) if is_point => Interval::point(id.text().into_owned().into(), start),
            _ => Interval::new(None, start, Some(end)),
        };
        let intervals = bounds
            .map_or(vec![Interval::of(&[])], |bounds| bounds.into_iter().map(interval).collect());
        let source =
            if self.layout.partition_key.is_some() { Source::Ids } else { Source::Documents };
        self.plan(leg(source, self.layout.ids, intervals), rank, &[], 0, sort)
    }

    fn by_home(&self, path: &Path, conjuncts: &[Conjunct], sort: &Sort) -> Plan {
        let documents = |intervals| leg(Source::Documents, self.layout.documents, intervals);
        let lists =
            constraints_on(conjuncts, path.names()).filter_map(|constraint| match constraint {
                Constraint::OneOf(values) => Some(*values),
                _ => None,
            });
        let unsorted = &Sort::default();
        let Some(values) = lists.min_by_key(|values| values.len()) else {
            return self.plan(
                documents(vec![Interval::of(&[])]),
                Rank::default(),
                &[],
                0,
                unsorted,
            );
        };
        let ids = bounds::of_id(conjuncts).filter(|ids| may_combine(values.len(), ids));
        let mut intervals = Vec::new();
        for home in values.iter().map(|value| Bytes::from(home_of(value))) {
            let Some(ids) = &ids else {
                let prefix = suffix_at(&home, &[]);
                let end = ordered::prefix_end(&prefix);
                intervals.push(Interval::new(Some(home), prefix, end));
                continue;
            };
            intervals.extend(ids.iter().map(|range| match suffix_at(&home, &range.start) {
                start if range.is_point => Interval::point(home.clone(), start),
                start => {
                    Interval::new(Some(home.clone()), start, Some(suffix_at(&home, &range.end)))
                }
            }));
        }
        let rank = Rank { equal_columns: 1, has_range: ids.is_some(), ..Rank::default() };
        let column = Column { path: path.clone(), descends: false, is_multikey: false };
        let sort = if values.len() == 1 { sort } else { unsorted };
        self.plan(documents(intervals), rank, &[column], 1, sort)
    }

    /// `None` if the index may lack some of the matches.
    pub fn by_index(&self, index: &Usable, conjuncts: &[Conjunct], sort: &Sort) -> Option<Plan> {
        let is_needed = |column: &Column| {
            constraints_on(conjuncts, column.path.names()).any(Constraint::needs_field)
        };
        if index.is_sparse && !index.columns.iter().any(is_needed) {
            return None;
        }
        let prefixes = Prefixes::of(index.columns, conjuncts);
        let is_exact = prefixes.are_exact(index.columns, conjuncts);
        let Prefixes { tuples, next, equal_columns, pinned } = prefixes;
        let is_whole = index.is_unique && equal_columns == index.columns.len();
        let mut intervals = Vec::new();
        for tuple in &tuples {
            let within =
                |range: &KeyRange| Interval::between(tuple, &range.start, Some(&range.end));
            match &next {
                Some(bounds) => intervals.extend(bounds.iter().map(within)),
                None if is_whole => intervals.push(Interval::of_unique(tuple)),
                None => intervals.push(Interval::of(tuple)),
            }
        }
        let may_repeat = index.columns[pinned..].iter().any(|column| column.is_multikey);
        let leg =
            Leg { may_repeat, ..leg(Source::Index(index.name.to_owned()), index.space, intervals) };
        let has_range = next.is_some() || index.is_sparse && equal_columns == 0;
        let rank = Rank { equal_columns, has_range, ..Rank::default() };
        Some(Plan { is_exact, ..self.plan(leg, rank, index.columns, pinned, sort) })
    }

    /// `None` unless every branch is bounded.
    fn by_union(&self, branches: &[Vec<Conjunct>]) -> Option<Plan> {
        let (mut legs, mut rank) = (Vec::<Leg>::new(), None::<Rank>);
        for branch in branches {
            let best = self.serving(branch, &Sort::default()).swap_remove(0);
            rank = Some(rank.map_or(best.rank, |rank| rank.min(best.rank)));
            best.rank.is_bounded().then_some(())?;
            for mut new in best.legs {
                match legs.iter_mut().find(|leg| leg.source == new.source) {
                    Some(leg) => leg.intervals.append(&mut new.intervals),
                    None => legs.push(new),
                }
            }
        }
        for leg in &mut legs {
            leg.intervals = Interval::union(std::mem::take(&mut leg.intervals));
            leg.may_repeat = leg.index_name().is_some();
        }
        let rank = rank.unwrap_or(Rank { is_lookup: true, ..Rank::default() });
        let (partitions, is_keyed_by_id) = (self.partitions, self.layout.is_keyed_by_id);
        Some(Plan { legs, order: None, is_exact: false, is_keyed_by_id, rank, partitions })
    }
}

fn leg(source: Source, space: Space, intervals: Vec<Interval>) -> Leg {
    Leg { source, space, intervals: Interval::union(intervals), may_repeat: false }
}

fn may_combine(count: usize, bounds: &Bounds) -> bool {
    count <= 1 || bounds.len() <= 1 || count.saturating_mul(bounds.len()) <= MOST_COMBINATIONS
}

/// What a filter says of an index's first columns.
struct Prefixes {
    /// Each combination of the values that it lists.
    tuples: Vec<Vec<Part>>,
    equal_columns: usize,
    /// How many of those, from the first on, have only one value.
    pinned: usize,
    /// The ranges of the column after them.
    next: Option<Bounds>,
}

impl Prefixes {
    /// Whether they say all that the conjuncts say, of documents that have one entry each.
    fn are_exact(&self, columns: &[Column], conjuncts: &[Conjunct]) -> bool {
        let bounded = &columns[..self.equal_columns + usize::from(self.next.is_some())];
        let used = bounded.iter().flat_map(|column| constraints_on(conjuncts, column.path.names()));
        let is_uncut = |range: &KeyRange| range.start.len().max(range.end.len()) <= ORDERED_BYTES;
        used.count() == conjuncts.len()
            && self.next.iter().flatten().all(is_uncut)
            && columns.iter().all(|column| !column.is_multikey)
    }

    fn of(columns: &[Column], conjuncts: &[Conjunct]) -> Self {
        let mut found = Self { tuples: vec![Vec::new()], equal_columns: 0, pinned: 0, next: None };
        let mut has_met_array = false;
        for column in columns {
            // A tuple pairs the values of one item, and the filter may take them from two.
            if column.is_multikey && std::mem::replace(&mut has_met_array, true) {
                break;
            }
            let bounds = bounds::of_column(conjuncts, column);
            let Some(bounds) = bounds.filter(|bounds| may_combine(found.tuples.len(), bounds))
            else {
                break;
            };
            if !are_points(&bounds) {
                found.next = Some(bounds);
                break;
            }
            let parts: Vec<Part> = bounds.into_iter().map(|point| Part::new(point.start)).collect();
            let longer = found.tuples.iter().flat_map(|tuple| {
                parts.iter().map(move |part| [&tuple[..], std::slice::from_ref(part)].concat())
            });
            found.tuples = longer.collect();
            found.equal_columns += 1;
            found.pinned += usize::from(found.tuples.len() == 1);
        }
        found
    }
}
