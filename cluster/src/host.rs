//! What a node offers to leaderless replication, which is built on top of this crate.
//!
//! None of it needs the oracle or a primary, except [`Host::report_handed_over`].

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use plait_core::{Result, Timestamp};
use plait_storage::{Disk, ShardId, Sizes, Space};
use tokio::sync::watch;

use crate::local::Local;
pub use crate::membership::{Custody, Placement, Topology};
pub use crate::net::{CallError, Lane};
use crate::service::Request;
pub use crate::shard::wall_clock;
pub use crate::transaction::Incarnation;
use crate::{Config, NodeId, membership, tasks, transaction};

const REPORT_PATIENCE: Duration = Duration::from_secs(5);

/// Answers the calls that [`Host::call`] makes.
pub trait Service: Any + Send + Sync {
    fn answer(self: Arc<Self>, call: Bytes) -> BoxFuture<'static, Bytes>;
    /// How much it stores at each position of the ring. Blocks.
    fn sizes(&self) -> Result<Sizes>;
}

/// Cheap to clone.
#[derive(Clone)]
pub struct Host(pub(crate) Arc<Local>);

impl Host {
    pub fn id(&self) -> NodeId {
        self.0.id
    }

    pub fn config(&self) -> &Config {
        &self.0.config
    }

    pub fn disk(&self) -> &Arc<Disk> {
        &self.0.disk
    }

    pub fn tasks(&self) -> &tasks::Tasks {
        &self.0.tasks
    }

    pub fn install(&self, service: Arc<dyn Service>) {
        *self.0.leaderless.write() = Some(service);
    }

    pub fn service(&self) -> Option<Arc<dyn Service>> {
        self.0.leaderless.read().clone()
    }

    /// A guess, by gossip.
    pub fn is_up(&self, node: NodeId) -> bool {
        node == self.0.id || self.0.gossip.is_up(node)
    }

    /// Calls another node's [`Service`]. The caller brings the timeout.
    pub fn call(
        &self,
        to: NodeId,
        lane: Lane,
        call: Bytes,
    ) -> BoxFuture<'_, Result<Bytes, CallError>> {
        Box::pin(async move {
            let reply: Option<Bytes> =
                self.0.network.call(to, lane, &Request::Leaderless(call)).await?;
            reply.ok_or(CallError { may_have_arrived: false, cause: "it is starting".into() })
        })
    }

    /// Waits until this much more may be sent to a replica in the background.
    pub fn pace(&self, shard: ShardId, to: NodeId, size_bytes: usize) -> BoxFuture<'_, ()> {
        Box::pin(self.0.network.transfers.pace(shard, to, size_bytes))
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.0.topology()
    }

    pub fn topologies(&self) -> watch::Receiver<Arc<Topology>> {
        self.0.topology.subscribe()
    }

    /// Takes on a topology that a peer goes by, if it is newer.
    pub fn adopt(&self, topology: Topology) -> BoxFuture<'_, Result<()>> {
        Box::pin(membership::adopt(&self.0, topology))
    }

    /// Records that this node has passed its copies on to the replicas that these shards got at
    /// these epochs.
    pub fn report_handed_over<'a>(
        &'a self,
        shards: &'a [(ShardId, u64)],
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let report = |topology: &mut Topology| {
                for placement in &mut topology.placements {
                    if shards.contains(&(placement.span.shard, placement.changed_epoch)) {
                        placement.custody.release(self.0.id, &placement.replicas);
                    }
                }
            };
            membership::change(&self.0, tasks::within(REPORT_PATIENCE), &report).await.map(drop)
        })
    }

    /// Whether this node knows that the object has been dropped.
    pub fn is_dropped(&self, incarnation: &Incarnation) -> Result<bool> {
        incarnation.is_dropped(&self.0)
    }

    /// Changes whenever this node learns of a change to the catalog.
    pub fn catalog_version(&self) -> u64 {
        self.0.replica(ShardId::META).map_or(0, |meta| meta.state.summary.borrow().changed_index)
    }

    /// The runs of spaces that this node knows to have been dropped. Blocks.
    pub fn dropped_spaces(&self) -> Result<Vec<Range<Space>>> {
        self.0.read_catalog(|store| transaction::dropped_spaces(store, Timestamp::MAX))
    }
}
