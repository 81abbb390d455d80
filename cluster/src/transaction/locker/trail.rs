//! What the running request of a pessimistic transaction has read.
//!
//! It is kept apart from the transaction's earlier reads until the request ends, because it says
//! what to lock, and because a request that runs again has read none of it.

use std::collections::BTreeMap;

use plait_core::{Limits, Result};
use plait_storage::{Key, ObjectId, Position, Range, Span};

use crate::locking::{LockMode, Target};
use crate::transaction::buffer::READ_OVERHEAD_BYTES;

/// Each read comes with whether a commit validates it.
#[derive(Default)]
pub struct Trail {
    pub(super) keys: BTreeMap<Key, bool>,
    pub(super) ranges: Vec<(Range, bool)>,
    /// The objects that the request asks to lock whole.
    pub(super) objects: Vec<(ObjectId, LockMode)>,
    /// Slots are never used twice, since a scan may outlive its request.
    first_slot: usize,
    size_bytes: usize,
}

impl Trail {
    pub fn read_key(&mut self, key: &Key, is_validated: bool, limits: &Limits) -> Result<()> {
        if !self.keys.contains_key(key) {
            self.count(key.as_bytes().len(), limits)?;
        }
        *self.keys.entry(key.clone()).or_default() |= is_validated;
        Ok(())
    }

    /// Returns a slot for [`Self::narrow_range`].
    pub fn read_range(
        &mut self,
        range: &Range,
        is_validated: bool,
        limits: &Limits,
    ) -> Result<usize> {
        self.count(range.size_bytes(), limits)?;
        self.ranges.push((range.clone(), is_validated));
        Ok(self.first_slot + self.ranges.len() - 1)
    }

    pub fn narrow_range(&mut self, slot: usize, narrow: impl FnOnce(Range) -> Range) {
        let index = slot.checked_sub(self.first_slot);
        if let Some((range, _)) = index.and_then(|index| self.ranges.get_mut(index)) {
            *range = narrow(range.clone());
        }
    }

    fn count(&mut self, size_bytes: usize, limits: &Limits) -> Result<()> {
        self.size_bytes += size_bytes + READ_OVERHEAD_BYTES;
        limits
            .check_query_memory(self.size_bytes)
            .map_err(|error| error.at("to remember what it has read"))
    }

    pub(super) fn take(&mut self) -> Self {
        let first_slot = self.first_slot + self.ranges.len();
        std::mem::replace(self, Self { first_slot, ..Self::default() })
    }

    /// Leaves out the catalog. Every request reads it, and a lock there would cost each a call.
    pub(super) fn data_read(&self) -> impl Iterator<Item = (Target<'_>, bool)> {
        let ranges = self.ranges.iter().filter(|(range, _)| range.touches(Span::RING));
        let keys = self.keys.iter().filter(|(key, _)| key.position() != Position::META);
        ranges
            .map(|(range, is_validated)| (Target::Range(range), *is_validated))
            .chain(keys.map(|(key, &is_validated)| (Target::Key(key), is_validated)))
    }
}
