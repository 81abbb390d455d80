//! Between instants and the clock on the wall.

use jiff::civil::{self, Date, DateTime};
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};

const EPOCH: DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);

pub(super) const DAY_MS: i64 = 86_400_000;

pub(super) struct Zone(TimeZone);

impl Zone {
    pub const UTC: Self = Self(TimeZone::UTC);

    /// A name of the IANA database, or an offset: `+05`, `+0530` or `+05:30`.
    pub fn named(name: &str) -> Option<Self> {
        let Some(digits) = name.strip_prefix(['+', '-']) else {
            return TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()).map(Self);
        };
        let (hours, minutes) = digits.split_at_checked(2)?;
        let minutes =
            if minutes.is_empty() { "00" } else { minutes.strip_prefix(':').unwrap_or(minutes) };
        let two_digits = |text: &str| match *text.as_bytes() {
            [tens @ b'0'..=b'5', ones @ b'0'..=b'9'] => {
                Some(i32::from((tens - b'0') * 10 + ones - b'0'))
            }
            _ => None,
        };
        let seconds = two_digits(hours)? * 3600 + two_digits(minutes)? * 60;
        Offset::from_seconds(if name.starts_with('-') { -seconds } else { seconds })
            .ok()
            .map(Self::fixed)
    }

    pub fn fixed(offset: Offset) -> Self {
        Self(TimeZone::fixed(offset))
    }

    pub fn is_utc(&self) -> bool {
        self.0.iana_name() == Some("UTC")
    }

    pub fn offset_ms(&self, instant: i64) -> i64 {
        // The library's instants end a day before its calendar does.
        let edge = if instant < 0 { Timestamp::MIN } else { Timestamp::MAX };
        let offset = self.0.to_offset(Timestamp::from_millisecond(instant).unwrap_or(edge));
        i64::from(offset.seconds()) * 1000
    }

    pub fn wall_clock(&self, instant: i64) -> Option<DateTime> {
        later(EPOCH, instant.checked_add(self.offset_ms(instant))?)
    }

    /// A time that the clock skips is read as if it had not, and one that it repeats as the first.
    pub fn instant(&self, time: DateTime) -> i64 {
        let offset = match self.0.to_ambiguous_timestamp(time).offset() {
            AmbiguousOffset::Unambiguous { offset } => offset,
            AmbiguousOffset::Gap { before, .. } | AmbiguousOffset::Fold { before, .. } => before,
        };
        between_ms(EPOCH, time) - i64::from(offset.seconds()) * 1000
    }
}

pub(super) fn later(time: DateTime, by_ms: i64) -> Option<DateTime> {
    time.checked_add(SignedDuration::from_millis(by_ms)).ok()
}

pub(super) fn between_ms(start: DateTime, end: DateTime) -> i64 {
    end.duration_since(start).as_nanos().div_euclid(1_000_000) as i64
}

/// Months are counted from January of the year 0.
pub(super) fn month_number(time: DateTime) -> i64 {
    i64::from(time.year()) * 12 + i64::from(time.month()) - 1
}

pub(super) fn month_start(month_number: i64) -> Option<Date> {
    let year = month_number.div_euclid(12).try_into().ok()?;
    Date::new(year, month_number.rem_euclid(12) as i8 + 1, 1).ok()
}
