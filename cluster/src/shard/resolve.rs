//! The last phase of a commit across shards: turns intents into versions, or drops them.

use std::sync::Arc;

use futures::future::try_join_all;
use plait_core::Timestamp;
use serde::{Deserialize, Serialize};

use super::command::{Command, Ending};
use super::{Outcome, Replica, Step};
use crate::local::Local;

/// Once answered, the shard holds no intents that these transactions had prepared. Only one who
/// knows for certain how they ended may send it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Resolve {
    pub endings: Vec<(Timestamp, Ending)>,
}

impl Step for Resolve {
    type Reply = ();

    async fn run(&self, _: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<()> {
        let (reign, locks) = (replica.reign()?, &replica.state.locks);
        let resolved =
            try_join_all(self.endings.iter().map(|&(transaction, committed)| async move {
                let latched = locks.latch(transaction, Arc::default()).await;
                let may_be_late =
                    committed.is_none() && replica.state.ending(transaction)?.is_none();
                if locks.intent(transaction).is_none() && !may_be_late {
                    return Ok(false);
                }
                let command = Command::Resolve { transaction, committed };
                replica.propose(reign, command, Some(latched)).await.map(|()| true)
            }));
        // Finding no intent proves something only at a replica that is still the primary.
        if resolved.await?.contains(&false) {
            replica.confirm_still(reign).await?;
        }
        Ok(())
    }
}

impl Replica {
    /// Drops the decisions of transactions that every other shard has resolved.
    pub async fn forget(&self, transactions: Vec<Timestamp>) -> Outcome<()> {
        self.propose(self.reign()?, Command::Forget { transactions }, None).await
    }
}
