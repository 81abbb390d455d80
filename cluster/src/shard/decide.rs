//! Ends a transaction with one record in one shard's log. The first decision stands.
//!
//! Asking to abort is also the way to learn an outcome: either the transaction has committed, or
//! from now on it cannot. An answer that is not already recorded goes through the log, because a
//! deposed primary cannot know what it has missed.

use std::sync::Arc;

use plait_core::Timestamp;
use plait_storage::ShardId;
use serde::{Deserialize, Serialize};

use super::command::{Command, Ending};
use super::{Outcome, Replica, Step};
use crate::local::Local;

#[derive(Clone, Serialize, Deserialize)]
pub struct Decide {
    pub transaction: Timestamp,
    /// `None` asks to abort.
    pub committed: Option<Timestamp>,
    /// The other shards that hold its intents.
    pub others: Vec<ShardId>,
}

impl Decide {
    pub fn abort(transaction: Timestamp) -> Self {
        Self { transaction, committed: None, others: Vec::new() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Committed(Timestamp),
    Aborted,
    /// It is older than the records kept. It cannot commit any more, and if it once did, all its
    /// intents were resolved.
    Forgotten,
}

impl Verdict {
    pub fn committed(self) -> Option<Timestamp> {
        match self {
            Self::Committed(committed) => Some(committed),
            Self::Aborted | Self::Forgotten => None,
        }
    }
}

impl Step for Decide {
    type Reply = Verdict;

    async fn run(&self, _: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<Verdict> {
        let verdict = |ending: Ending| ending.map_or(Verdict::Aborted, Verdict::Committed);
        let (transaction, state) = (self.transaction, &replica.state);
        let reign = replica.reign()?;
        let latched = state.locks.latch(transaction, Arc::default()).await;
        if let Some(ending) = state.ending(transaction)? {
            return Ok(verdict(ending));
        }
        let is_prepared = state.locks.intent(transaction).is_some();
        let is_old = state.is_too_old(transaction);
        if is_old && !is_prepared {
            // The next primary's horizon may be older, so the refusal has to be in the log. It
            // cannot be an abort: other replicas may still hold a commit that is forgotten here.
            replica.propose(reign, Command::Seal { through: transaction }, Some(latched)).await?;
            return Ok(Verdict::Forgotten);
        }
        let committed = self.committed.filter(|_| !is_old && is_prepared);
        let command = Command::Decide { transaction, committed, others: self.others.clone() };
        replica.propose(reign, command, Some(latched)).await?;
        Ok(verdict(committed))
    }
}
