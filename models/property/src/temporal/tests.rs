//! The conformance suite covers what is well-formed. These cover the calendar and the edges.

use proptest::prelude::*;

use super::*;
use crate::Value;

fn call(name: &str, arguments: &[Value]) -> Result<Value> {
    Function::named(name).unwrap().call(arguments, Clock::now())
}

fn parsed(name: &str, text: &str) -> Value {
    call(name, &[text.into()]).unwrap()
}

fn shown(value: Result<Value>) -> String {
    match value {
        Ok(Value::Temporal(temporal)) => temporal.to_string(),
        Ok(Value::Duration(duration)) => duration.to_string(),
        Ok(other) => format!("{other:?}"),
        Err(error) => error.detail,
    }
}

#[test]
fn a_day_keeps_the_clock_across_a_change_of_offset_and_24_hours_do_not() {
    let noon = parsed("datetime", "2017-10-28T12:00[Europe/Stockholm]");
    let later = |by| shown(add(&noon, &parsed("duration", by)).unwrap());
    assert_eq!(later("P1D"), "2017-10-29T12:00+01:00[Europe/Stockholm]");
    assert_eq!(later("PT24H"), "2017-10-29T11:00+01:00[Europe/Stockholm]");
    assert_eq!(later("P400000Y"), "+402017-10-28T12:00+02:00[Europe/Stockholm]");
}

#[test]
fn times_that_a_zone_skips_or_repeats_are_resolved() {
    let read = |text: &str| shown(call("datetime", &[format!("{text}[Europe/Stockholm]").into()]));
    assert!(read("2017-03-26T02:30").starts_with("2017-03-26T03:30+02:00"));
    assert!(read("2017-10-29T02:30").starts_with("2017-10-29T02:30+02:00"));
    assert!(read("2017-10-29T02:30+01:00").starts_with("2017-10-29T02:30+01:00"));
    assert!(read("2017-10-29T02:30+05:00").contains("disagree"));
}

#[test]
fn what_does_not_exist_is_refused_by_name() {
    let map = |entries: &[(&str, i64)]| {
        Value::from(crate::Map::from_iter(entries.iter().map(|&(k, v)| (k.into(), v.into()))))
    };
    for (name, argument, cause) in [
        ("date", "2023-02-29".into(), "day must be from 1 to 28"),
        ("date", "2023-02-01T10:00".into(), "is not a Date"),
        ("date", "21/07/2015".into(), "is not a Date"),
        ("date", "43861".into(), "is not a Date"),
        ("localtime", "24:00".into(), "hour must be"),
        ("localtime", "12:00Z".into(), "is not a LocalTime"),
        ("datetime", "2020-01-01T00:00[Mars/Base]".into(), "not a time zone"),
        ("duration", "P".into(), "is not a Duration"),
        ("duration", "P1D2Y".into(), "is not a Duration"),
        ("date", map(&[("year", 2020), ("day", 1)]), "day needs month"),
        ("date", map(&[("year", 2020), ("week", 1), ("month", 1)]), "\"month\""),
        ("date", map(&[("year", 2020), ("hour", 1)]), "\"hour\""),
        ("date", map(&[("year", i64::MAX)]), "year must be"),
        ("duration", map(&[("years", i64::MAX)]), "out of range"),
    ] {
        let outcome = shown(call(name, &[argument]));
        assert!(outcome.contains(cause), "{outcome}");
    }
}

proptest! {
    #[test]
    fn the_calendar_agrees_with_jiff(day in -4_000_000..2_900_000_i64) {
        let instant = jiff::Timestamp::from_second(day * 86_400).unwrap();
        let (expected, date) = (jiff::tz::Offset::UTC.to_datetime(instant).date(), Date::from_epoch_day(day)?);
        let (year, month, day) = date.calendar();
        prop_assert_eq!((year, month, day), (expected.year().into(), expected.month().into(), expected.day().into()));
        let week = expected.iso_week_date();
        prop_assert_eq!(date.week(), (week.year().into(), week.week().into()));
        prop_assert_eq!(Date::from_calendar(year, month, day)?, date);
        prop_assert_eq!(Date::from_week(date.week().0, date.week().1, date.day_of_week())?, date);
        prop_assert_eq!(Date::from_quarter(year, date.quarter().0, date.quarter().1)?, date);
        prop_assert_eq!(Date::from_ordinal(year, date.ordinal_day())?, date);
    }

    #[test]
    fn text_reads_back(instant in any::<i64>(), scale in 0..3u32, months in any::<i32>(), days in any::<i32>()) {
        let instant = i128::from(instant) * 1000_i128.pow(scale);
        for kind in Kind::ALL {
            let value = Temporal::at(instant, &Zone::parse("Australia/Lord_Howe")?)?.narrowed(kind);
            prop_assert_eq!(Temporal::parse(kind, &value.to_string())?, value);
        }
        let duration = Duration::new(months.into(), days.into(), instant)?;
        prop_assert_eq!(Duration::parse(&duration.to_string())?, duration);
    }

    #[test]
    fn the_time_between_leads_from_one_to_the_other(from in any::<i64>(), to in any::<i64>()) {
        let zone = Zone::parse("America/New_York")?;
        let [from, to]: [Value; 2] = [Temporal::at(from.into(), &zone)?.into(), Temporal::at(to.into(), &zone)?.into()];
        let between = call("duration.between", &[from.clone(), to.clone()])?;
        prop_assert_eq!(add(&from, &between).unwrap()?, to);
    }

    #[test]
    fn no_text_panics(text in "[-+PTWQZYMDHS0-9:.é\\[\\]]{0,24}") {
        for name in ["date", "time", "localtime", "datetime", "localdatetime", "duration"] {
            let outcome = call(name, &[text.as_str().into()]);
            prop_assert!(outcome.is_ok() || shown(outcome).starts_with("ArgumentError"));
        }
    }
}
