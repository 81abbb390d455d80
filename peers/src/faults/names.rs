//! The places at which a fault can be asked for.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    // At the coordinator of a two-phase commit.
    PartlyPrepared,
    Prepared,
    Stamped,
    Validated,
    Decided,
    PartlyResolved,
    // At a shard's primary.
    BeforePropose,
    BeforeReply,
    // At any replica of a shard that splits: before and after the flush.
    SplitApplied,
    SplitFlushed,
    // At its primary.
    SplitPublished,
}

/// A planted bug, to prove that the checkers can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Bug {
    SkipValidation,
    SkipReadIndex,
    ReplyBeforeQuorum,
    SkipReadRepair,
    /// Nothing is done for change feeds, which shows what they cost.
    SkipChanges,
}
