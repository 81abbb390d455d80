//! Sums that do not depend on the order of their terms.
//!
//! Where a shard's partial result ends depends on timing, so a sum that rounded along the way
//! would differ from run to run. These round once, at the end.

use plait_core::Result;
use plait_query::number;
use plait_value::Value;

use crate::codec::{Decoder, Encoder};

/// A sum of doubles, as one of Shewchuk's expansions.
#[derive(Clone, Default)]
pub struct Exact {
    /// Ascending in magnitude, and no two have a bit of the same weight.
    pub parts: Vec<f64>,
    /// Zero, or the sum of the infinities and NaNs, among which an overflow counts.
    unbounded: f64,
}

/// The rounded sum, and what the rounding lost.
fn two_sum(left: f64, right: f64) -> (f64, f64) {
    let (large, small) = if left.abs() < right.abs() { (right, left) } else { (left, right) };
    let sum = large + small;
    (sum, small - (sum - large))
}

impl Exact {
    pub fn of(parts: Vec<f64>) -> Self {
        Self { parts, unbounded: 0.0 }
    }

    pub fn add(&mut self, mut term: f64) {
        let mut kept = 0;
        for index in 0..self.parts.len() {
            let lost;
            (term, lost) = two_sum(term, self.parts[index]);
            if lost != 0.0 && term.is_finite() {
                self.parts[kept] = lost;
                kept += 1;
            }
        }
        self.parts.truncate(kept);
        if term.is_finite() { self.parts.push(term) } else { self.unbounded += term }
    }

    fn add_product(&mut self, left: f64, right: f64) {
        let product = left * right;
        self.add(product);
        self.add(left.mul_add(right, -product));
    }

    fn add_integer(&mut self, mut number: i128) {
        while number != 0 {
            self.add(number as f64);
            number -= number as f64 as i128;
        }
    }

    fn merge(&mut self, other: &Self) {
        other.parts.iter().for_each(|&part| self.add(part));
        self.unbounded += other.unbounded;
    }

    /// The nearest double.
    fn rounded(&self) -> f64 {
        if self.unbounded != 0.0 {
            return self.unbounded;
        }
        let (mut parts, mut sum, mut lost) = (self.parts.iter().rev(), 0.0, 0.0);
        while lost == 0.0
            && let Some(&part) = parts.next()
        {
            (sum, lost) = two_sum(sum, part);
        }
        // If that rounding was a tie, the parts below it say which way it goes.
        let leans_away = parts.next().is_some_and(|&next| (next < 0.0) == (lost < 0.0));
        let away = sum + 2.0 * lost;
        if leans_away && away - sum == 2.0 * lost { away } else { sum }
    }

    fn encode(&self, out: &mut Encoder) {
        let unbounded = Some(self.unbounded).filter(|&sum| sum != 0.0);
        out.count((self.parts.len() + usize::from(unbounded.is_some())) as u64);
        self.parts.iter().chain(&unbounded).for_each(|&part| out.double(part));
    }

    fn merge_encoded(&mut self, input: &mut Decoder) -> Result<()> {
        (0..input.count()?).try_for_each(|_| input.double().map(|part| self.add(part)))
    }

    fn is_unused(&self) -> bool {
        self.parts.is_empty() && self.unbounded == 0.0
    }
}

/// For `$sum` and `$avg`, which pass over what is not a number.
#[derive(Default)]
pub struct Total {
    count: u64,
    integers: i128,
    doubles: Exact,
    /// Null, or their sum.
    decimals: Value,
}

impl Total {
    pub fn of(count: u64, integers: i128, doubles: Exact, decimals: Value) -> Self {
        Self { count, integers, doubles, decimals }
    }

    pub fn add(&mut self, value: &Value) {
        match value {
            Value::Integer(number) => self.integers += i128::from(*number),
            Value::Double(number) => self.doubles.add(*number),
            Value::Decimal(_) => self.add_decimal(value),
            _ => return,
        }
        self.count += 1;
    }

    fn add_decimal(&mut self, decimal: &Value) {
        self.decimals = match &self.decimals {
            Value::Null => decimal.clone(),
            sum => number::add(sum, decimal),
        };
    }

    /// Of the widest type among the terms. An integer that overflows becomes a double.
    pub fn sum(&self) -> Value {
        let binary = match i64::try_from(self.integers) {
            Ok(sum) if self.doubles.is_unused() => Value::Integer(sum),
            _ => {
                let mut sum = Exact::default();
                sum.merge(&self.doubles);
                sum.add_integer(self.integers);
                Value::Double(sum.rounded())
            }
        };
        if self.decimals.is_number() { number::add(&self.decimals, &binary) } else { binary }
    }

    pub fn average(&self) -> Value {
        number::divide(&self.sum(), &Value::Integer(self.count as i64)).unwrap_or_default()
    }

    pub fn encode(&self, out: &mut Encoder) {
        out.count(self.count);
        let low = self.integers as i64;
        out.integer(low);
        out.integer(((self.integers - i128::from(low)) >> 64) as i64);
        self.doubles.encode(out);
        out.value(&self.decimals);
    }

    pub fn merge_encoded(&mut self, input: &mut Decoder) -> Result<()> {
        self.count += input.count()?;
        self.integers += i128::from(input.integer()?) + (i128::from(input.integer()?) << 64);
        self.doubles.merge_encoded(input)?;
        if let decimals @ Value::Decimal(_) = input.value()? {
            self.add_decimal(&decimals);
        }
        Ok(())
    }
}

/// For standard deviations. With exact sums, n·Σx² − (Σx)² loses nothing to cancellation.
#[derive(Default)]
pub struct Spread {
    count: u64,
    sum: Exact,
    squares: Exact,
}

impl Spread {
    pub fn add(&mut self, value: &Value) {
        if let Some(number) = number::to_double(value) {
            self.count += 1;
            self.sum.add(number);
            self.squares.add_product(number, number);
        }
    }

    pub fn deviation(&self, is_sample: bool) -> Value {
        let freedom = self.count.saturating_sub(is_sample.into());
        if freedom == 0 {
            return Value::Null;
        }
        let count = self.count as f64;
        let mut scaled = Exact { parts: Vec::new(), unbounded: self.squares.unbounded };
        self.squares.parts.iter().for_each(|&part| scaled.add_product(count, part));
        for &left in &self.sum.parts {
            self.sum.parts.iter().for_each(|&right| scaled.add_product(-left, right));
        }
        // Squares that underflow can leave it just below zero.
        Value::Double((scaled.rounded().abs() / (count * freedom as f64)).sqrt())
    }

    pub fn encode(&self, out: &mut Encoder) {
        out.count(self.count);
        self.sum.encode(out);
        self.squares.encode(out);
    }

    pub fn merge_encoded(&mut self, input: &mut Decoder) -> Result<()> {
        self.count += input.count()?;
        self.sum.merge_encoded(input)?;
        self.squares.merge_encoded(input)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn total(terms: impl IntoIterator<Item = Value>) -> Value {
        let mut total = Total::default();
        terms.into_iter().for_each(|term| total.add(&term));
        total.sum()
    }

    #[test]
    fn a_sum_rounds_once() {
        let doubles = |terms: &[f64]| total(terms.iter().copied().map(Value::Double));
        assert_eq!(doubles(&[0.1; 10]), Value::Double(1.0));
        assert_eq!(doubles(&[1e100, 1.0, -1e100]), Value::Double(1.0));
        assert_eq!(doubles(&[1e16, 1.0, 1e-16]), Value::Double(1e16 + 2.0));
        assert_eq!(doubles(&[1.0, f64::INFINITY, 2.0]), Value::Double(f64::INFINITY));
        assert!(doubles(&[f64::NEG_INFINITY, 1.0, f64::INFINITY]).is_nan());
        assert_eq!(total([i64::MAX, 1, -1].map(Value::Integer)), Value::Integer(i64::MAX));
        assert_eq!(total([i64::MAX, 1].map(Value::Integer)), Value::Double(2f64.powi(63)));
    }

    #[test]
    fn a_deviation_is_not_lost_in_a_large_mean() {
        let mut spread = Spread::default();
        [2, 4, 4, 4, 5, 5, 7, 9].iter().for_each(|n| spread.add(&Value::Integer(n + (1 << 50))));
        assert_eq!(spread.deviation(false), Value::Double(2.0));
    }

    proptest! {
        #[test]
        fn a_sum_is_the_nearest_double(terms in prop::collection::vec((-9..9i128, 0..110u32), 1..20)) {
            let terms = terms.iter().map(|&(digit, shift)| digit << shift);
            let sum = total(terms.clone().map(|term| Value::Double(term as f64)));
            prop_assert_eq!(sum, Value::Double(terms.sum::<i128>() as f64));
        }
    }
}
