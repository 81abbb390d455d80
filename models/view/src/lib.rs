//! Materialized views: a pipeline's result, stored as a collection and kept up with its source.
//!
//! In every snapshot a view holds exactly what its pipeline gives `as_of` the timestamp that is
//! stored with it. Documents and timestamp change together, in one of two ways:
//!
//! ```text
//! follow     one transaction applies the feed's changes in (10, 25], and stores 25
//! rebuild    many transactions fill staged spaces from snapshot 40; the last swaps them in
//! ```
//!
//! | Module | Its job |
//! |---|---|
//! | `catalog` | defining and describing views |
//! | `refresh` | chooses between the two ways |
//! | `follow`, `rebuild` | the two ways |
//! | `delta` | what either writes in one transaction |
//! | `notes` | what refreshes tell each other |
//!
//! Any node may refresh at any time. All that matters is written in serializable transactions, so
//! rivals and crashes waste work, and do no harm.

mod catalog;
mod delta;
mod follow;
mod notes;
mod rebuild;
mod refresh;

pub use catalog::{define, describe, remove, require};
pub use refresh::{keep, refresh};
