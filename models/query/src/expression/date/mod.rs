//! Operators on dates, in the time zones of the IANA database that is built into the server.
//!
//! A date is an instant in milliseconds. Its parts, and units of a day or more, are those of the
//! clock on the wall in a zone, between the years -9999 and 9999.

mod arithmetic;
mod parts;
mod text;
mod zone;

use jiff::civil::{DateTime, Weekday};
use plait_value::Value;
pub(super) use text::{read_in_utc, write_in_utc};
use zone::Zone;

use super::call::{Call, Flow};
use super::operator::Operands::{Either, Named};
use super::operator::{Operands, Operator, builds, picks};

const PART: Operands = Either(&["date", "timezone?"]);
const SHIFT: Operands = Named(&["startDate", "unit", "amount", "timezone?"]);

pub(super) const OPERATORS: &[Operator] = &[
    builds("$year", PART, |call| part(call, |time| time.year().into())),
    builds("$month", PART, |call| part(call, |time| time.month().into())),
    builds("$dayOfMonth", PART, |call| part(call, |time| time.day().into())),
    builds("$hour", PART, |call| part(call, |time| time.hour().into())),
    builds("$minute", PART, |call| part(call, |time| time.minute().into())),
    builds("$second", PART, |call| part(call, |time| time.second().into())),
    builds("$millisecond", PART, |call| part(call, |time| time.millisecond().into())),
    builds("$dayOfYear", PART, |call| part(call, |time| time.day_of_year().into())),
    builds("$dayOfWeek", PART, |call| part(call, |time| weekday(time, Weekday::Sunday))),
    builds("$week", PART, |call| part(call, sunday_week)),
    builds("$isoDayOfWeek", PART, |call| part(call, |time| weekday(time, Weekday::Monday))),
    builds("$isoWeek", PART, |call| part(call, |time| time.iso_week_date().week().into())),
    builds("$isoWeekYear", PART, |call| part(call, |time| time.iso_week_date().year().into())),
    builds("$dateToParts", Named(&["date", "timezone?", "iso8601?"]), parts::split),
    builds("$dateFromParts", Named(parts::OPERANDS), parts::join),
    picks("$dateToString", Named(&["date", "timezone?", "format?", "onNull?"]), text::to_string),
    picks(
        "$dateFromString",
        Named(&["dateString", "timezone?", "format?", "onNull?", "onError?"]),
        text::from_string,
    ),
    builds("$dateAdd", SHIFT, |call| arithmetic::shift(call, 1)),
    builds("$dateSubtract", SHIFT, |call| arithmetic::shift(call, -1)),
    builds(
        "$dateDiff",
        Named(&["startDate", "endDate", "unit", "timezone?", "startOfWeek?"]),
        arithmetic::difference,
    ),
    builds(
        "$dateTrunc",
        Named(&["date", "unit", "binSize?", "timezone?", "startOfWeek?"]),
        arithmetic::truncate,
    ),
];

/// A date, or the time that an ObjectId or a timestamp carries.
pub(super) fn instant_of(value: &Value) -> Option<i64> {
    let seconds = match value {
        Value::Date(since_1970_ms) => return Some(*since_1970_ms),
        Value::ObjectId(id) => u32::from_be_bytes(*id.0.first_chunk()?),
        Value::Timestamp { seconds, .. } => *seconds,
        _ => return None,
    };
    Some(i64::from(seconds) * 1000)
}

fn instant(call: &Call<'_, '_>, index: usize) -> Flow<i64> {
    let value = call.value(index)?;
    instant_of(&value).ok_or_else(|| call.wrong_type(index, "a date", &value))
}

fn zone(call: &Call<'_, '_>, index: usize) -> Flow<Zone> {
    let Some(name) = call.optional(index, Call::text)? else { return Ok(Zone::UTC) };
    let wanted = r#"a zone such as "Europe/Paris" or an offset such as "+05:30""#;
    Zone::named(&name).ok_or_else(|| call.wrong(index, wanted, format_args!("{name:.64}")))
}

fn in_range<T>(call: &Call<'_, '_>, found: Option<T>) -> Flow<T> {
    found.ok_or_else(|| call.fail("a date is outside the years -9999 to 9999"))
}

/// The first operand on the clock of the second.
fn wall_clock(call: &Call<'_, '_>) -> Flow<DateTime> {
    let instant = instant(call, 0)?;
    in_range(call, zone(call, 1)?.wall_clock(instant))
}

fn part(call: &Call<'_, '_>, take: fn(DateTime) -> i64) -> Flow<Value> {
    Ok(take(wall_clock(call)?).into())
}

/// From 1, in a week that starts on `first`.
fn weekday(time: DateTime, first: Weekday) -> i64 {
    i64::from(time.weekday().since(first)) + 1
}

/// The days before the year's first Sunday are week 0.
fn sunday_week(time: DateTime) -> i64 {
    (i64::from(time.day_of_year()) + 7 - weekday(time, Weekday::Sunday)) / 7
}
