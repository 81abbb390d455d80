//! The changes of membership that an operator asks for, and those that follow by themselves.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use plait_core::{Error, ErrorKind, Result};
use plait_storage::ShardId;

use super::roster::Silences;
use super::{NodeId, Topology, hosting, papers};
use crate::local::Local;
use crate::net::{Expulsion, Lane};
use crate::service::Request;
use crate::{Config, Options, tasks, transaction};

const PROBE_PATIENCE: Duration = Duration::from_secs(2);
/// Longer than a failed connection is remembered.
const PROBE_PAUSE: Duration = Duration::from_millis(100);
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);
const UPDATE_PATIENCE: Duration = Duration::from_secs(5);

/// Changes the topology in one transaction, and adopts the result.
pub async fn change<T>(
    local: &Arc<Local>,
    deadline: Instant,
    change: &(dyn Fn(&mut Topology) -> T + Sync),
) -> Result<(Topology, T)> {
    let update = |transaction| async move { Topology::update(local, &transaction, change).await };
    let ((topology, result), _) = transaction::run(local, Options::new(deadline), update).await?;
    hosting::adopt(local, topology.clone()).await?;
    Ok((topology, result))
}

/// The members that do not answer now. Gossip is seconds behind a crash.
pub async fn find_down(local: &Local) -> BTreeSet<NodeId> {
    let deadline = tasks::within(PROBE_PATIENCE);
    let answers = |node| async move {
        let ping = || local.network.call::<()>(node, Lane::Control, &Request::Ping);
        ping().await.is_ok() || {
            tokio::time::sleep(PROBE_PAUSE).await;
            ping().await.is_ok()
        }
    };
    let topology = local.topology();
    let others = topology.members.keys().copied().filter(|&node| node != local.id);
    let probes = others.map(|node| async move {
        (tasks::before(deadline, answers(node)).await != Some(true)).then_some(node)
    });
    join_all(probes).await.into_iter().flatten().collect()
}

pub async fn remove(local: &Arc<Local>, node: NodeId, deadline: Instant) -> Result<()> {
    let down = find_down(local).await;
    let dismissed = change(local, deadline, &|topology| topology.dismiss(node, &down)).await;
    dismissed.map_err(|error| with_advice(error, &down))?.1?;
    tracing::info!("node {node} is leaving");
    Ok(())
}

pub async fn set_replicas(local: &Arc<Local>, copies: usize, deadline: Instant) -> Result<()> {
    Config::check_replicas(copies)?;
    let down = find_down(local).await;
    let changed = change(local, deadline, &|topology| topology.replicate(copies, &down)).await;
    changed.map_err(|error| with_advice(error, &down))?.1
}

fn with_advice(mut error: Error, down: &BTreeSet<NodeId>) -> Error {
    if error.kind == ErrorKind::Unavailable && !down.is_empty() {
        error.detail += "; if the majority is lost for good, see `plait cluster recover`";
    }
    error
}

/// On the meta primary: replaces the nodes that stay down, and ends the removal of dead ones.
pub async fn review_members(local: Arc<Local>) -> Result<()> {
    let mut down_since: BTreeMap<NodeId, Instant> = BTreeMap::new();
    loop {
        tokio::time::sleep(REVIEW_INTERVAL).await;
        let topology = local.topology();
        let down: Vec<_> =
            topology.members.keys().copied().filter(|&node| !local.gossip.is_up(node)).collect();
        // To a node that is itself cut off, all the others seem down.
        if down.is_empty() && topology.excused.is_empty() || !leads(&local).await {
            down_since.clear();
            continue;
        }
        down_since.retain(|node, _| down.contains(node));
        let silence = |node| (node, down_since.entry(node).or_insert_with(Instant::now).elapsed());
        let silences: Silences = down.into_iter().map(silence).collect();
        let review =
            |topology: &mut Topology| topology.review(&silences, local.config.replace_after);
        let mut reviewed = (*topology).clone();
        review(&mut reviewed);
        if reviewed != *topology {
            match change(&local, tasks::within(UPDATE_PATIENCE), &review).await {
                Ok((after, ())) => log_review(&topology, &after),
                Err(error) => tracing::debug!("cannot change the members yet: {error}"),
            }
        }
    }
}

async fn leads(local: &Local) -> bool {
    let Some(meta) = local.replica(ShardId::META) else { return false };
    matches!(tasks::before(tasks::within(UPDATE_PATIENCE), meta.confirm()).await, Some(Ok(_)))
}

fn log_review(before: &Topology, after: &Topology) {
    for node in before.members.keys() {
        match (before.excused.get(node), after.excused.get(node)) {
            _ if after.is_removed(*node) => tracing::info!("node {node} has been removed"),
            (None, Some(_)) => tracing::warn!(
                "node {node} has been down for replace_after_ms: its replicas are rebuilt \
                 elsewhere if there is room"
            ),
            (Some(_), None) => tracing::info!("node {node} is back, and takes replicas again"),
            _ => {}
        }
    }
}

/// Resolves once this node is leaving and holds nothing that is needed.
pub async fn drained(local: &Local) {
    let _ = local.topology.subscribe().wait_for(|topology| topology.is_drained(local.id)).await;
}

/// The last act of a drained node. If it fails, the meta primary does it once the node is gone.
pub async fn leave(local: &Arc<Local>) -> Result<()> {
    let strike_off = |topology: &mut Topology| {
        if topology.is_drained(local.id) {
            topology.strike_off(local.id);
        }
    };
    // The others may shut this node out before their reply has left.
    tokio::select! {
        _ = change(local, tasks::within(UPDATE_PATIENCE), &strike_off) => {}
        _ = local.network.witness.expelled() => {}
    }
    match local.network.witness.expulsion() {
        Some(Expulsion::Removed) => papers::save(local).await,
        _ => Ok(()),
    }
}
