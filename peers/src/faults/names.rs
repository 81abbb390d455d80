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
}

/// A planted bug, to prove that the checkers can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Bug {
    SkipValidation,
    SkipReadIndex,
    ReplyBeforeQuorum,
    SkipReadRepair,
}
