//! Raft's messages, on their way out and in.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::{BoxStream, Stream};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::v2::RaftNetworkV2;
use openraft::network::{RPCOption, RaftNetworkFactory, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf, VoteOf};
use openraft::{EntryPayload, Snapshot};
use parking_lot::Mutex;
use plait_core::{Error, Result};
use plait_storage::{Claim, Incoming, ShardId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::machine::SnapshotData;
use super::record::{EntryId, Types};
use super::vitals::Vitals;
use super::{Group, notices, stopped};
use crate::NodeId;
use crate::codec::encode;
use crate::net::{Lane, Network};
use crate::tasks::{blocking, within};

const CALL_TIMEOUT: Duration = Duration::from_millis(500);
/// A call is given more time as if the link were this slow.
const SLOWEST_BYTES_PER_MS: usize = 2_000;
const CHUNK_TIMEOUT: Duration = Duration::from_secs(3);

type Called<Reply> = Result<Reply, RPCError<Types>>;

/// Each is answered with a `Result` of the library's response.
#[derive(Serialize, Deserialize)]
pub enum Message {
    Append(AppendEntriesRequest<Types>),
    PreVote(VoteRequest<Types>),
    Vote(VoteRequest<Types>),
    HandOver(TransferLeaderRequest<Types>),
    /// Whether the replica's stored vote is still for this primary.
    Backs {
        primary: NodeId,
        term: u64,
    },
    /// Number 0 starts a transfer, and ends any other.
    SnapshotChunk {
        transfer: u64,
        number: u64,
        chunk: Bytes,
    },
    SnapshotEnd {
        transfer: u64,
        chunks: u64,
        vote: VoteOf<Types>,
        meta: SnapshotMetaOf<Types>,
    },
}

/// Encodes a message as the call that makes the other node pass it to [`answer`].
pub type Envelope = fn(ShardId, Message) -> Vec<u8>;

#[derive(Clone)]
pub struct Peers {
    pub shard: ShardId,
    pub network: Arc<Network>,
    pub envelope: Envelope,
    pub loading: Loading,
    pub vitals: Arc<Mutex<Vitals>>,
}

/// Until when each follower may be busy with a snapshot, and so be silent without being away.
pub type Loading = Arc<Mutex<HashMap<NodeId, Instant>>>;

pub struct Peer {
    group: Peers,
    node: NodeId,
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, target: u64, (): &()) -> Peer {
        Peer { group: self.clone(), node: NodeId(target) }
    }
}

impl Peers {
    /// Silence counts as no.
    pub async fn is_backed_by(&self, node: NodeId, term: u64) -> bool {
        let question = Message::Backs { primary: self.network.identity().node, term };
        let peer = Peer { group: self.clone(), node };
        peer.call(Lane::Clock, CALL_TIMEOUT, question).await.unwrap_or(false)
    }
}

impl Peer {
    async fn call<Reply: DeserializeOwned>(
        &self,
        lane: Lane,
        timeout: Duration,
        message: Message,
    ) -> Result<Reply, Unreachable<Types>> {
        let call = async {
            let connection = self.group.network.connect(self.node, lane).await?;
            connection.call::<Result<Reply>>((self.group.envelope)(self.group.shard, message)).await
        };
        let reply = match tokio::time::timeout(timeout, call).await {
            Ok(Ok(reply)) => reply,
            Ok(Err(error)) => Err(Error::unavailable(error.cause)),
            Err(_) => Err(Error::unavailable("no answer in time")),
        };
        reply.map_err(|error| Unreachable::new(&error))
    }

    async fn send_snapshot(
        &self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, SnapshotData>,
    ) -> Result<SnapshotResponse<Types>, Unreachable<Types>> {
        let broken = |cause: &str| Unreachable::new(&Error::internal(cause));
        let SnapshotData::Outgoing(start) = snapshot.snapshot else {
            return Err(broken("this snapshot has no data"));
        };
        let transfer = fastrand::u64(..);
        let send = |number, chunk: Bytes| {
            let timeout = CHUNK_TIMEOUT + time_to_send(chunk.len());
            self.call::<()>(
                Lane::Snapshot,
                timeout,
                Message::SnapshotChunk { transfer, number, chunk },
            )
        };
        // The store is not read for a follower that is not even there.
        send(0, Bytes::new()).await?;
        tracing::info!("sending a snapshot of {} to node {}", self.group.shard, self.node);
        let (sender, mut receiver) = mpsc::channel(1);
        let _ = start.send(sender);
        let (mut chunks, mut size_bytes) = (1, 0);
        loop {
            let chunk =
                receiver.recv().await.ok_or_else(|| broken("the snapshot was cut short"))?;
            let chunk = chunk.map_err(|error| Unreachable::new(&error))?;
            if chunk.is_empty() {
                break;
            }
            size_bytes += chunk.len();
            self.group.network.transfers.pace(self.group.shard, self.node, chunk.len()).await;
            send(chunks, chunk).await?;
            chunks += 1;
        }
        let end = Message::SnapshotEnd { transfer, chunks, vote, meta: snapshot.meta };
        let timeout = CHUNK_TIMEOUT + time_to_send(size_bytes);
        self.group.loading.lock().insert(self.node, within(timeout));
        let reply = self.call(Lane::Snapshot, timeout, end).await;
        self.group.loading.lock().insert(self.node, within(CHUNK_TIMEOUT));
        reply
    }
}

fn time_to_send(size_bytes: usize) -> Duration {
    Duration::from_millis((size_bytes / SLOWEST_BYTES_PER_MS) as u64)
}

fn proposed_bytes(request: &AppendEntriesRequest<Types>) -> usize {
    let sizes = request.entries.iter().map(|entry| match &entry.payload {
        EntryPayload::Normal(proposal) => proposal.0.len(),
        _ => 0,
    });
    sizes.sum()
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Called<AppendEntriesResponse<Types>> {
        let lane = if request.entries.is_empty() { Lane::Control } else { Lane::Log };
        let size_bytes = proposed_bytes(&request);
        let index = request.prev_log_id.map_or(0, |id| id.index + 1);
        self.group.network.transfers.pace_log(self.group.shard, self.node, index, size_bytes).await;
        let timeout = CALL_TIMEOUT + time_to_send(size_bytes);
        Ok(self.call(lane, timeout, Message::Append(request)).await?)
    }

    fn stream_append<'s, S>(
        &'s mut self,
        appends: S,
        option: RPCOption,
    ) -> BoxFuture<'s, Called<BoxStream<'s, Called<StreamAppendResult<Types>>>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let appends = notices::thinned(appends, |append| append.entries.is_empty());
        stream_append_sequential(self, appends, option)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Called<VoteResponse<Types>> {
        Ok(self.call(Lane::Control, CALL_TIMEOUT, Message::Vote(request)).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Called<VoteResponse<Types>> {
        Ok(self.call(Lane::Control, CALL_TIMEOUT, Message::PreVote(request)).await?)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Called<TransferLeaderResponse<Types>> {
        // The library takes no more writes in this term, so if the hand-over fails, there must be
        // an election.
        self.group.vitals.lock().note_yield(request.from_leader().leader_id.term);
        Ok(self.call(Lane::Control, CALL_TIMEOUT, Message::HandOver(request)).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            sent = self.send_snapshot(vote, snapshot) => Ok(sent?),
            closed = cancel => Err(closed.into()),
        }
    }
}

/// A snapshot that is on its way in.
pub struct Arrival {
    transfer: u64,
    chunks: u64,
    copy: Incoming,
}

/// Returns the encoded reply. `group` is `None` if this node does not host the shard.
pub fn answer(group: Option<&Group>, message: Message) -> BoxFuture<'_, Vec<u8>> {
    Box::pin(reply_to(group, message))
}

async fn reply_to(group: Option<&Group>, message: Message) -> Vec<u8> {
    let reply = async {
        let group = group.ok_or_else(|| Error::unavailable("this node does not host the shard"))?;
        let raft = &group.raft;
        Ok(match message {
            Message::Append(request) => {
                let size_bytes = proposed_bytes(&request);
                if size_bytes > 0 && group.log.shard != ShardId::META {
                    group.disk.claim_space(Claim::Promised, size_bytes)?;
                }
                success(raft.append_entries(request).await.map_err(stopped)?)
            }
            Message::PreVote(request) | Message::Vote(request)
                if request.last_log_id.map(EntryId::from) < group.log.forgotten =>
            {
                return Err(Error::unavailable("the candidate lacks entries that this node had"));
            }
            Message::PreVote(_) if group.has_primary() => {
                return Err(Error::unavailable("the shard has a primary"));
            }
            Message::Backs { primary, term } => success(group.log.has_voted_for(primary, term)),
            Message::PreVote(request) => success(raft.pre_vote(request).await.map_err(stopped)?),
            Message::Vote(request) => success(raft.vote(request).await.map_err(stopped)?),
            Message::HandOver(request) => {
                success(raft.handle_transfer_leader(request).await.map_err(stopped)?)
            }
            Message::SnapshotChunk { transfer, number, chunk } => {
                success(group.receive_chunk(transfer, number, chunk).await?)
            }
            Message::SnapshotEnd { transfer, chunks, vote, meta } => {
                let copy = take_arrival(&mut *group.arrival.lock().await, transfer, chunks)?;
                let snapshot = Snapshot { meta, snapshot: SnapshotData::Incoming(copy) };
                success(raft.install_full_snapshot(vote, snapshot).await.map_err(stopped)?)
            }
        })
    };
    reply.await.unwrap_or_else(|error| encode(&Result::<()>::Err(error)))
}

fn success(reply: impl Serialize) -> Vec<u8> {
    encode(&Result::<_>::Ok(reply))
}

fn take_arrival(slot: &mut Option<Arrival>, transfer: u64, chunks: u64) -> Result<Incoming> {
    let arrival = slot.take_if(|arrival| arrival.transfer == transfer && arrival.chunks == chunks);
    arrival.map(|arrival| arrival.copy).ok_or_else(|| Error::unavailable("the snapshot has a gap"))
}

impl Group {
    async fn receive_chunk(&self, transfer: u64, number: u64, chunk: Bytes) -> Result<()> {
        let mut slot = self.arrival.lock().await;
        let disk = self.disk.clone();
        let copy = if number == 0 {
            blocking(move || disk.receive(transfer)).await?
        } else {
            let mut copy = take_arrival(&mut slot, transfer, number)?;
            blocking(move || disk.append(&mut copy, &chunk).map(|()| copy)).await?
        };
        *slot = Some(Arrival { transfer, chunks: number + 1, copy });
        Ok(())
    }
}
