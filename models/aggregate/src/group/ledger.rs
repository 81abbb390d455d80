//! The state of a group that rows can also leave. Views store it, so it is part of the disk format.
//!
//! The result must be the one that a fresh run gives, down to its type and its last digit. So
//! nothing is rounded, and a ledger counts whatever decides how a result is spelled:
//!
//! ```text
//! 1e100 + 1.5, less 1e100       1.5, as the doubles are summed exactly
//! 1 + 2.0, less 2.0             1 and not 1.0, as no double is left
//! 1.5 + 0.25, less 0.25         of decimals, 1.5 and not 1.50
//! ```
//!
//! It refuses the terms whose sum depends on their order: infinities, NaN, doubles that could
//! overflow, and decimals that need more than 34 digits together.

use std::collections::BTreeMap;

use plait_core::{Error, Result};
use plait_query::{Context, key};
use plait_value::{Decimal, Object, Parser, Value};
use serde::{Deserialize, Serialize};

use super::accumulator::State;
use super::exact::{Exact, Total};
use super::picks::break_tie;
use super::{Group, Partial};

const FORMAT: u8 = 1;
/// No sum of as many of these as can be counted overflows.
const LARGEST_DOUBLE: f64 = 1e288;

/// Either a whole group, or a change to one, in which counts may be negative.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    /// How many rows have each spelling of the `_id`, such as `1` and `1.0`, in JSON.
    ids: BTreeMap<Vec<u8>, i64>,
    /// One for each accumulator.
    accounts: Vec<Account>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Account {
    terms: i64,
    integers: i128,
    double_terms: i64,
    /// The parts of an [`Exact`].
    doubles: Vec<f64>,
    /// By exponent.
    decimals: BTreeMap<i64, Coefficients>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Coefficients {
    terms: i64,
    sum: i128,
    /// Bounds every partial sum, in any order.
    magnitudes: i128,
}

fn inexact() -> Error {
    Error::query_failed("a sum has terms that cannot be kept exactly")
}

impl Account {
    /// `sign` is 1 or -1.
    fn add(&mut self, term: &Value, sign: i64) -> Result<()> {
        match term {
            Value::Integer(number) => self.integers += i128::from(*number) * i128::from(sign),
            Value::Double(number) if number.abs() <= LARGEST_DOUBLE => {
                self.double_terms += sign;
                self.add_doubles(&[number * sign as f64]);
            }
            Value::Double(_) => return Err(inexact()),
            Value::Decimal(number) => {
                let (coefficient, exponent) = number.parts().ok_or_else(inexact)?;
                let magnitudes = coefficient as i128 * i128::from(sign);
                let sum = if number.is_negative() { -magnitudes } else { magnitudes };
                self.add_decimals(exponent, Coefficients { terms: sign, sum, magnitudes })?;
            }
            _ => return Ok(()),
        }
        self.terms += sign;
        Ok(())
    }

    fn add_doubles(&mut self, terms: &[f64]) {
        let mut sum = Exact::of(std::mem::take(&mut self.doubles));
        terms.iter().for_each(|&term| sum.add(term));
        self.doubles = sum.parts;
    }

    fn add_decimals(&mut self, exponent: i64, more: Coefficients) -> Result<()> {
        let own = self.decimals.entry(exponent).or_default();
        own.terms += more.terms;
        own.sum = own.sum.checked_add(more.sum).ok_or_else(inexact)?;
        own.magnitudes = own.magnitudes.checked_add(more.magnitudes).ok_or_else(inexact)?;
        if (own.terms, own.sum, own.magnitudes) == (0, 0, 0) {
            self.decimals.remove(&exponent);
        }
        Ok(())
    }

    fn merge(&mut self, other: &Self) -> Result<()> {
        self.terms += other.terms;
        self.integers += other.integers;
        self.double_terms += other.double_terms;
        self.add_doubles(&other.doubles);
        other.decimals.iter().try_for_each(|(&exponent, &more)| self.add_decimals(exponent, more))
    }

    fn total(&self) -> Result<Total> {
        let parts = if self.double_terms > 0 { self.doubles.clone() } else { Vec::new() };
        let decimals = match self.decimals.keys().next() {
            Some(&least) => self.decimal_sum(least).ok_or_else(inexact)?.into(),
            None => Value::Null,
        };
        Ok(Total::of(self.terms as u64, self.integers, Exact::of(parts), decimals))
    }

    fn decimal_sum(&self, least_exponent: i64) -> Option<Decimal> {
        let (mut sum, mut magnitudes) = (0i128, 0i128);
        for (exponent, coefficients) in &self.decimals {
            let unit = 10i128.checked_pow((exponent - least_exponent) as u32)?;
            magnitudes = magnitudes.checked_add(coefficients.magnitudes.checked_mul(unit)?)?;
            sum = sum.checked_add(coefficients.sum.checked_mul(unit)?)?;
        }
        let fits = magnitudes < 10i128.pow(Decimal::MAX_DIGITS as u32);
        Decimal::parse(&format!("{sum}e{least_exponent}")).filter(|_| fits)
    }
}

impl Ledger {
    pub fn merge(&mut self, change: &Self) -> Result<()> {
        change.ids.iter().for_each(|(id, &rows)| self.count(id.clone(), rows));
        self.accounts.resize_with(change.accounts.len(), Account::default);
        self.accounts.iter_mut().zip(&change.accounts).try_for_each(|(own, more)| own.merge(more))
    }

    fn count(&mut self, id: Vec<u8>, rows: i64) {
        *self.ids.entry(id).or_default() += rows;
        self.ids.retain(|_, rows| *rows != 0);
    }

    /// Whether the group has no rows left.
    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    pub fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![FORMAT]).expect("a ledger is plain data")
    }

    pub fn decode(stored: &[u8]) -> Result<Self> {
        let ledger =
            stored.strip_prefix(&[FORMAT]).and_then(|rest| postcard::from_bytes(rest).ok());
        ledger.ok_or_else(|| Error::corruption("the stored totals of a view are malformed"))
    }
}

impl Group {
    pub fn has_ledgers(&self) -> bool {
        self.accumulators().all(|accumulator| accumulator.terms().is_some())
    }

    /// Adds a row to its group's ledger, or with a `sign` of -1 takes it out. Returns roughly the
    /// bytes of a ledger that is new.
    pub fn enter(
        &self,
        row: &Object,
        sign: i64,
        ledgers: &mut BTreeMap<Vec<u8>, Ledger>,
        context: &Context,
    ) -> Result<usize> {
        let id = self.id.evaluate(row, context)?.unwrap_or_default();
        let (ledger, spelling) = (ledgers.entry(key::of(&id)).or_default(), id.to_json());
        let size_bytes = 3 * spelling.len() + (1 + self.outputs.len()) * size_of::<Account>();
        let is_new = ledger.ids.is_empty();
        ledger.count(spelling, sign);
        ledger.accounts.resize_with(self.outputs.len(), Account::default);
        let terms = self.accumulators().filter_map(|accumulator| accumulator.terms());
        for (account, term) in ledger.accounts.iter_mut().zip(terms) {
            term.evaluate(row, context)?.iter().try_for_each(|term| account.add(term, sign))?;
        }
        Ok(if is_new { size_bytes } else { 0 })
    }

    /// `None` for a group without rows.
    pub fn result_of(&self, ledger: &Ledger, context: &Context) -> Result<Option<Object>> {
        if ledger.ids.values().any(|&rows| rows < 0) {
            return Err(Error::query_failed("a group has lost more rows than it had"));
        }
        let ids = ledger.ids.keys().map(|id| Parser::stored().parse(id));
        let Some(id) = ids.collect::<Result<Vec<_>>>()?.into_iter().min_by(break_tie) else {
            return Ok(None);
        };
        let states = ledger.accounts.iter().map(|account| account.total().map(State::Total));
        self.finish(Partial { id, states: states.collect::<Result<_>>()? }, context).map(Some)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::examples::{context, value};
    use crate::group::Table;
    use crate::rows::Row;

    fn group() -> Group {
        let specification =
            r#"{"_id": "$k", "s": {"$sum": "$v"}, "a": {"$avg": "$v"}, "n": {"$count": {}}}"#;
        Group::parse(value(specification).as_object().unwrap().clone(), &context()).unwrap()
    }

    fn row(key: &str, term: Value) -> Object {
        [("k".to_owned(), value(key)), ("v".to_owned(), term)].into_iter().collect()
    }

    fn ledger_of(rows: &[Object], sign: i64) -> Result<Ledger> {
        let (group, mut ledgers) = (group(), BTreeMap::new());
        rows.iter()
            .try_for_each(|row| group.enter(row, sign, &mut ledgers, &context()).map(drop))?;
        Ok(ledgers.into_values().next().unwrap())
    }

    #[test]
    fn the_stored_form_is_fixed() {
        let mut ledger =
            Ledger { ids: [(b"1".to_vec(), 3)].into(), accounts: vec![Account::default()] };
        for term in ["2", "2.0", r#"{"$numberDecimal": "-0.3"}"#] {
            ledger.accounts[0].add(&value(term), 1).unwrap();
        }
        let stored = b"\x01\x01\x011\x06\x01\x06\x04\x02\x01\0\0\0\0\0\0\0\x40\x01\x01\x02\x05\x06";
        assert_eq!(ledger.encode(), stored);
        assert!((0..stored.len()).all(|cut| Ledger::decode(&stored[..cut]).is_err()));
    }

    #[test]
    fn terms_whose_order_matters_are_refused() {
        let decimal = |text| Value::from(Decimal::parse(text).unwrap());
        for term in
            [f64::NAN.into(), f64::INFINITY.into(), 1e300.into(), decimal("NaN"), decimal("1e34")]
        {
            let ledger = ledger_of(&[row("1", term), row("1", decimal("1"))], 1);
            assert_eq!(ledger.and_then(|it| group().result_of(&it, &context())), Err(inexact()));
        }
    }

    fn rows() -> impl Strategy<Value = Vec<Object>> {
        let decimal =
            |(digits, exponent)| Decimal::parse(&format!("{digits}e{exponent}")).unwrap().into();
        let term = prop_oneof![
            prop_oneof![any::<i64>(), -2..3i64].prop_map(Value::Integer),
            (-9..9, -90..90)
                .prop_map(|(digit, power)| Value::Double(f64::from(digit) * 10f64.powi(power))),
            (-99..99, -4..4).prop_map(decimal),
            Just(Value::Double(-0.0)),
            Just(Value::Null),
        ];
        let key = prop::sample::select(&["0", "0.0", "-0.0", r#"{"$numberDecimal": "0.00"}"#][..]);
        prop::collection::vec((key, term).prop_map(|(key, term)| row(key, term)), 1..7)
    }

    proptest! {
        #[test]
        fn rows_that_have_left_leave_no_trace(staying in rows(), leaving in rows()) {
            let (group, context) = (group(), context());
            let mut ledger = ledger_of(&[leaving.clone(), staying.clone()].concat(), 1).unwrap();
            ledger = Ledger::decode(&ledger.encode()).unwrap();
            ledger.merge(&ledger_of(&leaving, -1).unwrap()).unwrap();

            let mut table = Table::default();
            for fields in staying.clone() {
                table.add(&group, &Row { place: Vec::new(), fields }, &context).unwrap();
            }
            let expected = group.finish(table.groups.pop().unwrap().1, &context).unwrap();
            let result = group.result_of(&ledger, &context).unwrap().unwrap();
            prop_assert_eq!(Value::from(result).to_string(), Value::from(expected).to_string());

            ledger.merge(&ledger_of(&staying, -1).unwrap()).unwrap();
            prop_assert!(ledger.is_empty());
        }
    }
}
