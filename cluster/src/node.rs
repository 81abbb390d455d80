//! One node: how it starts and stops, and what the server may ask of it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::TcpListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, join_all, try_join_all};
use plait_core::{Error, Limits, Result, Timestamp};
use plait_storage::{Disk, Settings, ShardId, Span};
use tokio::sync::{mpsc, watch};

use crate::access::{self, Gate};
use crate::host::Host;
use crate::local::Local;
use crate::membership::{self, Gossip, Member, Recovery, Slots, papers};
use crate::net::{Network, Purpose, Stream};
use crate::shard::{self, Describe};
use crate::tasks::{self, Tasks, blocking};
use crate::transaction::{self, Sessions};
use crate::{
    Aim, Config, Consistency, Kind, NodeId, Options, State, Statement, Status, Transaction,
    TransactionId, clock, listener, status, upkeep,
};

const QUEUED_TUNNELS: usize = 64;

/// Cheap to clone.
#[derive(Clone)]
pub struct Node {
    pub(crate) local: Arc<Local>,
    pub(crate) sessions: Arc<Sessions>,
    tunnels: Arc<tokio::sync::Mutex<mpsc::Receiver<Stream>>>,
}

impl Node {
    /// Opens the data directory, and creates or joins the cluster.
    pub fn start(config: Config, peer_listener: TcpListener) -> BoxFuture<'static, Result<Self>> {
        Box::pin(async move {
            let (local, member) = assemble(config, &peer_listener).await?;
            local.open_at()?;
            let (tunnel_sender, tunnels) = mpsc::channel(QUEUED_TUNNELS);
            let node = Self {
                sessions: Arc::new(Sessions::new(local.clone())),
                local,
                tunnels: Arc::new(tunnels.into()),
            };
            let local = &node.local;
            let (tasks, until) = (&local.tasks, &local.tasks.stopping);
            tasks.keep_on(
                &tasks.consensus,
                until.clone(),
                listener::listen(local.clone(), peer_listener, tunnel_sender),
            );
            let hosted = async {
                membership::call_roll(local).await?;
                membership::host(local).await
            };
            if let Err(error) = hosted.await {
                node.halt().await;
                return Err(error);
            }
            tasks.keep_on(&tasks.consensus, until.clone(), membership::spread(local.clone()));
            tasks.keep_on(&tasks.consensus, until.clone(), shard::pulse(local.clone()));
            tasks.keep(clock::ask_oracle(local.clone()));
            tasks.keep(membership::follow_topology(local.clone()));
            tasks.keep(membership::announce(local.clone(), member));
            tasks.keep(membership::review_members(local.clone()));
            tasks.keep(membership::search_for_members(local.clone()));
            tasks.keep(papers::keep_papers(local.clone()));
            upkeep::start(local, &node.sessions);
            // A cluster of one has no election to wait for, so it may as well start ready.
            if local.topology().members.len() == 1 {
                let _ = node.ready(tasks::within(Duration::from_secs(2))).await;
                let stored = access::store_first_token(local.clone());
                let _ = tasks::before(tasks::within(Duration::from_secs(2)), stored).await;
            }
            tasks.keep(access::store_first_token(local.clone()));
            Ok(node)
        })
    }

    pub fn id(&self) -> NodeId {
        self.local.id
    }

    pub fn peer_address(&self) -> &str {
        self.local.network.address()
    }

    pub fn limits(&self) -> &Limits {
        &self.local.config.limits
    }

    /// True on about one node at a time. A job that goes by it must be safe if two nodes run it.
    pub fn leads(&self) -> bool {
        self.local.replica(ShardId::META).is_some_and(|meta| meta.reign().is_ok())
    }

    /// Whether every shard can serve quorum requests now.
    pub fn ready(&self, deadline: Instant) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let topology = self.local.topology();
            let describe = |span: Span| self.local.ask_shard(span.shard, &Describe, deadline);
            try_join_all(topology.spans().map(describe)).await?;
            Ok(())
        })
    }

    pub fn status(&self) -> BoxFuture<'_, Status> {
        Box::pin(async move { status::gather(&self.local).await })
    }

    /// Starts to drain a member, which is removed once it holds nothing.
    pub fn remove(&self, node: NodeId, deadline: Instant) -> BoxFuture<'_, Result<()>> {
        Box::pin(membership::remove(&self.local, node, deadline))
    }

    pub fn set_replicas(&self, copies: usize, deadline: Instant) -> BoxFuture<'_, Result<()>> {
        Box::pin(membership::set_replicas(&self.local, copies, deadline))
    }

    /// Says what going on without these nodes would lose, and does so if that `is_confirmed`.
    pub fn recover(
        &self,
        lost: BTreeSet<NodeId>,
        is_confirmed: bool,
    ) -> BoxFuture<'_, Result<Recovery>> {
        // On a task of its own, so that a caller who hangs up does not leave it half done.
        let recovery = tokio::spawn(membership::recover(self.local.clone(), lost, is_confirmed));
        Box::pin(async move { tasks::joined(recovery.await) })
    }

    /// Resolves once this node is being removed and holds nothing. [`Self::shutdown`] ends that.
    pub fn drained(&self) -> BoxFuture<'_, ()> {
        Box::pin(membership::drained(&self.local))
    }

    /// Resolves if the node cannot go on, as after a failed sync. It has then stopped.
    pub fn failed(&self) -> BoxFuture<'_, Error> {
        Box::pin(async move {
            let error = self.local.tasks.failure.wait().await;
            self.halt().await;
            error
        })
    }

    /// Hands its primaries over, flushes and stops. Call it once no request is running.
    pub fn shutdown(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            membership::hand_over_all(&self.local).await;
            let saved = match self.local.topology().is_drained(self.id()) {
                true => membership::leave(&self.local).await,
                false => papers::save(&self.local).await,
            };
            self.local.tasks.stopping.cancel();
            let replicas = self.local.all_replicas();
            let stopped: Result<()> =
                join_all(replicas.iter().map(|replica| replica.stop())).await.into_iter().collect();
            let disk = self.local.disk.clone();
            // Not needed for safety: it spares the next start the replay of the log.
            let flushed = blocking(move || disk.store.flush()).await;
            self.halt().await;
            saved.and(stopped).and(flushed)
        })
    }

    async fn halt(&self) {
        self.local.tasks.stopping.cancel();
        // Replicas and the node refer to each other, and would keep the directory locked.
        self.local.leaderless.write().take();
        self.local.reactor.write().take();
        let replicas = std::mem::take(&mut *self.local.replicas.write());
        let _ = tasks::before(
            tasks::within(Duration::from_secs(2)),
            join_all(replicas.values().map(|replica| replica.stop())),
        )
        .await;
        let disk = self.local.disk.clone();
        let _ = tokio::task::spawn_blocking(move || disk.quiesce()).await;
    }

    /// A transaction that lives for one request. Dropping it rolls it back.
    pub async fn begin(&self, options: Options) -> Result<Transaction> {
        Transaction::begin(&self.local, &options, true).await
    }

    /// For a request on an object that this node knows to be leaderless: a transaction that needs
    /// no other node, and has nothing to commit.
    pub fn detach(&self, kind: Kind, name: &str, options: &Options) -> Option<Transaction> {
        Transaction::detached(&self.local, kind, name, options)
    }

    /// Where clients reach the primary that `aim` most likely has, if that is another node.
    pub fn primary_url(&self, aim: Aim) -> Option<String> {
        let topology = self.local.topology();
        let primary = self.local.likely_primary(topology.span_at(aim.position).shard)?;
        topology.members.get(&primary).filter(|_| primary != self.id()).map(|it| it.url.clone())
    }

    pub fn host(&self) -> Host {
        Host(self.local.clone())
    }

    /// Begins, runs `work`, commits; and runs it again on `conflict` until the deadline.
    pub async fn run<T, F, Work>(&self, options: Options, work: F) -> Result<(T, Timestamp)>
    where
        F: FnMut(Transaction) -> Work,
        Work: Future<Output = Result<T>>,
    {
        transaction::run(&self.local, options, work).await
    }

    /// Opens an interactive transaction, which lives on this node.
    pub fn open(&self, options: Options) -> BoxFuture<'_, Result<TransactionId>> {
        Box::pin(async move { self.sessions.open(options).await })
    }

    /// One request inside a transaction that this node coordinates. Requests take turns.
    pub fn statement(
        &self,
        id: TransactionId,
        deadline: Instant,
    ) -> BoxFuture<'_, Result<Statement>> {
        Box::pin(async move { self.sessions.statement(id, deadline).await })
    }

    /// Safe to repeat. Like [`Self::rollback`] and [`Self::state`], it belongs on the coordinator:
    /// on any other node it aborts the transaction unless that has already committed.
    pub fn commit(
        &self,
        id: TransactionId,
        consistency: Option<Consistency>,
        deadline: Instant,
    ) -> BoxFuture<'_, Result<Timestamp>> {
        Box::pin(async move { self.sessions.commit(id, consistency, deadline).await })
    }

    /// Safe to repeat. Returns `Committed` if it is too late.
    pub fn rollback(&self, id: TransactionId, deadline: Instant) -> BoxFuture<'_, Result<State>> {
        Box::pin(async move { self.sessions.rollback(id, deadline).await })
    }

    pub fn state(&self, id: TransactionId, deadline: Instant) -> BoxFuture<'_, Result<State>> {
        Box::pin(async move { self.sessions.state(id, deadline).await })
    }

    /// The first `limit` open transactions of the whole cluster that began after `after`.
    pub fn open_transactions(
        &self,
        after: Timestamp,
        limit: usize,
        deadline: Instant,
    ) -> BoxFuture<'_, transaction::Listing> {
        Box::pin(transaction::list(&self.local, after, limit, deadline))
    }

    /// A byte stream to another node, over the peer port: for relaying requests to a coordinator.
    pub fn open_tunnel(&self, to: NodeId) -> BoxFuture<'_, Result<Stream>> {
        Box::pin(async move { self.local.network.dial(to, Purpose::Tunnel).await })
    }

    /// The far ends of [`Self::open_tunnel`].
    pub async fn accept_tunnel(&self) -> Stream {
        match self.tunnels.lock().await.recv().await {
            Some(stream) => stream,
            None => std::future::pending().await,
        }
    }
}

async fn assemble(config: Config, peer_listener: &TcpListener) -> Result<(Arc<Local>, Member)> {
    config.check()?;
    let listening = peer_listener
        .local_addr()
        .map_err(|error| Error::internal(format!("the peer listener has no address: {error}")))?;
    let address = config.advertise.clone().unwrap_or_else(|| listening.to_string());
    let (path, settings) = (
        config.data.clone(),
        Settings {
            block_cache_bytes: config.cache_shares().blocks,
            row_cache_bytes: config.cache_shares().rows,
            min_free_disk_bytes: config.min_free_disk_bytes,
        },
    );
    let disk = blocking(move || Disk::open(&path, settings)).await?;

    membership::seed::check(&config, &disk)?;
    let (identity, member, topology) = membership::establish(&config, &address, &disk).await?;
    let (seeded, founded) = (disk.clone(), topology.clone());
    blocking(move || membership::seed::plant(&seeded, &founded)).await?;
    let (witness, home) = papers::open(&disk, identity.node, config.trusts_copy).await?;
    let network = Network::new(identity, address, config.peer_tls.clone(), witness);
    network.transfers.limit(config.move_bytes_per_second);
    network.set_members(topology.members.keys().copied().collect(), topology.next_node);
    topology
        .members
        .iter()
        .for_each(|(&node, member)| network.learn_address(node, &member.address));
    let local = Local {
        id: identity.node,
        gate: Gate::new(config.admin_token, membership::joined_guarded(&disk)?),
        home,
        slots: Slots::new(config.max_moves),
        config,
        disk,
        tasks: Tasks::new()?,
        network: Arc::new(network),
        gossip: Gossip::new(identity.node),
        clock: Default::default(),
        hints: Default::default(),
        counters: Default::default(),
        topology: watch::Sender::new(Arc::new(topology)),
        adopting: Default::default(),
        hosted_epoch: watch::Sender::new(0),
        replicas: BTreeMap::new().into(),
        catalog_cache: Default::default(),
        turns: Default::default(),
        pins: Default::default(),
        registry: Default::default(),
        committing: Default::default(),
        leaderless: Default::default(),
        reactor: Default::default(),
        kept_catalog: Default::default(),
    };
    Ok((Arc::new(local), member))
}
