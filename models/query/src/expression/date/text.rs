//! `$dateToString` and `$dateFromString`, with MongoDB's format specifiers.

use std::borrow::Cow;

use jiff::civil::{DateTime, Time, Weekday};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use plait_value::Value;

use super::zone::Zone;
use super::{in_range, instant, sunday_week, weekday, zone};
use crate::expression::Found;
use crate::expression::call::{Call, Flow};

const UTC_FORMAT: &str = "%Y-%m-%dT%H:%M:%S.%LZ";

/// What is read beside ISO 8601 when no format is given, each with any of the times.
const OTHER_DATES: [&str; 8] = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%m/%d/%Y",
    "%B %d, %Y",
    "%b %d, %Y",
    "%b %d %Y",
    "%d %B %Y",
    "%d %b %Y",
];
const OTHER_TIMES: [&str; 4] = ["", " %H:%M", " %H:%M:%S", " %H:%M:%S %z"];

/// A time on the wall, and the offset if its text gave one.
type Reading = (DateTime, Option<Offset>);

pub(in crate::expression) fn write_in_utc(instant: i64) -> Option<String> {
    write(UTC_FORMAT, Zone::UTC.wall_clock(instant)?, 0)
}

pub(in crate::expression) fn read_in_utc(text: &str) -> Option<i64> {
    let (time, offset) = read_any(text)?;
    Some(offset.map_or(Zone::UTC, Zone::fixed).instant(time))
}

pub(super) fn to_string<'a>(call: &Call<'a, '_>) -> Flow<Found<'a>> {
    let (zone, format) = (zone(call, 1)?, call.optional(2, Call::text)?);
    let Some(instant) = call.nullable(0, instant)? else { return call.found_or_null(3) };
    let default = if zone.is_utc() { UTC_FORMAT } else { UTC_FORMAT.trim_end_matches('Z') };
    let time = in_range(call, zone.wall_clock(instant))?;
    let text = write(format.as_deref().unwrap_or(default), time, zone.offset_ms(instant) / 60_000);
    let wanted = "the format can have %% and %Y %m %d %H %M %S %L %j %w %U %G %V %u %b %B %z %Z";
    Ok(Some(Cow::Owned(text.ok_or_else(|| call.fail(wanted))?.into())))
}

fn write(format: &str, time: DateTime, offset_minutes: i64) -> Option<String> {
    let mut text = String::new();
    let mut characters = format.chars();
    while let Some(character) = characters.next() {
        match character {
            '%' => text.push_str(&field(characters.next()?, time, offset_minutes)?),
            plain => text.push(plain),
        }
    }
    Some(text)
}

fn field(specifier: char, time: DateTime, offset_minutes: i64) -> Option<String> {
    let (number, width): (i64, usize) = match specifier {
        'Y' => (time.year().into(), 4),
        'm' => (time.month().into(), 2),
        'd' => (time.day().into(), 2),
        'H' => (time.hour().into(), 2),
        'M' => (time.minute().into(), 2),
        'S' => (time.second().into(), 2),
        'L' => (time.millisecond().into(), 3),
        'j' => (time.day_of_year().into(), 3),
        'w' => (weekday(time, Weekday::Sunday), 1),
        'U' => (sunday_week(time), 2),
        'G' => (time.iso_week_date().year().into(), 4),
        'V' => (time.iso_week_date().week().into(), 2),
        'u' => (weekday(time, Weekday::Monday), 1),
        'Z' => (offset_minutes, 1),
        'z' => return Some(format!("{:+05}", offset_minutes / 60 * 100 + offset_minutes % 60)),
        'b' | 'B' | '%' => return Some(time.strftime(&format!("%{specifier}")).to_string()),
        _ => return None,
    };
    Some(format!("{number:0width$}"))
}

pub(super) fn from_string<'a>(call: &Call<'a, '_>) -> Flow<Found<'a>> {
    let Some(input) = call.nullable(0, Call::value)? else { return call.found_or_null(3) };
    let zone = zone(call, 1)?;
    let format =
        call.optional(2, Call::text)?.map(|format| library_format(call, &format)).transpose()?;
    let reading = input.as_str().and_then(|text| match &format {
        Some(format) => read(format, text),
        None => read_any(text),
    });
    let problem = match reading {
        Some((_, Some(_))) if call.has(1) => {
            "the text has an offset, so give no timezone".to_owned()
        }
        Some((time, offset)) => {
            return Ok(Some(Cow::Owned(Value::Date(
                offset.map_or(zone, Zone::fixed).instant(time),
            ))));
        }
        None => format!("cannot read {:.64} as a date", input.to_string()),
    };
    call.optional(4, Call::found)?.ok_or_else(|| call.fail(problem))
}

fn library_format(call: &Call<'_, '_>, format: &str) -> Flow<String> {
    let mut respelled = String::new();
    let mut characters = format.chars();
    while let Some(character) = characters.next() {
        respelled.push(character);
        match (character == '%').then(|| characters.next()) {
            None => {}
            Some(Some('L')) => respelled.push('f'),
            Some(Some(specifier)) if "%YmdHMSjGVubBz".contains(specifier) => {
                respelled.push(specifier)
            }
            Some(_) => {
                let known = "%% and %Y %m %d %H %M %S %L %j %G %V %u %b %B %z";
                return Err(call.fail(format_args!("the format can have {known}")));
            }
        }
    }
    Ok(respelled)
}

fn read(format: &str, text: &str) -> Option<Reading> {
    // An offset may be written with a colon or without.
    let with_colon = || BrokenDownTime::parse(format.replace("%z", "%:z"), text);
    let parts = BrokenDownTime::parse(format, text).or_else(|_| with_colon()).ok()?;
    let [hour, minute, second] =
        [parts.hour(), parts.minute(), parts.second()].map(Option::unwrap_or_default);
    let time = Time::new(hour, minute, second, parts.subsec_nanosecond().unwrap_or(0)).ok()?;
    Some((parts.to_date().ok()?.to_datetime(time), parts.offset()))
}

fn read_any(text: &str) -> Option<Reading> {
    let text = text.trim();
    if let Ok(pieces) = Pieces::parse(text) {
        let time = pieces.date().to_datetime(pieces.time().unwrap_or(Time::midnight()));
        return pieces.time_zone_annotation().is_none().then(|| (time, pieces.to_numeric_offset()));
    }
    let mut formats =
        OTHER_DATES.iter().flat_map(|date| OTHER_TIMES.map(|time| [date, time].concat()));
    // The library would read the `24` of `1/2/24` as that year.
    formats.find_map(|format| read(&format, text)).filter(|(time, _)| time.year() >= 1000)
}
