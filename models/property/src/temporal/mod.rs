//! Dates, times and durations, as openCypher defines them.
//!
//! The five types of [`Temporal`] are the ways to combine a date, a time of day and a zone. The
//! calendar is our own, because Cypher's years have nine digits; `jiff` supplies the rules of named
//! zones. The default zone is UTC, so that every node of a cluster gives the same answer.

mod arithmetic;
mod calendar;
mod construct;
mod duration;
mod fields;
mod functions;
#[cfg(test)]
mod tests;
mod text;
mod zone;

use std::cmp::Ordering;

pub use arithmetic::{add, divide, multiply, subtract};
pub(crate) use calendar::Date;
pub use duration::Duration;
pub use functions::{Clock, Function};
use plait_core::{Error, Result};
pub(crate) use zone::Zone;

use crate::argument_error;

// In nanoseconds.
const MICROSECOND: i64 = 1000;
const MILLISECOND: i64 = 1000 * MICROSECOND;
const SECOND: i64 = 1000 * MILLISECOND;
const MINUTE: i64 = 60 * SECOND;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;

/// In the order in which `ORDER BY` puts them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    DateTime,
    LocalDateTime,
    Date,
    Time,
    LocalTime,
}

impl Kind {
    pub const ALL: [Self; 5] =
        [Self::DateTime, Self::LocalDateTime, Self::Date, Self::Time, Self::LocalTime];

    pub fn name(self) -> &'static str {
        match self {
            Self::DateTime => "DateTime",
            Self::LocalDateTime => "LocalDateTime",
            Self::Date => "Date",
            Self::Time => "Time",
            Self::LocalTime => "LocalTime",
        }
    }

    /// In any letter case.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(name))
    }

    fn has_date(self) -> bool {
        matches!(self, Self::DateTime | Self::LocalDateTime | Self::Date)
    }

    fn has_time(self) -> bool {
        self != Self::Date
    }

    fn has_zone(self) -> bool {
        matches!(self, Self::DateTime | Self::Time)
    }
}

/// It has a date or a time. A zone needs a time, and a named zone a date too.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Temporal {
    pub(crate) date: Option<Date>,
    /// Nanoseconds since midnight, on the zone's clocks.
    pub(crate) time: Option<i64>,
    pub(crate) zone: Option<Zone>,
}

impl Temporal {
    pub fn kind(&self) -> Kind {
        match (self.date, self.time, &self.zone) {
            (Some(_), Some(_), Some(_)) => Kind::DateTime,
            (Some(_), Some(_), None) => Kind::LocalDateTime,
            (Some(_), None, _) => Kind::Date,
            (None, _, Some(_)) => Kind::Time,
            (None, _, None) => Kind::LocalTime,
        }
    }

    /// Nanoseconds since 1970 in UTC, or without a date since midnight in UTC.
    pub fn instant(&self) -> i128 {
        self.local() - i128::from(self.offset_seconds()) * i128::from(SECOND)
    }

    pub fn offset_seconds(&self) -> i32 {
        self.zone.as_ref().map_or(0, |zone| zone.offset_seconds)
    }

    pub fn zone_name(&self) -> Option<&str> {
        self.zone.as_ref()?.name.as_deref()
    }

    /// As [`Self::instant`], but on its own clocks.
    fn local(&self) -> i128 {
        let days = self.date.map_or(0, Date::epoch_day);
        i128::from(days) * i128::from(DAY) + i128::from(self.time.unwrap_or(0))
    }

    fn from_local(local: i128, zone: Option<Zone>) -> Result<Self> {
        let days = i64::try_from(local.div_euclid(DAY.into())).map_err(|_| out_of_range())?;
        let time = local.rem_euclid(DAY.into()) as i64;
        Ok(Self { date: Some(Date::from_epoch_day(days)?), time: Some(time), zone })
    }

    /// What the clocks of `zone` show at an instant.
    fn at(instant: i128, zone: &Zone) -> Result<Self> {
        let zone = zone.at_instant(instant)?;
        let offset = i128::from(zone.offset_seconds) * i128::from(SECOND);
        Self::from_local(instant + offset, Some(zone))
    }

    /// The date and time at which the clocks of `zone` show these.
    fn placed(date: Date, time: i64, zone: Option<&Zone>) -> Result<Self> {
        let local = Self { date: Some(date), time: Some(time), zone: None };
        match zone {
            Some(zone) => Self::at(zone.instant_of(local.local())?, zone),
            None => Ok(local),
        }
    }

    /// Drops the parts that `kind` lacks. It has all the others.
    fn narrowed(self, kind: Kind) -> Self {
        let zone = self.zone.filter(|_| kind.has_zone());
        Self {
            date: self.date.filter(|_| kind.has_date()),
            time: self.time.filter(|_| kind.has_time()),
            zone: zone.map(|zone| if kind.has_date() { zone } else { zone.fixed() }),
        }
    }
}

impl Ord for Temporal {
    fn cmp(&self, other: &Self) -> Ordering {
        let key = |value: &Self| (value.kind(), value.instant(), value.offset_seconds());
        key(self).cmp(&key(other)).then_with(|| self.zone_name().cmp(&other.zone_name()))
    }
}

impl PartialOrd for Temporal {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

fn out_of_range() -> Error {
    argument_error("the date or duration is out of range: years have at most nine digits")
}

fn within(what: &str, number: i64, least: i64, most: i64) -> Result<i64> {
    if (least..=most).contains(&number) {
        return Ok(number);
    }
    Err(argument_error(format!("{what} must be from {least} to {most}, not {number}")))
}
