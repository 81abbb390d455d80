//! Who is in the cluster, and who holds which shard.
//!
//! The [`Topology`] says what is wanted. It is one key in the meta group, changed by ordinary
//! transactions, and every node follows the meta group's log. Each node starts and stops its own
//! replicas to match (`hosting`), and each primary brings its group's members in line
//! (`reconcile`). Gossip only says who seems to be up; it never decides who owns anything.
//!
//! Members come through `join` and go through `roster`. `papers` and `roll_call` keep out one that
//! has been removed or has lost writes, and `salvage` goes on after a majority is lost.

mod changes;
mod custody;
mod gossip;
mod hosting;
mod join;
mod moves;
pub mod papers;
mod reconcile;
mod ring;
mod roll_call;
mod roster;
mod salvage;
pub mod seed;
mod split;
mod survey;
mod topology;
mod voters;

pub use changes::{change, drained, leave, remove, review_members, set_replicas};
pub use custody::Custody;
pub use gossip::{Gossip, spread};
pub use hosting::{adopt, await_hosting, follow_topology, host};
pub use join::{admit, announce, establish, joined_guarded};
pub use moves::Slots;
pub use reconcile::{hand_over_all, reconcile};
pub use roll_call::{call_roll, search_for_members, whereabouts};
pub use roster::Excuse;
pub use salvage::{Recovery, Revival, recover, usurp};
pub use split::Splitting;
pub use survey::survey;
pub use topology::{Member, Placement, Topology};

use crate::NodeId;
