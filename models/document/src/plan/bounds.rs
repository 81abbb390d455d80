//! From a filter's conditions on one path to the keys that its matches can have.

use plait_core::ordered;
use plait_query::{Conjunct, Constraint, ID_FIELD, KeyRange, Path};
use plait_value::Value;

use crate::id::{INTEGER_TAG, Id, OBJECT_ID_TAG, STRING_TAG, least_integer};
use crate::index::Column;

/// A longer list would take more memory as a plan than it saves time, and is left to the filter.
const MOST_LISTED_VALUES: usize = 1 << 17;
/// So are any further conditions on one path, each of which costs a pass over the bounds.
const MOST_CONSTRAINTS: usize = 8;

/// In order, and disjoint.
pub(super) type Bounds = Vec<KeyRange>;

pub(super) fn constraints_on<'a, 'f>(
    conjuncts: &'a [Conjunct<'f>],
    names: &'a [impl AsRef<str>],
) -> impl Iterator<Item = &'a Constraint<'f>> {
    let usable = conjuncts.iter().filter_map(move |conjunct| match conjunct {
        Conjunct::Field { path, constraint } if is_named(path, names) => {
            (values_in(constraint) <= MOST_LISTED_VALUES).then_some(constraint)
        }
        _ => None,
    });
    usable.take(MOST_CONSTRAINTS)
}

fn values_in(constraint: &Constraint) -> usize {
    if let Constraint::OneOf(values) = constraint { values.len() } else { 1 }
}

/// What the time to plan depends on.
pub(super) fn count_values(conjuncts: &[Conjunct]) -> usize {
    let count = |conjunct: &Conjunct| match conjunct {
        Conjunct::Field { constraint, .. } => values_in(constraint),
        Conjunct::AnyOf(branches) => branches.iter().map(|branch| count_values(branch)).sum(),
    };
    conjuncts.iter().map(count).sum()
}

pub(super) fn is_named(path: &Path, names: &[impl AsRef<str>]) -> bool {
    path.names().iter().map(String::as_str).eq(names.iter().map(AsRef::as_ref))
}

pub(super) fn are_points(bounds: &Bounds) -> bool {
    bounds.iter().all(|range| range.is_point)
}

/// `None` if the filter leaves the column free.
pub(super) fn of_column(conjuncts: &[Conjunct], column: &Column) -> Option<Bounds> {
    let constraints = constraints_on(conjuncts, column.path.names());
    let each =
        constraints.filter(|one| !matches!(one, Constraint::Exists)).map(Constraint::key_ranges);
    // Each condition may be met by another item of an array, so only one of them can be used.
    let bounds = match column.is_multikey {
        true => each.min_by_key(|bounds| (!are_points(bounds), bounds.len()))?,
        false => each.reduce(intersection)?,
    };
    Some(if column.descends {
        bounds.iter().rev().map(KeyRange::descending).collect()
    } else {
        bounds
    })
}

/// Bounds on the suffixes of ids.
pub(super) fn of_id(conjuncts: &[Conjunct]) -> Option<Bounds> {
    constraints_on(conjuncts, &[ID_FIELD]).filter_map(id_ranges).reduce(intersection)
}

fn id_ranges(constraint: &Constraint) -> Option<Bounds> {
    let range = |start, end| KeyRange { start, end, is_point: false };
    let starting_with = |start: Vec<u8>| {
        let end = ordered::prefix_end(&start).expect("a suffix starts with a small tag");
        range(start, end)
    };
    Some(match *constraint {
        Constraint::OneOf(values) => {
            let mut suffixes: Vec<_> =
                values.iter().filter_map(Id::equal_to).map(|id| id.suffix()).collect();
            suffixes.sort_unstable();
            suffixes.dedup();
            suffixes
                .into_iter()
                .map(|suffix| KeyRange { is_point: true, ..starting_with(suffix) })
                .collect()
        }
        Constraint::Above { value, inclusive } => Vec::from_iter(
            first_from(value, inclusive).map(|(tag, first)| range(first, vec![tag + 1])),
        ),
        Constraint::Below { value, inclusive } => Vec::from_iter(
            first_from(value, !inclusive).map(|(tag, first)| range(vec![tag], first)),
        ),
        Constraint::Prefix(prefix) => {
            let mut start = vec![STRING_TAG];
            ordered::push_prefix(&mut start, prefix.as_bytes());
            vec![starting_with(start)]
        }
        Constraint::Exists => return None,
    })
}

/// The tag of the ids that compare with `value`, and where those above it start. `None` if no id
/// has its type.
fn first_from(value: &Value, may_equal: bool) -> Option<(u8, Vec<u8>)> {
    if value.is_number() {
        let first = least_integer(value, may_equal).map(|number| Id::Integer(number).suffix());
        return Some((INTEGER_TAG, first.unwrap_or(vec![INTEGER_TAG + 1])));
    }
    let id = Id::equal_to(value)?;
    let tag = if matches!(id, Id::String(_)) { STRING_TAG } else { OBJECT_ID_TAG };
    Some((tag, if may_equal { id.suffix() } else { ordered::prefix_end(&id.suffix())? }))
}

fn intersection(left: Bounds, right: Bounds) -> Bounds {
    let (mut left, mut right, mut shared) = (&left[..], &right[..], Vec::new());
    while let (Some(one), Some(other)) = (left.first(), right.first()) {
        shared.extend(one.intersect(other));
        if one.end <= other.end { left = &left[1..] } else { right = &right[1..] }
    }
    shared
}
