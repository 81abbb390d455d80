//! Who is in the cluster, and who holds which shard.
//!
//! The [`Topology`] says what is wanted. It is one key in the meta group, changed by ordinary
//! transactions, and every node follows the meta group's log. Each node starts and stops its own
//! replicas to match (`hosting`), and each primary brings its group's members in line
//! (`reconcile`). Gossip only says who seems to be up; it never decides who owns anything.

mod custody;
mod gossip;
mod hosting;
mod join;
mod reconcile;
mod ring;
pub mod seed;
mod split;
mod topology;
mod voters;

pub use custody::Custody;
pub use gossip::{Gossip, spread};
pub use hosting::{adopt, await_hosting, follow_topology, host};
pub use join::{admit, announce, establish, greet_seeds, joined_guarded};
pub use reconcile::{hand_over_all, reconcile};
pub use split::Splitting;
pub use topology::{Member, Placement, Topology};

use crate::NodeId;
