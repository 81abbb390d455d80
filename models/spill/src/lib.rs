//! Sorts and keeps more records than fit in memory.
//!
//! A record is bytes. A [`Sorter`] gives records back in the order of their keys, and a
//! [`Spooler`] in the order in which they came. Each holds what fits in the memory that it was
//! given, and only then asks its [`Scratch`] for a file.
//!
//! - Memory stays near the allowance however many records there are. One record is held whole.
//! - Files have no name and go when their owner is dropped, so a crash leaves nothing to clean up.
//! - Every call is synchronous. Sorting and file work leave the async threads by themselves, and
//!   check the deadline with each block that they read or write.

mod file;
mod merge;
mod scratch;
mod sorter;
mod spool;
#[cfg(test)]
mod tests;

pub use scratch::{Scratch, blocking};
pub use sorter::{Record, Sorted, Sorter};
pub use spool::{Spool, SpoolReader, Spooler};
