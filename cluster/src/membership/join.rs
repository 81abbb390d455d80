//! How a node comes by its identity: it founds a cluster, joins one, or has done so before.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use plait_core::{Error, Result};
use plait_peers::Identity;
use plait_storage::{Disk, LogRecord, LogWrite};
use serde::{Deserialize, Serialize};

use super::{Member, NodeId, Topology, changes};
use crate::Config;
use crate::codec::{decode_optional, encode};
use crate::local::Local;
use crate::net::{self, DialError};
use crate::service::Request;
use crate::tasks::{self, blocking};

/// Nodes are often started all at once, so the others are given this long to come up.
const JOIN_PATIENCE: Duration = Duration::from_secs(60);
const ATTEMPT_PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// `LogRecord::Identity`.
#[derive(Serialize, Deserialize)]
struct Enrollment {
    token: u128,
    /// `None` until the cluster has answered.
    identity: Option<Identity>,
    /// The cluster had tokens then, which the node must know before it has the catalog.
    is_guarded: bool,
}

type Welcome = (Identity, Topology, bool);

pub fn joined_guarded(disk: &Disk) -> Result<bool> {
    let stored: Option<Enrollment> = decode_optional(disk.log.record(LogRecord::Identity)?)?;
    Ok(stored.is_some_and(|stored| stored.is_guarded))
}

/// Returns this node's identity, the member that it is today, and the newest topology it knows.
pub async fn establish(
    config: &Config,
    address: &str,
    disk: &Arc<Disk>,
) -> Result<(Identity, Member, Topology)> {
    let stored: Option<Enrollment> = decode_optional(disk.log.record(LogRecord::Identity)?)?;
    let token = stored.as_ref().map_or_else(random_id, |stored| stored.token);
    let member = Member {
        token,
        address: address.to_owned(),
        url: config.url.clone(),
        zone: config.zone.clone(),
        priority: config.election_priority,
    };
    if let Some(identity) = stored.and_then(|stored| stored.identity) {
        let topology = decode_optional(disk.log.record(LogRecord::Topology)?)?;
        let topology =
            topology.ok_or_else(|| Error::corruption("the commit log has no shard map"))?;
        return Ok((identity, member, topology));
    }
    let enrollment = |identity, is_guarded| {
        LogWrite::Set(LogRecord::Identity, encode(&Enrollment { token, identity, is_guarded }))
    };
    let save = |writes| {
        let disk = disk.clone();
        blocking(move || disk.log.write(writes))
    };
    let (identity, topology, is_guarded) = if config.join.is_empty() {
        let identity = Identity { cluster: random_id(), node: NodeId::FOUNDER };
        (identity, Topology::found(member.clone(), config.shards, config.replicas), false)
    } else {
        // Saved first: after a crash the node asks again as the same member, not as a new one.
        save(vec![enrollment(None, false)]).await?;
        ask_to_join(config, &member).await?
    };
    save(vec![
        enrollment(Some(identity), is_guarded),
        LogWrite::Set(LogRecord::Topology, encode(&topology)),
    ])
    .await?;
    Ok((identity, member, topology))
}

/// The standard library seeds its hash maps from the operating system's randomness.
pub(super) fn random_id() -> u128 {
    use std::hash::{BuildHasher, RandomState};
    let half = |part: u8| u128::from(RandomState::new().hash_one(part));
    half(0) << 64 | half(1)
}

async fn ask_to_join(config: &Config, member: &Member) -> Result<Welcome> {
    check_reachable(&member.address)?;
    let others: Vec<_> = config.join.iter().filter(|&seed| *seed != member.address).collect();
    let (give_up, mut has_warned) = (tasks::within(JOIN_PATIENCE), false);
    let request = Request::Join(member.clone());
    for seed in others.iter().cycle() {
        let call = net::call_as_stranger::<Result<Welcome>>(&config.peer_tls, seed, &request);
        let refused =
            |cause| Error::bad_request(format!("cannot join the cluster at {seed}: {cause}"));
        let cause = match tokio::time::timeout(2 * ATTEMPT_PATIENCE, call).await {
            Ok(Ok(Ok(welcome))) => return Ok(welcome),
            Ok(Ok(Err(error))) if error.kind == plait_core::ErrorKind::BadRequest => {
                return Err(refused(error.detail));
            }
            Ok(Err(DialError::Refused(cause))) => return Err(refused(cause)),
            Ok(Ok(Err(error))) => error.detail,
            Ok(Err(DialError::Unreachable(cause))) => cause,
            Err(_) => "it does not answer".to_owned(),
        };
        if Instant::now() > give_up {
            return Err(refused(cause));
        }
        if !std::mem::replace(&mut has_warned, true) {
            tracing::warn!("cannot join the cluster at {seed} yet, and will keep trying: {cause}");
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
    Err(Error::bad_request("--join names only this node; start a cluster's first node without it"))
}

fn check_reachable(address: &str) -> Result<()> {
    if address.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_unspecified()) {
        return Err(Error::bad_request(format!(
            "other nodes cannot reach a node at {address}: start it with --advertise HOST:PORT"
        )));
    }
    Ok(())
}

/// Answers a node that asks to join.
pub async fn admit(local: &Arc<Local>, member: Member) -> Result<Welcome> {
    check_reachable(local.network.address())?;
    let enroll = |topology: &mut Topology| topology.enroll(member.clone());
    let (topology, node) = changes::change(local, tasks::within(ATTEMPT_PATIENCE), &enroll).await?;
    tracing::info!("node {node} at {} has joined", member.address);
    Ok((Identity { node, ..local.network.identity() }, topology, local.open_at()?.is_none()))
}

/// Tells the cluster if this node came back with another address, zone or priority.
pub async fn announce(local: Arc<Local>, member: Member) -> Result<()> {
    let mut topologies = local.topology.subscribe();
    loop {
        let differs = |topology: &Arc<Topology>| topology.members.get(&local.id) != Some(&member);
        if topologies.wait_for(differs).await.is_err() {
            return Ok(());
        }
        // A node that has been removed meanwhile must not come back as a new member.
        let update = |topology: &mut Topology| {
            topology.members.contains_key(&local.id).then(|| topology.enroll(member.clone()))
        };
        let updated = changes::change(&local, tasks::within(ATTEMPT_PATIENCE), &update).await;
        if !matches!(updated, Ok((_, Some(_)))) {
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}
