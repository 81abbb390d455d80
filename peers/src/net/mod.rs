//! Calls between nodes, over TCP or TLS.
//!
//! A node keeps one connection to each peer for each [`Lane`], with any number of calls in flight
//! on it. Nothing is retried here. A failed call says only whether the peer may have got it,
//! because that is what tells `unavailable` from `outcome_unknown`.

mod connection;
pub mod frames;
mod handshake;
mod stream;
mod tls;
mod transfers;
mod witness;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plait_core::{Error, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Identity;
use crate::{NodeId, codec, faults};
use connection::Connection;
use handshake::{Caller, Hello};
pub use handshake::{DialError, Purpose, accept};
pub use stream::Stream;
pub use tls::{Acceptor, PeerTls, crypto};
pub use transfers::Transfers;
pub use witness::{Expulsion, Lineage, Witness, add_trailer};

/// After a failed attempt to connect, calls fail at once for this long.
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);

/// Keeps small, urgent messages from waiting behind large ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Lane {
    /// Heartbeats, votes and gossip.
    Control,
    Log,
    Snapshot,
    Clock,
    Data,
    /// The background work of leaderless tables.
    Repair,
    /// The only one that is open while a node starts.
    Greeting,
}

#[derive(Clone, Debug)]
pub struct CallError {
    pub may_have_arrived: bool,
    pub cause: String,
}

impl CallError {
    fn not_sent(cause: impl ToString) -> Self {
        Self { may_have_arrived: false, cause: cause.to_string() }
    }

    fn lost(cause: impl ToString) -> Self {
        Self { may_have_arrived: true, cause: cause.to_string() }
    }
}

#[derive(Default)]
enum Link {
    #[default]
    Unused,
    Open(Arc<Connection>),
    Failed(Instant, CallError),
}

/// Whoever holds it connects, and the others wait for that connection.
type SharedLink = Arc<tokio::sync::Mutex<Link>>;

pub struct Network {
    identity: Identity,
    address: String,
    tls: PeerTls,
    addresses: Mutex<HashMap<NodeId, String>>,
    links: Mutex<HashMap<(NodeId, Lane), SharedLink>>,
    pub witness: Arc<Witness>,
    pub transfers: Transfers,
}

impl Network {
    pub fn new(identity: Identity, address: String, tls: PeerTls, witness: Witness) -> Self {
        let (addresses, links, transfers) = Default::default();
        Self { identity, address, tls, addresses, links, witness: witness.into(), transfers }
    }

    pub fn identity(&self) -> Identity {
        self.identity
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn learn_address(&self, node: NodeId, address: &str) {
        self.addresses.lock().insert(node, address.to_owned());
    }

    /// Where the node was last known to be.
    pub fn locate(&self, node: NodeId) -> Option<String> {
        self.addresses.lock().get(&node).cloned()
    }

    /// Shuts out every other node whose id is below `next_node`.
    pub fn set_members(&self, members: BTreeSet<NodeId>, next_node: NodeId) {
        self.witness.set_members(members, next_node);
        self.addresses.lock().retain(|&node, _| !self.witness.is_removed(node));
        self.links.lock().retain(|&(node, _), _| !self.witness.is_removed(node));
    }

    /// Waits for as long as the connection lives: the caller brings the timeout.
    pub async fn call<Reply: DeserializeOwned>(
        &self,
        to: NodeId,
        lane: Lane,
        request: &impl Serialize,
    ) -> Result<Reply, CallError> {
        self.connect(to, lane).await?.call(codec::encode(request)).await
    }

    /// Giving up on this, unlike on a call, leaves no doubt that nothing was sent.
    pub async fn connect(&self, to: NodeId, lane: Lane) -> Result<Arc<Connection>, CallError> {
        let link = self.links.lock().entry((to, lane)).or_default().clone();
        let mut link = link.lock().await;
        match &*link {
            Link::Open(connection) if connection.is_usable() => return Ok(connection.clone()),
            Link::Failed(when, error) if when.elapsed() < RECONNECT_PAUSE => {
                return Err(error.clone());
            }
            _ => {}
        }
        match self.reach(to, Purpose::Calls(lane)).await {
            Ok((stream, run)) => {
                let witness = self.witness.clone();
                let note = move |reply: &mut Vec<u8>| witness.note_reply(to, run, reply);
                let connection = Connection::start(stream, Some(to), note);
                *link = Link::Open(connection.clone());
                Ok(connection)
            }
            Err(error) => {
                let error = CallError::not_sent(error);
                *link = Link::Failed(Instant::now(), error.clone());
                Err(error)
            }
        }
    }

    pub async fn dial(&self, to: NodeId, purpose: Purpose) -> Result<Stream> {
        self.reach(to, purpose).await.map(|(stream, _)| stream)
    }

    async fn reach(&self, to: NodeId, purpose: Purpose) -> Result<(Stream, witness::Run)> {
        let address = self.locate(to).filter(|_| !faults::is_lost(to));
        let address =
            address.ok_or_else(|| Error::unavailable(format!("there is no route to node {to}")))?;
        match self.introduce(&address, Some(to), purpose).await {
            Ok((stream, _, run)) => Ok((stream, run)),
            Err(error) => Err(Error::unavailable(format!("node {to}: {error}"))),
        }
    }

    /// Introduces this node to whichever node is at `address`, and returns that one.
    pub async fn greet(&self, address: &str) -> Result<NodeId, DialError> {
        let (_, node, _) = self.introduce(address, None, Purpose::Calls(Lane::Greeting)).await?;
        self.learn_address(node, address);
        Ok(node)
    }

    async fn introduce(
        &self,
        address: &str,
        to: Option<NodeId>,
        purpose: Purpose,
    ) -> Result<(Stream, NodeId, witness::Run), DialError> {
        let (identity, witness) = (self.identity, &*self.witness);
        let from = Caller {
            identity,
            lineage: witness.lineage.clone(),
            seen: to.and_then(|node| witness.sighting(node)),
        };
        let hello = Hello { from: Some(from), address: self.address.clone(), to, purpose };
        let (stream, node, lineage) =
            handshake::dial(&self.tls, address, &hello, Some(witness)).await?;
        match witness.judge(identity.node, node, &lineage) {
            Some(why) => Err(DialError::Unreachable(why.to_string())),
            None => Ok((stream, node, lineage.present)),
        }
    }
}

/// One call from a node that is not yet a member.
pub async fn call_as_stranger<Reply: DeserializeOwned>(
    tls: &PeerTls,
    address: &str,
    request: &impl Serialize,
) -> Result<Reply, DialError> {
    let purpose = Purpose::Calls(Lane::Data);
    let hello = Hello { from: None, address: String::new(), to: None, purpose };
    let (stream, ..) = handshake::dial(tls, address, &hello, None).await?;
    let reply = Connection::start(stream, None, |_| {}).call(codec::encode(request)).await;
    reply.map_err(|error| DialError::Unreachable(error.cause))
}
