//! Who holds a shard's leaderless records while its replicas change.
//!
//! With no Raft group to swap members, the topology itself keeps quorums overlapping:
//!
//! 1. A change remembers the last replicas that held everything as `former`. While there are any,
//!    a quorum is a majority of them and also a majority of the new replicas.
//! 2. Each of them stops answering for the old placement, copies what it has to the new replicas,
//!    and strikes itself off `pending`.
//! 3. Once a majority has, no quorum of the old placement can form, and the new replicas have all
//!    that one ever acknowledged. `former` is cleared.
//!
//! A node that leaves may be the only one to have a write at `one`, so it stays `pending`, and
//! keeps its copy, until it has done step 2, however late. Only its removal ends the wait. It
//! then loses its tenure, but is never counted as having handed over.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::NodeId;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Custody {
    pub former: BTreeSet<NodeId>,
    pub pending: BTreeSet<NodeId>,
    /// Every node that holds a copy, and the epoch since which it has done so without a break. A
    /// copy from an earlier tenure may hold what has since been deleted and purged.
    pub tenures: BTreeMap<NodeId, u64>,
}

impl Custody {
    pub(super) fn of(founder: NodeId, epoch: u64) -> Self {
        Self { tenures: [(founder, epoch)].into(), ..Self::default() }
    }

    pub(super) fn change(&mut self, old: &BTreeSet<NodeId>, new: &BTreeSet<NodeId>, epoch: u64) {
        if self.former.is_empty() {
            self.former = old.clone();
        }
        self.pending = &(&(&self.pending | old) - new) | &self.former;
        for &node in new {
            self.tenures.entry(node).or_insert(epoch);
        }
    }

    pub(crate) fn release(&mut self, node: NodeId, replicas: &BTreeSet<NodeId>) {
        if self.tenures.contains_key(&node) {
            self.pending.remove(&node);
        }
        self.conclude(replicas);
    }

    /// Whether a majority of the former replicas would be left to hand over without this node.
    pub(super) fn can_spare(&self, node: NodeId) -> bool {
        let left =
            self.former.iter().filter(|&&other| other != node && self.tenures.contains_key(&other));
        !self.former.contains(&node) || 2 * left.count() > self.former.len()
    }

    /// Stops waiting for a node that has been removed. Unless it could be spared, writes at
    /// `quorum` may be lost with it.
    pub(super) fn write_off(&mut self, node: NodeId, replicas: &BTreeSet<NodeId>) {
        self.tenures.remove(&node);
        self.conclude(replicas);
    }

    fn conclude(&mut self, replicas: &BTreeSet<NodeId>) {
        let mut awaited = self.former.intersection(&self.pending);
        if 2 * self.former.difference(&self.pending).count() > self.former.len()
            || !self.former.is_empty() && !awaited.any(|node| self.tenures.contains_key(node))
        {
            self.former.clear();
            self.pending.retain(|node| !replicas.contains(node));
        }
        self.pending.retain(|node| self.former.contains(node) || self.tenures.contains_key(node));
        self.tenures.retain(|node, _| {
            [replicas, &self.former, &self.pending].iter().any(|nodes| nodes.contains(node))
        });
    }

    /// Whether the replicas, and only they, hold the records.
    pub fn is_at_rest(&self) -> bool {
        self.former.is_empty() && self.pending.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes<const N: usize>(ids: [u64; N]) -> BTreeSet<NodeId> {
        ids.map(NodeId).into()
    }

    #[test]
    fn the_last_complete_replicas_count_until_a_majority_has_handed_over() {
        let mut custody = Custody::of(NodeId(1), 1);
        custody.change(&nodes([1]), &nodes([1, 2, 3]), 2);
        custody.release(NodeId(1), &nodes([1, 2, 3]));
        assert!(custody.is_at_rest());

        custody.change(&nodes([1, 2, 3]), &nodes([1, 2, 4]), 3);
        custody.release(NodeId(3), &nodes([1, 2, 4]));
        // A second change voids the hand-over to replicas that never had everything.
        let replicas = nodes([1, 5, 6]);
        custody.change(&nodes([1, 2, 4]), &replicas, 4);
        assert_eq!((&custody.former, &custody.pending), (&nodes([1, 2, 3]), &nodes([1, 2, 3, 4])));
        custody.release(NodeId(4), &replicas);
        custody.release(NodeId(3), &replicas);
        assert_eq!(custody.former, nodes([1, 2, 3]));
        custody.release(NodeId(1), &replicas);
        assert_eq!((&custody.former, &custody.pending), (&nodes([]), &nodes([2])));
        assert_eq!(custody.tenures.keys().copied().collect::<BTreeSet<_>>(), nodes([1, 2, 5, 6]));

        custody.change(&replicas, &nodes([1, 2, 3]), 9);
        assert_eq!((custody.tenures[&NodeId(2)], custody.tenures[&NodeId(3)]), (2, 9));
    }

    #[test]
    fn a_removed_node_is_not_waited_for_and_does_not_count_as_having_handed_over() {
        let (old, new) = (nodes([1, 2, 3]), nodes([1, 2, 4]));
        let mut custody = Custody::of(NodeId(1), 1);
        custody.change(&nodes([1]), &old, 2);
        custody.release(NodeId(1), &old);
        custody.change(&old, &new, 3);
        assert!(custody.can_spare(NodeId(3)));
        custody.write_off(NodeId(3), &new);
        assert!(!custody.can_spare(NodeId(2)));
        // A write at `quorum` may be on nodes 2 and 3 alone.
        custody.release(NodeId(1), &new);
        custody.release(NodeId(3), &new);
        assert_eq!(custody.former, old);
        custody.release(NodeId(2), &new);
        assert!(custody.is_at_rest());
        assert!(custody.tenures.keys().eq(&new));
    }
}
