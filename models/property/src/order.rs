//! Cypher's four ways to relate two values.
//!
//! | | Used by | `null`, `null` | `NaN`, `NaN` | `1`, `'a'` |
//! |---|---|---|---|---|
//! | Equality | `=`, `IN` | null | false | false |
//! | Comparability | `<` and its kin | null | false | null |
//! | Equivalence | `DISTINCT`, grouping | same | same | different |
//! | Orderability | `ORDER BY`, `min`, `max` | same | same | `'a'` first |
//!
//! All four compare an integer with a float exactly.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use crate::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Ordered(Ordering),
    /// A number met `NaN`: every operator gives false.
    Unordered,
    Null,
}

impl Value {
    /// The operator `=`. `None` is null.
    pub fn equals(&self, other: &Self) -> Option<bool> {
        match (self, other) {
            (Self::Null, _) | (_, Self::Null) => None,
            (Self::Float(number), _) if number.is_nan() => Some(false),
            (Self::List(left), Self::List(right)) if left.len() == right.len() => {
                all_equal(left.iter().zip(right.iter()))
            }
            (Self::Map(left), Self::Map(right)) if left.keys().eq(right.keys()) => {
                all_equal(left.values().zip(right.values()))
            }
            _ => Some(self == other),
        }
    }

    /// The operators `<`, `<=`, `>` and `>=`.
    pub fn compare(&self, other: &Self) -> Comparison {
        match (self, other) {
            (Self::Integer(_) | Self::Float(_), Self::Integer(_) | Self::Float(_))
                if self.is_nan() || other.is_nan() =>
            {
                Comparison::Unordered
            }
            (Self::List(left), Self::List(right)) => {
                let mut pairs = left.iter().zip(right.iter()).map(|(a, b)| a.compare(b));
                let decisive = pairs.find(|pair| *pair != Comparison::Ordered(Ordering::Equal));
                decisive.unwrap_or(Comparison::Ordered(left.len().cmp(&right.len())))
            }
            (Self::Temporal(left), Self::Temporal(right)) if left.kind() == right.kind() => {
                Comparison::Ordered(left.cmp(right))
            }
            (Self::Integer(_) | Self::Float(_), Self::Integer(_) | Self::Float(_))
            | (Self::String(_), Self::String(_))
            | (Self::Bool(_), Self::Bool(_)) => Comparison::Ordered(self.cmp(other)),
            _ => Comparison::Null,
        }
    }

    fn is_nan(&self) -> bool {
        matches!(self, Self::Float(number) if number.is_nan())
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Map(_) => 0,
            Self::Node(_) => 1,
            Self::Edge(_) => 2,
            Self::List(_) => 3,
            Self::Path(_) => 4,
            Self::Temporal(_) => 5,
            Self::Duration(_) => 6,
            Self::String(_) => 7,
            Self::Bool(_) => 8,
            Self::Float(number) if number.is_nan() => 10,
            Self::Integer(_) | Self::Float(_) => 9,
            Self::Null => 11,
        }
    }
}

fn all_equal<'a>(pairs: impl Iterator<Item = (&'a Value, &'a Value)>) -> Option<bool> {
    let mut outcome = Some(true);
    for (left, right) in pairs {
        match left.equals(right) {
            Some(false) => return Some(false),
            Some(true) => {}
            None => outcome = None,
        }
    }
    outcome
}

/// `float` is not `NaN`. Rounding keeps the order, so only a tie needs a closer look.
fn compare_mixed(integer: i64, float: f64) -> Ordering {
    let rounded = (integer as f64).partial_cmp(&float).unwrap_or(Ordering::Less);
    rounded.then_with(|| i128::from(integer).cmp(&(float as i128)))
}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_rank = || self.rank().cmp(&other.rank());
        match (self, other) {
            (Self::Integer(left), Self::Integer(right)) => left.cmp(right),
            (Self::Float(left), Self::Float(right)) => {
                left.partial_cmp(right).unwrap_or_else(by_rank)
            }
            (Self::Integer(left), Self::Float(right)) => compare_mixed(*left, *right),
            (Self::Float(left), Self::Integer(right)) => compare_mixed(*right, *left).reverse(),
            (Self::Bool(left), Self::Bool(right)) => left.cmp(right),
            (Self::String(left), Self::String(right)) => left.cmp(right),
            (Self::List(left), Self::List(right)) => left.cmp(right),
            (Self::Map(left), Self::Map(right)) => (left.len().cmp(&right.len()))
                .then_with(|| left.keys().cmp(right.keys()))
                .then_with(|| left.values().cmp(right.values())),
            (Self::Node(left), Self::Node(right)) => left.cmp(right),
            (Self::Edge(left), Self::Edge(right)) => left.id.cmp(&right.id),
            (Self::Path(left), Self::Path(right)) => left.cmp(right),
            (Self::Temporal(left), Self::Temporal(right)) => left.cmp(right),
            (Self::Duration(left), Self::Duration(right)) => left.cmp(right),
            _ => by_rank(),
        }
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Null => state.write_u8(0),
            Self::Bool(truth) => truth.hash(state),
            Self::Integer(number) => number.hash(state),
            Self::Float(number) if number.is_nan() => state.write_u8(1),
            Self::Float(number) if compare_mixed(*number as i64, *number).is_eq() => {
                (*number as i64).hash(state);
            }
            Self::Float(number) => number.to_bits().hash(state),
            Self::String(text) => text.hash(state),
            Self::List(items) => items.hash(state),
            Self::Map(map) => map.hash(state),
            Self::Node(id) => id.hash(state),
            Self::Edge(edge) => edge.id.hash(state),
            Self::Path(path) => path.hash(state),
            Self::Temporal(temporal) => temporal.hash(state),
            Self::Duration(duration) => duration.hash(state),
        }
    }
}
