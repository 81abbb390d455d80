//! Fault hooks, in debug builds and with the feature `faults`.
//!
//! A release build has `absent.rs` in place of this file, where every hook is a constant.

mod names;

use std::time::Duration;

pub use names::{Bug, Step};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::NodeId;

/// The faults in force in this process.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Faults {
    /// Messages to these nodes vanish (one way; requests and replies alike).
    pub cut: Vec<u64>,
    /// Each outgoing message waits up to this long, so messages also overtake each other.
    pub delay_ms: u64,
    /// The share of outgoing messages that vanish, 0 to 1.
    pub drop_rate: f64,
    pub clock_offset_ms: i64,
    /// The disk reports no free space.
    pub disk_full: bool,
    /// The process kills itself when it next reaches this step of a commit.
    pub crash_at: Option<Step>,
    pub bug: Option<Bug>,
}

static FAULTS: RwLock<Option<Faults>> = RwLock::new(None);

pub fn set(faults: Faults) {
    *FAULTS.write() = Some(faults);
}

fn current<T: Default>(read: impl FnOnce(&Faults) -> T) -> T {
    FAULTS.read().as_ref().map(read).unwrap_or_default()
}

pub fn is_lost(to: NodeId) -> bool {
    current(|faults| faults.cut.contains(&to.0) || fastrand::f64() < faults.drop_rate)
}

pub fn delay() -> Duration {
    Duration::from_millis(current(|faults| fastrand::u64(..=faults.delay_ms)))
}

pub fn clock_offset_ms() -> i64 {
    current(|faults| faults.clock_offset_ms)
}

pub fn disk_full() -> bool {
    current(|faults| faults.disk_full)
}

pub fn has(bug: Bug) -> bool {
    current(|faults| faults.bug == Some(bug))
}

pub fn reach(step: Step) {
    if current(|faults| faults.crash_at == Some(step)) {
        eprintln!("crashing at {step:?}");
        let _ =
            rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
        std::process::abort();
    }
}
