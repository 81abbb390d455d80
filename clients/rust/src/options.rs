//! What a caller can say about any request.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::LockMode;

/// A point in the cluster's serial order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(pub u64);

impl fmt::Display for Timestamp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// How many replicas take part in a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Consistency {
    /// A read is served by the nearest replica and may be stale.
    One,
    /// A read is linearizable; a write is on a majority's disks.
    #[default]
    Quorum,
    /// A write waits for every replica.
    All,
}

impl Consistency {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::One => "one",
            Self::Quorum => "quorum",
            Self::All => "all",
        }
    }
}

/// Names one version of a document or a row.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ETag(String);

impl ETag {
    /// From the text of an `ETag` header, quotes included.
    pub fn new(header: impl Into<String>) -> Self {
        Self(header.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A value and the tag of its version.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tagged<T> {
    pub value: T,
    pub etag: ETag,
}

/// What must hold for a write to happen; otherwise it fails with `precondition_failed`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precondition {
    /// The record is still at this version.
    Matches(ETag),
    Exists,
    Absent,
}

impl Precondition {
    pub(crate) fn header(&self) -> (&'static str, &str) {
        match self {
            Self::Matches(etag) => ("if-match", etag.as_str()),
            Self::Exists => ("if-match", "*"),
            Self::Absent => ("if-none-match", "*"),
        }
    }
}

/// Options for the calls made through [`Database::with`](crate::Database::with).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Options {
    pub(crate) consistency: Option<Consistency>,
    pub(crate) max_staleness: Option<Duration>,
    pub(crate) as_of: Option<Timestamp>,
    pub(crate) after: Option<Timestamp>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) read_locks: Option<LockMode>,
    pub(crate) lock_timeout: Option<Duration>,
    pub(crate) precondition: Option<Precondition>,
    pub(crate) idempotency_key: Option<String>,
}

impl Options {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn consistency(self, consistency: Consistency) -> Self {
        Self { consistency: Some(consistency), ..self }
    }

    /// Bounds how far behind a read at [`Consistency::One`] may be.
    pub fn max_staleness(self, max_staleness: Duration) -> Self {
        Self { max_staleness: Some(max_staleness), ..self }
    }

    /// Reads the past.
    pub fn as_of(self, timestamp: Timestamp) -> Self {
        Self { as_of: Some(timestamp), ..self }
    }

    /// Sees at least everything up to `timestamp`, at any consistency level and on any node.
    pub fn after(self, timestamp: Timestamp) -> Self {
        Self { after: Some(timestamp), ..self }
    }

    /// The time that one call may take, retries included.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// In a pessimistic transaction, locks what is read.
    pub fn lock_reads(self, mode: LockMode) -> Self {
        Self { read_locks: Some(mode), ..self }
    }

    /// How long a call waits for locks before it fails with `locked`; zero for not at all.
    pub fn lock_timeout(self, timeout: Duration) -> Self {
        Self { lock_timeout: Some(timeout), ..self }
    }

    /// Applies to writes only.
    pub fn precondition(self, precondition: Precondition) -> Self {
        Self { precondition: Some(precondition), ..self }
    }

    /// Replaces the key that the client makes up for a write, so that the write can be repeated
    /// safely even after this process restarts. One key is for one write.
    pub fn idempotency_key(self, key: impl Into<String>) -> Self {
        Self { idempotency_key: Some(key.into()), ..self }
    }

    /// These options, with `defaults` for those that are not set.
    pub(crate) fn or(self, defaults: &Self) -> Self {
        Self {
            consistency: self.consistency.or(defaults.consistency),
            max_staleness: self.max_staleness.or(defaults.max_staleness),
            as_of: self.as_of.or(defaults.as_of),
            after: self.after.or(defaults.after),
            timeout: self.timeout.or(defaults.timeout),
            read_locks: self.read_locks.or(defaults.read_locks),
            lock_timeout: self.lock_timeout.or(defaults.lock_timeout),
            precondition: self.precondition.or_else(|| defaults.precondition.clone()),
            idempotency_key: self.idempotency_key.or_else(|| defaults.idempotency_key.clone()),
        }
    }
}
