//! What a planner may conclude from a filter.
//!
//! Every document that matches has, for each constraint, one of [`Path::index_values`] inside the
//! constraint's key ranges. The converse does not hold, so what an index finds is matched again.
//! Each constraint may be met by another item of an array, so two on one path can be intersected
//! only where no document has an array.

use plait_value::Value;

use super::{Comparison, Condition, Filter, ItemCondition, Test};
use crate::path::position;
use crate::{KeyRange, Path};

/// Something that is true of every match.
#[derive(Clone, Debug)]
pub enum Conjunct<'a> {
    Field {
        path: Path,
        constraint: Constraint<'a>,
    },
    /// All the conjuncts of at least one branch hold.
    AnyOf(Vec<Vec<Conjunct<'a>>>),
}

#[derive(Clone, Copy, Debug)]
pub enum Constraint<'a> {
    /// Sorted, without repeats.
    OneOf(&'a [Value]),
    /// Of the same type as `value`, as with `Below`.
    Above {
        value: &'a Value,
        inclusive: bool,
    },
    Below {
        value: &'a Value,
        inclusive: bool,
    },
    /// A string that starts so, or a regular expression.
    Prefix(&'a str),
    Exists,
}

impl Filter {
    /// Leaves out what cannot bound an index.
    pub fn conjuncts(&self) -> Vec<Conjunct<'_>> {
        conjuncts_of(&self.conditions, &[])
    }

    /// Whether its conjuncts, all of single fields, say everything: a document without an array on
    /// their paths then matches exactly if each of its keys is in that constraint's ranges.
    pub fn is_its_conjuncts(&self) -> bool {
        self.conditions.iter().all(is_exact)
    }
}

fn is_exact(condition: &Condition) -> bool {
    match condition {
        Condition::All(parts) => parts.iter().all(is_exact),
        Condition::Any(parts) => matches!(&parts[..], [only] if is_exact(only)),
        Condition::Test(_, test) => match Constraint::of(test) {
            Some(Constraint::OneOf(values)) => values.iter().all(|it| it.as_array().is_none()),
            Some(Constraint::Above { .. } | Constraint::Below { .. }) => true,
            Some(Constraint::Prefix(_) | Constraint::Exists) | None => false,
        },
        Condition::Not(_) | Condition::Expression(_) => false,
    }
}

/// `within` is the path of the enclosing `$elemMatch`, if there is one.
fn conjuncts_of<'a>(conditions: &'a [Condition], within: &[String]) -> Vec<Conjunct<'a>> {
    let of_one = |condition: &'a Condition| match condition {
        Condition::All(parts) => conjuncts_of(parts, within),
        Condition::Any(parts) if parts.len() == 1 => conjuncts_of(parts, within),
        Condition::Any(parts) => {
            let branches: Vec<_> = parts.chunks(1).map(|part| conjuncts_of(part, within)).collect();
            let all_bound = branches.iter().all(|branch| !branch.is_empty());
            Vec::from_iter(all_bound.then_some(Conjunct::AnyOf(branches)))
        }
        Condition::Test(path, test) => conjuncts_of_test(path, test, within),
        Condition::Not(_) | Condition::Expression(_) => Vec::new(),
    };
    conditions.iter().flat_map(of_one).collect()
}

/// `$elemMatch` looks into an array inside an array, where a dotted path does not. What could be
/// true only by that is left out.
fn conjuncts_of_test<'a>(path: &Path, test: &'a Test, within: &[String]) -> Vec<Conjunct<'a>> {
    let is_position = |name: Option<&String>| name.is_some_and(|name| position(name).is_some());
    let (names, is_nested) = (path.names(), !within.is_empty());
    if is_nested && is_position(names.first()) {
        return Vec::new();
    }
    let path = if is_nested { Path::of_names(&[within, names].concat()) } else { path.clone() };
    if let Test::AnyItem(item) = test {
        let condition = match &**item {
            _ if names.is_empty() => return Vec::new(),
            ItemCondition::Value(condition) if !is_position(names.last()) => condition,
            ItemCondition::Subdocument(condition) => condition,
            _ => return Vec::new(),
        };
        return conjuncts_of(std::slice::from_ref(condition), path.names());
    }
    let constraint = Constraint::of(test).filter(|found| !is_nested || found.needs_field());
    Vec::from_iter(constraint.map(|constraint| Conjunct::Field { path, constraint }))
}

impl<'a> Constraint<'a> {
    fn of(test: &'a Test) -> Option<Self> {
        use Comparison::{Greater, GreaterOrEqual, LessOrEqual};
        if let Some(values) = test.listed_values() {
            return Some(Self::OneOf(values));
        }
        match test {
            // These can be met by an array as a whole, which an index does not hold.
            Test::Compare(_, Value::Array(_) | Value::MinKey | Value::MaxKey) => None,
            Test::Compare(comparison @ (Greater | GreaterOrEqual), value) => {
                Some(Self::Above { value, inclusive: *comparison == GreaterOrEqual })
            }
            Test::Compare(comparison, value) => {
                Some(Self::Below { value, inclusive: *comparison == LessOrEqual })
            }
            Test::Matches(pattern) => pattern.prefix().map(Self::Prefix),
            Test::Exists => Some(Self::Exists),
            _ => None,
        }
    }

    /// Sorted and disjoint.
    pub fn key_ranges(&self) -> Vec<KeyRange> {
        let between = |start: Vec<u8>, end: Vec<u8>| {
            Vec::from_iter((start < end).then_some(KeyRange { start, end, is_point: false }))
        };
        match *self {
            Self::OneOf(values) => {
                // An array that equals the value is held under its items, so one of them finds it.
                let first_items = values.iter().filter_map(|value| value.as_array()?.first());
                let mut points: Vec<_> =
                    values.iter().chain(first_items).map(KeyRange::point).collect();
                points.sort_unstable();
                points.dedup();
                points
            }
            Self::Above { value, inclusive } | Self::Below { value, inclusive }
                if value.is_nan() =>
            {
                Vec::from_iter(inclusive.then(|| KeyRange::point(value)))
            }
            Self::Above { value, inclusive } => {
                let KeyRange { start, end, .. } = KeyRange::point(value);
                between(if inclusive { start } else { end }, KeyRange::of_type(value).end)
            }
            Self::Below { value, inclusive } => {
                let KeyRange { start, end, .. } = KeyRange::point(value);
                between(KeyRange::of_type(value).start, if inclusive { end } else { start })
            }
            Self::Prefix(prefix) => {
                let regex = plait_value::Regex { pattern: String::new(), options: String::new() };
                vec![KeyRange::of_prefix(prefix), KeyRange::of_type(&Value::Regex(regex.into()))]
            }
            Self::Exists => vec![KeyRange::all()],
        }
    }

    /// Whether every match has the field, so that a sparse index holds it.
    pub fn needs_field(&self) -> bool {
        match *self {
            Self::OneOf(values) => !values.contains(&Value::Null),
            Self::Above { value, .. } | Self::Below { value, .. } => *value != Value::Null,
            Self::Prefix(_) | Self::Exists => true,
        }
    }
}
