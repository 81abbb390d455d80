//! Requests on leaderless objects, which go by this node's own copy of the catalog.
//!
//! Such a request gets a *detached* transaction. It has asked no oracle, knows its one object, and
//! can neither read nor write a shard. Two things keep the copy that it goes by useful:
//!
//! - A commit that changes a leaderless object waits until the nodes that are up have it.
//! - Each node then flushes its store. After a crash it could not tell, alone, which entries at
//!   the end of its log had been committed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use plait_core::{Error, ErrorKind, Result, Timestamp};
use plait_storage::{ShardId, Span, Store};

use super::catalog::{self, Kind, Object};
use super::{Consistency, Options, Scope, Transaction, View};
use crate::host::Host;
use crate::local::Local;
use crate::net::Lane;
use crate::service::Request;
use crate::shard::{Barrier, Cost, Refusal};
use crate::{NodeId, tasks};

/// How long a commit waits for a node that seems up, and for one that does not.
const PATIENCE: Duration = Duration::from_secs(5);
const PATIENCE_IF_DOWN: Duration = Duration::from_millis(250);
const WATCH_INTERVAL: Duration = Duration::from_millis(250);

impl Local {
    /// Reads this node's replica of the meta group, which may lag.
    pub fn read_catalog<T>(&self, read: impl FnOnce(&Store) -> Result<T>) -> Result<T> {
        match self.replica(ShardId::META).map(|meta| meta.state.read(read)) {
            Some(Ok(value)) => Ok(value),
            Some(Err(Refusal::Failed(error))) => Err(error),
            _ => Err(Error::unavailable("this node is replacing its copy of the catalog")),
        }
    }
}

impl Transaction {
    /// `None` unless this node knows the object to be leaderless.
    pub(crate) fn detached(
        local: &Arc<Local>,
        kind: Kind,
        name: &str,
        options: &Options,
    ) -> Option<Self> {
        let object = catalog::known_object(local, kind, name).ok().filter(Object::is_leaderless)?;
        let applied = local.replica(ShardId::META)?.state.newest_commit();
        let view = View {
            snapshot: local.clock.latest().max(applied),
            catalog: None,
            granted: None,
            nearest: None,
        };
        Some(Self::assemble(local, options, view, Scope::Detached(object)))
    }

    pub(super) fn check_attached(&self) -> Result<()> {
        match &self.0.detached {
            Some(object) => Err(Error::unsupported(format!(
                "{:?} is leaderless, and this request needs a transaction",
                object.name()
            ))),
            None => Ok(()),
        }
    }

    /// Adds a call for leaderless records to [`Self::traffic`].
    pub fn count_call(&self, shard: ShardId, records_examined: usize, reply_bytes: usize) {
        self.0.progress.lock().traffic.add(shard, 0, Cost { records_examined, reply_bytes });
    }

    /// The way to a leaderless object's records, and how many replicas must answer. It is refused
    /// if the request expects what only a transaction can give.
    pub fn leaderless(&self, object: &Object) -> Result<(Host, Consistency)> {
        // What is done there could not be thrown away.
        self.check_not_hasty()?;
        let options = &self.0.options;
        let obstacle = match options.bound_by {
            _ if !self.0.is_single => Some("a transaction"),
            _ if options.as_of.is_some() => Some("as_of"),
            obstacle => obstacle,
        };
        if let Some(obstacle) = obstacle {
            return Err(Error::unsupported(format!(
                "{:?} is leaderless, and cannot be used with {obstacle}",
                object.name()
            )));
        }
        // Any one replica may be the only one to have a write at `one`.
        let wants_every_write = options.after.is_some() || options.max_staleness.is_some();
        let consistency = match options.consistency {
            _ if wants_every_write && self.0.read_only => Consistency::All,
            consistency => consistency,
        };
        Ok((Host(self.0.local.clone()), consistency))
    }
}

/// Gives every node that answers the catalog as of `at`. The others catch up when they return.
pub async fn announce(local: &Arc<Local>, at: Timestamp, deadline: Instant) {
    let deadline = deadline.min(tasks::within(PATIENCE));
    let Ok(reached) = local.ask(Span::META, &Barrier(at), deadline).await else { return };
    let tell = |node: NodeId| async move {
        let told = async {
            if node == local.id {
                keep_catalog_through(local, reached.index).await
            } else {
                let request = Request::KeepCatalog(reached.index);
                local.network.call(node, Lane::Data, &request).await.unwrap_or(false)
            }
        };
        let is_down = async {
            tokio::time::sleep(PATIENCE_IF_DOWN).await;
            while node == local.id || local.gossip.is_up(node) {
                tokio::time::sleep(PATIENCE_IF_DOWN).await;
            }
        };
        tokio::select! {
            _ = told => {}
            () = is_down => {}
        }
    };
    let nodes: Vec<NodeId> = local.topology().members.keys().copied().collect();
    tasks::before(deadline, join_all(nodes.into_iter().map(tell))).await;
}

/// Whether this node has, in time, the catalog through this entry on its disk.
pub async fn keep_catalog_through(local: &Arc<Local>, index: u64) -> bool {
    let Some(meta) = local.replica(ShardId::META) else { return false };
    let applied = tasks::before(tasks::within(PATIENCE), meta.state.await_applied(index)).await;
    applied.is_some() && keep_catalog(local).await.is_ok()
}

/// For the changes whose announcement this node missed.
pub async fn watch_catalog(local: Arc<Local>) -> Result<()> {
    let (host, mut kept) = (Host(local.clone()), None);
    loop {
        let version = Some(host.catalog_version());
        if version != kept {
            match keep_catalog(&local).await {
                Ok(()) => kept = version,
                Err(error) if error.kind == ErrorKind::Unavailable => {}
                Err(error) => return Err(error),
            }
        }
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}

async fn keep_catalog(local: &Arc<Local>) -> Result<()> {
    let local = local.clone();
    tasks::blocking(move || {
        local.open_at()?;
        let mut kept = local.kept_catalog.lock();
        let present = local.read_catalog(catalog::lone_fingerprint)?;
        if present != *kept {
            local.disk.store.flush()?;
            *kept = present;
        }
        Ok(())
    })
    .await
}
