//! The order in which an object's changes are read, and a place in it.

use plait_core::{Timestamp, ordered};
use serde::{Deserialize, Serialize};

const SLOT_BYTES: usize = size_of::<u16>();

/// Changes are ordered by commit, then by slot, then by suffix. None of these depends on shards or
/// nodes, so a place means the same everywhere and for ever. A reader that is *at* a place has seen
/// all that lies before it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place {
    committed: Timestamp,
    /// Empty at the start of the commit. For a record, its slot and suffix.
    within: Vec<u8>,
}

impl Place {
    /// Any bytes will do for `within`: they sort somewhere in the commit.
    pub fn new(committed: Timestamp, within: Vec<u8>) -> Self {
        Self { committed, within }
    }

    /// Past every commit through `timestamp`.
    pub fn after(timestamp: Timestamp) -> Self {
        Self::new(Timestamp(timestamp.0.saturating_add(1)), Vec::new())
    }

    pub fn of(committed: Timestamp, slot: u16, suffix: &[u8]) -> Self {
        Self::new(committed, [&slot.to_be_bytes(), suffix].concat())
    }

    pub fn committed(&self) -> Timestamp {
        self.committed
    }

    pub fn within(&self) -> &[u8] {
        &self.within
    }

    pub fn suffix(&self) -> &[u8] {
        self.within.get(SLOT_BYTES..).unwrap_or_default()
    }

    /// The last timestamp that lies wholly before it.
    pub fn settled(&self) -> Timestamp {
        Timestamp(self.committed.0.saturating_sub(1))
    }

    /// Whether some of its commit's records may lie before it.
    pub fn is_among_records(&self) -> bool {
        self.within.len() >= SLOT_BYTES
    }

    /// The very next place. That of a commit's start still lies before all its records.
    pub fn successor(&self) -> Self {
        Self::new(self.committed, ordered::successor(&self.within))
    }

    /// The least commit and suffix of one slot that do not lie before it.
    pub(crate) fn bound_in(&self, slot: u16) -> (Timestamp, &[u8]) {
        let slot = &slot.to_be_bytes()[..];
        match self.within.strip_prefix(slot) {
            Some(suffix) => (self.committed, suffix),
            None if slot > &self.within[..] => (self.committed, &[]),
            None => (Self::after(self.committed).committed, &[]),
        }
    }
}
