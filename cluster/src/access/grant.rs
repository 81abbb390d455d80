//! What a token may do. Grants only add: the highest level that covers something counts.

use std::fmt;

use plait_core::{Error, Limits, Result};
use serde::{Deserialize, Serialize};

use crate::Kind;

/// Each includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Level {
    Read,
    Write,
    /// Declaring, indexing and dropping.
    Admin,
}

impl fmt::Display for Level {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Names {
    Exactly(String),
    StartingWith(String),
}

/// As stored, in postcard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub level: Level,
    /// `None` for every model.
    pub kind: Option<Kind>,
    pub names: Names,
    /// Only this column family of the tables.
    pub family: Option<String>,
}

impl Grant {
    /// Admin on every name of every model, which also rules the cluster itself.
    pub const EVERYTHING: Self = Self {
        level: Level::Admin,
        kind: None,
        names: Names::StartingWith(String::new()),
        family: None,
    };

    /// Whether it is about this object, or some part of it.
    pub(super) fn touches(&self, kind: Kind, name: &str) -> bool {
        self.kind.is_none_or(|own| own == kind)
            && match &self.names {
                Names::Exactly(own) => own == name,
                Names::StartingWith(prefix) => name.starts_with(prefix),
            }
    }

    /// `family` is `None` for the whole object.
    pub(super) fn covers(&self, kind: Kind, name: &str, family: Option<&str>) -> bool {
        self.touches(kind, name) && self.family.as_deref().is_none_or(|own| Some(own) == family)
    }

    pub fn check(&self, limits: &Limits) -> Result<()> {
        match &self.names {
            Names::Exactly(name) if name.is_empty() => {
                return Err(Error::bad_request("the name is empty"));
            }
            Names::Exactly(name) => limits.check_key("the name", name.len())?,
            Names::StartingWith(prefix) => limits.check_key("the prefix", prefix.len())?,
        }
        let Some(family) = &self.family else { return Ok(()) };
        limits.check_key("the family's name", family.len())?;
        let mistake = match self.level {
            _ if family.is_empty() => "the family's name is empty",
            _ if self.kind != Some(Kind(b't')) => "only the model table has families",
            Level::Admin => "admin holds for a whole table: a family takes read or write",
            Level::Read | Level::Write => return Ok(()),
        };
        Err(Error::bad_request(mistake))
    }
}
