//! Orders splits, and carries out those of the shards that this node leads.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, join_all};
use plait_core::{Error, Result};
use plait_storage::{Position, ShardId, Sizes, Span};
use tokio_util::task::AbortOnDropHandle;

use crate::Node;
use crate::faults::{self, Step};
use crate::local::Local;
use crate::membership::{self, Placement, Splitting, Topology};
use crate::service::{self, Request};
use crate::shard::Replica;
use crate::tasks::{self, blocking};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// New prepares wait while a split does, so it gives way after this long.
const SPLIT_PATIENCE: Duration = Duration::from_secs(2);
const UPDATE_PATIENCE: Duration = Duration::from_secs(5);
const SIZE_INTERVAL: Duration = Duration::from_secs(10);

impl Node {
    /// Splits a shard at a position, or in the middle, and returns the id of the new one.
    pub fn split(
        &self,
        shard: ShardId,
        at: Option<u16>,
        deadline: Instant,
    ) -> BoxFuture<'_, Result<ShardId>> {
        Box::pin(async move {
            let order = |topology: &mut Topology| topology.order_split(shard, at.map(Position));
            let at = membership::change(&self.local, deadline, &order).await?.1?;
            let mut topologies = self.local.topology.subscribe();
            let done = topologies.wait_for(|topology| topology.starts_at(at));
            let late = || {
                Error::outcome_unknown(format!(
                    "{shard} has not split at {} yet; the order stands, and it will as soon as it can",
                    at.0
                ))
            };
            tasks::before(deadline, done).await.map(|_| ShardId(at.0)).ok_or_else(late)
        })
    }

    /// Changes when shards split by themselves, in the whole cluster, and returns what then holds.
    pub fn change_splitting<'a>(
        &'a self,
        change: &'a (dyn Fn(&mut Splitting) + Sync),
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Splitting>> {
        Box::pin(async move {
            let change = |topology: &mut Topology| {
                let mut splitting = topology.splitting;
                change(&mut splitting);
                let least = Splitting::LEAST_SHARD_BYTES;
                if splitting.max_shard_bytes < least {
                    let detail = format!("max_shard_bytes must be at least {least}");
                    return Err(Error::bad_request(detail));
                }
                topology.splitting = splitting;
                topology.split_for_members();
                Ok(splitting)
            };
            membership::change(&self.local, deadline, &change).await?.1
        })
    }
}

/// Sleeps while no shard of this node has a split ordered.
pub async fn carry_out(local: Arc<Local>) -> Result<()> {
    let mut topologies = local.topology.subscribe();
    // Each has a task of its own, so that one shard that cannot split holds up no other.
    let mut running: HashMap<ShardId, AbortOnDropHandle<Option<()>>> = HashMap::new();
    loop {
        let topology = topologies.borrow_and_update().clone();
        running.retain(|_, task| !task.is_finished());
        let mut is_waiting = false;
        for placement in topology.placements.iter().filter(|placement| !placement.cuts.is_empty()) {
            let shard = placement.span.shard;
            is_waiting |= topology.holders(shard).contains(&local.id);
            if let Some(replica) = local.replica(shard).filter(|replica| replica.reign().is_ok()) {
                let task = || tokio::spawn(split(local.clone(), replica, placement.clone()));
                running.entry(shard).or_insert_with(|| AbortOnDropHandle::new(task()));
            }
        }
        tokio::select! {
            _ = topologies.changed() => {}
            () = tokio::time::sleep(RETRY_PAUSE), if is_waiting => {}
        }
    }
}

async fn split(local: Arc<Local>, replica: Arc<Replica>, placement: Placement) -> Option<()> {
    let Placement { span, cuts, .. } = placement;
    tokio::time::timeout(SPLIT_PATIENCE, replica.split(&local, &cuts)).await.ok()?.ok()?;
    let finish = |topology: &mut Topology| topology.finish_split(span);
    membership::change(&local, tasks::within(UPDATE_PATIENCE), &finish).await.ok()?;
    faults::reach(Step::SplitPublished);
    let at: Vec<u16> = cuts.iter().map(|cut| cut.0).collect();
    tracing::info!("{} has split at {at:?}", span.shard);

    // Left alone, the new shards would wait out an election timeout.
    let (local, voters) = (&local, replica.group.standing().members.all_voters());
    let up = voters.into_iter().filter(|&node| node == local.id || local.gossip.is_up(node));
    let host = |node| service::affirms(local, node, Request::Host((*local.topology()).clone()));
    join_all(up.map(host)).await;
    for part in at.into_iter().filter_map(|at| local.replica(ShardId(at))) {
        part.group.campaign().await;
    }
    Some(())
}

/// Orders the split of each shard that this node leads and that has grown too large.
pub async fn watch_sizes(local: Arc<Local>) -> Result<()> {
    let mut topologies = local.topology.subscribe();
    loop {
        let splitting = topologies.borrow_and_update().splitting;
        if splitting.on_size && local.disk.stored_bytes() > splitting.max_shard_bytes {
            let node = local.clone();
            let cuts = blocking(move || oversized(&node, splitting.max_shard_bytes)).await;
            let cuts = cuts.inspect_err(|error| tracing::warn!("cannot size shards: {error}"));
            let cuts = cuts.unwrap_or_default();
            let order = |topology: &mut Topology| {
                for &(span, at) in &cuts {
                    if topology.splitting == splitting && topology.parts_of(span).is_none() {
                        let _ = topology.order_split(span.shard, Some(at));
                    }
                }
            };
            if !cuts.is_empty() && local.topology().check_room_for_a_shard().is_ok() {
                let _ = membership::change(&local, tasks::within(UPDATE_PATIENCE), &order).await;
            }
        }
        let changed = topologies.wait_for(|topology| topology.splitting != splitting);
        let _ = tokio::time::timeout(SIZE_INTERVAL, async { changed.await.is_ok() }).await;
    }
}

fn oversized(local: &Local, max_bytes: u64) -> Result<Vec<(Span, Position)>> {
    let mut sizes = local.disk.store.sizes()?;
    let leaderless = local.leaderless.read().clone();
    for (position, size_bytes) in leaderless.map_or(Ok(Sizes::new()), |tables| tables.sizes())? {
        *sizes.entry(position).or_default() += size_bytes;
    }
    let led = local.all_replicas().into_iter().filter(|replica| replica.reign().is_ok());
    let cut = |span| Some((span, halve(&sizes, span, max_bytes)?));
    Ok(led.filter_map(|replica| cut(replica.span())).collect())
}

/// Where the data of a span that is too large parts most evenly. One partition cannot be parted.
fn halve(sizes: &Sizes, span: Span, max_bytes: u64) -> Option<Position> {
    let sizes = sizes.range(span.start()..span.end);
    let total: u64 = sizes.clone().map(|(_, size_bytes)| size_bytes).sum();
    let before = sizes.scan(0, |sum, (&position, size_bytes)| {
        Some((position, std::mem::replace(sum, *sum + size_bytes)))
    });
    let parting = before.filter(|&(_, before)| total > max_bytes && 0 < before && before < total);
    parting.min_by_key(|&(_, before)| total.abs_diff(2 * before)).map(|(position, _)| position)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_is_cut_where_its_data_is_halved() {
        let cut = |sizes: &[(u16, u64)]| {
            let sizes = sizes.iter().map(|&(at, size_bytes)| (Position(at), size_bytes)).collect();
            halve(&sizes, Span { shard: ShardId(256), end: Position(2048) }, 100).map(|at| at.0)
        };
        assert_eq!(cut(&[(0, 999), (256, 50), (512, 50), (2048, 999)]), None);
        assert_eq!(cut(&[(256, 40), (512, 40), (768, 40), (1024, 40)]), Some(768));
        assert_eq!(cut(&[(256, 10), (512, 10), (768, 500), (1024, 5)]), Some(768));
        assert_eq!(cut(&[(256, 0), (512, 500), (768, 0)]), None);
    }
}
