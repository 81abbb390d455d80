//! Runs plans. The filter, the projection and whatever can be summed up run on the shards.

mod matches;
mod selector;
mod summary;
mod sweep;

use plait_cluster::Fragment;

pub use self::matches::Matches;
pub(crate) use self::matches::Position;
pub(crate) use self::selector::{Listed, Selector, Shape};
pub(crate) use self::sweep::{FEW_RANGES, Sweep};

pub const FRAGMENTS: &[Fragment] =
    &[selector::SELECT, summary::COUNT, summary::DISTINCT, summary::LEAST, summary::TALLY];
