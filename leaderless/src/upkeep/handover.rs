//! This node's part when a shard's replicas change: see [`plait_cluster::host::Custody`].

use std::sync::Arc;
use std::time::Duration;

use plait_cluster::host::Placement;
use plait_core::{Error, Result};
use plait_peers::tasks;

use super::note;
use super::push::Push;
use crate::member::{Member, placements};
use crate::message::Address;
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
    let (mut done, mut result) = (Vec::new(), Ok(()));
    for placement in owed {
        let (member, finished) = (member.clone(), (placement.span.shard, placement.changed_epoch));
        match tasks::blocking(move || pass_on(&member, &placement)).await {
            Ok(()) => done.push(finished),
            Err(error) => result = Err(error),
        }
    }
    if !done.is_empty() {
        member.host.report_handed_over(&done).await?;
    }
    result
}

/// A majority of the replicas must get the copy, for the next quorum; and every new one, since a
/// read at `one` may ask it for what was written at `all`.
fn pass_on(member: &Arc<Member>, placement: &Placement) -> Result<()> {
    let (address, former) = (Address::of(placement), &placement.custody.former);
    let (copy, mut served) = (Reader::open(&member.host, address)?, 0);
    for &peer in &placement.replicas {
        let pushed = match peer == member.host.id() {
            true => Ok(()),
            false => Push::new(member, &copy, address, peer).differences(),
        };
        match pushed {
            Ok(()) => served += 1,
            Err(refusal) if !former.is_empty() && !former.contains(&peer) => {
                return Err(refusal.into());
            }
            Err(_) => {}
        }
    }
    match 2 * served > placement.replicas.len() {
        true => Ok(()),
        false => Err(Error::unavailable(format!("too few replicas of {} answer", address.shard))),
    }
}
