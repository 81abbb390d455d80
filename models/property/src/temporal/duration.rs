//! Amounts of time. Months, days and seconds are kept apart, because neither a month nor a day has
//! a fixed length. Only a fraction of one spills into the next smaller, at its average length.

use std::cmp::Ordering;

use plait_core::Result;

use super::{DAY, HOUR, MICROSECOND, MILLISECOND, MINUTE, SECOND, out_of_range};
use crate::{Map, Value, argument_error, type_error};

const AVERAGE_MONTH: i64 = 2_629_746 * SECOND;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Duration {
    pub(super) months: i64,
    pub(super) days: i64,
    /// Its whole seconds fit in 64 bits.
    pub(super) nanoseconds: i128,
}

/// So many of one of a duration's parts.
#[derive(Clone, Copy)]
pub(super) enum Unit {
    Months(i64),
    Days(i64),
    Nanoseconds(i64),
}

impl Unit {
    pub(super) fn named(name: &str) -> Option<Self> {
        Some(match name.to_ascii_lowercase().as_str() {
            "years" => Self::Months(12),
            "quarters" => Self::Months(3),
            "months" => Self::Months(1),
            "weeks" => Self::Days(7),
            "days" => Self::Days(1),
            "hours" => Self::Nanoseconds(HOUR),
            "minutes" => Self::Nanoseconds(MINUTE),
            "seconds" => Self::Nanoseconds(SECOND),
            "milliseconds" => Self::Nanoseconds(MILLISECOND),
            "microseconds" => Self::Nanoseconds(MICROSECOND),
            "nanoseconds" => Self::Nanoseconds(1),
            _ => return None,
        })
    }
}

/// Adds up amounts of units. Whole amounts stay exact.
#[derive(Default)]
pub(super) struct Sum {
    months: i128,
    days: i128,
    nanoseconds: i128,
    fractional_months: f64,
    fractional_days: f64,
}

impl Sum {
    pub(super) fn add(&mut self, unit: Unit, whole: i64, fraction: f64) {
        let times = |size: i64| i128::from(whole) * i128::from(size);
        match unit {
            Unit::Months(size) => {
                self.months += times(size);
                self.fractional_months += fraction * size as f64;
            }
            Unit::Days(size) => {
                self.days += times(size);
                self.fractional_days += fraction * size as f64;
            }
            Unit::Nanoseconds(1) => self.nanoseconds += times(1),
            Unit::Nanoseconds(size) => {
                self.nanoseconds += times(size) + (fraction * size as f64).round() as i128;
            }
        }
    }

    fn add_float(&mut self, unit: Unit, amount: f64) -> Result<()> {
        if amount.is_nan() || amount.abs() >= i64::MAX as f64 {
            return Err(out_of_range());
        }
        self.add(unit, amount as i64, amount.fract());
        Ok(())
    }

    pub(super) fn finish(self) -> Result<Duration> {
        let spilled = (self.fractional_months.fract() * AVERAGE_MONTH as f64).round() as i128
            + (self.fractional_days * DAY as f64).round() as i128;
        Duration::new(
            self.months + self.fractional_months as i128,
            self.days + spilled / i128::from(DAY),
            self.nanoseconds + spilled % i128::from(DAY),
        )
    }
}

impl Duration {
    pub(crate) fn new(months: i128, days: i128, nanoseconds: i128) -> Result<Self> {
        let fitted = |number: i128| i64::try_from(number).map_err(|_| out_of_range());
        fitted(nanoseconds.div_euclid(SECOND.into()))?;
        Ok(Self { months: fitted(months)?, days: fitted(days)?, nanoseconds })
    }

    /// Its months, days and nanoseconds.
    pub fn parts(&self) -> [i128; 3] {
        [self.months.into(), self.days.into(), self.nanoseconds]
    }

    pub(super) fn from_map(map: &Map) -> Result<Self> {
        let mut sum = Sum::default();
        for (key, amount) in map {
            let unit = Unit::named(key)
                .ok_or_else(|| argument_error(format!("a Duration has no unit {key:?}")))?;
            match *amount {
                Value::Integer(amount) => sum.add(unit, amount, 0.0),
                Value::Float(amount) => sum.add_float(unit, amount)?,
                _ => {
                    let found = amount.type_name();
                    return Err(type_error(format!("{key} must be a number, not a {found}")));
                }
            }
        }
        sum.finish()
    }

    pub(super) fn plus(&self, other: &Self) -> Result<Self> {
        let ([months, days, nanoseconds], other) = (self.parts(), other.parts());
        Self::new(months + other[0], days + other[1], nanoseconds + other[2])
    }

    pub(super) fn times(&self, factor: i64) -> Result<Self> {
        let [months, days, nanoseconds] =
            self.parts().map(|part| part.saturating_mul(factor.into()));
        Self::new(months, days, nanoseconds)
    }

    pub(super) fn scaled(&self, scale: impl Fn(f64) -> f64) -> Result<Self> {
        let (mut sum, second) = (Sum::default(), i128::from(SECOND));
        sum.add_float(Unit::Months(1), scale(self.months as f64))?;
        sum.add_float(Unit::Days(1), scale(self.days as f64))?;
        sum.add_float(Unit::Nanoseconds(SECOND), scale((self.nanoseconds / second) as f64))?;
        sum.add_float(Unit::Nanoseconds(1), scale((self.nanoseconds % second) as f64))?;
        sum.finish()
    }
}

/// By average length.
impl Ord for Duration {
    fn cmp(&self, other: &Self) -> Ordering {
        let key = |duration: &Self| {
            let [months, days, nanoseconds] = duration.parts();
            let length = months * i128::from(AVERAGE_MONTH) + days * i128::from(DAY) + nanoseconds;
            (length, months, days)
        };
        key(self).cmp(&key(other))
    }
}

impl PartialOrd for Duration {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
