//! The types that a CSV header can give a column, and the reading of its cells.

use plait_core::{Error, Result};
use plait_property::temporal::Kind;
use plait_property::{Duration, Temporal, Value};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Type {
    Text,
    Integer,
    Float,
    Bool,
    /// Gremlin's dates may have a time.
    DateOrDateTime,
    Temporal(Kind),
    Duration,
}

impl Type {
    /// `name` is in lower case.
    pub fn named(name: &str) -> Result<Self> {
        Ok(match name {
            "string" | "char" => Self::Text,
            "int" | "integer" | "long" | "short" | "byte" => Self::Integer,
            "float" | "double" => Self::Float,
            "boolean" | "bool" => Self::Bool,
            "date" => Self::DateOrDateTime,
            "duration" => Self::Duration,
            "point" | "vector" => {
                return Err(Error::unsupported(format!("the type {name} is not supported")));
            }
            _ => Self::Temporal(Kind::named(name).ok_or_else(|| {
                Error::bad_request(format!(
                    "{name:?} is not a type: expected string, int, long, float, double, boolean, \
                     date, time, localtime, datetime, localdatetime or duration"
                ))
            })?),
        })
    }

    /// `None` for a blank cell that is not text.
    pub fn read(self, cell: &str) -> Result<Option<Value>> {
        let text = cell.trim();
        let temporal = |kind| {
            // A spreadsheet puts a space where ISO 8601 has a T.
            Temporal::parse(kind, &text.replacen(' ', "T", 1)).ok().map(Value::from)
        };
        let (value, expected) = match self {
            Self::Text => return Ok(Some(cell.into())),
            _ if text.is_empty() => return Ok(None),
            Self::Integer => {
                // pandas writes a column of integers that has gaps as 5.0.
                let whole = text.strip_suffix(".0").unwrap_or(text);
                (whole.parse().ok().map(Value::Integer), "a 64-bit integer, such as 1234")
            }
            Self::Float => {
                let is_faithful =
                    |number: &f64| number.is_finite() || !text.contains(char::is_numeric);
                (
                    text.parse().ok().filter(is_faithful).map(Value::Float),
                    "a number, such as 1234.5",
                )
            }
            Self::Bool => {
                (text.to_ascii_lowercase().parse().ok().map(Value::Bool), "true or false")
            }
            Self::DateOrDateTime => (
                temporal(Kind::Date).or_else(|| temporal(Kind::DateTime)),
                "a date, such as 2015-07-21",
            ),
            Self::Temporal(kind) => {
                (temporal(kind), "in ISO 8601, as 2015-07-21T21:40 and 21:40 are")
            }
            Self::Duration => {
                (Duration::parse(text).ok().map(Value::from), "a duration, such as P1DT2H")
            }
        };
        value.map(Some).ok_or_else(|| Error::bad_request(format!("{text:.60?} is not {expected}")))
    }
}
