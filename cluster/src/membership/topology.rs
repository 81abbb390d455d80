//! The members and the shard map. All of it is on disk.

use std::collections::{BTreeMap, BTreeSet};

use plait_core::Result;
use plait_storage::{Key, Position, ShardId, Space, Span};
use serde::{Deserialize, Serialize};

use super::{Custody, Excuse, Splitting, ring, voters};
use crate::consensus::Members;
use crate::local::Local;
use crate::{NodeId, Transaction, codec};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Drawn at random for each data directory, so that asking twice to join makes one member.
    pub token: u128,
    pub address: String,
    pub url: String,
    pub zone: Option<String>,
    pub priority: u8,
}

#[cfg(test)]
impl Member {
    pub fn example(token: u128) -> Self {
        Self { token, address: String::new(), url: String::new(), zone: None, priority: 1 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub span: Span,
    /// The voters wanted.
    pub replicas: BTreeSet<NodeId>,
    /// The replica that should be primary while it is up.
    pub preferred: NodeId,
    /// Nodes that are no longer wanted, but keep their copy until the group has let them go.
    pub leaving: BTreeSet<NodeId>,
    /// The epoch at which `replicas` last changed.
    pub changed_epoch: u64,
    /// Of its leaderless records. The meta group has none.
    pub custody: Custody,
    /// Where it is to be split. Until it has been, no node that leaves it is let go: the node may
    /// be a member of the new shards too.
    pub cuts: Vec<Position>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topology {
    /// Rises with every change.
    pub epoch: u64,
    pub replication_factor: usize,
    pub next_node: NodeId,
    pub members: BTreeMap<NodeId, Member>,
    /// The members that are to hold no replicas.
    pub excused: BTreeMap<NodeId, Excuse>,
    /// In ring order, and then the meta group.
    pub placements: Vec<Placement>,
    pub splitting: Splitting,
}

impl Topology {
    pub const FIRST_EPOCH: u64 = 1;

    pub fn found(founder: Member, shards: Option<usize>, replication_factor: usize) -> Self {
        let placement = |span| Placement {
            span,
            replicas: [NodeId::FOUNDER].into(),
            preferred: NodeId::FOUNDER,
            leaving: BTreeSet::new(),
            changed_epoch: Self::FIRST_EPOCH,
            custody: match span {
                Span::META => Custody::default(),
                _ => Custody::of(NodeId::FOUNDER, Self::FIRST_EPOCH),
            },
            cuts: Vec::new(),
        };
        let spans = ring::cut(shards.unwrap_or(1));
        Self {
            epoch: Self::FIRST_EPOCH,
            replication_factor,
            next_node: NodeId(NodeId::FOUNDER.0 + 1),
            members: [(NodeId::FOUNDER, founder)].into(),
            excused: BTreeMap::new(),
            placements: spans.into_iter().chain([Span::META]).map(placement).collect(),
            splitting: Splitting::new(shards.is_none()),
        }
    }

    pub fn spans(&self) -> impl Iterator<Item = Span> {
        self.placements.iter().map(|placement| placement.span)
    }

    pub fn span_at(&self, position: Position) -> Span {
        let after = self.placements.partition_point(|placement| placement.span.start() <= position);
        self.placements[after - 1].span
    }

    pub fn placement(&self, shard: ShardId) -> Option<&Placement> {
        let found = self.placements.binary_search_by_key(&shard, |placement| placement.span.shard);
        found.ok().map(|index| &self.placements[index])
    }

    /// The nodes that may be a shard's primary.
    pub fn holders(&self, shard: ShardId) -> Vec<NodeId> {
        let holders =
            self.placement(shard).map(|placement| placement.replicas.union(&placement.leaving));
        holders.into_iter().flatten().copied().collect()
    }

    /// The voters and learners wanted. Every node follows the meta group.
    pub fn wanted(&self, placement: &Placement) -> BTreeSet<NodeId> {
        match placement.span {
            Span::META => self.members.keys().copied().collect(),
            _ => placement.replicas.clone(),
        }
    }

    /// Whether a group with these members has nothing left to move.
    pub fn is_met(&self, placement: &Placement, members: &Members) -> bool {
        placement.leaving.is_empty()
            && members.voters == [placement.replicas.clone()]
            && members.nodes == self.wanted(placement)
    }

    /// Adds a member or updates the one with the same token, and places the shards anew.
    pub fn enroll(&mut self, member: Member) -> NodeId {
        let known = self.members.iter().find(|(_, known)| known.token == member.token);
        let node = known.map_or(self.next_node, |(&node, _)| node);
        self.next_node = self.next_node.max(NodeId(node.0 + 1));
        self.members.insert(node, member);
        self.split_for_members();
        self.place();
        node
    }

    /// Places the shards on the members that are eligible.
    pub(crate) fn place(&mut self) {
        let eligible = self.eligible();
        let voters = voters::choose(&eligible);
        let plan = ring::place(&self.placements, &eligible, self.replication_factor, voters);
        for (placement, (replicas, preferred)) in self.placements.iter_mut().zip(plan) {
            placement.preferred = preferred;
            if placement.replicas != replicas {
                placement.leaving = &(&placement.leaving | &placement.replicas) - &replicas;
                if placement.span != Span::META {
                    placement.custody.change(&placement.replicas, &replicas, self.epoch + 1);
                }
                placement.replicas = replicas;
                placement.changed_epoch = self.epoch + 1;
            }
        }
    }

    pub fn key() -> Key {
        Space::TOPOLOGY.key(&[], &[])
    }

    /// Reads the topology, and stores it under the next epoch if `change` alters it.
    pub(crate) async fn update<T>(
        local: &Local,
        transaction: &Transaction,
        change: impl FnOnce(&mut Self) -> T,
    ) -> Result<(Self, T)> {
        let before = match transaction.get(&Self::key()).await? {
            Some(entry) => codec::decode(&entry.value)?,
            // The first epoch is the founder's own, and is not stored here.
            None => (*local.topology()).clone(),
        };
        let mut after = before.clone();
        let result = change(&mut after);
        if after != before {
            after.epoch += 1;
            transaction.put(Self::key(), codec::encode(&after).into())?;
        }
        Ok((after, result))
    }
}
