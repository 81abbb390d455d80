//! The temporal functions, by name.

use std::ops::RangeInclusive;

use plait_core::Result;

use super::arithmetic::Measure;
use super::{Duration, Kind, MILLISECOND, SECOND, Temporal, Zone, within};
use crate::{Map, Value, type_error};

/// The present, in nanoseconds since 1970. It stands still for a statement.
#[derive(Clone, Copy, Debug)]
pub struct Clock(pub(super) i128);

impl Clock {
    pub fn now() -> Self {
        Self(jiff::Timestamp::now().as_nanosecond())
    }

    pub fn epoch_milliseconds(self) -> i64 {
        (self.0 / i128::from(MILLISECOND)) as i64
    }

    pub(super) fn read(self, kind: Kind, zone: &Zone) -> Result<Temporal> {
        Ok(Temporal::at(self.0, zone)?.narrowed(kind))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Function(Operation);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operation {
    Make(Kind),
    Present(Kind),
    Realtime(Kind),
    Truncate(Kind),
    FromEpoch,
    FromEpochMillis,
    MakeDuration,
    Between(Measure),
}

impl Function {
    /// `name` is in lower case, as in `duration.indays`.
    pub fn named(name: &str) -> Option<Self> {
        let operation = match name.split_once('.') {
            None if name == "duration" => Operation::MakeDuration,
            None => Operation::Make(Kind::named(name)?),
            Some(("duration", "between")) => Operation::Between(Measure::Mixed),
            Some(("duration", "inmonths")) => Operation::Between(Measure::Months),
            Some(("duration", "indays")) => Operation::Between(Measure::Days),
            Some(("duration", "inseconds")) => Operation::Between(Measure::Seconds),
            Some(("datetime", "fromepoch")) => Operation::FromEpoch,
            Some(("datetime", "fromepochmillis")) => Operation::FromEpochMillis,
            Some((kind, "transaction" | "statement")) => Operation::Present(Kind::named(kind)?),
            Some((kind, "realtime")) => Operation::Realtime(Kind::named(kind)?),
            Some((kind, "truncate")) => Operation::Truncate(Kind::named(kind)?),
            Some(_) => return None,
        };
        Some(Self(operation))
    }

    pub fn arity(self) -> RangeInclusive<usize> {
        match self.0 {
            Operation::Make(_) | Operation::Present(_) | Operation::Realtime(_) => 0..=1,
            Operation::Truncate(_) => 1..=3,
            Operation::FromEpochMillis | Operation::MakeDuration => 1..=1,
            Operation::FromEpoch | Operation::Between(_) => 2..=2,
        }
    }

    /// A null among the arguments gives null.
    pub fn call(self, arguments: &[Value], clock: Clock) -> Result<Value> {
        use Operation::{
            Between, FromEpoch, FromEpochMillis, Make, MakeDuration, Present, Realtime, Truncate,
        };
        if arguments.iter().any(Value::is_null) {
            return Ok(Value::Null);
        }
        let since_1970 = |count: i64, unit: i64, nanoseconds: i64| {
            Temporal::at(i128::from(count) * i128::from(unit) + i128::from(nanoseconds), &Zone::UTC)
        };
        let temporal = match (self.0, arguments) {
            (Realtime(kind), _) => return Self(Present(kind)).call(arguments, Clock::now()),
            (Make(kind) | Present(kind), []) => clock.read(kind, &Zone::UTC),
            (Present(kind), [Value::String(zone)]) => clock.read(kind, &Zone::parse(zone)?),
            (Make(kind), [Value::String(text)]) => Temporal::parse(kind, text),
            (Make(kind), [Value::Map(map)]) => Temporal::from_map(kind, map, clock),
            (Present(kind), [Value::Map(map)])
                if map.len() == 1 && map.contains_key("timezone") =>
            {
                Temporal::from_map(kind, map, clock)
            }
            (Make(kind), [Value::Temporal(other)]) => other.converted(kind, clock),
            (Truncate(kind), [Value::String(unit)]) => {
                clock.read(kind, &Zone::UTC)?.truncated(kind, unit, &Map::new(), clock)
            }
            (Truncate(kind), [Value::String(unit), Value::Temporal(other)]) => {
                other.truncated(kind, unit, &Map::new(), clock)
            }
            (Truncate(kind), [Value::String(unit), Value::Temporal(other), Value::Map(map)]) => {
                other.truncated(kind, unit, map, clock)
            }
            (FromEpoch, &[Value::Integer(seconds), Value::Integer(nanoseconds)]) => {
                since_1970(seconds, SECOND, within("nanosecond", nanoseconds, 0, SECOND - 1)?)
            }
            (FromEpochMillis, &[Value::Integer(count)]) => since_1970(count, MILLISECOND, 0),
            (MakeDuration, [Value::String(text)]) => return Duration::parse(text).map(Value::from),
            (MakeDuration, [Value::Map(map)]) => return Duration::from_map(map).map(Value::from),
            (MakeDuration, [same @ Value::Duration(_)]) => return Ok(same.clone()),
            (Between(measure), [Value::Temporal(from), Value::Temporal(to)]) => {
                return from.until(to, measure).map(Value::from);
            }
            _ => {
                let types: Vec<_> = arguments.iter().map(Value::type_name).collect();
                Err(type_error(format!(
                    "this temporal function does not take ({})",
                    types.join(", ")
                )))
            }
        };
        temporal.map(Value::from)
    }
}
