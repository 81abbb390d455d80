//! Background work: what makes replicas agree without being read, and what frees their space.

mod handover;
mod hints;
mod purge;
mod push;

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use plait_cluster::NodeId;
use plait_core::{Error, ErrorKind, Result};
use plait_peers::tasks;

pub use hints::Hints;
#[cfg(test)]
pub use purge::{finish as finish_purge, prepare as prepare_purge};

use crate::member::{Member, placements};
use crate::message::{Address, Refusal};
use crate::replica::Reader;

const DROPS_INTERVAL: Duration = Duration::from_secs(1);

pub fn start(member: &Arc<Member>) {
    let tasks = member.host.tasks();
    tasks.keep(handover::follow_topology(member.clone()));
    tasks.keep(handover::hand_over(member.clone()));
    tasks.keep(hints::deliver(member.clone()));
    tasks.keep(anti_entropy(member.clone()));
    tasks.keep(purge::purge(member.clone()));
    tasks.keep(erase_dropped(member.clone()));
}

/// Each node gives each other replica what that lacks, so differences heal in both directions.
async fn anti_entropy(member: Arc<Member>) -> Result<()> {
    loop {
        tokio::time::sleep(member.settings.anti_entropy_interval).await;
        let topology = member.host.topology();
        let peers = topology
            .members
            .keys()
            .filter(|&&peer| peer != member.host.id() && member.host.is_up(peer));
        let rounds = peers.map(|&peer| {
            let member = member.clone();
            tasks::blocking(move || level_with(&member, peer))
        });
        join_all(rounds)
            .await
            .into_iter()
            .filter_map(Result::err)
            .for_each(|error| note("anti-entropy", &error));
    }
}

fn level_with(member: &Arc<Member>, peer: NodeId) -> Result<()> {
    for placement in placements(&member.host.topology()) {
        if placement.replicas.contains(&member.host.id()) && placement.replicas.contains(&peer) {
            let address = Address::of(placement);
            let copy = Reader::open(&member.host, address)?;
            match push::Push::new(member, &copy, address, peer).differences() {
                Err(Refusal::Failed(error)) => note("anti-entropy", &error),
                Ok(()) | Err(Refusal::Fenced) => {}
                Err(refusal) => return Err(refusal.into()),
            }
        }
    }
    Ok(())
}

async fn erase_dropped(member: Arc<Member>) -> Result<()> {
    let (mut seen, mut erased) = (None, Vec::new());
    loop {
        let (host, version) = (member.host.clone(), Some(member.host.catalog_version()));
        if version != seen {
            match tasks::blocking(move || host.dropped_spaces()).await {
                Ok(dropped) if dropped == erased => seen = version,
                Ok(dropped) => {
                    if member.writer.erase(dropped.clone()).await.is_ok() {
                        (seen, erased) = (version, dropped);
                    }
                }
                Err(error) => note("erasing dropped tables", &error),
            }
        }
        tokio::time::sleep(DROPS_INTERVAL).await;
    }
}

/// All of this work is tried again, and a peer that is away is nothing unusual.
fn note(work: &str, error: &Error) {
    match error.kind {
        ErrorKind::Unavailable | ErrorKind::Conflict | ErrorKind::OutcomeUnknown => {
            tracing::debug!("{work} is put off: {error}");
        }
        _ => tracing::warn!("{work} failed: {error}"),
    }
}
