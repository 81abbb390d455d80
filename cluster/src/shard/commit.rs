//! The one-round commit of a transaction that lies within one shard.
//!
//! The primary latches what was read and written, checks it, only then takes the timestamp, and
//! proposes one entry. Whoever writes those keys next must wait for the latch, and so gets a
//! later timestamp.

use std::sync::Arc;
use std::time::Duration;

use plait_core::{Error, Timestamp};
use plait_storage::Span;
use serde::{Deserialize, Serialize};

use super::command::Command;
use super::{Footprint, Outcome, Replica, Step};
use crate::local::Local;
use crate::tasks;

/// Never sent again once it may have arrived: [`super::Decide`] finds out what became of it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Commit {
    pub span: Span,
    pub transaction: Timestamp,
    pub age: Timestamp,
    pub footprint: Arc<Footprint>,
    /// The version of the catalog that the transaction read, which must still be the newest.
    pub catalog: Option<u64>,
    /// How long to wait for the timestamp, if the coordinator has not shown that one can be had.
    pub patience: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Committed {
    At(Timestamp),
    /// Nothing was done. Only the meta group can tell whether the change matters.
    CatalogChanged,
}

impl Step for Commit {
    type Reply = Committed;

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<Committed> {
        let Self { span, transaction, age, ref footprint, catalog, patience } = *self;
        let (reign, latched) = replica.latch_and_check(transaction, age, footprint).await?;
        replica.check_span(span)?;
        let writes = replica.final_writes(local, reign, footprint).await?;
        local.claim_space(replica, footprint.written_bytes())?;
        latched.expect_timestamp();
        let grant = match patience {
            None => local.grant().await,
            Some(patience) => tasks::before(tasks::within(patience), local.grant())
                .await
                .ok_or_else(|| Error::conflict("no timestamp in time; run it again"))?,
        };
        if catalog.is_some() && catalog != grant.catalog {
            return Ok(Committed::CatalogChanged);
        }
        let committed = grant.timestamp;
        latched.set_timestamp(committed);
        let command = Command::Commit { transaction, committed, writes };
        replica.propose(reign, command, Some(latched)).await?;
        Ok(Committed::At(committed))
    }

    fn may_queue(&self) -> bool {
        !self.footprint.rewrites.is_empty()
    }

    fn size_bytes(&self) -> usize {
        self.footprint.written_bytes() + self.footprint.reads.size_bytes()
    }
}
