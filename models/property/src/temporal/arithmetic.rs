//! The operators on temporal values, and the time between two of them.
//!
//! An operator gives `None` if the types of its operands are not its business.

use plait_core::{Error, Result};

use super::{DAY, Date, Duration, Temporal};
use crate::Value;

pub fn add(left: &Value, right: &Value) -> Option<Result<Value>> {
    Some(match (left, right) {
        (Value::Temporal(temporal), Value::Duration(duration))
        | (Value::Duration(duration), Value::Temporal(temporal)) => {
            temporal.plus(duration).map(Value::from)
        }
        (Value::Duration(left), Value::Duration(right)) => left.plus(right).map(Value::from),
        _ => return None,
    })
}

pub fn subtract(left: &Value, right: &Value) -> Option<Result<Value>> {
    let Value::Duration(duration) = right else { return None };
    match duration.times(-1) {
        Ok(negated) => add(left, &negated.into()),
        Err(error) => Some(Err(error)),
    }
}

pub fn multiply(left: &Value, right: &Value) -> Option<Result<Value>> {
    let ((Value::Duration(duration), factor) | (factor, Value::Duration(duration))) = (left, right)
    else {
        return None;
    };
    let product = match *factor {
        Value::Integer(factor) => duration.times(factor),
        Value::Float(factor) => duration.scaled(|part| part * factor),
        _ => return None,
    };
    Some(product.map(Value::from))
}

pub fn divide(left: &Value, right: &Value) -> Option<Result<Value>> {
    let (duration, divisor) = match (left, right) {
        (Value::Duration(duration), Value::Integer(divisor)) => (duration, *divisor as f64),
        (Value::Duration(duration), Value::Float(divisor)) => (duration, *divisor),
        _ => return None,
    };
    if divisor == 0.0 {
        let detail = "ArithmeticError (DivisionByZero): a duration cannot be divided by zero";
        return Some(Err(Error::query_failed(detail)));
    }
    Some(duration.scaled(|part| part / divisor).map(Value::from))
}

/// What the time between two values is counted in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Measure {
    /// Whole months, then whole days, then the rest.
    Mixed,
    Months,
    Days,
    Seconds,
}

impl Temporal {
    /// Months and days move the calendar and leave the clock, whatever the zone does meanwhile.
    fn plus(&self, duration: &Duration) -> Result<Self> {
        let Some(date) = self.date else {
            let time = (self.local() + duration.nanoseconds).rem_euclid(DAY.into());
            return Ok(Self { time: Some(time as i64), ..self.clone() });
        };
        let date = date.plus_months(duration.months)?.plus_days(duration.days)?;
        let Some(time) = self.time else {
            let date = date.plus_days((duration.nanoseconds / i128::from(DAY)) as i64)?;
            return Ok(Self { date: Some(date), ..self.clone() });
        };
        let instant =
            Self::placed(date, time, self.zone.as_ref())?.instant() + duration.nanoseconds;
        match &self.zone {
            Some(zone) => Self::at(instant, zone),
            None => Self::from_local(instant, None),
        }
    }

    pub(super) fn until(&self, other: &Self, measure: Measure) -> Result<Duration> {
        let (mut from, mut to) = (self.completed_by(other)?, other.completed_by(self)?);
        if let Some(zone) = &from.zone {
            to = Self::at(to.instant(), zone)?;
        }
        let has_dates = self.date.is_some() && other.date.is_some();
        let (mut months, mut days, mut nanoseconds) = (0, 0, 0);
        if has_dates && matches!(measure, Measure::Mixed | Measure::Months) {
            let (first, last) = from.whole_days_until(&to)?;
            months = first.months_until(last);
            from = from.plus(&Duration { months, ..Duration::default() })?;
        }
        if has_dates && matches!(measure, Measure::Mixed | Measure::Days) {
            let (first, last) = from.whole_days_until(&to)?;
            days = last.epoch_day() - first.epoch_day();
            from = from.plus(&Duration { days, ..Duration::default() })?;
        }
        if matches!(measure, Measure::Mixed | Measure::Seconds) {
            nanoseconds = to.instant() - from.instant();
        }
        Ok(Duration { months, days, nanoseconds })
    }

    /// A missing date or zone is the other's, and a missing time is midnight.
    fn completed_by(&self, other: &Self) -> Result<Self> {
        if self.date.is_some() && self.zone.is_some() {
            return Ok(self.clone());
        }
        let date = self.date.or(other.date).unwrap_or(Date::EPOCH);
        Self::placed(date, self.time.unwrap_or(0), self.zone.as_ref().or(other.zone.as_ref()))
    }

    /// Its date, and the last one on the way to `other` on which its time of day is reached.
    fn whole_days_until(&self, other: &Self) -> Result<(Date, Date)> {
        let first = self.date.unwrap_or(Date::EPOCH);
        Ok((first, first.plus_days(((other.local() - self.local()) / i128::from(DAY)) as i64)?))
    }
}
