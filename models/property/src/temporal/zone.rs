//! Offsets from UTC, and the named zones that choose them.

use std::fmt;

use jiff::Timestamp;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use plait_core::Result;

use super::calendar::CYCLE_DAYS;
use super::{SECOND, out_of_range, text};
use crate::{Name, argument_error};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Zone {
    /// With a name: the offset that was in force when it was last placed in time.
    pub offset_seconds: i32,
    pub name: Option<Name>,
}

impl Zone {
    pub const UTC: Self = Self { offset_seconds: 0, name: None };

    /// `Z`, `+01:00` or `Europe/Stockholm`.
    pub fn parse(text: &str) -> Result<Self> {
        if let Some(offset_seconds) = text::offset(text) {
            return Ok(Self { offset_seconds, name: None });
        }
        let name = rules(&text.replace(' ', "_"))?.iana_name().unwrap_or(text).into();
        Ok(Self { offset_seconds: 0, name: Some(name) })
    }

    pub fn fixed(&self) -> Self {
        Self { offset_seconds: self.offset_seconds, name: None }
    }

    pub fn at_instant(&self, instant: i128) -> Result<Self> {
        let Some(name) = &self.name else { return Ok(self.clone()) };
        let offset_seconds = rules(name)?.to_offset(like(instant)?).seconds();
        Ok(Self { offset_seconds, name: Some(name.clone()) })
    }

    /// When its clocks show `local`. A time that they skip moves on by the length of the gap. One
    /// that they show twice keeps its offset if it can, and is otherwise the earlier.
    pub fn instant_of(&self, local: i128) -> Result<i128> {
        let mut offset_seconds = self.offset_seconds;
        if let Some(name) = &self.name {
            let shown = Offset::UTC.to_datetime(like(local)?);
            offset_seconds = match rules(name)?.to_ambiguous_timestamp(shown).offset() {
                AmbiguousOffset::Unambiguous { offset } => offset,
                AmbiguousOffset::Fold { after, .. } if after.seconds() == offset_seconds => after,
                AmbiguousOffset::Fold { before, .. } | AmbiguousOffset::Gap { before, .. } => {
                    before
                }
            }
            .seconds();
        }
        Ok(local - i128::from(offset_seconds) * i128::from(SECOND))
    }
}

/// The offset alone.
impl fmt::Display for Zone {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sign, seconds) = match self.offset_seconds {
            0 => return formatter.write_str("Z"),
            ..0 => ('-', -self.offset_seconds),
            _ => ('+', self.offset_seconds),
        };
        write!(formatter, "{sign}{:02}:{:02}", seconds / 3600, seconds / 60 % 60)?;
        if seconds % 60 == 0 { Ok(()) } else { write!(formatter, ":{:02}", seconds % 60) }
    }
}

fn rules(name: &str) -> Result<TimeZone> {
    TimeZone::get(name).map_err(|_| argument_error(format!("{name:?} is not a time zone")))
}

/// A second within `jiff`'s years at which every zone follows the same rule as at `nanoseconds`.
fn like(nanoseconds: i128) -> Result<Timestamp> {
    const CYCLE_SECONDS: i128 = CYCLE_DAYS as i128 * 86_400;
    const FAR_SECONDS: i128 = 15 * CYCLE_SECONDS;
    let seconds = match nanoseconds.div_euclid(SECOND.into()) {
        late @ FAR_SECONDS.. => FAR_SECONDS + late % CYCLE_SECONDS,
        seconds => seconds.max(-FAR_SECONDS),
    };
    Timestamp::from_second(seconds as i64).map_err(|_| out_of_range())
}
