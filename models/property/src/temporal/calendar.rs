//! The proleptic Gregorian calendar, with ISO weeks.

use plait_core::Result;

use super::{out_of_range, within};

const LAST_YEAR: i64 = 999_999_999;
/// The calendar repeats every 400 years, weekdays included.
pub const CYCLE_DAYS: i64 = 146_097;
const DAYS_BEFORE_MONTH: [i64; 13] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365];

/// Days since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Date(i64);

/// The first day of a month, which may be the thirteenth.
fn month_start(year: i64, month: i64) -> i64 {
    let leap_days =
        |through: i64| through.div_euclid(4) - through.div_euclid(100) + through.div_euclid(400);
    let last_counted = if month > 2 { year } else { year - 1 };
    365 * (year - 1970) + leap_days(last_counted) - leap_days(1969)
        + DAYS_BEFORE_MONTH[month as usize - 1]
}

fn month_length(year: i64, month: i64) -> i64 {
    month_start(year, month + 1) - month_start(year, month)
}

/// The Monday of the week that holds the fourth of January.
fn first_week_start(year: i64) -> i64 {
    let fourth = Date(month_start(year, 1) + 3);
    fourth.0 - (fourth.day_of_week() - 1)
}

fn check_year(year: i64) -> Result<i64> {
    within("year", year, -LAST_YEAR, LAST_YEAR)
}

impl Date {
    pub const EPOCH: Self = Self(0);

    pub fn from_epoch_day(day: i64) -> Result<Self> {
        let known = month_start(-LAST_YEAR, 1)..month_start(LAST_YEAR, 13);
        if known.contains(&day) { Ok(Self(day)) } else { Err(out_of_range()) }
    }

    pub fn from_calendar(year: i64, month: i64, day: i64) -> Result<Self> {
        let start = month_start(check_year(year)?, within("month", month, 1, 12)?);
        Ok(Self(start + within("day", day, 1, month_length(year, month))? - 1))
    }

    /// A day past the month's end becomes its last.
    pub fn from_calendar_clamped(year: i64, month: i64, day: i64) -> Result<Self> {
        let first = Self::from_calendar(year, month, 1)?;
        Ok(Self(first.0 + day.min(month_length(year, month)) - 1))
    }

    pub fn from_week(year: i64, week: i64, day: i64) -> Result<Self> {
        let start = first_week_start(check_year(year)?);
        let week = within("week", week, 1, (first_week_start(year + 1) - start) / 7)?;
        Self::from_epoch_day(start + 7 * (week - 1) + within("dayOfWeek", day, 1, 7)? - 1)
    }

    pub fn from_quarter(year: i64, quarter: i64, day: i64) -> Result<Self> {
        let month = 3 * within("quarter", quarter, 1, 4)? - 2;
        let start = month_start(check_year(year)?, month);
        Ok(Self(start + within("dayOfQuarter", day, 1, month_start(year, month + 3) - start)? - 1))
    }

    pub fn from_ordinal(year: i64, day: i64) -> Result<Self> {
        let start = month_start(check_year(year)?, 1);
        Ok(Self(start + within("ordinalDay", day, 1, month_start(year, 13) - start)? - 1))
    }

    pub fn epoch_day(self) -> i64 {
        self.0
    }

    pub fn year(self) -> i64 {
        let estimate = 1970 + (self.0 * 400).div_euclid(CYCLE_DAYS);
        let has_begun = |year: &i64| month_start(*year, 1) <= self.0;
        [estimate + 1, estimate].into_iter().find(has_begun).unwrap_or(estimate - 1)
    }

    /// The year, the month and the day.
    pub fn calendar(self) -> (i64, i64, i64) {
        let year = self.year();
        let month = (1..=12).rfind(|&month| month_start(year, month) <= self.0).unwrap_or(1);
        (year, month, self.0 - month_start(year, month) + 1)
    }

    /// The year that the week belongs to, and its number.
    pub fn week(self) -> (i64, i64) {
        let year = Self(self.0 + 4 - self.day_of_week()).year();
        (year, (self.0 - first_week_start(year)) / 7 + 1)
    }

    /// Monday is 1.
    pub fn day_of_week(self) -> i64 {
        (self.0 + 3).rem_euclid(7) + 1
    }

    /// The quarter, and the day in it.
    pub fn quarter(self) -> (i64, i64) {
        let (year, month, _) = self.calendar();
        let quarter = (month + 2) / 3;
        (quarter, self.0 - month_start(year, 3 * quarter - 2) + 1)
    }

    pub fn ordinal_day(self) -> i64 {
        self.0 - month_start(self.year(), 1) + 1
    }

    pub fn plus_days(self, days: i64) -> Result<Self> {
        Self::from_epoch_day(self.0.saturating_add(days))
    }

    pub fn plus_months(self, months: i64) -> Result<Self> {
        let (year, month, day) = self.calendar();
        let total = (12 * year + month - 1).saturating_add(months);
        Self::from_calendar_clamped(total.div_euclid(12), total.rem_euclid(12) + 1, day)
    }

    /// Whole months, counted toward zero.
    pub fn months_until(self, other: Self) -> i64 {
        let packed = |(year, month, day): (i64, i64, i64)| (12 * year + month) * 32 + day;
        (packed(other.calendar()) - packed(self.calendar())) / 32
    }
}
