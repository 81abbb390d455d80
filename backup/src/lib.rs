//! Backups: every key of one snapshot, as one stream that proves itself whole.
//!
//! Nothing here knows a data model. Schemas, indexes and tokens are keys like any other, and a key
//! alone says where it lives, so a backup fits a cluster of any shape.
//!
//! | Module | Its job |
//! |---|---|
//! | `take` | reads a live cluster |
//! | `restore` | fills a data directory |
//! | `section` | what a backup says, and the rules that a whole one keeps |
//! | `frame` | its bytes: compression and checksums |

mod frame;
mod restore;
mod section;
mod take;

pub use frame::Framer;
pub use restore::{Pass, restore, verify};
pub use section::{Summary, Verifier};
pub use take::take;

#[cfg(test)]
mod tests;
