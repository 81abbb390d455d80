//! Raft, as one group for each shard. No other module knows `openraft`.
//!
//! A group orders opaque entries and hands each, once committed, to its [`Machine`]. The disk
//! holds the records of `record.rs` and none of the library's types, so that an upgrade of the
//! library cannot change the format.

mod confirm;
mod log_store;
mod machine;
mod notices;
mod pulse;
mod readings;
mod record;
mod transport;
mod usurp;
mod vitals;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::BoxFuture;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::ClientWriteError;
use openraft::impls::ProgressResponder;
use openraft::raft::Precondition;
use openraft::type_config::alias::{CommittedLeaderIdOf, WatchReceiverOf};
use openraft::{ChangeMembers, RaftMetrics, ServerState, SnapshotPolicy};
use parking_lot::Mutex;
use plait_core::{Error, Result};
use plait_storage::{Disk, Span};

use log_store::LogStore;
pub use log_store::forget;
pub use machine::Machine;
use machine::StateMachine;
pub use pulse::{Beat, Echo, Hosted, pulse};
pub use readings::GroupReadings;
pub use record::{Entry, EntryId, Members, Payload, Progress};
use record::{Proposal, Types};
use transport::{Arrival, Peers};
pub use transport::{Envelope, Message, answer};
use vitals::{LEASE, Vitals};

use crate::NodeId;
use crate::net::Network;
use crate::tasks::Failure;

/// How long the library waits for the answer to a heartbeat of its own. See `pulse` for ours.
const HEARTBEAT_MS: u64 = 100;
/// The library campaigns this long after the lease of the last primary that it heard itself.
const ELECTION_TIMEOUT_MS: std::ops::Range<u64> = 250..LEASE.as_millis() as u64;

type Raft = openraft::Raft<Types, StateMachine>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// The entry is in no log.
    NotAppended,
    /// The entry was appended, and may yet be committed by another primary.
    Unknown,
}

/// What a group's own replica knows of it at one moment.
pub struct Standing {
    pub term: u64,
    /// As last appended.
    pub members: Members,
    pub members_committed: bool,
}

pub struct Group {
    id: NodeId,
    raft: Raft,
    metrics: WatchReceiverOf<Types, RaftMetrics<Types>>,
    log: LogStore,
    disk: Arc<Disk>,
    /// This replica is the only voter, and no entry that says otherwise has been appended.
    alone: Arc<AtomicBool>,
    arrival: tokio::sync::Mutex<Option<Arrival>>,
    peers: Peers,
    vitals: Arc<Mutex<Vitals>>,
    /// The quorum that last confirmed this replica as primary.
    quickest: Mutex<Vec<NodeId>>,
}

impl Group {
    /// Runs the group on the caller's runtime.
    pub fn start(
        id: NodeId,
        span: Span,
        disk: Arc<Disk>,
        machine: Arc<dyn Machine>,
        network: Arc<Network>,
        envelope: Envelope,
        failure: Failure,
    ) -> BoxFuture<'static, Result<Self>> {
        Box::pin(async move {
            let alone = Arc::new(AtomicBool::new(false));
            let log = LogStore::open(id, span.shard, disk.clone(), alone.clone(), failure.clone())?;
            log.check_reaches(machine.progress().applied)?;
            let machine = StateMachine { disk: disk.clone(), machine, failure: failure.clone() };
            let (vitals, loading) = (Arc::<Mutex<Vitals>>::default(), Arc::default());
            let peers =
                Peers { shard: span.shard, network, envelope, loading, vitals: vitals.clone() };
            let raft = Raft::new(id.0, settings(), peers.clone(), log.clone(), machine)
                .await
                .map_err(|error| {
                    let error =
                        Error::corruption(format!("the log of {} is corrupt: {error}", span.shard));
                    failure.cause().cloned().unwrap_or(error)
                })?;
            let members = raft.with_raft_state(|state| {
                Members::from(state.membership_state.effective().membership())
            });
            alone.store(members.await.map_err(stopped)?.is_only(id), SeqCst);
            Ok(Self {
                id,
                metrics: raft.metrics(),
                raft,
                log,
                disk,
                alone,
                arrival: None.into(),
                peers,
                vitals,
                quickest: Mutex::default(),
            })
        })
    }

    /// Makes this replica the only member, unless the group already has a history.
    pub async fn found(&self) -> Result<()> {
        if !self.raft.is_initialized().await.map_err(stopped)? {
            self.raft.initialize(BTreeSet::from([self.id.0])).await.map_err(stopped)?;
            self.sync().await?;
        }
        Ok(())
    }

    /// Resolves if the group stops for any reason but [`Self::stop`].
    pub async fn failed(&self) -> Error {
        let mut metrics = self.metrics.clone();
        let mut changes = self.raft.server_metrics();
        while changes.changed().await.is_ok() {}
        while metrics.changed().await.is_ok() {}
        let state = metrics.borrow_watched().running_state.clone();
        state.err().map_or_else(|| stopped("for no known reason"), stopped)
    }

    pub fn node(&self) -> NodeId {
        self.id
    }

    pub async fn stop(&self) {
        let _ = self.raft.shutdown().await;
    }

    /// The term in which this replica leads, as far as it knows.
    pub fn leading_term(&self) -> Option<u64> {
        let metrics = self.metrics.borrow_watched();
        let leads = metrics.state == ServerState::Leader && metrics.running_state.is_ok();
        leads.then_some(metrics.current_term)
    }

    pub fn primary(&self) -> Option<NodeId> {
        self.metrics.borrow_watched().current_leader.map(NodeId)
    }

    /// Resolves once this replica hears of a primary other than `former`.
    pub async fn succeeded(&self, former: NodeId) {
        let mut changes = self.raft.server_metrics();
        while changes.borrow_watched().current_leader.is_none_or(|primary| primary == former.0) {
            if changes.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
        }
    }

    pub fn standing(&self) -> Standing {
        let metrics = self.metrics.borrow_watched();
        Standing {
            term: metrics.current_term,
            members: metrics.membership_config.membership().into(),
            members_committed: metrics.membership_config == metrics.committed_membership_config,
        }
    }

    /// With no other voter there can be no other primary, so there is nobody to ask.
    pub fn is_alone(&self) -> bool {
        self.alone.load(SeqCst)
    }

    /// Appends `entry` if this replica still leads in `term`, and waits until it is applied here.
    pub async fn propose(&self, term: u64, entry: Bytes) -> Result<(), Rejection> {
        self.wake().await;
        let (responder, applied) = ProgressResponder::complete_only();
        let write = self.raft.write(Proposal(entry)).with_leader(self.leader_id(term));
        write.responder(responder).await.map_err(|_| Rejection::NotAppended)?;
        match applied.await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(ClientWriteError::ForwardToLeader(_))) => Err(Rejection::NotAppended),
            Ok(Err(_)) | Err(_) => Err(Rejection::Unknown),
        }
    }

    fn leader_id(&self, term: u64) -> CommittedLeaderIdOf<Types> {
        EntryId { term, primary: self.id, index: 0 }.to_raft().leader_id
    }

    /// Waits until everything appended here so far is on this node's disk.
    pub async fn sync(&self) -> Result<()> {
        self.log.sync().await
    }

    /// The last entry that a follower is known to have. Only the primary knows.
    pub fn matched(&self, follower: NodeId) -> Option<u64> {
        let metrics = self.metrics.borrow_watched();
        Some(metrics.replication.as_ref()?.get(&follower.0)?.as_ref()?.index)
    }

    /// Whether a follower has answered the primary within the last few heartbeats.
    pub fn hears(&self, follower: NodeId) -> bool {
        let term = self.leading_term();
        term.is_some_and(|term| self.vitals.lock().hears(follower, term, Instant::now()))
    }

    /// Whether a follower may be busy with a snapshot.
    pub fn is_loading(&self, follower: NodeId) -> bool {
        self.peers.loading.lock().get(&follower).is_some_and(|&until| Instant::now() < until)
    }

    /// Asks for votes now, unless the group has a primary.
    pub async fn campaign(&self) {
        if self.primary().is_none() {
            let _ = self.raft.trigger().elect(true).await;
        }
    }

    pub async fn hand_over(&self, to: NodeId) {
        let _ = self.raft.trigger().transfer_leader(to.0).await;
    }

    /// Makes one change, if this replica still leads in `term`. Voters change by joint consensus.
    pub fn change_members(&self, term: u64, change: Change) -> BoxFuture<'_, Result<()>> {
        let ids = |nodes: BTreeSet<NodeId>| nodes.into_iter().map(|node| node.0).collect();
        let change = match change {
            Change::AddLearner(node) => ChangeMembers::AddNodes([(node.0, ())].into()),
            Change::SetVoters(voters) => ChangeMembers::ReplaceAllVoters(ids(voters)),
            Change::RemoveLearners(learners) => ChangeMembers::RemoveNodes(ids(learners)),
        };
        let same_term =
            Precondition::CommittedLeaderId { committed_leader_id: self.leader_id(term) };
        Box::pin(async move {
            self.wake().await;
            let changed = self.raft.change_membership_if(change, true, [same_term]).await;
            changed.map(drop).map_err(|error| Error::unavailable(error.to_string()))
        })
    }

    /// Cuts the log through `index`, which the store must have flushed.
    pub async fn cut_log(&self, index: u64) {
        let trigger = self.raft.trigger();
        // The library cuts only behind a snapshot. Ours is the store itself, and costs nothing.
        let _ = trigger.snapshot().await;
        let covers =
            |metrics: &RaftMetrics<Types>| metrics.snapshot.is_some_and(|id| id.index >= index);
        if self.raft.wait(Some(Duration::from_secs(1))).metrics(covers, "snapshot").await.is_ok() {
            let _ = trigger.purge_log(index).await;
        }
    }
}

pub enum Change {
    AddLearner(NodeId),
    /// Those who are no longer voters stay on as learners.
    SetVoters(BTreeSet<NodeId>),
    RemoveLearners(BTreeSet<NodeId>),
}

fn stopped(cause: impl std::fmt::Display) -> Error {
    Error::internal(format!("a Raft group has stopped: {cause}"))
}

fn settings() -> Arc<openraft::Config> {
    let config = openraft::Config {
        heartbeat_interval: HEARTBEAT_MS,
        election_timeout_min: ELECTION_TIMEOUT_MS.start,
        election_timeout_max: ELECTION_TIMEOUT_MS.end,
        // A node that was cut off does not unseat a healthy primary when it returns.
        enable_pre_vote: Some(true),
        // Every term then starts with an entry of its own, which a primary waits for.
        enable_leader_restore: Some(false),
        // The library would take a rest for a lost quorum, and hold back the heartbeat that ends it.
        quorum_loss_probe_interval: None,
        // A replica that was given up and is taken on again starts from an empty log.
        allow_log_reversion: Some(true),
        // Only `cut_log` knows what has been flushed.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX / 2,
        backoff: "20ms 40ms ...200ms".into(),
        ..Default::default()
    };
    Arc::new(config.validate().expect("the settings are constants"))
}
