//! Revives a group whose majority is gone for good. This breaks Raft's promise on purpose.
//!
//! One replica is handed entries as if by a primary of a later term, and they make it the only
//! member. It then elects itself, and commits all of its log. Other replicas that it takes on as
//! learners are brought in line like any follower that is behind.

use bytes::Bytes;
use futures::future::BoxFuture;
use openraft::impls::leader_id_adv::LeaderId;
use openraft::raft::AppendEntriesRequest;
use plait_core::{Error, Result};

use super::{Entry, EntryId, Group, Members, Payload, stopped};
use crate::NodeId;

/// No node has this id.
const NOBODY: NodeId = NodeId(0);

impl Group {
    pub fn last_entry(&self) -> BoxFuture<'_, Result<Option<EntryId>>> {
        Box::pin(async move {
            let last = self.raft.with_raft_state(|state| state.log_ids.last().copied()).await;
            Ok(last.map_err(stopped)?.map(EntryId::from))
        })
    }

    /// `term` must be above that of every replica that is left, and none may have a later log.
    /// `commands` are applied after all that this replica has.
    pub fn usurp(&self, term: u64, commands: Bytes) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let last = self.last_entry().await?;
            let alone = Members { voters: vec![[self.id].into()], nodes: [self.id].into() };
            let contents = [(Payload::Members(alone), Bytes::new()), (Payload::Commands, commands)];
            let entries = contents.into_iter().zip(last.map_or(0, |id| id.index + 1)..).map(
                |((payload, body), index)| {
                    Entry { id: EntryId { term, primary: NOBODY, index }, payload, body }.to_raft()
                },
            );
            let leader_id = LeaderId { term, node_id: NOBODY.0 };
            let request = AppendEntriesRequest {
                vote: openraft::Vote { leader_id, committed: true },
                prev_log_id: last.map(EntryId::to_raft),
                entries: entries.collect(),
                leader_commit: None,
            };
            match self.raft.append_entries(request).await.map_err(stopped)?.is_success() {
                true => Ok(()),
                false => Err(Error::unavailable(format!("{} has moved on", self.log.shard))),
            }
        })
    }
}
