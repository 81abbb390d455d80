//! What all parts of one node share.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use plait_core::{Error, Result, Timestamp};
use plait_storage::{Claim, Disk, Position, ShardId};
use tokio::sync::watch;

use crate::access::Gate;
use crate::clock::Clock;
use crate::host::Service;
use crate::membership::{Gossip, Slots, Topology, papers};
use crate::net::Network;
use crate::readings::Counters;
use crate::router::Hints;
use crate::shard::Replica;
use crate::tasks::Tasks;
use crate::transaction::{CatalogCache, Pins, Registry, Turns};
use crate::{Config, NodeId, faults};

pub struct Local {
    pub id: NodeId,
    pub config: Config,
    pub disk: Arc<Disk>,
    pub tasks: Tasks,
    pub network: Arc<Network>,
    pub gossip: Gossip,
    pub gate: Gate,
    pub home: papers::Home,
    pub slots: Slots,
    pub clock: Clock,
    pub hints: Hints,
    pub counters: Counters,
    /// The newest that this node has seen, and has on disk.
    pub topology: watch::Sender<Arc<Topology>>,
    pub adopting: tokio::sync::Mutex<()>,
    /// The epoch of the topology that `replicas` has been brought in line with.
    pub hosted_epoch: watch::Sender<u64>,
    pub replicas: RwLock<BTreeMap<ShardId, Arc<Replica>>>,
    pub catalog_cache: CatalogCache,
    pub turns: Turns,
    pub pins: Pins,
    pub registry: Registry,
    /// The two-phase commits that this node is driving.
    pub committing: Mutex<HashSet<Timestamp>>,
    pub leaderless: RwLock<Option<Arc<dyn Service>>>,
    pub reactor: RwLock<Option<Arc<dyn crate::Reactor>>>,
    /// Stands for the tokens and leaderless objects that this node would still know after a crash.
    pub kept_catalog: Mutex<u64>,
}

impl Local {
    pub fn topology(&self) -> Arc<Topology> {
        self.topology.borrow().clone()
    }

    pub fn replica(&self, shard: ShardId) -> Option<Arc<Replica>> {
        self.replicas.read().get(&shard).cloned()
    }

    /// The only one whose span can hold the position.
    pub fn replica_at(&self, position: Position) -> Option<Arc<Replica>> {
        let replicas = self.replicas.read();
        let (_, replica) = replicas.range(..=ShardId(position.0)).next_back()?;
        replica.span().contains(position).then(|| replica.clone())
    }

    pub fn all_replicas(&self) -> Vec<Arc<Replica>> {
        self.replicas.read().values().cloned().collect()
    }

    pub fn has_room(&self, size_bytes: usize) -> Result<()> {
        self.disk.claim_space(Claim::New, if faults::disk_full() { usize::MAX } else { size_bytes })
    }

    /// Refuses a write that this primary, or too many of its followers, have no room for. The
    /// meta group may use the reserve: its entries are small, and reads depend on them.
    pub fn claim_space(&self, replica: &Replica, size_bytes: usize) -> Result<()> {
        let shard = replica.span().shard;
        if shard == ShardId::META {
            return Ok(());
        }
        let full = self.gossip.full_peers();
        if !full.is_empty() {
            let voters = replica.group.standing().members.all_voters();
            if 2 * full.iter().filter(|node| voters.contains(node)).count() >= voters.len() {
                return Err(Error::unavailable(format!(
                    "the disk is full on too many replicas of {shard} (see min_free_disk_bytes)"
                )));
            }
        }
        self.has_room(size_bytes)
    }
}
