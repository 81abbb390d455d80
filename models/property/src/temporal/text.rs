//! Temporal values as ISO 8601 text, read in its basic and extended forms.

use std::fmt;

use plait_core::{Error, Result};

use super::duration::{Sum, Unit};
use super::{
    Clock, Date, Duration, HOUR, Kind, MICROSECOND, MILLISECOND, MINUTE, SECOND, Temporal, Zone,
    within,
};
use crate::argument_error;

const LARGEST_OFFSET_SECONDS: i64 = 18 * 3600;

impl Temporal {
    pub fn parse(kind: Kind, text: &str) -> Result<Self> {
        let malformed = || unreadable(kind.name(), text);
        let (rest, zone_name) = match text.strip_suffix(']').and_then(|text| text.split_once('[')) {
            Some((rest, name)) => (rest, Some(name)),
            None => (text, None),
        };
        let (date_text, rest) = match rest.split_once('T') {
            Some((date, time)) if kind.has_time() && date.is_empty() != kind.has_date() => {
                (date, Some(time))
            }
            _ if kind.has_date() => (rest, None),
            _ => ("", Some(rest)),
        };
        let date =
            if kind.has_date() { date(date_text).ok_or_else(malformed)?? } else { Date::EPOCH };
        let rest = rest.unwrap_or("00");
        let (time_text, offset_text) =
            rest.split_at(rest.find(['Z', '+', '-']).unwrap_or(rest.len()));
        let time = time(time_text).ok_or_else(malformed)??;
        let offset = (!offset_text.is_empty()).then(|| offset(offset_text).ok_or_else(malformed));
        let offset = offset.transpose()?;
        if !kind.has_zone() && (offset.is_some() || zone_name.is_some()) {
            return Err(malformed());
        }
        let mut zone = zone_name.map_or(Ok(Zone::UTC), Zone::parse)?;
        zone.offset_seconds = offset.unwrap_or(zone.offset_seconds);
        let value = Self::assembled(kind, date, time, &zone, Clock::now())?;
        if offset.is_some_and(|offset| offset != value.offset_seconds()) {
            return Err(argument_error(format!("the offset and the zone of {text:?} disagree")));
        }
        Ok(value)
    }
}

fn unreadable(type_name: &str, text: &str) -> Error {
    let shown: String = text.chars().take(80).collect();
    argument_error(format!("{shown:?} is not a {type_name} in the form of ISO 8601"))
}

fn digits(text: &str) -> Option<i64> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

fn sign(text: &str) -> (i64, &str) {
    match text.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    }
}

/// `None` if it has not the form of a date, and an error if there is no such day.
fn date(text: &str) -> Option<Result<Date>> {
    let (sign, unsigned) = sign(text);
    let is_signed = unsigned.len() < text.len();
    let year_digits =
        if is_signed { unsigned.find(['-', 'W']).unwrap_or(unsigned.len()) } else { 4 };
    let (year, rest) = unsigned.split_at_checked(year_digits)?;
    let year = sign * digits(year)?;
    if rest.is_empty() {
        return Some(Date::from_ordinal(year, 1));
    }
    // Five digits are a spreadsheet's number for a day, and not a year with a month.
    let rest = rest.strip_prefix('-').or((rest.len() > 1).then_some(rest))?;
    let pair = |text: &str| match text.split_once('-') {
        Some((larger, smaller)) => Some((digits(larger)?, digits(smaller)?)),
        None if text.len() > 2 => Some((digits(text.get(..2)?)?, digits(text.get(2..)?)?)),
        None => Some((digits(text)?, 1)),
    };
    if let Some(rest) = rest.strip_prefix('W') {
        return pair(rest).map(|(week, day)| Date::from_week(year, week, day));
    }
    if let Some(rest) = rest.strip_prefix('Q') {
        let (quarter, day) = rest.split_at_checked(1)?;
        let day = if day.is_empty() { 1 } else { digits(day.strip_prefix('-').unwrap_or(day))? };
        return Some(Date::from_quarter(year, digits(quarter)?, day));
    }
    match digits(rest) {
        Some(day) if rest.len() == 3 => Some(Date::from_ordinal(year, day)),
        _ if rest.len() > 5 => None,
        _ => pair(rest).map(|(month, day)| Date::from_calendar(year, month, day)),
    }
}

/// Hours, minutes and seconds, of which the later may be left out, and how many there were.
fn clock_face(text: &str) -> Option<([i64; 3], usize)> {
    let parts: Vec<&str> = match text.contains(':') || text.len() == 1 {
        true => text.split(':').take(4).collect(),
        false => (0..text.len().min(8))
            .step_by(2)
            .map(|at| text.get(at..at + 2))
            .collect::<Option<_>>()?,
    };
    let mut numbers = [0; 3];
    for (index, part) in parts.iter().enumerate() {
        *numbers.get_mut(index)? = digits(part).filter(|_| part.len() <= 2)?;
    }
    (!parts.is_empty()).then_some((numbers, parts.len()))
}

fn time(text: &str) -> Option<Result<i64>> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, "0"));
    let ([hour, minute, second], count) = clock_face(whole)?;
    if count < 3 && whole.len() < text.len() {
        return None;
    }
    let scale = 10_i64.pow(9_usize.checked_sub(fraction.len())? as u32);
    let nanoseconds = digits(fraction)? * scale;
    let checked = within("hour", hour, 0, 23).and(within("minute", minute, 0, 59));
    let checked = checked.and(within("second", second, 0, 59));
    Some(checked.map(|_| hour * HOUR + minute * MINUTE + second * SECOND + nanoseconds))
}

/// `Z`, `+01`, `-0130` or `+02:05:59`, in seconds.
pub(super) fn offset(text: &str) -> Option<i32> {
    if text == "Z" {
        return Some(0);
    }
    let (sign, unsigned) = sign(text);
    let ([hours, minutes, seconds], _) = clock_face(unsigned)?;
    let total = hours * 3600 + minutes * 60 + seconds;
    let is_valid = unsigned.len() < text.len() && minutes < 60 && seconds < 60;
    (is_valid && total <= LARGEST_OFFSET_SECONDS).then_some((sign * total) as i32)
}

impl Duration {
    /// `P1Y2M3W4DT5H6M7.8S`, or `P2012-02-02T14:37:21.545`.
    pub fn parse(text: &str) -> Result<Self> {
        let upper = text.to_ascii_uppercase();
        let (sign, unsigned) = sign(&upper);
        let sum = unsigned.strip_prefix('P').and_then(|rest| {
            let (dates, times) = rest.split_once('T').unwrap_or((rest, ""));
            let is_cut_short = rest.is_empty() || rest.ends_with('T');
            with_units(dates, times).or_else(|| like_a_date(dates, times)).filter(|_| !is_cut_short)
        });
        sum.ok_or_else(|| unreadable("Duration", text))?.finish()?.times(sign)
    }
}

fn with_units(dates: &str, times: &str) -> Option<Sum> {
    use Unit::{Days, Months, Nanoseconds};
    let date_units = [('Y', Months(12)), ('M', Months(1)), ('W', Days(7)), ('D', Days(1))];
    let time_units = [('H', HOUR), ('M', MINUTE), ('S', SECOND)];
    let time_units = time_units.map(|(letter, size)| (letter, Nanoseconds(size)));
    let mut sum = Sum::default();
    for (mut rest, units) in [(dates, &date_units[..]), (times, &time_units[..])] {
        for &(letter, unit) in units {
            let Some((amount, after)) = rest.split_once(letter) else { continue };
            let (sign, amount) = sign(amount);
            let (whole, fraction) = amount.split_once(['.', ',']).unwrap_or((amount, "0"));
            let fraction = digits(fraction)? as f64 / 10_f64.powi(fraction.len() as i32);
            sum.add(unit, sign * digits(whole)?, sign as f64 * fraction);
            rest = after;
        }
        if !rest.is_empty() {
            return None;
        }
    }
    Some(sum)
}

fn like_a_date(dates: &str, times: &str) -> Option<Sum> {
    let mut sum = Sum::default();
    if !dates.is_empty() {
        let packed = dates.replace('-', "");
        let number = digits(&packed).filter(|_| packed.len() == 8)?;
        sum.add(Unit::Months(12), number / 10_000, 0.0);
        sum.add(Unit::Months(1), number / 100 % 100, 0.0);
        sum.add(Unit::Days(1), number % 100, 0.0);
    }
    if !times.is_empty() {
        sum.add(Unit::Nanoseconds(1), time(times)?.ok()?, 0.0);
    }
    Some(sum)
}

impl fmt::Display for Temporal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((year, month, day)) = self.date.map(Date::calendar) {
            let sign = match year {
                ..0 => "-",
                0..10_000 => "",
                _ => "+",
            };
            let separator = if self.time.is_some() { "T" } else { "" };
            write!(formatter, "{sign}{:04}-{month:02}-{day:02}{separator}", year.abs())?;
        }
        if let Some(time) = self.time {
            write!(formatter, "{:02}:{:02}", time / HOUR, time % HOUR / MINUTE)?;
            if time % MINUTE != 0 {
                write!(formatter, ":{:02}", time % MINUTE / SECOND)?;
            }
            match time % SECOND {
                0 => {}
                part if part % MILLISECOND == 0 => write!(formatter, ".{:03}", part / MILLISECOND)?,
                part if part % MICROSECOND == 0 => write!(formatter, ".{:06}", part / MICROSECOND)?,
                part => write!(formatter, ".{part:09}")?,
            }
        }
        if let Some(zone) = &self.zone {
            zone.fmt(formatter)?;
        }
        self.zone_name().map_or(Ok(()), |name| write!(formatter, "[{name}]"))
    }
}

impl fmt::Display for Duration {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [months, days, nanoseconds] = self.parts();
        let [hour, minute, second] = [HOUR, MINUTE, SECOND].map(i128::from);
        let amounts = |formatter: &mut fmt::Formatter<'_>, amounts: &[(i128, char)]| {
            let mut written = amounts.iter().filter(|(amount, _)| *amount != 0);
            written.try_for_each(|(amount, letter)| write!(formatter, "{amount}{letter}"))
        };
        formatter.write_str("P")?;
        amounts(formatter, &[(months / 12, 'Y'), (months % 12, 'M'), (days, 'D')])?;
        if nanoseconds == 0 {
            return formatter.write_str(if months == 0 && days == 0 { "T0S" } else { "" });
        }
        formatter.write_str("T")?;
        amounts(formatter, &[(nanoseconds / hour, 'H'), (nanoseconds % hour / minute, 'M')])?;
        let rest = nanoseconds % minute;
        if rest == 0 {
            return Ok(());
        }
        let sign = if rest < 0 { "-" } else { "" };
        let seconds = format!("{}.{:09}", rest.abs() / second, rest.abs() % second);
        write!(formatter, "{sign}{}S", seconds.trim_end_matches('0').trim_end_matches('.'))
    }
}
