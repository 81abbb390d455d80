//! What a transaction is begun with.

use std::time::{Duration, Instant};

use plait_core::Timestamp;
use serde::{Deserialize, Serialize};

use super::Aim;
use crate::Caller;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Isolation {
    #[default]
    Serializable,
    Snapshot,
    ReadCommitted,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Consistency {
    /// A read-only request goes to the nearest replica. Anything else is as at `Quorum`.
    One,
    #[default]
    Quorum,
    /// As `Quorum`, and every replica must have what is read or written.
    All,
}

#[derive(Clone, Debug)]
pub struct Options {
    /// Whose grants hold.
    pub caller: Caller,
    pub isolation: Isolation,
    /// Records no reads, never conflicts, and refuses writes.
    pub read_only: bool,
    /// Makes it pessimistic. It queues for locks as if it had begun then, unless it begins earlier.
    pub age: Option<Timestamp>,
    /// How long a request may wait for locks, if not until its deadline.
    pub lock_timeout: Option<Duration>,
    /// A single request takes locks after a conflict. Background work only pauses.
    pub queues_on_conflict: bool,
    pub consistency: Consistency,
    /// Reads the past, and implies `read_only`.
    pub as_of: Option<Timestamp>,
    /// Reads see every commit through this timestamp, at any consistency.
    pub after: Option<Timestamp>,
    /// Reads see every commit that was acknowledged this long ago, at any consistency.
    pub max_staleness: Option<Duration>,
    /// What makes a single request rely on its commit, such as "a batch". A leaderless object,
    /// which takes no part in that commit, refuses it by this name.
    pub bound_by: Option<&'static str>,
    /// Set for a single request that reads one record and writes it anew.
    pub aim: Option<Aim>,
    pub deadline: Instant,
}

impl Options {
    /// Serializable, writable, quorum, and with the server's own rights.
    pub fn new(deadline: Instant) -> Self {
        Self {
            caller: Caller::default(),
            isolation: Isolation::default(),
            read_only: false,
            age: None,
            lock_timeout: None,
            queues_on_conflict: false,
            consistency: Consistency::default(),
            as_of: None,
            after: None,
            max_staleness: None,
            bound_by: None,
            aim: None,
            deadline,
        }
    }
}
