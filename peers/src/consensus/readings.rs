//! What a replica can tell a monitor about its group.

use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;

use super::Group;
use crate::NodeId;

pub struct GroupReadings {
    pub term: u64,
    pub is_primary: bool,
    /// In this replica's log, committed or not.
    pub unapplied_entries: u64,
    /// The entries of the primary's log that each other replica lacks. Only the primary knows.
    pub lags: Vec<(NodeId, u64)>,
}

impl Group {
    pub fn readings(&self) -> GroupReadings {
        let metrics = self.metrics.borrow_watched();
        let count = |last_index: Option<u64>| last_index.map_or(0, |index| index + 1);
        let lag = |last_index| count(metrics.last_log_index).saturating_sub(count(last_index));
        let others = metrics.replication.iter().flatten().filter(|(node, _)| **node != self.id.0);
        GroupReadings {
            term: metrics.current_term,
            is_primary: metrics.state == ServerState::Leader,
            unapplied_entries: lag(metrics.last_applied.map(|id| id.index)),
            lags: others
                .map(|(&node, held)| (NodeId(node), lag(held.map(|id| id.index))))
                .collect(),
        }
    }

    /// Resolves, with the term, once this replica leads in a term after `former`.
    pub async fn elected_after(&self, former: u64) -> u64 {
        let mut changes = self.raft.server_metrics();
        loop {
            let (state, term) = {
                let now = changes.borrow_watched();
                (now.state, now.vote.leader_id.term)
            };
            if state == ServerState::Leader && term > former {
                return term;
            }
            if changes.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
        }
    }
}
