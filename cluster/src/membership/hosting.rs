//! Keeps this node's copy of the topology current, and its replicas in line with it.
//!
//! A replica that lags may not have come to a split that the topology already has. It still holds
//! the new shard's positions, so that shard is not started here until it has let go of them:
//! either it applies the split and leaves the new shard its state, or it gets a later snapshot,
//! and the new shard starts empty and gets one too.

use std::sync::Arc;

use futures::future::select_all;
use plait_core::{Error, Result, Timestamp};
use plait_storage::{LogRecord, LogWrite, ShardId, Span};

use super::{NodeId, Topology, reconcile};
use crate::local::Local;
use crate::net::Expulsion;
use crate::shard::Replica;
use crate::tasks::blocking;
use crate::{codec, consensus};

/// Takes on a committed topology, if it is newer. It is on disk before anything acts on it, so a
/// restart never goes back to one in which this node had given up a replica that it holds again.
pub async fn adopt(local: &Local, topology: Topology) -> Result<()> {
    let _one_at_a_time = local.adopting.lock().await;
    let known = local.topology();
    if topology.epoch <= known.epoch {
        return Ok(());
    }
    if topology.is_removed(local.id) {
        local.network.witness.expel(Expulsion::Removed);
        return Ok(());
    }
    let (disk, record) = (local.disk.clone(), codec::encode(&topology));
    blocking(move || disk.log.write(vec![LogWrite::Set(LogRecord::Topology, record)])).await?;
    local.network.set_members(topology.members.keys().copied().collect(), topology.next_node);
    for (&node, member) in &topology.members {
        if known.members.get(&node).is_none_or(|known| known.address != member.address) {
            local.network.learn_address(node, &member.address);
        }
    }
    local.topology.send_replace(Arc::new(topology));
    Ok(())
}

pub async fn await_hosting(local: &Local, topology: Topology) -> Result<()> {
    let epoch = topology.epoch;
    adopt(local, topology).await?;
    let _ = local.hosted_epoch.subscribe().wait_for(|&hosted| hosted >= epoch).await;
    Ok(())
}

/// Adopts what this node's replica of the meta group learns, and hosts what that says.
pub async fn follow_topology(local: Arc<Local>) -> Result<()> {
    let meta = local
        .replica(ShardId::META)
        .ok_or_else(|| Error::internal("the meta group is not hosted"))?;
    let (mut applied, mut adopted) = (meta.state.summary.subscribe(), local.topology.subscribe());
    let mut hosted = None;
    let mut lagging = Vec::new();
    loop {
        let stored = meta.state.read(|store| Ok(store.get(&Topology::key(), Timestamp::MAX)));
        if let Some(version) = stored.unwrap_or(Ok(None))? {
            adopt(&local, codec::decode(&version.value)?).await?;
        }
        let epoch = Some(local.topology().epoch);
        if epoch != hosted {
            (hosted, lagging) = (epoch, host(&local).await?);
        }
        tokio::select! {
            () = any_narrowed(&lagging) => hosted = None,
            _ = applied.changed() => {}
            _ = adopted.changed() => {}
        }
    }
}

async fn any_narrowed(lagging: &[(Arc<Replica>, Span)]) {
    if lagging.is_empty() {
        return std::future::pending().await;
    }
    select_all(
        lagging.iter().map(|(replica, held)| Box::pin(replica.state.await_other_span(*held))),
    )
    .await;
}

/// Starts the replicas that the topology gives this node, and erases those that it does not.
/// Returns those that hold more than the topology gives them, and what.
pub async fn host(local: &Arc<Local>) -> Result<Vec<(Arc<Replica>, Span)>> {
    let topology = local.topology();
    let mut lagging: Vec<(Arc<Replica>, Span)> = Vec::new();
    for placement in &topology.placements {
        let span = placement.span;
        if lagging.last().is_some_and(|(_, held)| held.contains(span.start())) {
            continue;
        }
        let is_wanted =
            topology.wanted(placement).contains(&local.id) || placement.leaving.contains(&local.id);
        match (is_wanted, local.replica(span.shard)) {
            (true, Some(_)) => {}
            (true, None) => {
                let replica = Replica::start(local, span).await?;
                if topology.epoch == Topology::FIRST_EPOCH && local.id == NodeId::FOUNDER {
                    replica.group.found().await?;
                }
                local.replicas.write().insert(span.shard, replica.clone());
                let until = replica.stopping.clone();
                local.tasks.keep_on(
                    &local.tasks.requests,
                    until,
                    reconcile(local.clone(), replica),
                );
            }
            (false, replica) => erase(local, span.shard, replica).await?,
        }
        if let Some(replica) = local.replica(span.shard).filter(|held| held.span().end > span.end) {
            let state = replica.state.clone();
            blocking(move || state.narrow_if_blank(span)).await?;
            let held = replica.span();
            lagging.extend((held.end > span.end).then_some((replica, held)));
        }
    }
    local.hosted_epoch.send_replace(topology.epoch);
    Ok(lagging)
}

/// Also runs with no replica, to finish what a crash interrupted.
async fn erase(local: &Local, shard: ShardId, replica: Option<Arc<Replica>>) -> Result<()> {
    if let Some(replica) = replica {
        tracing::info!("giving up this node's replica of {shard}");
        local.replicas.write().remove(&shard);
        replica.stop().await?;
    }
    let disk = local.disk.clone();
    blocking(move || {
        consensus::forget(&disk, shard)?;
        if let Some(held) = disk.store.span(shard)? {
            disk.store.erase_shard(held)?;
            disk.store.flush()?;
        }
        Ok(())
    })
    .await
}
