//! A table's declared families, as kept in the catalog: a format byte, then postcard.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use plait_core::{Error, Limits, Result, Timestamp};
use serde::{Deserialize, Serialize};

const FORMAT: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Family {
    pub max_versions: u32,
    pub ttl_seconds: Option<u64>,
}

impl Default for Family {
    fn default() -> Self {
        Self { max_versions: 1, ttl_seconds: None }
    }
}

impl Family {
    /// Whether a version written at `written` has not yet expired at `now`.
    pub(crate) fn is_alive(self, written: Timestamp, now: Timestamp) -> bool {
        self.ttl_seconds.is_none_or(|seconds| now < written.plus(Duration::from_secs(seconds)))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Declared {
    family: Family,
    /// Stays set once `max_versions` has been above 1, as cells may still list older versions.
    ever_versioned: bool,
}

/// Without declared families, a table takes any.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Schema {
    families: BTreeMap<String, Declared>,
}

impl Schema {
    pub fn decode(bytes: Option<&Bytes>) -> Result<Self> {
        let Some(bytes) = bytes else { return Ok(Self::default()) };
        let schema = bytes.strip_prefix(&[FORMAT]).and_then(|rest| postcard::from_bytes(rest).ok());
        schema.ok_or_else(|| {
            Error::corruption("a table's schema is malformed, or from a newer version of Plait")
        })
    }

    pub fn encode(&self) -> Bytes {
        postcard::to_extend(self, vec![FORMAT]).expect("a schema is plain data").into()
    }

    pub fn families(&self) -> impl Iterator<Item = (&str, Family)> {
        self.families.iter().map(|(name, declared)| (name.as_str(), declared.family))
    }

    pub fn family(&self, name: &str) -> Family {
        self.families.get(name).map(|declared| declared.family).unwrap_or_default()
    }

    /// Whether a write must first read the cell, to keep or remove what it replaces.
    pub fn has_older_versions(&self, family: &str) -> bool {
        self.families.get(family).is_some_and(|declared| declared.ever_versioned)
    }

    pub fn check_writable(&self, family: &str) -> Result<()> {
        if self.families.is_empty() || self.families.contains_key(family) {
            return Ok(());
        }
        let declared: Vec<&String> = self.families.keys().take(20).collect();
        Err(Error::bad_request(format!(
            "the table has no family {family:?}: it keeps to those declared, such as {declared:?}"
        )))
    }

    /// This schema with `families` added or changed.
    pub fn redeclared(&self, families: BTreeMap<String, Family>, limits: &Limits) -> Result<Self> {
        if let Some(missing) = self.families.keys().find(|&name| !families.contains_key(name)) {
            return Err(Error::unsupported(format!(
                "the family {missing:?} is left out, but dropping a family is not offered yet"
            )));
        }
        let mut schema = self.clone();
        for (name, family) in families {
            check_name("the family's name", &name, limits)?;
            if family.max_versions == 0 || family.ttl_seconds == Some(0) {
                return Err(Error::bad_request(format!(
                    "family {name:?}: max_versions and ttl_seconds must be at least 1"
                )));
            }
            let declared = schema.families.entry(name).or_default();
            declared.family = family;
            declared.ever_versioned |= family.max_versions > 1;
        }
        Ok(schema)
    }
}

/// `what` starts the message, as in "the row key".
pub(crate) fn check_name(what: &str, name: &str, limits: &Limits) -> Result<()> {
    if name.is_empty() {
        return Err(Error::bad_request(format!("{what} is empty")));
    }
    limits.check_key(what, name.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn declare(schema: &Schema, max_versions: u32) -> Schema {
        let family = Family { max_versions, ttl_seconds: Some(5) };
        schema.redeclared([("f".to_owned(), family)].into(), &Limits::default()).unwrap()
    }

    #[test]
    fn a_family_remembers_having_had_versions_and_the_bytes_on_disk_never_change() {
        let single = declare(&Schema::default(), 1);
        assert!(!single.has_older_versions("f"));
        let single_again = declare(&declare(&single, 3), 1);
        assert!(single_again.has_older_versions("f"));
        assert_eq!(single_again.encode(), b"\x01\x01\x01f\x01\x01\x05\x01".as_slice());
        assert_eq!(Schema::decode(Some(&single_again.encode())).unwrap(), single_again);
    }

    #[test]
    fn a_version_expires_exactly_after_its_ttl() {
        let family = Family { max_versions: 1, ttl_seconds: Some(1) };
        assert!(family.is_alive(Timestamp(5), Timestamp(1_000_004)));
        assert!(!family.is_alive(Timestamp(5), Timestamp(1_000_005)));
        assert!(
            Family { ttl_seconds: Some(u64::MAX), ..family }.is_alive(Timestamp(5), Timestamp(9))
        );
    }
}
