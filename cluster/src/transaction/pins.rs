//! The snapshots that are open on this node, whose history must be kept.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;
use plait_core::Timestamp;

#[derive(Clone, Default)]
pub struct Pins(Arc<Mutex<BTreeMap<Timestamp, usize>>>);

pub struct Pin(Pins, Timestamp);

impl Pins {
    pub fn hold(&self, snapshot: Timestamp) -> Pin {
        *self.0.lock().entry(snapshot).or_default() += 1;
        Pin(self.clone(), snapshot)
    }

    pub fn oldest(&self) -> Option<Timestamp> {
        self.0.lock().keys().next().copied()
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        if let Entry::Occupied(mut holders) = self.0.0.lock().entry(self.1) {
            *holders.get_mut() -= 1;
            if *holders.get() == 0 {
                holders.remove();
            }
        }
    }
}
