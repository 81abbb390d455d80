//! How a member leaves, as changes to the topology. Nothing here does any I/O.
//!
//! A member is first *excused*: it is given no replicas, so its shards move as after any other
//! change. It is struck off only when every group has let it go, and its id is never used again.
//!
//! ```text
//!            silent for replace_after ──▶ Away ── heard again ──▶ (member)
//! (member)   asked to leave while up ───▶ Leaving ── holds nothing ──▶ removed
//!            asked to leave while down ─▶ Dead ── in no group ───────▶ removed
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use plait_core::{Error, Result};
use serde::{Deserialize, Serialize};

use super::{Member, NodeId, Topology, voters};

/// A drained node strikes itself off, after its last request. One this silent has not lived to.
const DRAINED_SILENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Excuse {
    Away,
    Leaving,
    /// Leaving, and not waited for to pass on its leaderless records.
    Dead,
}

/// For how long each member that is down has been.
pub type Silences = BTreeMap<NodeId, Duration>;

impl Topology {
    pub fn is_removed(&self, node: NodeId) -> bool {
        node < self.next_node && !self.members.contains_key(&node)
    }

    pub fn is_leaving(&self, node: NodeId) -> bool {
        matches!(self.excused.get(&node), Some(Excuse::Leaving | Excuse::Dead))
    }

    /// Whether the node is leaving, and holds nothing that is needed.
    pub fn is_drained(&self, node: NodeId) -> bool {
        self.is_leaving(node)
            && !self.is_in_a_group(node)
            && self
                .placements
                .iter()
                .all(|placement| !placement.custody.tenures.contains_key(&node))
    }

    fn is_in_a_group(&self, node: NodeId) -> bool {
        let mut placements = self.placements.iter();
        placements.any(|held| held.replicas.contains(&node) || held.leaving.contains(&node))
    }

    /// The members that may hold replicas. One that is away keeps its place unless there is room
    /// for all the copies without it.
    pub fn eligible(&self) -> BTreeMap<NodeId, Member> {
        let with = |excuse: Option<Excuse>| {
            let members = self.members.iter();
            members.filter(move |(node, _)| self.excused.get(node).copied() == excuse)
        };
        let lacking =
            self.replication_factor.max(voters::FEWEST).saturating_sub(with(None).count());
        let eligible = with(None).chain(with(Some(Excuse::Away)).take(lacking));
        eligible.map(|(&node, member)| (node, member.clone())).collect()
    }

    /// Starts the removal of a member. `down` are those that do not answer.
    pub(super) fn dismiss(&mut self, node: NodeId, down: &BTreeSet<NodeId>) -> Result<()> {
        if !self.members.contains_key(&node) {
            return Err(Error::not_found(match self.is_removed(node) && node >= NodeId::FOUNDER {
                true => format!("node {node} has already been removed"),
                false => format!("there is no node {node}"),
            }));
        }
        if self.members.keys().all(|&other| other == node || self.is_leaving(other)) {
            return Err(Error::constraint_violated(format!(
                "node {node} is the last one, and its data would have nowhere to go"
            )));
        }
        let excuse = if down.contains(&node) { Excuse::Dead } else { Excuse::Leaving };
        self.try_change(down, |topology| _ = topology.excused.insert(node, excuse))
            .map_err(|error| error.at(format!("cannot remove node {node}")))
    }

    pub(super) fn replicate(&mut self, copies: usize, down: &BTreeSet<NodeId>) -> Result<()> {
        self.try_change(down, |topology| topology.replication_factor = copies)
            .map_err(|error| error.at(format!("cannot keep {copies} replicas")))
    }

    /// Makes a change and places the shards anew, unless a shard would have to move from or to
    /// replicas of which no majority is up.
    fn try_change(
        &mut self,
        down: &BTreeSet<NodeId>,
        change: impl FnOnce(&mut Self),
    ) -> Result<()> {
        let mut after = self.clone();
        change(&mut after);
        after.place();
        let pairs = self.placements.iter().zip(&after.placements);
        for (_, moved) in pairs.filter(|(old, new)| old.replicas != new.replicas) {
            let shard = moved.span.shard;
            let lacking = |nodes: &BTreeSet<NodeId>| {
                let is_absent = |node: &&NodeId| down.contains(node) || self.is_removed(**node);
                let absent: BTreeSet<NodeId> = nodes.iter().filter(is_absent).copied().collect();
                (!nodes.is_empty() && 2 * absent.len() >= nodes.len())
                    .then(|| format!("nodes {}, with {} down", list(nodes), list(&absent)))
            };
            if let Some(nodes) = lacking(&moved.custody.former) {
                return Err(Error::constraint_violated(format!(
                    "{shard} has no majority to copy from: it is on {nodes}. Start them, or if \
                     they are lost for good, see `plait cluster recover`"
                )));
            }
            if let Some(nodes) = lacking(&moved.replicas) {
                return Err(Error::constraint_violated(format!(
                    "{shard} would have no majority: it would be on {nodes}. Start or remove \
                     those first"
                )));
            }
        }
        *self = after;
        Ok(())
    }

    /// What the meta primary makes of who is silent.
    pub(super) fn review(&mut self, silences: &Silences, patience: Duration) {
        let down = silences.keys().copied().collect();
        for node in Vec::from_iter(self.members.keys().copied()) {
            let is_silent_for = |time| silences.get(&node).is_some_and(|&silence| silence >= time);
            match self.excused.get(&node) {
                None if is_silent_for(patience) => {
                    let excuse =
                        |topology: &mut Self| _ = topology.excused.insert(node, Excuse::Away);
                    // Without a majority there is nothing to rebuild from, so the node is awaited.
                    let _ = self.try_change(&down, excuse);
                }
                Some(Excuse::Away) if !silences.contains_key(&node) => {
                    self.excused.remove(&node);
                    self.place();
                }
                Some(Excuse::Leaving)
                    if is_silent_for(DRAINED_SILENCE) && self.is_drained(node) =>
                {
                    self.strike_off(node);
                }
                Some(Excuse::Leaving) if is_silent_for(patience) => self.give_up_on(node),
                Some(Excuse::Dead) if is_silent_for(Duration::ZERO) => self.give_up_on(node),
                _ => {}
            }
        }
    }

    fn give_up_on(&mut self, node: NodeId) {
        let can_spare = self.placements.iter().all(|placement| placement.custody.can_spare(node));
        if can_spare && !self.is_in_a_group(node) {
            self.strike_off(node);
        }
    }

    /// The node must be among the replicas of no shard.
    pub(super) fn strike_off(&mut self, node: NodeId) {
        self.members.remove(&node);
        self.excused.remove(&node);
        for placement in &mut self.placements {
            placement.leaving.remove(&node);
            placement.custody.write_off(node, &placement.replicas);
        }
    }

    /// Removes members at once, whatever is lost with them. All others are up.
    pub(super) fn abandon(&mut self, lost: &BTreeSet<NodeId>) {
        self.members.retain(|node, _| !lost.contains(node));
        self.excused.clear();
        self.place();
        lost.iter().for_each(|&node| self.strike_off(node));
    }
}

pub fn list(nodes: &BTreeSet<NodeId>) -> String {
    nodes.iter().map(NodeId::to_string).collect::<Vec<_>>().join(", ")
}
