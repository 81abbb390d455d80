//! This node among its peers: what its parts share, and how calls leave and arrive.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use plait_cluster::host::{Host, Incarnation, Lane, Placement, Service, Topology};
use plait_cluster::{Node, NodeId, ShardId};
use plait_core::{Error, Result};
use plait_peers::codec::{decode, encode};
use plait_peers::tasks;
use plait_storage::{Sizes, Span};
use serde::de::DeserializeOwned;
use tokio_util::task::AbortOnDropHandle;

use crate::layout;
use crate::message::{Address, Ask, Outcome, Read, Refusal};
use crate::replica::{Reader, Writer};
use crate::status::Counters;
use crate::upkeep::{self, Hints};

/// A read whose call is larger than this names many keys, and leaves the asynchronous threads.
const SMALL_CALL_BYTES: usize = 2048;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// For each node that misses writes. Past it, anti-entropy takes over.
    pub max_hint_bytes: u64,
    pub anti_entropy_interval: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { max_hint_bytes: 256 << 20, anti_entropy_interval: Duration::from_secs(5) }
    }
}

pub struct Member {
    pub host: Host,
    pub settings: Settings,
    pub writer: Writer,
    pub hints: Hints,
    pub counters: Counters,
    /// How long each node has lately taken to answer a read.
    latencies: Mutex<HashMap<NodeId, Duration>>,
}

/// Makes the node serve leaderless objects until it stops. Every node of a cluster must.
pub fn start(node: &Node, settings: Settings) -> BoxFuture<'static, Result<()>> {
    let host = node.host();
    Box::pin(async move {
        let disk = host.disk().clone();
        let member = Arc::new(Member {
            hints: tasks::blocking(move || Hints::load(&disk)).await?,
            writer: Writer::start(&host),
            host: host.clone(),
            settings,
            counters: Counters::default(),
            latencies: Mutex::default(),
        });
        upkeep::start(&member);
        host.install(member);
        Ok(())
    })
}

impl Member {
    pub fn of(host: &Host) -> Result<Arc<Self>> {
        let service = host.service().map(|service| service as Arc<dyn std::any::Any + Send + Sync>);
        let member = service.and_then(|service| service.downcast().ok());
        member.ok_or_else(|| Error::unavailable("this node is starting or stopping"))
    }

    #[cfg(test)]
    pub fn placement(&self, shard: ShardId) -> Result<Placement> {
        let placement = self.host.topology().placement(shard).cloned();
        placement.ok_or_else(|| Error::internal(format!("there is no {shard}")))
    }

    /// Fails once the shard has split: its placement then stands for fewer keys.
    pub fn placement_of(&self, span: Span) -> Result<Placement> {
        let topology = self.host.topology();
        let placement = topology.placement(span.shard).filter(|now| now.span == span).cloned();
        placement.ok_or_else(|| Error::unavailable(format!("{} has just been split", span.shard)))
    }

    /// Calls a replica, which may be this node's. The caller brings the timeout.
    pub async fn call<T: DeserializeOwned>(
        self: &Arc<Self>,
        node: NodeId,
        lane: Lane,
        call: Bytes,
    ) -> Outcome<T> {
        let mut outcome = decode(&self.exchange(node, lane, call.clone()).await?)?;
        if let Err(Refusal::Behind) = outcome {
            let topology = (*self.host.topology()).clone();
            let lesson = Address { shard: ShardId::META, epoch: 0 }.call(&Ask::Learn(topology));
            self.exchange(node, lane, lesson).await?;
            outcome = decode(&self.exchange(node, lane, call).await?)?;
        }
        if let Err(Refusal::Moved(topology)) = &outcome {
            self.host.adopt((**topology).clone()).await?;
        }
        outcome
    }

    async fn exchange(self: &Arc<Self>, node: NodeId, lane: Lane, call: Bytes) -> Outcome<Bytes> {
        if node == self.host.id() {
            return Ok(self.clone().answer(call).await);
        }
        let (host, call_bytes) = (self.host.clone(), call.len());
        // On a task of its own: a call that its round no longer polls may hold the lock on the
        // connection, and would keep every other call to that node waiting.
        let sent =
            AbortOnDropHandle::new(tokio::spawn(async move { host.call(node, lane, call).await }));
        let reply = sent.await.map_err(|_| Refusal::Lost("the node is stopping".into()))?;
        let reply = reply.map_err(|error| {
            if error.may_have_arrived {
                Refusal::Lost(error.cause)
            } else {
                Refusal::Away(error.cause)
            }
        })?;
        if lane == Lane::Repair {
            self.counters.repair_bytes.fetch_add((call_bytes + reply.len()) as u64, Relaxed);
        }
        Ok(reply)
    }

    async fn serve(&self, call: Bytes) -> Outcome<Vec<u8>> {
        let is_large = call.len() > SMALL_CALL_BYTES;
        let (address, ask) = tasks::blocking_if(is_large, move || decode(&call)).await?;
        let host = self.host.clone();
        match ask {
            Ask::Change(change) => Ok(encode(&self.writer.change(address, change).await)),
            Ask::Read(object, read) => self.read(address, &object, read, is_large).await,
            Ask::Compare(compare) => {
                let answer = move || Reader::open(&host, address)?.compare(compare);
                tasks::blocking(move || Ok(answer())).await?
            }
            Ask::Learn(topology) => Ok(encode(&host.adopt(topology).await.map_err(Refusal::from))),
        }
    }

    async fn read(
        &self,
        address: Address,
        object: &Incarnation,
        read: Read,
        is_large: bool,
    ) -> Outcome<Vec<u8>> {
        let host = self.host.clone();
        if host.is_dropped(object)? {
            let detail =
                "the table has been dropped, and the node that was asked has yet to learn of it";
            return Err(Error::unavailable(detail).into());
        }
        if let Read::Probe { .. } = read {
            self.writer.await_stamps_ahead().await?;
        }
        if !is_large {
            let copy = Reader::open(&host, address)?;
            if copy.is_brief(&read)? {
                return copy.read(read);
            }
        }
        let answer = move || Reader::open(&host, address)?.read(read);
        tasks::blocking(move || Ok(answer())).await?
    }

    pub fn latency(&self, node: NodeId) -> Duration {
        self.latencies.lock().get(&node).copied().unwrap_or_default()
    }

    pub fn note_latency(&self, node: NodeId, taken: Duration) {
        let mut latencies = self.latencies.lock();
        let average = latencies.entry(node).or_insert(taken);
        *average = (*average * 3 + taken) / 4;
    }
}

impl Service for Member {
    fn answer(self: Arc<Self>, call: Bytes) -> BoxFuture<'static, Bytes> {
        Box::pin(async move {
            self.serve(call)
                .await
                .unwrap_or_else(|refusal| encode(&Outcome::<()>::Err(refusal)))
                .into()
        })
    }

    fn sizes(&self) -> Result<Sizes> {
        self.host.disk().synced.sizes(layout::RECORDS)
    }
}

/// Those of the shards, without that of the meta group.
pub fn placements(topology: &Topology) -> impl Iterator<Item = &Placement> {
    topology.placements.iter().filter(|placement| placement.span.shard != ShardId::META)
}
