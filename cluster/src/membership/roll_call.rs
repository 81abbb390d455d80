//! Finds the other members, wherever they are by now, and lets them object to this node.
//!
//! Before it starts a replica, a node greets every member, so that one which knows it to be removed
//! or an old copy can say so before it has voted. It does not wait for those that are down, or a
//! cluster could not restart without all of its nodes. A copied directory does wait.
//!
//! A greeting tells both sides where the other is. Members that are not found are asked about, so
//! even if all have moved, it is enough that `--join` links them up.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use plait_core::{Error, Result};

use super::roster::list;
use super::{NodeId, Topology, hosting, papers};
use crate::local::Local;
use crate::net::{DialError, Lane};
use crate::service::Request;
use crate::tasks;

const ASK_PATIENCE: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
const SEARCH_INTERVAL: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// The topology if it is newer than the asker's, and addresses at which to try.
type Whereabouts = (Option<Topology>, Vec<String>);

pub async fn call_roll(local: &Arc<Local>) -> Result<()> {
    let here = local.disk.fingerprint()?;
    let is_copy = *local.home.lock() != here;
    let (mut heard, mut warn_at) = (BTreeSet::from([local.id]), Instant::now());
    loop {
        let known = absent(local, &heard).into_iter().filter_map(|node| local.network.locate(node));
        let (seeds, members) = tokio::join!(greet_seeds(local), greet_all(local, known.collect()));
        papers::check(local).await?;
        heard.extend(seeds?.into_iter().chain(members));
        let missing = absent(local, &heard);
        // Any of them may know of members that a copy has never heard of.
        if is_copy || !missing.is_empty() {
            let informants = heard.iter().filter(|&&node| node != local.id);
            let found = join_all(informants.map(|&node| ask_about(local, node, &missing))).await;
            heard.extend(found.into_iter().flatten());
            papers::check(local).await?;
        }
        let missing = absent(local, &heard);
        if !is_copy {
            return Ok(());
        }
        if missing.is_empty() {
            *local.home.lock() = here;
            return papers::save(local).await;
        }
        if Instant::now() >= warn_at {
            warn_at = tasks::within(WARNING_INTERVAL);
            tracing::warn!(
                "the data directory is a copy, so this node waits until every member has found it \
                 current; not yet heard: {}. If it is certain that the original has not run since \
                 it was copied, start with --trust-copy",
                list(&missing)
            );
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

/// Keeps looking for members that are down, in case they have only moved.
pub async fn search_for_members(local: Arc<Local>) -> Result<()> {
    loop {
        tokio::time::sleep(SEARCH_INTERVAL).await;
        let topology = local.topology();
        let others = topology.members.keys().filter(|&&node| node != local.id);
        let (up, down): (BTreeSet<_>, BTreeSet<_>) =
            others.partition(|&&node| local.gossip.is_up(node));
        if down.is_empty() {
            continue;
        }
        let taken: Vec<_> = up.iter().filter_map(|&node| local.network.locate(node)).collect();
        let seeds = local.config.join.iter().filter(|&seed| !taken.contains(seed));
        greet_all(&local, seeds.cloned().collect()).await;
        if let Some(&informant) = fastrand::choice(&up) {
            ask_about(&local, informant, &down).await;
        }
    }
}

pub fn whereabouts(local: &Local, epoch: u64, nodes: &BTreeSet<NodeId>) -> Whereabouts {
    let topology = local.topology();
    let addresses = nodes.iter().filter_map(|&node| local.network.locate(node));
    ((topology.epoch > epoch).then(|| (*topology).clone()), addresses.collect())
}

fn absent(local: &Local, heard: &BTreeSet<NodeId>) -> BTreeSet<NodeId> {
    local.topology().members.keys().filter(|node| !heard.contains(node)).copied().collect()
}

/// Returns the nodes that were found at addresses which this node did not have.
async fn ask_about(local: &Local, informant: NodeId, nodes: &BTreeSet<NodeId>) -> Vec<NodeId> {
    let tried: Vec<_> = nodes.iter().filter_map(|&node| local.network.locate(node)).collect();
    let question = Request::Whereabouts { epoch: local.topology().epoch, nodes: nodes.clone() };
    let call = local.network.call::<Whereabouts>(informant, Lane::Greeting, &question);
    let Ok(Ok((topology, mut addresses))) = tokio::time::timeout(ASK_PATIENCE, call).await else {
        return Vec::new();
    };
    if let Some(topology) = topology {
        // A disk that fails here fails the node at its next write.
        let _ = hosting::adopt(local, topology).await;
    }
    addresses.retain(|address| !tried.contains(address));
    greet_all(local, addresses).await
}

async fn greet_all(local: &Local, addresses: Vec<String>) -> Vec<NodeId> {
    let others = addresses.iter().filter(|&address| address != local.network.address());
    let answers = join_all(others.map(|address| local.network.greet(address))).await;
    answers.into_iter().flatten().collect()
}

/// Fails if the nodes of `--join` are of another cluster.
async fn greet_seeds(local: &Local) -> Result<Vec<NodeId>> {
    let seeds = local.config.join.iter().filter(|&seed| seed != local.network.address());
    let answers =
        join_all(seeds.map(|seed| async move { (seed, local.network.greet(seed).await) }));
    let (mut heard, mut refusal) = (Vec::new(), None);
    for (seed, answer) in answers.await {
        match answer {
            Ok(node) => heard.push(node),
            Err(DialError::Refused(cause)) => refusal = Some((seed, cause)),
            Err(DialError::Unreachable(_)) => {}
        }
    }
    match refusal.filter(|_| heard.is_empty()) {
        Some((seed, cause)) => {
            Err(Error::bad_request(format!("cannot join the cluster at {seed}: {cause}")))
        }
        None => Ok(heard),
    }
}
