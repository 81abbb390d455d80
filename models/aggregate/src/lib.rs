//! MongoDB's aggregation pipelines, run as map and reduce.
//!
//! ```text
//! [$match, $unwind, $group, $sort, $limit]
//!
//! each shard        $match ─ $unwind ─ partial groups ─┐
//! the coordinator                              merge ◀─┴─ top-k ─ $limit ─ a page
//! ```
//!
//! | Module | Its job |
//! |---|---|
//! | `parse`, `optimize` | from JSON to `stage`s, in the cheapest order |
//! | `source`, `shard` | split off what the shards can run, and run it there |
//! | `run`, `session` | the remaining stages, as iterators on a thread of their own |
//! | `step`, `group`, `sort`, `join`, `merge` | the stages |
//! | `pipeline`, `held` | pages and cursors |
//! | `incremental` | what one document adds to a result, for materialized views |
//!
//! - A result depends only on the snapshot: not on the number of shards, on timing, or on whether
//!   anything spilled. Any node can therefore continue a cursor.
//! - Only the top-level fields that some stage reads are parsed.
//! - Nothing is written until the whole pipeline has run, so it never reads its own output.

mod codec;
#[cfg(test)]
mod examples;
mod group;
mod held;
mod incremental;
mod join;
mod merge;
pub mod operand;
mod optimize;
mod parse;
mod pipeline;
mod rows;
mod run;
mod session;
mod shard;
mod sort;
mod source;
mod stage;
mod step;

pub use group::Ledger;
pub use held::HeldResults;
pub use incremental::Incremental;
pub use merge::Merged;
pub use pipeline::{Answer, Ask, Pipeline};
pub use shard::FRAGMENTS;
