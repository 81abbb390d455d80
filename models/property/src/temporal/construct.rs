//! Temporal values from maps of components, from one another, and by truncation.

use std::collections::BTreeMap;

use plait_core::Result;

use super::fields::no_field;
use super::{
    Clock, DAY, Date, HOUR, Kind, MICROSECOND, MILLISECOND, MINUTE, SECOND, Temporal, Zone, within,
};
use crate::{Map, Value, argument_error, type_error};

/// A map's entries by their names in lower case. Each is taken out as it is used, so that one
/// which is left over is known to be out of place.
struct Components<'a>(BTreeMap<String, (&'a str, &'a Value)>);

impl<'a> Components<'a> {
    fn of(map: &'a Map) -> Self {
        Self(map.iter().map(|(key, value)| (key.to_ascii_lowercase(), (&**key, value))).collect())
    }

    fn take<T>(
        &mut self,
        name: &str,
        expected: &str,
        read: impl Fn(&'a Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some((name, value)) = self.0.remove(name) else { return Ok(None) };
        let wrong =
            || type_error(format!("{name} must be {expected}, not a {}", value.type_name()));
        read(value).map(Some).ok_or_else(wrong)
    }

    fn integer(&mut self, name: &str) -> Result<Option<i64>> {
        self.take(name, "an Integer", |value| match value {
            Value::Integer(number) => Some(*number),
            _ => None,
        })
    }

    fn zone(&mut self) -> Result<Option<Zone>> {
        let text = self.take("timezone", "a String", |value| match value {
            Value::String(text) => Some(&**text),
            _ => None,
        })?;
        text.map(Zone::parse).transpose()
    }

    /// A value that has what `kind` has, zones apart.
    fn temporal(&mut self, name: &str, kind: Kind) -> Result<Option<&'a Temporal>> {
        self.take(name, &format!("a value with a {name}"), |value| match value {
            Value::Temporal(temporal) if temporal.covers(kind) => Some(&**temporal),
            _ => None,
        })
    }

    /// The value to start from, if the map gives one for both the date and the time.
    fn whole(&mut self) -> Result<Option<Temporal>> {
        if let Some(temporal) = self.temporal("datetime", Kind::LocalDateTime)? {
            return Ok(Some(temporal.clone()));
        }
        for (name, unit) in [("epochseconds", SECOND), ("epochmillis", MILLISECOND)] {
            if let Some(count) = self.integer(name)? {
                return Temporal::at(i128::from(count) * i128::from(unit), &Zone::UTC).map(Some);
            }
        }
        Ok(None)
    }

    /// What is not named comes from `base`, or else is the first of its kind.
    fn date(&mut self, base: Option<Date>) -> Result<Date> {
        let year = self.integer("year")?;
        let Some(own_year) = year.or(base.map(Date::year)) else {
            return Err(argument_error("a date needs a year"));
        };
        let mut pair = |larger: &str, smaller: &str| match (
            self.integer(&larger.to_lowercase())?,
            self.integer(&smaller.to_lowercase())?,
        ) {
            (None, None) => Ok(None),
            (None, Some(_)) if base.is_none() => {
                Err(argument_error(format!("{smaller} needs {larger}")))
            }
            given => Ok(Some(given)),
        };
        let from = |part: fn(Date) -> i64| base.map_or(1, part);
        if let Some((week, day)) = pair("week", "dayOfWeek")? {
            return Date::from_week(
                year.unwrap_or(from(|date| date.week().0)),
                week.unwrap_or(from(|date| date.week().1)),
                day.unwrap_or(from(Date::day_of_week)),
            );
        }
        if let Some((quarter, day)) = pair("quarter", "dayOfQuarter")? {
            let quarter = quarter.unwrap_or(from(|date| date.quarter().0));
            return Date::from_quarter(
                own_year,
                quarter,
                day.unwrap_or(from(|date| date.quarter().1)),
            );
        }
        let calendar = pair("month", "day")?;
        if calendar.is_none()
            && let Some(day) = self.integer("ordinalday")?
        {
            return Date::from_ordinal(own_year, day);
        }
        let (month, day) = calendar.unwrap_or_default();
        let month = month.unwrap_or(from(|date| date.calendar().1));
        match day {
            Some(day) => Date::from_calendar(own_year, month, day),
            None => Date::from_calendar_clamped(own_year, month, from(|date| date.calendar().2)),
        }
    }

    /// Parts of a second replace what `base` has below `kept`, a number of nanoseconds.
    fn time(&mut self, base: Option<i64>, kept: i64) -> Result<i64> {
        let (mut time, mut missing) = (0, None);
        let check_order = |name: &str, missing: Option<&str>| match missing {
            Some(missing) if base.is_none() => {
                Err(argument_error(format!("{name} needs {missing}")))
            }
            _ => Ok(()),
        };
        for (name, unit, count) in
            [("hour", HOUR, 24), ("minute", MINUTE, 60), ("second", SECOND, 60)]
        {
            time += unit
                * match self.integer(name)? {
                    Some(given) => {
                        check_order(name, missing).and(within(name, given, 0, count - 1))?
                    }
                    None => {
                        missing = Some(name);
                        base.unwrap_or(0) / unit % count
                    }
                };
        }
        let (mut fraction, mut room) = (None, kept);
        for (name, unit) in
            [("millisecond", MILLISECOND), ("microsecond", MICROSECOND), ("nanosecond", 1)]
        {
            if let Some(given) = self.integer(name)? {
                check_order(name, missing)?;
                *fraction.get_or_insert(0) += unit * within(name, given, 0, (room - 1) / unit)?;
                room = unit;
            }
        }
        let own = base.unwrap_or(0) % SECOND;
        Ok(time + fraction.map_or(own, |fraction| own - own % kept + fraction))
    }

    fn finish(self, kind: Kind) -> Result<()> {
        match self.0.into_values().next() {
            Some((name, _)) => Err(no_field(&format!("{} made in this way", kind.name()), name)),
            None => Ok(()),
        }
    }
}

impl Temporal {
    fn covers(&self, kind: Kind) -> bool {
        (self.date.is_some() || !kind.has_date()) && (self.time.is_some() || !kind.has_time())
    }

    /// A time of day has no date at which to ask a named zone, so it takes the present offset.
    pub(super) fn assembled(
        kind: Kind,
        date: Date,
        time: i64,
        zone: &Zone,
        clock: Clock,
    ) -> Result<Self> {
        let zone = if kind.has_date() { zone } else { &zone.at_instant(clock.0)?.fixed() };
        Ok(Self::placed(date, time, Some(zone).filter(|_| kind.has_zone()))?.narrowed(kind))
    }

    pub(super) fn from_map(kind: Kind, map: &Map, clock: Clock) -> Result<Self> {
        let mut components = Components::of(map);
        if map.len() == 1
            && let Some(zone) = components.zone()?
        {
            return clock.read(kind, &zone);
        }
        let whole = components.whole()?;
        let (mut date, mut time, mut own_zone) = (Date::EPOCH, 0, None);
        if kind.has_date() {
            let base = components.temporal("date", Kind::Date)?.or(whole.as_ref());
            date = components.date(base.and_then(|base| base.date))?;
        }
        if kind.has_time() {
            let base = components.temporal("time", Kind::LocalTime)?.or(whole.as_ref());
            if !kind.has_date() && base.is_none() && !components.0.contains_key("hour") {
                return Err(argument_error("a time needs an hour"));
            }
            time = components.time(base.and_then(|base| base.time), SECOND)?;
            own_zone = base.and_then(|base| base.zone_for(kind));
        }
        let new_zone = if kind.has_zone() { components.zone()? } else { None };
        components.finish(kind)?;
        let first_zone = own_zone.as_ref().or(new_zone.as_ref()).unwrap_or(&Zone::UTC);
        let value = Self::assembled(kind, date, time, first_zone, clock)?;
        match new_zone.filter(|_| own_zone.is_some()) {
            Some(zone) if kind.has_date() => Self::at(value.instant(), &zone),
            Some(zone) => {
                Ok(Self::at(value.instant(), &zone.at_instant(clock.0)?.fixed())?.narrowed(kind))
            }
            None => Ok(value),
        }
    }

    fn zone_for(&self, kind: Kind) -> Option<Zone> {
        self.clone().narrowed(kind).zone
    }

    pub(super) fn converted(&self, kind: Kind, clock: Clock) -> Result<Self> {
        self.check_source(kind, !kind.has_date())?;
        let (date, time) = (self.date.unwrap_or(Date::EPOCH), self.time.unwrap_or(0));
        Self::assembled(kind, date, time, &self.zone_for(kind).unwrap_or(Zone::UTC), clock)
    }

    fn check_source(&self, kind: Kind, needs_time: bool) -> Result<()> {
        if kind.has_date() && self.date.is_none() || needs_time && self.time.is_none() {
            let (wanted, found) = (kind.name(), self.kind().name());
            return Err(type_error(format!("this {wanted} cannot be made from a {found}")));
        }
        Ok(())
    }

    /// A zone in `map` replaces the value's own, and leaves its clock as it is.
    pub(super) fn truncated(
        &self,
        kind: Kind,
        unit: &str,
        map: &Map,
        clock: Clock,
    ) -> Result<Self> {
        let (mut date, lower) = (self.date.unwrap_or(Date::EPOCH), unit.to_ascii_lowercase());
        let step = match lower.as_str() {
            "day" => DAY,
            "hour" if kind.has_time() => HOUR,
            "minute" if kind.has_time() => MINUTE,
            "second" if kind.has_time() => SECOND,
            "millisecond" if kind.has_time() => MILLISECOND,
            "microsecond" if kind.has_time() => MICROSECOND,
            _ => {
                let unknown = format!("a {} cannot be truncated to {unit:?}", kind.name());
                let start = start_of(date, &lower).filter(|_| kind.has_date());
                date = start.ok_or_else(|| argument_error(unknown))??;
                DAY
            }
        };
        self.check_source(kind, step < DAY || !kind.has_date())?;
        let mut components = Components::of(map);
        let (mut time, mut zone) = (self.time.unwrap_or(0) / step * step, self.zone_for(kind));
        if kind.has_date() {
            date = components.date(Some(date))?;
        }
        if kind.has_time() {
            time = components.time(Some(time), step.min(SECOND))?;
        }
        if kind.has_zone() {
            zone = components.zone()?.or(zone);
        }
        components.finish(kind)?;
        Self::assembled(kind, date, time, &zone.unwrap_or(Zone::UTC), clock)
    }
}

fn start_of(date: Date, unit: &str) -> Option<Result<Date>> {
    let (year, month, _) = date.calendar();
    let years = |count: i64| Date::from_ordinal(year - year.rem_euclid(count), 1);
    Some(match unit {
        "millennium" => years(1000),
        "century" => years(100),
        "decade" => years(10),
        "year" => years(1),
        "weekyear" => Date::from_week(date.week().0, 1, 1),
        "quarter" => Date::from_quarter(year, date.quarter().0, 1),
        "month" => Date::from_calendar(year, month, 1),
        "week" => date.plus_days(1 - date.day_of_week()),
        _ => return None,
    })
}
