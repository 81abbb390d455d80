//! The fault hooks of a release build: none of them can do anything.

mod names;

use std::time::Duration;

pub use names::{Bug, Step};

use crate::NodeId;

pub const fn is_lost(_to: NodeId) -> bool {
    false
}

pub const fn delay() -> Duration {
    Duration::ZERO
}

pub const fn clock_offset_ms() -> i64 {
    0
}

pub const fn disk_full() -> bool {
    false
}

pub const fn has(_bug: Bug) -> bool {
    false
}

pub const fn reach(_step: Step) {}
