//! The cluster as one node sees it.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use plait_storage::{ShardId, Span};

use crate::local::Local;
use crate::membership::{Custody, Placement, Topology};
use crate::shard::{Describe, Description};
use crate::{NodeId, tasks};

/// A shard whose primary does not answer within this is shown as having none.
const PATIENCE: Duration = Duration::from_millis(400);

#[derive(Clone, Debug)]
pub struct Status {
    pub node: NodeId,
    /// Every shard has a primary and its intended replicas, and nothing is moving.
    pub settled: bool,
    pub meta_primary: Option<NodeId>,
    pub meta_term: u64,
    pub replication_factor: usize,
    pub nodes: Vec<NodeStatus>,
    pub shards: Vec<ShardStatus>,
    pub moves: Vec<MoveStatus>,
}

/// A group whose replicas are changing.
#[derive(Clone, Debug)]
pub struct MoveStatus {
    pub shard: ShardId,
    /// The nodes that are giving it up.
    pub from: Vec<NodeId>,
    /// The nodes that do not vote in it yet.
    pub to: Vec<NodeId>,
    pub state: MoveState,
    /// Of the copy that is under way.
    pub sent_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MoveState {
    /// For its turn, for a node that is down or full, or for a primary.
    Waiting,
    Copying,
    /// The copies are made, and the voters are changing.
    Switching,
    /// Only leaderless records are left to pass on.
    HandingOver,
}

#[derive(Clone, Debug)]
pub struct NodeStatus {
    pub id: NodeId,
    pub url: String,
    pub peer_address: String,
    pub zone: Option<String>,
    pub state: NodeState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeState {
    Up,
    Down,
    /// Up, but not yet following the meta group.
    Joining,
    Leaving,
}

#[derive(Clone, Debug)]
pub struct ShardStatus {
    pub id: ShardId,
    /// It holds the positions of the ring from its id up to, and without, this one.
    pub end: u16,
    pub primary: Option<NodeId>,
    /// Rises with every election.
    pub term: u64,
    pub replicas: Vec<NodeId>,
}

pub async fn gather(local: &Arc<Local>) -> Status {
    let (topology, deadline) = (local.topology(), tasks::within(PATIENCE));
    let answers = join_all(
        topology.spans().map(|span| async move { local.ask(span, &Describe, deadline).await.ok() }),
    )
    .await;
    let groups: Vec<_> = topology.placements.iter().zip(&answers).collect();
    let meta = groups
        .iter()
        .find(|(placement, _)| placement.span == Span::META)
        .and_then(|(_, answer)| answer.as_ref());

    let nodes = topology.members.iter().map(|(&id, member)| NodeStatus {
        id,
        url: member.url.clone(),
        peer_address: member.address.clone(),
        zone: member.zone.clone(),
        state: match meta {
            _ if topology.is_leaving(id) => NodeState::Leaving,
            _ if !local.gossip.is_up(id) => NodeState::Down,
            Some(meta) if !meta.members.nodes.contains(&id) => NodeState::Joining,
            _ => NodeState::Up,
        },
    });
    let mut shards: Vec<_> = groups
        .iter()
        .map(|(placement, answer)| shard_status(local, placement, answer.as_ref()))
        .collect();
    let meta_status = shards.pop().expect("the meta group is always placed, and last");
    let moves = groups
        .iter()
        .filter_map(|(placement, answer)| move_status(local, placement, answer.as_ref()));
    // Each of these is about to change the topology.
    let is_in_flux = |&node: &NodeId| topology.is_leaving(node) || local.gossip.is_up(node);
    Status {
        node: local.id,
        replication_factor: topology.replication_factor,
        moves: moves.collect(),
        settled: !topology.excused.keys().any(is_in_flux)
            && groups.iter().all(|(placement, answer)| {
                is_settled(&topology, placement, answer.as_ref())
                    && !is_handing_over(local, placement)
            }),
        meta_primary: meta_status.primary,
        meta_term: meta_status.term,
        nodes: nodes.collect(),
        shards,
    }
}

fn is_settled(topology: &Topology, placement: &Placement, answer: Option<&Description>) -> bool {
    answer.is_some_and(|group| {
        group.epoch == topology.epoch
            && placement.cuts.is_empty()
            && topology.is_met(placement, &group.members)
            && !group.is_yielding
    })
}

/// Whether leaderless records are moving. A node that is down moves none.
fn is_handing_over(local: &Local, placement: &Placement) -> bool {
    let Custody { former, pending, .. } = &placement.custody;
    local.leaderless.read().is_some()
        && (!former.is_empty() || pending.iter().any(|&node| local.gossip.is_up(node)))
}

fn move_status(
    local: &Local,
    placement: &Placement,
    answer: Option<&Description>,
) -> Option<MoveStatus> {
    let Placement { replicas, leaving, custody, .. } = placement;
    let voters = answer.map(|group| group.members.all_voters());
    let to = voters.map(|voters| replicas - &voters).unwrap_or_default();
    let copied_bytes = answer.and_then(|group| group.copied_bytes);
    let (from, state) = match answer {
        _ if leaving.is_empty() && to.is_empty() => {
            let from = &custody.pending - replicas;
            is_handing_over(local, placement).then_some((from, MoveState::HandingOver))?
        }
        Some(_) if to.is_empty() => (leaving.clone(), MoveState::Switching),
        _ if copied_bytes.is_some() => (leaving.clone(), MoveState::Copying),
        _ => (leaving.clone(), MoveState::Waiting),
    };
    Some(MoveStatus {
        shard: placement.span.shard,
        from: from.into_iter().collect(),
        to: to.into_iter().collect(),
        state,
        sent_bytes: copied_bytes.unwrap_or(0),
    })
}

fn shard_status(local: &Local, placement: &Placement, answer: Option<&Description>) -> ShardStatus {
    let id = placement.span.shard;
    let known_term = || local.replica(id).map_or(0, |replica| replica.group.standing().term);
    let replicas =
        answer.map_or_else(|| placement.replicas.clone(), |group| group.members.all_voters());
    ShardStatus {
        id,
        end: placement.span.end.0,
        primary: answer.map(|group| group.primary),
        term: answer.map_or_else(known_term, |group| group.term),
        replicas: replicas.into_iter().collect(),
    }
}
