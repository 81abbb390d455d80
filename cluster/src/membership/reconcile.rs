//! What a primary does for its own group: brings its members in line with the topology, and hands
//! over if another replica should lead.
//!
//! A node gains a replica as a learner, and votes only once it has caught up. It gives one up only
//! after the group has committed a membership without it, and the primary has said so in the
//! topology. So whoever may count towards a quorum always still has its data.

use std::sync::Arc;
use std::time::{Duration, Instant};

use plait_core::{Error, Result};
use plait_storage::Span;

use super::moves::Turn;
use super::{NodeId, Placement, Topology, changes};
use crate::consensus::{Change, Standing};
use crate::local::Local;
use crate::service::{self, Request};
use crate::shard::{Reign, Replica};
use crate::tasks;

const TICK: Duration = Duration::from_millis(100);
/// A learner is looked at after these pauses, each twice as long as the last, up to a `TICK`.
const FIRST_LOOK: Duration = Duration::from_millis(2);
const CHANGE_PATIENCE: Duration = Duration::from_secs(5);
/// A hand-over stops writes for a moment, so a replica must first stay fit for this long.
const STEADY_BEFORE_HAND_OVER: Duration = Duration::from_millis(500);
const HAND_OVER_PATIENCE: Duration = Duration::from_secs(2);
/// A follower this few entries behind has caught up, since the log does not stand still for it.
const CAUGHT_UP_ENTRIES: u64 = 16;

pub async fn reconcile(local: Arc<Local>, replica: Arc<Replica>) -> Result<()> {
    let mut successor: Option<(NodeId, Instant)> = None;
    loop {
        tasks::next_tick(TICK).await;
        let Ok(reign) = replica.reign() else {
            successor = None;
            continue;
        };
        bring_in_line(&local, &replica, reign).await;
        let better = better_primary(&local, &replica).filter(|&node| has_caught_up(&replica, node));
        match (better, successor) {
            (Some(node), Some((same, since))) if node == same => {
                if since.elapsed() >= STEADY_BEFORE_HAND_OVER {
                    tracing::info!("handing {} over to node {node}", replica.span().shard);
                    replica.group.hand_over(node).await;
                    successor = None;
                }
            }
            _ => successor = better.map(|node| (node, Instant::now())),
        }
    }
}

/// Goes as far as it can for now. It lasts for as long as a replica is being copied.
async fn bring_in_line(local: &Arc<Local>, replica: &Replica, reign: Reign) {
    let mut turn: Option<Turn> = None;
    while !is_in_line(&local.topology(), replica) {
        let newcomers = newcomers(&local.topology(), replica);
        if !newcomers.is_empty() && turn.as_ref().is_none_or(|turn| !newcomers.contains(&turn.node))
        {
            drop(turn.take());
            turn = Turn::take(local, replica, &newcomers).await;
            if turn.is_none() {
                return;
            }
        }
        let step = take_step(local, replica, reign, turn.as_ref().map(|turn| turn.node));
        let got_further = match tokio::time::timeout(CHANGE_PATIENCE, step).await {
            Ok(Ok(got_further)) => got_further,
            Ok(Err(error)) => {
                return tracing::debug!("cannot change {} yet: {error}", replica.span().shard);
            }
            Err(_) => return,
        };
        let goes_on = match turn.as_mut().filter(|turn| newcomers.contains(&turn.node)) {
            Some(turn) => await_copy(local, replica, reign, turn).await,
            None => got_further,
        };
        if !goes_on {
            return;
        }
    }
}

/// The nodes that need a copy before the voters can change. The meta group's needs no turn.
fn newcomers(topology: &Topology, replica: &Replica) -> Vec<NodeId> {
    let members = replica.group.standing().members;
    let placement = topology.placement(replica.span().shard).filter(|held| held.span != Span::META);
    let (Some(placement), [voters]) = (placement, &members.voters[..]) else { return Vec::new() };
    let lacks_copy =
        |&node: &NodeId| !members.nodes.contains(&node) || !has_caught_up(replica, node);
    placement.replicas.difference(voters).copied().filter(lacks_copy).collect()
}

/// Returns whether the learner has caught up, or false as soon as waiting for it is pointless.
async fn await_copy(local: &Local, replica: &Replica, reign: Reign, turn: &mut Turn) -> bool {
    let (node, mut pause) = (turn.node, FIRST_LOOK);
    loop {
        tokio::time::sleep(pause).await;
        pause = TICK.min(2 * pause);
        let topology = local.topology();
        let placement = topology.placement(replica.span().shard);
        let is_wanted = placement.is_some_and(|placement| placement.replicas.contains(&node))
            && replica.group.standing().members.nodes.contains(&node);
        let must_yield = !local.gossip.is_fit(local.id) && better_primary(local, replica).is_some();
        if replica.reign().ok() != Some(reign)
            || !is_wanted
            || !local.gossip.is_fit(node)
            || must_yield
        {
            return false;
        }
        if has_caught_up(replica, node) && replica.group.matched(node) >= Some(turn.backlog_end) {
            return true;
        }
        turn.keep().await;
    }
}

fn is_in_line(topology: &Topology, replica: &Replica) -> bool {
    let members = replica.group.standing().members;
    topology
        .placement(replica.span().shard)
        .is_none_or(|placement| topology.is_met(placement, &members))
}

/// Returns whether it got any further. `turn` is the node that may be sent a copy.
async fn take_step(
    local: &Arc<Local>,
    replica: &Replica,
    reign: Reign,
    turn: Option<NodeId>,
) -> Result<bool> {
    // Read afresh, and within the reign: a change made from an old topology could bring back a
    // node that is about to erase its copy.
    let topology = update_topology(local, &|_| {}).await?;
    let Some(placement) = topology.placement(replica.span().shard) else { return Ok(false) };
    let Standing { members, members_committed, .. } = replica.group.standing();
    let wanted = topology.wanted(placement);
    let change =
        |change| async move { replica.group.change_members(reign.0, change).await.map(|()| true) };

    if !members_committed {
        return Ok(false);
    }
    if let [_, half_done] = &members.voters[..] {
        return change(Change::SetVoters(half_done.clone())).await;
    }
    for &node in wanted.difference(&members.nodes) {
        let may_start = placement.span == Span::META || turn == Some(node);
        if may_start && service::affirms(local, node, Request::Host(topology.clone())).await {
            return change(Change::AddLearner(node)).await;
        }
    }
    let voters = members.all_voters();
    if voters != placement.replicas {
        let is_ready =
            placement.replicas.difference(&voters).all(|&node| has_caught_up(replica, node));
        // A joint change that its new half cannot commit would stop the group.
        let answers = |&&node: &&NodeId| node == local.id || replica.group.hears(node);
        let can_commit =
            2 * placement.replicas.iter().filter(answers).count() > placement.replicas.len();
        return if is_ready && can_commit {
            change(Change::SetVoters(placement.replicas.clone())).await
        } else {
            Ok(false)
        };
    }
    let unwanted = &members.nodes - &wanted;
    // A primary that is no longer wanted hands over, and its successor lets it go.
    if unwanted.contains(&local.id) {
        return Ok(false);
    }
    if !unwanted.is_empty() {
        return change(Change::RemoveLearners(unwanted)).await;
    }
    release_leavers(local, replica, reign, placement).await
}

async fn release_leavers(
    local: &Arc<Local>,
    replica: &Replica,
    reign: Reign,
    seen: &Placement,
) -> Result<bool> {
    if seen.leaving.is_empty() || !seen.cuts.is_empty() {
        return Ok(false);
    }
    replica.confirm_still(reign).await.map_err(|_| Error::unavailable("it has another primary"))?;
    let release = |topology: &mut Topology| {
        let is_unchanged = |now: &&mut Placement| {
            now.span == seen.span && now.changed_epoch == seen.changed_epoch && now.cuts.is_empty()
        };
        topology
            .placements
            .iter_mut()
            .filter(is_unchanged)
            .for_each(|placement| placement.leaving.clear());
    };
    update_topology(local, &release).await.map(|_| true)
}

async fn update_topology(
    local: &Arc<Local>,
    change: &(dyn Fn(&mut Topology) + Sync),
) -> Result<Topology> {
    Ok(changes::change(local, tasks::within(CHANGE_PATIENCE), change).await?.0)
}

fn has_caught_up(replica: &Replica, node: NodeId) -> bool {
    let is_close = |matched: u64| matched + CAUGHT_UP_ENTRIES >= replica.state.applied_index();
    let is_self = node == replica.group.node();
    is_self || replica.group.hears(node) && replica.group.matched(node).is_some_and(is_close)
}

/// The voter that should lead this primary's group instead, if there is one and it answers.
fn better_primary(local: &Local, replica: &Replica) -> Option<NodeId> {
    let topology = local.topology();
    let placement = topology.placement(replica.span().shard)?;
    let voters = replica.group.standing().members.all_voters();
    let rank = |node: NodeId| {
        let priority = topology.members.get(&node).map(|member| member.priority);
        let stays = !topology.is_leaving(node);
        (
            local.gossip.is_fit(node),
            voters.contains(&node),
            stays,
            priority,
            node == placement.preferred,
        )
    };
    let others =
        voters.iter().copied().filter(|&node| node != local.id && replica.group.hears(node));
    others
        .max_by_key(|&node| rank(node))
        .filter(|&node| local.gossip.is_fit(node) && rank(node) > rank(local.id))
}

/// Before a planned stop, so that no shard has to wait for an election.
pub async fn hand_over_all(local: &Local) {
    local.gossip.start_draining();
    let hand_over = |replica: Arc<Replica>| async move {
        while replica.group.leading_term().is_some() {
            let voters = replica.group.standing().members.all_voters();
            let others =
                voters.into_iter().filter(|&node| node != local.id && replica.group.hears(node));
            let best = better_primary(local, &replica)
                .or(others.max_by_key(|&node| replica.group.matched(node)));
            let Some(node) = best else { return };
            replica.group.hand_over(node).await;
            let _ = tokio::time::timeout(HAND_OVER_PATIENCE / 4, replica.group.succeeded(local.id))
                .await;
        }
    };
    let all = futures::future::join_all(local.all_replicas().into_iter().map(hand_over));
    let _ = tokio::time::timeout(HAND_OVER_PATIENCE, all).await;
}
