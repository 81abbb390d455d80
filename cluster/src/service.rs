//! Every call that one node can make on another, and who answers it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::OptionFuture;
use plait_core::{Error, Result, Timestamp};
use plait_storage::{ShardId, Span};
use serde::{Deserialize, Serialize};

use crate::codec::{self, encode};
use crate::consensus::{self, Beat, Echo, Message};
use crate::local::Local;
use crate::membership::{self, Member, Topology};
use crate::net::Lane;
use crate::shard::AnyStep;
use crate::{NodeId, tasks, transaction};

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// The only call open to a stranger. Replies with `Result<Welcome>`.
    Join(Member),
    /// Replies with `()`.
    Gossip(Bytes),
    Raft(ShardId, Message),
    /// Replies with an `Echo` for each beat.
    Pulse(Vec<Beat>),
    /// Replies with the step's `Outcome`, within `budget`.
    Step {
        span: Span,
        budget: Duration,
        step: AnyStep,
    },
    /// Answers true once the node hosts what this topology, or a later one, gives it. A node
    /// that does not follow the meta group yet has no other way to learn of it.
    Host(Topology),
    /// Replies with `()`.
    Ping,
    /// Replies with `membership::whereabouts`.
    Whereabouts {
        epoch: u64,
        nodes: BTreeSet<NodeId>,
    },
    /// Whether the node has a slot for taking in a replica of this shard.
    Lease {
        shard: ShardId,
        is_wanted: bool,
    },
    /// Replies with `Result<Survey>`.
    Survey,
    /// Makes the node's replica the shard's only one. Replies with `Result<()>`.
    Usurp {
        shard: ShardId,
        term: u64,
        commands: Bytes,
    },
    /// Whether the node is still driving this transaction's commit.
    IsCommitting(Timestamp),
    /// Answers true once the node has the catalog, through this entry, on its disk.
    KeepCatalog(u64),
    /// Replies with `Option<Bytes>`, which is `None` while the node has no such service.
    Leaderless(Bytes),
    /// About the transactions that the node coordinates.
    Transactions(transaction::Inquiry),
}

pub async fn answer(local: &Arc<Local>, from: Option<NodeId>, body: Vec<u8>) -> Result<Vec<u8>> {
    let request = codec::decode(&body)?;
    drop(body);
    Ok(match (request, from) {
        (Request::Join(member), _) => encode(&Box::pin(membership::admit(local, member)).await),
        (_, None) => return Err(Error::bad_request("a node that has not joined made a call")),
        (Request::Gossip(message), Some(from)) => encode(&local.gossip.deliver(from, message)),
        (Request::Raft(shard, message), _) => {
            let replica = local.replica(shard);
            let group = replica.as_ref().map(|replica| &replica.group);
            consensus::answer(group, message).await
        }
        (Request::Pulse(beats), Some(from)) => {
            let echo = |beat: Beat| local.replica(beat.shard)?.group.echo(from, beat);
            encode(&beats.into_iter().map(echo).collect::<Vec<Echo>>())
        }
        (Request::Step { span, budget, step }, _) => {
            step.answer(local, span, tasks::within(budget)).await
        }
        (Request::Host(topology), _) => {
            encode(&membership::await_hosting(local, topology).await.is_ok())
        }
        (Request::Ping, _) => encode(&()),
        (Request::Whereabouts { epoch, nodes }, _) => {
            encode(&membership::whereabouts(local, epoch, &nodes))
        }
        (Request::Lease { shard, is_wanted }, _) => encode(&local.slots.lease(shard, is_wanted)),
        (Request::Survey, _) => encode(&Box::pin(membership::survey(local)).await),
        (Request::Usurp { shard, term, commands }, _) => {
            encode(&membership::usurp(local, shard, term, commands).await)
        }
        (Request::IsCommitting(transaction), _) => {
            encode(&local.committing.lock().contains(&transaction))
        }
        (Request::Transactions(inquiry), _) => local.registry.answer(inquiry),
        (Request::KeepCatalog(index), _) => {
            encode(&transaction::keep_catalog_through(local, index).await)
        }
        (Request::Leaderless(call), _) => {
            let service = local.leaderless.read().clone();
            encode(&OptionFuture::from(service.map(|service| service.answer(call))).await)
        }
    })
}

/// Asks a node, this one included, a question. Silence counts as no.
pub async fn affirms(local: &Arc<Local>, node: NodeId, question: Request) -> bool {
    const PATIENCE: Duration = Duration::from_secs(1);
    if node == local.id {
        let reply = answer(local, Some(node), encode(&question)).await;
        return reply.and_then(|reply| codec::decode(&reply)).unwrap_or(false);
    }
    let call = local.network.call::<bool>(node, Lane::Clock, &question);
    matches!(tokio::time::timeout(PATIENCE, call).await, Ok(Ok(true)))
}
