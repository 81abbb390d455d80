//! The order of ORDER BY, MIN and MAX. It is total, and agrees with `<` wherever that is defined.

use std::cmp::Ordering;

use oxsdatatypes::{DateTime, Decimal, Time, TimezoneOffset};
use spareval::ExpressionTerm;

use super::Value;
use crate::sparql::row::Term;
use crate::term::{self, View};

/// The average month of the calendar.
const SECONDS_PER_MONTH: i64 = 2_629_746;

/// The variants are in their order.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::sparql) enum Rank {
    Unbound,
    Blank(ByText),
    Iri(ByText),
    /// Also every literal that has no value to go by.
    Text(ByText),
    /// As a double, in bits that order as integers; and exactly, for those that round alike.
    Number(i64, Option<Decimal>),
    Boolean(bool),
    /// In seconds. What has no time zone is taken to be in UTC.
    Moment(Decimal),
    Time(Decimal),
    Duration(Decimal),
}

#[derive(Clone, PartialEq, Eq)]
pub(in crate::sparql) struct ByText(Term);

impl Rank {
    pub fn of(value: Option<Value>) -> Self {
        let Some(value) = value else { return Self::Unbound };
        if let Some(number) = value.number() {
            // Adding zero makes a negative zero positive.
            let bits = (f64::from(number.double()) + 0.0).to_bits() as i64;
            let exact = number.exact().or_else(|| number.double().try_into().ok());
            return Self::Number(if bits < 0 { bits ^ i64::MAX } else { bits }, exact);
        }
        if let Some(rank) = value.boolean().map(Self::Boolean).or_else(|| temporal(&value)) {
            return rank;
        }
        match value.into_term() {
            term if term::is_blank(&term) => Self::Blank(ByText(term)),
            term if term::is_iri(&term) => Self::Iri(ByText(term)),
            term => Self::Text(ByText(term)),
        }
    }
}

fn temporal(value: &Value) -> Option<Rank> {
    let utc = Some(TimezoneOffset::UTC);
    let moment = |moment: DateTime| {
        let epoch: DateTime = "1970-01-01T00:00:00Z".parse().ok()?;
        Some(Rank::Moment(moment.adjust(utc)?.checked_sub(epoch)?.as_seconds()))
    };
    match value.temporal()? {
        ExpressionTerm::DateTimeLiteral(time) => moment(time),
        ExpressionTerm::DateLiteral(date) => moment(date.try_into().ok()?),
        ExpressionTerm::TimeLiteral(time) => {
            let time = if time.timezone().is_some() { time } else { time.adjust(utc)? };
            Some(Rank::Time(time.checked_sub("00:00:00Z".parse::<Time>().ok()?)?.as_seconds()))
        }
        ExpressionTerm::DurationLiteral(span) => {
            let months = span.years().checked_mul(12)? + span.months();
            let minutes = span
                .days()
                .checked_mul(24 * 60)?
                .checked_add(span.hours() * 60 + span.minutes())?;
            let seconds =
                months.checked_mul(SECONDS_PER_MONTH)?.checked_add(minutes.checked_mul(60)?)?;
            Some(Rank::Duration(span.seconds().checked_add(seconds)?))
        }
        _ => None,
    }
}

impl Ord for ByText {
    fn cmp(&self, other: &Self) -> Ordering {
        let [own, others] = [&self.0, &other.0].map(|term| match term::view(term) {
            Ok(View::Iri { namespace, rest }) => (namespace, rest),
            Ok(View::Blank(text) | View::String(text)) => ("", text),
            Ok(View::Tagged { text, .. } | View::Typed { text, .. }) => ("", text),
            Err(_) => ("", ""),
        });
        let by_text = match own.0 == others.0 {
            true => own.1.cmp(others.1),
            false => {
                own.0.bytes().chain(own.1.bytes()).cmp(others.0.bytes().chain(others.1.bytes()))
            }
        };
        by_text.then_with(|| self.0[..].cmp(&other.0))
    }
}

impl PartialOrd for ByText {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
