//! The components that `value.name` reads.

use plait_core::{Error, Result};

use super::duration::Unit;
use super::{Date, Duration, HOUR, MICROSECOND, MILLISECOND, MINUTE, SECOND, Temporal};
use crate::{Value, argument_error};

impl Temporal {
    pub fn field(&self, name: &str) -> Result<Value> {
        let lower = name.to_ascii_lowercase();
        let number = (self.date.and_then(|date| date_field(date, &lower)))
            .or_else(|| time_field(self.time?, &lower));
        let is_instant = self.date.is_some();
        match (number, lower.as_str(), &self.zone) {
            (Some(number), ..) => Ok(number.into()),
            (_, "timezone", Some(zone)) => {
                Ok(zone.name.clone().map_or_else(|| zone.to_string().into(), Value::String))
            }
            (_, "offset", Some(zone)) => Ok(zone.to_string().into()),
            (_, "offsetminutes", Some(zone)) => Ok(i64::from(zone.offset_seconds / 60).into()),
            (_, "offsetseconds", Some(zone)) => Ok(i64::from(zone.offset_seconds).into()),
            (_, "epochseconds", Some(_)) if is_instant => {
                fitted(name, self.instant().div_euclid(SECOND.into()))
            }
            (_, "epochmillis", Some(_)) if is_instant => {
                fitted(name, self.instant().div_euclid(MILLISECOND.into()))
            }
            _ => Err(no_field(self.kind().name(), name)),
        }
    }
}

fn date_field(date: Date, name: &str) -> Option<i64> {
    Some(match name {
        "year" => date.year(),
        "month" => date.calendar().1,
        "day" => date.calendar().2,
        "quarter" => date.quarter().0,
        "dayofquarter" | "quarterday" => date.quarter().1,
        "weekyear" => date.week().0,
        "week" => date.week().1,
        "dayofweek" | "weekday" => date.day_of_week(),
        "ordinalday" => date.ordinal_day(),
        _ => return None,
    })
}

fn time_field(time: i64, name: &str) -> Option<i64> {
    Some(match name {
        "hour" => time / HOUR,
        "minute" => time % HOUR / MINUTE,
        "second" => time % MINUTE / SECOND,
        "millisecond" => time % SECOND / MILLISECOND,
        "microsecond" => time % SECOND / MICROSECOND,
        "nanosecond" => time % SECOND,
        _ => return None,
    })
}

impl Duration {
    /// Seconds are rounded down, so that the fraction of a second is never negative.
    pub fn field(&self, name: &str) -> Result<Value> {
        let [months, days, nanoseconds] = self.parts();
        let (seconds, fraction) =
            (nanoseconds.div_euclid(SECOND.into()), nanoseconds.rem_euclid(SECOND.into()));
        let number = match (Unit::named(name), name.to_ascii_lowercase().as_str()) {
            (Some(Unit::Months(size)), _) => months / i128::from(size),
            (Some(Unit::Days(size)), _) => days / i128::from(size),
            (Some(Unit::Nanoseconds(size @ SECOND..)), _) => seconds / i128::from(size / SECOND),
            (Some(Unit::Nanoseconds(size)), _) => nanoseconds.div_euclid(size.into()),
            (_, "quartersofyear") => months / 3 % 4,
            (_, "monthsofyear") => months % 12,
            (_, "monthsofquarter") => months % 3,
            (_, "daysofweek") => days % 7,
            (_, "minutesofhour") => seconds / 60 % 60,
            (_, "secondsofminute") => seconds % 60,
            (_, "millisecondsofsecond") => fraction / i128::from(MILLISECOND),
            (_, "microsecondsofsecond") => fraction / i128::from(MICROSECOND),
            (_, "nanosecondsofsecond") => fraction,
            _ => return Err(no_field("Duration", name)),
        };
        fitted(name, number)
    }
}

fn fitted(name: &str, number: i128) -> Result<Value> {
    let too_large = |_| argument_error(format!("{name} does not fit in an integer"));
    i64::try_from(number).map(Value::Integer).map_err(too_large)
}

pub(super) fn no_field(type_name: &str, name: &str) -> Error {
    argument_error(format!("a {type_name} has no component {name:?}"))
}
