//! The first phase of a commit across shards: puts one shard's writes down as intents.

use std::sync::Arc;

use plait_core::Timestamp;
use plait_storage::{ShardId, Span};
use serde::{Deserialize, Serialize};

use super::command::Command;
use super::{Footprint, Intents, Outcome, Replica, Step};
use crate::NodeId;
use crate::local::Local;

/// Harmless to repeat. A copy that arrives after the transaction has ended either fails its
/// checks, or leaves intents that recovery removes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Prepare {
    pub span: Span,
    pub transaction: Timestamp,
    pub age: Timestamp,
    pub coordinator: NodeId,
    pub anchor: ShardId,
    /// It has writes only.
    pub footprint: Arc<Footprint>,
}

impl Step for Prepare {
    type Reply = ();

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<()> {
        let Self { span, transaction, age, coordinator, anchor, ref footprint } = *self;
        replica.state.locks.await_drained(transaction).await;
        let (reign, latched) = replica.latch_and_check(transaction, age, footprint).await?;
        replica.check_span(span)?;
        if replica.state.locks.intent(transaction).is_some() {
            return Ok(());
        }
        let writes = replica.final_writes(local, reign, footprint).await?;
        // The writes are stored twice: as intents, and then as versions.
        local.claim_space(replica, 2 * footprint.written_bytes())?;
        let intents = Intents { coordinator, anchor, age, writes };
        replica.propose(reign, Command::Prepare { transaction, intents }, Some(latched)).await
    }

    fn may_queue(&self) -> bool {
        !self.footprint.rewrites.is_empty()
    }

    fn size_bytes(&self) -> usize {
        self.footprint.written_bytes()
    }
}
