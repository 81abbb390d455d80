//! How nodes talk and agree. Nothing here knows what the calls and the log entries mean.
//!
//! | Module | Its job |
//! |---|---|
//! | `consensus` | Raft, and the only module that knows `openraft` |
//! | `net` | connections between nodes |
//! | `tasks` | where a node's work runs, and how the node stops |
//! | `faults` | the hooks of the fault tests |
//!
//! The large futures are boxed, so that the library's generic code is compiled here and only here.

pub mod codec;
pub mod consensus;
#[cfg(any(debug_assertions, feature = "faults"))]
pub mod faults;
#[cfg(not(any(debug_assertions, feature = "faults")))]
#[path = "faults/absent.rs"]
pub mod faults;
mod identity;
pub mod net;
pub mod tasks;

pub use identity::{Identity, NodeId};
