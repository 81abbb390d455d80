//! `$dateToParts` and `$dateFromParts`.

use jiff::civil::{Date, DateTime, Weekday};
use plait_value::Value;

use super::zone::{DAY_MS, later, month_start};
use super::{in_range, wall_clock, weekday, zone};
use crate::expression::call::{Call, Flow};

/// Three of the calendar, three of the ISO week date, four of the time, and the zone.
#[rustfmt::skip]
pub(super) const OPERANDS: &[&str] = &[
    "year?", "month?", "day?", "isoWeekYear?", "isoWeek?", "isoDayOfWeek?",
    "hour?", "minute?", "second?", "millisecond?", "timezone?",
];
const CALENDAR: usize = 0;
const ISO: usize = 3;
const TIME: usize = 6;
const ZONE: usize = 10;

pub(super) fn split(call: &Call<'_, '_>) -> Flow<Value> {
    let time = wall_clock(call)?;
    let (first, date): (usize, [i64; 3]) = if call.is_true(2)? {
        let iso = time.iso_week_date();
        (ISO, [iso.year().into(), iso.week().into(), weekday(time, Weekday::Monday)])
    } else {
        (CALENDAR, [time.year().into(), time.month().into(), time.day().into()])
    };
    let clock =
        [time.hour().into(), time.minute().into(), time.second().into(), time.millisecond().into()];
    let parts = OPERANDS[first..].iter().zip(date).chain(OPERANDS[TIME..].iter().zip(clock));
    let field = |(name, part): (&&str, i64)| (name.trim_end_matches('?').to_owned(), part.into());
    Ok(Value::Object(parts.map(field).collect()))
}

/// A part past its range carries over: month 14 is February of the next year.
pub(super) fn join(call: &Call<'_, '_>) -> Flow<Value> {
    let (first, other) = if call.has(ISO) { (ISO, CALENDAR) } else { (CALENDAR, ISO) };
    if !call.has(first) || (other..other + 3).any(|index| call.has(index)) {
        return Err(call.fail("give year, month and day, or isoWeekYear, isoWeek and isoDayOfWeek"));
    }
    let part = |index, default| -> Flow<i64> {
        let part = call.optional(index, Call::integer)?.unwrap_or(default);
        in_range(call, i32::try_from(part).ok().map(i64::from))
    };
    let (year, middle, day) = (part(first, 1)?, part(first + 1, 1)?, part(first + 2, 1)?);
    if !(1..=9999).contains(&year) {
        return Err(call.wrong(first, "from 1 to 9999", year));
    }
    let (start, days) = if first == ISO {
        // The fourth of January is always in week 1.
        let fourth = DateTime::from(Date::constant(year as i16, 1, 4));
        (fourth, (middle - 1) * 7 + day - weekday(fourth, Weekday::Monday))
    } else {
        (in_range(call, month_start(year * 12 + middle - 1))?.into(), day - 1)
    };
    let seconds = (part(TIME, 0)? * 60 + part(TIME + 1, 0)?) * 60 + part(TIME + 2, 0)?;
    let milliseconds = call.optional(TIME + 3, Call::integer)?.unwrap_or(0);
    let time = later(start, (days * DAY_MS + seconds * 1000).saturating_add(milliseconds));
    Ok(Value::Date(zone(call, ZONE)?.instant(in_range(call, time)?)))
}
