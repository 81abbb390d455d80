//! What is left of a cluster: each node's account of its replicas, and what follows from them all.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use plait_core::{Result, Timestamp};
use plait_storage::{ShardId, Span};
use serde::{Deserialize, Serialize};

use super::{NodeId, Topology};
use crate::consensus::{EntryId, Members};
use crate::local::Local;
use crate::shard::{Replica, wall_clock};
use crate::tasks;

const CONFIRM_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub struct Survey {
    pub topology: Topology,
    /// The greatest timestamp that the node has seen in any form, or its clock if that is later.
    pub latest: Timestamp,
    pub remnants: BTreeMap<ShardId, Remnant>,
}

/// One replica.
#[derive(Serialize, Deserialize)]
pub struct Remnant {
    /// Wider than the topology says if the replica has yet to apply a split.
    pub span: Span,
    /// `None` if it has yet to get its copy.
    pub last: Option<EntryId>,
    pub term: u64,
    pub members: Members,
    /// A quorum has just confirmed it as primary.
    pub is_primary: bool,
    /// It has every commit through this, as far as it has checked since the node started.
    pub complete_through: Option<Timestamp>,
    /// The transactions that are prepared here, and their anchors.
    pub prepared: Vec<(Timestamp, ShardId)>,
}

pub async fn survey(local: &Local) -> Result<Survey> {
    let replicas = local.all_replicas();
    let stored = replicas.iter().map(|replica| {
        let applied = &replica.state.summary.borrow().applied;
        applied.reserved.max(applied.newest_commit)
    });
    let latest = stored.fold(local.clock.latest().max(wall_clock()), Ord::max);
    let remnants = try_join_all(replicas.into_iter().map(describe)).await?;
    let topology = (*local.topology()).clone();
    Ok(Survey { topology, latest, remnants: remnants.into_iter().collect() })
}

async fn describe(replica: Arc<Replica>) -> Result<(ShardId, Remnant)> {
    let confirmed = tasks::before(tasks::within(CONFIRM_PATIENCE), replica.confirm()).await;
    let last = replica.group.last_entry().await?;
    let (standing, intents) = (replica.group.standing(), replica.state.locks.intents());
    let remnant = Remnant {
        span: replica.span(),
        last,
        term: standing.term,
        members: standing.members,
        is_primary: matches!(confirmed, Some(Ok(_))),
        complete_through: replica.freshness.lock().map(|freshness| freshness.through),
        prepared: intents.iter().map(|intent| (intent.transaction, intent.record.anchor)).collect(),
    };
    Ok((replica.span().shard, remnant))
}

/// The surviving replicas of one shard.
pub struct Remains<'a>(pub BTreeMap<NodeId, &'a Remnant>);

impl<'a> Remains<'a> {
    pub fn of(shard: ShardId, surveys: &'a BTreeMap<NodeId, Survey>) -> Self {
        let held =
            surveys.iter().filter_map(|(&node, survey)| Some((node, survey.remnants.get(&shard)?)));
        Self(held.collect())
    }

    /// Whether some replica leads or could be elected. If so, Raft has lost nothing.
    pub fn has_majority(&self) -> bool {
        self.0.iter().any(|(node, candidate)| {
            let grants =
                |voter: &&NodeId| self.0.get(voter).is_some_and(|own| own.last <= candidate.last);
            let is_won =
                |voters: &BTreeSet<NodeId>| 2 * voters.iter().filter(grants).count() > voters.len();
            let members = &candidate.members;
            candidate.is_primary
                || members.all_voters().contains(node) && members.voters.iter().all(is_won)
        })
    }

    /// The replica with the latest log, which holds every entry that any of them has applied.
    pub fn best(&self) -> Option<NodeId> {
        let copies = self.0.iter().filter(|(_, remnant)| remnant.last.is_some());
        copies.max_by_key(|(_, remnant)| remnant.last).map(|(&node, _)| node)
    }

    pub fn next_term(&self) -> u64 {
        self.0.values().map(|remnant| remnant.term).max().unwrap_or(0) + 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn remnant(term: u64, index: u64, voters: &[&[u64]]) -> Remnant {
        let voters = voters.iter().map(|set| set.iter().copied().map(NodeId).collect()).collect();
        Remnant {
            span: Span::RING,
            last: Some(EntryId { term, primary: NodeId(1), index }),
            term,
            members: Members { voters, nodes: BTreeSet::new() },
            is_primary: false,
            complete_through: None,
            prepared: Vec::new(),
        }
    }

    #[test]
    fn a_group_has_its_majority_only_if_a_survivor_can_win_both_halves_of_a_change() {
        let (plain, joint) = (&[&[1, 2, 3][..]][..], &[&[1, 2, 3][..], &[1, 4, 5]][..]);
        for (first, second, has_majority, best) in [
            (remnant(1, 9, plain), remnant(2, 7, plain), true, 2),
            (remnant(1, 9, joint), remnant(1, 7, plain), false, 1),
            (remnant(1, 9, &[&[1, 3, 4]]), remnant(1, 7, &[&[1, 3, 4]]), false, 1),
        ] {
            let remains = Remains([(NodeId(1), &first), (NodeId(2), &second)].into());
            assert_eq!(
                (remains.has_majority(), remains.best()),
                (has_majority, Some(NodeId(best)))
            );
        }
    }
}
