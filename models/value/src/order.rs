//! MongoDB's total order of values.
//!
//! Values of different types are ordered by type, with all numbers as one type. Numbers compare
//! by their exact value, never after conversion: 2^53 + 1 is above the double 2^53.

use std::cmp::Ordering;

use crate::{Decimal, Object, Value};

impl Value {
    /// The type's place in the order. A range condition matches only values of its own rank.
    pub fn type_rank(&self) -> u8 {
        match self {
            Self::MinKey => 0,
            Self::Null => 1,
            Self::Integer(_) | Self::Double(_) | Self::Decimal(_) => 2,
            Self::String(_) => 3,
            Self::Object(_) => 4,
            Self::Array(_) => 5,
            Self::Binary(_) => 6,
            Self::ObjectId(_) => 7,
            Self::Bool(_) => 8,
            Self::Date(_) => 9,
            Self::Timestamp { .. } => 10,
            Self::Regex(_) => 11,
            Self::MaxKey => 12,
        }
    }

    /// NaN equals itself and lies below every other number. Strings compare by code point.
    pub fn compare(&self, other: &Self) -> Ordering {
        use Value as V;
        match (self, other) {
            (V::Integer(left), V::Integer(right)) | (V::Date(left), V::Date(right)) => {
                left.cmp(right)
            }
            (V::Double(left), V::Double(right)) => {
                left.partial_cmp(right).unwrap_or_else(|| right.is_nan().cmp(&left.is_nan()))
            }
            (V::Integer(left), V::Double(right)) => compare_integer_to_double(*left, *right),
            (V::Decimal(left), V::Decimal(right)) => left.compare(**right),
            (V::Decimal(left), V::Integer(right)) => left.compare(Decimal::from(*right)),
            (V::Decimal(left), V::Double(right)) => left.compare_double(*right),
            (V::Double(_), V::Integer(_)) | (V::Integer(_) | V::Double(_), V::Decimal(_)) => {
                other.compare(self).reverse()
            }
            (V::String(left), V::String(right)) => left.cmp(right),
            (V::Object(left), V::Object(right)) => compare_objects(left, right),
            (V::Array(left), V::Array(right)) => {
                let mut orders = left.iter().zip(right).map(|(left, right)| left.compare(right));
                orders.find(|order| order.is_ne()).unwrap_or(left.len().cmp(&right.len()))
            }
            (V::Binary(left), V::Binary(right)) => (left.bytes.len(), left.subtype, &left.bytes)
                .cmp(&(right.bytes.len(), right.subtype, &right.bytes)),
            (V::ObjectId(left), V::ObjectId(right)) => left.cmp(right),
            (V::Bool(left), V::Bool(right)) => left.cmp(right),
            (
                V::Timestamp { seconds, increment },
                V::Timestamp { seconds: other_seconds, increment: other_increment },
            ) => (seconds, increment).cmp(&(other_seconds, other_increment)),
            (V::Regex(left), V::Regex(right)) => left.cmp(right),
            _ => self.type_rank().cmp(&other.type_rank()),
        }
    }
}

/// Field by field: the value's type, then the name, then the value.
fn compare_objects(left: &Object, right: &Object) -> Ordering {
    let mut orders = left.iter().zip(right.iter()).map(|((name, value), (other_name, other))| {
        let heading = (value.type_rank(), name).cmp(&(other.type_rank(), other_name));
        heading.then_with(|| value.compare(other))
    });
    orders.find(|order| order.is_ne()).unwrap_or(left.len().cmp(&right.len()))
}

fn compare_integer_to_double(integer: i64, double: f64) -> Ordering {
    // Rounding keeps order, and in a tie the double is a whole number that 128 bits hold.
    match (integer as f64).partial_cmp(&double) {
        Some(Ordering::Equal) => i128::from(integer).cmp(&(double as i128)),
        Some(order) => order,
        None => Ordering::Greater,
    }
}
