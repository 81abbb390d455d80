//! `$dateAdd`, `$dateSubtract`, `$dateDiff` and `$dateTrunc`.

use jiff::civil::{self, DateTime, Weekday};
use plait_value::Value;

use super::zone::{DAY_MS, Zone, between_ms, later, month_number, month_start};
use super::{in_range, instant, zone};
use crate::expression::call::{Call, Flow};

/// Where `$dateTrunc` counts its bins from.
const ORIGIN: DateTime = civil::datetime(2000, 1, 1, 0, 0, 0, 0);

/// Days and months follow the clock on the wall, so a day can have 23 hours.
#[derive(Clone, Copy)]
enum Unit {
    Milliseconds(i64),
    Days(i64),
    Months(i64),
}

fn unit(call: &Call<'_, '_>, index: usize) -> Flow<Unit> {
    Ok(match &*call.text(index)? {
        "millisecond" => Unit::Milliseconds(1),
        "second" => Unit::Milliseconds(1000),
        "minute" => Unit::Milliseconds(60_000),
        "hour" => Unit::Milliseconds(3_600_000),
        "day" => Unit::Days(1),
        "week" => Unit::Days(7),
        "month" => Unit::Months(1),
        "quarter" => Unit::Months(3),
        "year" => Unit::Months(12),
        other => {
            let wanted = "year, quarter, month, week, day, hour, minute, second or millisecond";
            return Err(call.wrong(index, wanted, format_args!("{other:.64}")));
        }
    })
}

/// The start of the first bin: for weeks, the first day from the origin on that starts one.
fn origin(call: &Call<'_, '_>, index: usize, unit: Unit) -> Flow<DateTime> {
    const DAYS: [&str; 7] =
        ["sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday"];
    if !matches!(unit, Unit::Days(7)) {
        return Ok(ORIGIN);
    }
    let name = call.optional(index, Call::text)?.unwrap_or("sunday".into()).to_ascii_lowercase();
    let Some(day) = DAYS.iter().position(|day| name == *day || name == day[..3]) else {
        return Err(call.wrong(index, "a day of the week", format_args!("{name:.64}")));
    };
    let days = (day as i64 - i64::from(ORIGIN.weekday().since(Weekday::Sunday))).rem_euclid(7);
    in_range(call, later(ORIGIN, days * DAY_MS))
}

/// A month later is the same day of that month, or its last.
pub(super) fn shift(call: &Call<'_, '_>, sign: i64) -> Flow<Value> {
    let (start, unit, amount) = (instant(call, 0)?, unit(call, 1)?, call.integer(2)?);
    let zone = zone(call, 3)?;
    let shifted = || {
        let amount = amount.checked_mul(sign)?;
        let time = match unit {
            Unit::Milliseconds(each) => return start.checked_add(amount.checked_mul(each)?),
            _ if amount == 0 => return Some(start),
            Unit::Days(each) => later(zone.wall_clock(start)?, amount.checked_mul(each * DAY_MS)?)?,
            Unit::Months(each) => {
                let time = zone.wall_clock(start)?;
                let month =
                    month_start(month_number(time).checked_add(amount.checked_mul(each)?)?)?;
                let day = time.day().min(month.days_in_month());
                month.with().day(day).build().ok()?.to_datetime(time.time())
            }
        };
        Some(zone.instant(time))
    };
    in_range(call, shifted()).map(Value::Date)
}

/// How many boundaries of the unit lie between two dates, not how many whole units.
pub(super) fn difference(call: &Call<'_, '_>) -> Flow<Value> {
    let (start, end, unit) = (instant(call, 0)?, instant(call, 1)?, unit(call, 2)?);
    let (zone, origin) = (zone(call, 3)?, origin(call, 4, unit)?);
    let bin = |instant: i64| match unit {
        Unit::Milliseconds(each) => {
            Some(instant.checked_add(zone.offset_ms(start))?.div_euclid(each))
        }
        _ => bin_of(instant, unit, origin, &zone),
    };
    let count = bin(end).zip(bin(start)).and_then(|(end, start)| end.checked_sub(start));
    in_range(call, count).map(Value::Integer)
}

pub(super) fn truncate(call: &Call<'_, '_>) -> Flow<Value> {
    let (date, unit) = (instant(call, 0)?, unit(call, 1)?);
    let size = call.optional(2, Call::integer)?.unwrap_or(1);
    if size < 1 {
        return Err(call.wrong(2, "1 or more", size));
    }
    let (zone, origin) = (zone(call, 3)?, origin(call, 4, unit)?);
    let start = || {
        let units = bin_of(date, unit, origin, &zone)?.div_euclid(size).checked_mul(size)?;
        let time = match unit {
            Unit::Milliseconds(each) => {
                return zone.instant(origin).checked_add(units.checked_mul(each)?);
            }
            Unit::Days(each) => later(origin, units.checked_mul(each * DAY_MS)?)?,
            Unit::Months(each) => {
                month_start(month_number(origin).checked_add(units.checked_mul(each)?)?)?.into()
            }
        };
        Some(zone.instant(time))
    };
    in_range(call, start()).map(Value::Date)
}

/// The whole units from `origin` to `instant`, rounded down.
fn bin_of(instant: i64, unit: Unit, origin: DateTime, zone: &Zone) -> Option<i64> {
    Some(match unit {
        Unit::Milliseconds(each) => instant.checked_sub(zone.instant(origin))?.div_euclid(each),
        Unit::Days(each) => between_ms(origin, zone.wall_clock(instant)?).div_euclid(each * DAY_MS),
        Unit::Months(each) => {
            (month_number(zone.wall_clock(instant)?) - month_number(origin)).div_euclid(each)
        }
    })
}
