//! What a table is declared with.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// What is left out stays as it is, or takes its default in a new table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use]
pub struct Declaration {
    /// Once any are declared, the table takes no others.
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
}

impl Default for Family {
    fn default() -> Self {
        Self { max_versions: 1, ttl_seconds: None }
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

    /// How long a version lives after its commit.
    pub fn ttl_seconds(self, ttl_seconds: u64) -> Self {
        Self { ttl_seconds: Some(ttl_seconds), ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Replication {
    Consensus,
    /// The server does not offer it yet.
    Leaderless,
}
