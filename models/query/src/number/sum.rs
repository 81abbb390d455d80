//! A sum of many numbers. Integers are added exactly, and doubles with their rounding errors kept
//! apart, so that the total hardly depends on the order of the terms.

use plait_value::{Decimal, Value};

use super::{decimal, divide, to_decimal};

#[derive(Clone, Debug, Default)]
pub(crate) struct Sum {
    count: u64,
    integers: i128,
    doubles: Option<Doubles>,
    decimals: Option<Decimal>,
}

/// Neumaier's compensated sum.
#[derive(Clone, Copy, Debug, Default)]
struct Doubles {
    rounded: f64,
    error: f64,
}

impl Doubles {
    fn add(&mut self, term: f64) {
        let sum = self.rounded + term;
        if sum.is_finite() {
            let is_larger = term.abs() > self.rounded.abs();
            let (large, small) =
                if is_larger { (term, self.rounded) } else { (self.rounded, term) };
            self.error += (large - sum) + small;
        }
        self.rounded = sum;
    }
}

impl Sum {
    /// Passes over what is not a number.
    pub fn add(&mut self, value: &Value) {
        match value {
            Value::Integer(term) => self.integers += i128::from(*term),
            Value::Double(term) => self.doubles.get_or_insert_default().add(*term),
            Value::Decimal(term) => {
                self.decimals = Some(self.decimals.map_or(**term, |sum| decimal::add(sum, **term)));
            }
            _ => return,
        }
        self.count += 1;
    }

    /// 0 for no numbers.
    pub fn total(&self) -> Value {
        let binary = match (self.doubles, i64::try_from(self.integers)) {
            (None, Ok(total)) => Value::Integer(total),
            (doubles, _) => {
                let (mut doubles, rounded) = (doubles.unwrap_or_default(), self.integers as f64);
                doubles.add(rounded);
                doubles.add((self.integers - rounded as i128) as f64);
                Value::Double(doubles.rounded + doubles.error)
            }
        };
        match self.decimals {
            Some(decimals) => decimal::add(decimals, to_decimal(&binary)).into(),
            None => binary,
        }
    }

    /// Null for no numbers.
    pub fn average(&self) -> Value {
        divide(&self.total(), &Value::Integer(self.count as i64)).unwrap_or(Value::Null)
    }
}
