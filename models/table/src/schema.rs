//! A table's families, as kept in the catalog: a format byte, then postcard.

use std::collections::BTreeMap;

use bytes::Bytes;
use plait_core::{Error, Limits, Result};
use serde::{Deserialize, Serialize};

use crate::layout::{Epoch, Names};

const FORMAT: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Family {
    pub max_versions: u32,
    pub ttl_seconds: Option<u64>,
    /// Whether each of its columns is a named group of columns.
    pub super_columns: bool,
}

impl Default for Family {
    fn default() -> Self {
        Self { max_versions: 1, ttl_seconds: None, super_columns: false }
    }
}

/// All that is known of one name. It outlives a drop, for the sake of the epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Rules {
    pub family: Family,
    pub epoch: Epoch,
    /// Stays set once `max_versions` has been above 1, as cells may still list older versions.
    pub ever_versioned: bool,
    is_declared: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Schema {
    families: BTreeMap<String, Rules>,
    /// Set by the first family that is declared. Until then the table takes any.
    is_closed: bool,
    /// Whether the table existed before it was closed.
    was_open: bool,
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
        let declared = self.families.iter().filter(|(_, rules)| rules.is_declared);
        declared.map(|(name, rules)| (name.as_str(), rules.family))
    }

    /// Also those of families that have been dropped.
    pub fn known_names(&self) -> impl Iterator<Item = &str> {
        self.families.keys().map(String::as_str)
    }

    pub fn rules(&self, family: &str) -> Rules {
        self.families.get(family).copied().unwrap_or_default()
    }

    pub fn any(&self, holds: impl Fn(&Rules) -> bool) -> bool {
        self.families.values().any(holds)
    }

    /// Whether the cell was written before a drop of its family.
    pub fn is_dropped(&self, cell: &Names) -> bool {
        self.rules(&cell.family).epoch != cell.epoch
    }

    /// Whether cells may lie in families that are not declared.
    pub fn has_undeclared(&self) -> bool {
        self.was_open || !self.is_closed
    }

    pub fn writable(&self, family: &str) -> Result<Rules> {
        let rules = self.rules(family);
        if rules.is_declared || !self.is_closed {
            return Ok(rules);
        }
        let declared: Vec<&str> = self.families().map(|(name, _)| name).take(20).collect();
        Err(Error::bad_request(format!(
            "the table has no family {family:?}: it keeps to those declared, such as {declared:?}"
        )))
    }

    /// Adds the family or changes its settings.
    pub fn declare(&mut self, name: String, family: Family, table_exists: bool) -> Result<()> {
        if family.max_versions == 0 || family.ttl_seconds == Some(0) {
            return Err(Error::bad_request(format!(
                "family {name:?}: max_versions and ttl_seconds must be at least 1"
            )));
        }
        self.was_open |= table_exists && !self.is_closed;
        self.is_closed = true;
        let present = self.rules(&name);
        if present.is_declared && present.family.super_columns != family.super_columns {
            return Err(Error::unsupported(format!(
                "family {name:?}: super_columns cannot change; drop the family and add it again"
            )));
        }
        if family.super_columns && self.was_open {
            return Err(Error::unsupported(format!(
                "family {name:?}: super_columns needs a table that was created with declared \
                 families, and this one may hold plain columns under any name"
            )));
        }
        let ever_versioned = present.ever_versioned || family.max_versions > 1;
        self.families.insert(name, Rules { family, ever_versioned, is_declared: true, ..present });
        Ok(())
    }

    /// Hides every cell that the family has.
    pub fn drop_family(&mut self, name: String) -> Result<()> {
        let present = self.rules(&name);
        if present.is_declared || self.has_undeclared() {
            let epoch = present.epoch.checked_add(1).ok_or_else(|| {
                Error::limit_exceeded(format!("the family {name:?} has been dropped too often"))
            })?;
            self.families.insert(name, Rules { epoch, ..Rules::default() });
        }
        Ok(())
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

    #[test]
    fn a_family_remembers_its_versions_and_drops_and_the_bytes_on_disk_never_change() {
        let mut schema = Schema::default();
        for max_versions in [3, 1] {
            let family = Family { max_versions, ttl_seconds: Some(5), super_columns: true };
            schema.declare("f".into(), family, false).unwrap();
        }
        assert_eq!(schema.encode(), b"\x01\x01\x01f\x01\x01\x05\x01\0\x01\x01\x01\0".as_slice());
        assert_eq!(Schema::decode(Some(&schema.encode())).unwrap(), schema);

        schema.drop_family("f".into()).unwrap();
        assert!(schema.writable("f").is_err());
        schema.declare("f".into(), Family::default(), true).unwrap();
        let rules = schema.writable("f").unwrap();
        assert_eq!((rules.epoch, rules.ever_versioned), (1, false));
    }
}
