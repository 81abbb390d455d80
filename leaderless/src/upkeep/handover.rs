//! This node's part when a shard's replicas change: see [`plait_cluster::host::Custody`].

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use plait_cluster::NodeId;
use plait_cluster::host::Placement;
use plait_core::{Error, Result};
use plait_peers::tasks;

use super::note;
use super::push::Push;
use crate::member::{Member, placements};
use crate::message::{Address, Refusal};
use crate::replica::Reader;

const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Begins and erases copies as the topology says.
pub async fn follow_topology(member: Arc<Member>) -> Result<()> {
    let mut topologies = member.host.topologies();
    loop {
        topologies.mark_unchanged();
        if member.writer.settle().await.is_ok() {
            let _ = topologies.changed().await;
        } else {
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

pub async fn hand_over(member: Arc<Member>) -> Result<()> {
    let mut topologies = member.host.topologies();
    loop {
        let topology = topologies.borrow_and_update().clone();
        let is_owed =
            |placement: &&Placement| placement.custody.pending.contains(&member.host.id());
        let owed: Vec<Placement> = placements(&topology).filter(is_owed).cloned().collect();
        if owed.is_empty() {
            let _ = topologies.changed().await;
        } else if let Err(error) = hand_over_all(&member, owed).await {
            note("the hand-over of leaderless tables", &error);
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

async fn hand_over_all(member: &Arc<Member>, owed: Vec<Placement>) -> Result<()> {
    // After this, the copy holds all that was acknowledged under an earlier placement.
    member.writer.settle().await?;
    let pass_all = {
        let member = member.clone();
        move || {
            let (mut done, mut result, mut away) = (Vec::new(), Ok(()), BTreeSet::new());
            for placement in owed {
                match pass_on(&member, &placement, &mut away) {
                    Ok(()) => done.push((placement.span.shard, placement.changed_epoch)),
                    Err(error) => result = Err(error),
                }
            }
            Ok((done, result))
        }
    };
    let (done, result) = tasks::blocking(pass_all).await?;
    if !done.is_empty() {
        member.host.report_handed_over(&done).await?;
    }
    result
}

/// A majority of the replicas must get the copy, for the next quorum; and every new one, since a
/// read at `one` may ask it for what was written at `all`.
fn pass_on(member: &Arc<Member>, placement: &Placement, away: &mut BTreeSet<NodeId>) -> Result<()> {
    let Placement { replicas, custody, .. } = placement;
    let address = Address::of(placement);
    let copy = Reader::open(&member.host, address)?;
    let mut lacking = replicas & away;
    for &peer in (replicas - away).iter().filter(|&&peer| peer != member.host.id()) {
        if let Err(refusal) = Push::new(member, &copy, address, peer).differences() {
            // A silent node would cost a timeout for each shard.
            away.extend(matches!(refusal, Refusal::Away(_) | Refusal::Lost(_)).then_some(peer));
            note("a hand-over of leaderless tables", &refusal.into());
            lacking.insert(peer);
        }
    }
    let are_new_served = custody.former.is_empty() || lacking.is_subset(&custody.former);
    match are_new_served && 2 * lacking.len() < replicas.len() {
        true => Ok(()),
        false => Err(Error::unavailable(format!("too few replicas of {} answer", address.shard))),
    }
}
