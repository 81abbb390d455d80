//! The locks of pessimistic transactions, as a shard's primary keeps them.
//!
//! A lock is no part of any guarantee: commit validation is. It only keeps others from writing
//! what its holder uses, so that the validation passes. That is why locks live in memory, for one
//! reign, and may be dropped at any time.
//!
//! | Target | Meets |
//! |---|---|
//! | a key | the same key, and a range around it |
//! | a range | an overlapping range, and a key inside it |
//! | a whole object | any lock on or in the object, by its *intention* |
//!
//! Two locks that meet exclude each other unless both are shared. All that one request needs of
//! one shard is one [`Ticket`], granted whole or not at all, and the oldest transaction first.

mod claims;
mod held;
mod table;
#[cfg(test)]
mod tests;

use plait_core::Timestamp;
use serde::{Deserialize, Serialize};

pub use claims::{Claims, Target};
pub use table::Table;

use crate::TransactionId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockMode {
    Shared,
    Exclusive,
}

impl LockMode {
    fn excludes(self, other: Self) -> bool {
        self.max(other) == Self::Exclusive
    }
}

/// A transaction that locks. The older sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Owner {
    /// When its first attempt began.
    pub age: Timestamp,
    pub id: TransactionId,
    /// It serves one request, which has lost a conflict.
    pub is_single: bool,
}

/// Names some locks on one shard, wanted or held. An owner numbers its tickets upward.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ticket {
    pub owner: Owner,
    pub number: u64,
}
