//! What a table is declared with.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A field that is left out stays as it is, or takes its default in a new table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use]
pub struct Declaration {
    /// Once any are declared, the table takes no others. They replace those declared before, so
    /// one that is missing here is dropped, with its cells.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub families: BTreeMap<String, Family>,
    pub replication: Option<Replication>,
    pub partitions: Option<u16>,
}

impl Declaration {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn family(mut self, name: impl Into<String>, family: Family) -> Self {
        self.families.insert(name.into(), family);
        self
    }

    /// Fixed once the table exists.
    pub fn replication(self, replication: Replication) -> Self {
        Self { replication: Some(replication), ..self }
    }

    /// A power of two up to 4,096, fixed once the table exists.
    pub fn partitions(self, partitions: u16) -> Self {
        Self { partitions: Some(partitions), ..self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use]
pub struct Family {
    pub max_versions: u32,
    pub ttl_seconds: Option<u64>,
    #[serde(default)]
    pub super_columns: bool,
}

impl Default for Family {
    fn default() -> Self {
        Self { max_versions: 1, ttl_seconds: None, super_columns: false }
    }
}

impl Family {
    /// Keeps one version of each cell, for ever.
    pub fn new() -> Self {
        Self::default()
    }

    pub fn max_versions(self, max_versions: u32) -> Self {
        Self { max_versions, ..self }
    }

    /// How long a version lives after its timestamp.
    pub fn ttl_seconds(self, ttl_seconds: u64) -> Self {
        Self { ttl_seconds: Some(ttl_seconds), ..self }
    }

    /// Makes each of its columns a named group of columns.
    pub fn super_columns(self) -> Self {
        Self { super_columns: true, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Replication {
    /// Writes need a majority, and the table takes part in transactions.
    Consensus,
    /// Any replica can take a write, and the last write to a cell wins.
    Leaderless,
}
