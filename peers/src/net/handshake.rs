//! The first exchange on a peer connection.
//!
//! Each side sends `PLAIT`, its protocol version (4 bytes), a length (2 bytes) and a message. The
//! first two never change, so any two versions can tell each other apart. The caller names the
//! node that it wants: a node that lost its disk comes back under a new id, and so can never be
//! taken for its former self at the same address. Each side also shows its lineage, for the other
//! to judge as a [`Witness`].

use std::io;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::witness::{Expulsion, Lineage, Sighting, Witness};
use super::{Lane, PeerTls, Stream};
use crate::Identity;
use crate::{NodeId, codec, faults};

const MAGIC: &[u8; 5] = b"PLAIT";
/// The first byte of a TLS alert, and of a TLS handshake.
const TLS_RECORDS: [u8; 2] = [21, 22];
const MIXED_TLS: &str = "only one of the two nodes speaks TLS: give --tls to every node or to none";
const PROTOCOL_VERSION: u32 = 1;
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    Calls(Lane),
    /// The bytes that follow belong to the layer above.
    Tunnel,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Hello {
    /// `None` from a node that is asking to join.
    pub from: Option<Caller>,
    pub address: String,
    pub to: Option<NodeId>,
    pub purpose: Purpose,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Caller {
    pub identity: Identity,
    pub(super) lineage: Lineage,
    /// The most that it has seen of the node that it wants.
    pub(super) seen: Option<Sighting>,
}

type Answer = Result<(NodeId, Lineage), Objection>;

#[derive(Clone, Serialize, Deserialize)]
enum Objection {
    Mismatch(String),
    NotNow(String),
    Expelled(Expulsion),
}

impl From<Objection> for DialError {
    fn from(objection: Objection) -> Self {
        match objection {
            Objection::Mismatch(cause) => Self::Refused(cause),
            Objection::NotNow(cause) => Self::Unreachable(cause),
            Objection::Expelled(why) => Self::Refused(why.to_string()),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum DialError {
    /// Trying again may help.
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}")]
    Refused(String),
}

impl From<io::Error> for DialError {
    fn from(error: io::Error) -> Self {
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidMessage(_)) => Self::Refused(MIXED_TLS.into()),
            Some(refusal) => Self::Refused(format!("TLS failed: {refusal}")),
            None => Self::Unreachable(error.to_string()),
        }
    }
}

pub async fn dial(
    tls: &PeerTls,
    address: &str,
    hello: &Hello,
    witness: Option<&Witness>,
) -> Result<(Stream, NodeId, Lineage), DialError> {
    if let Some(why) = witness.and_then(Witness::expulsion) {
        return Err(Objection::Expelled(why).into());
    }
    let exchange = async {
        let stream = TcpStream::connect(address).await?;
        // With nothing listening on a local port, the kernel may connect a socket to itself.
        if stream.local_addr()? == stream.peer_addr()? {
            return Err(io::Error::from(io::ErrorKind::ConnectionRefused).into());
        }
        stream.set_nodelay(true)?;
        let mut stream = tls.connect(address, stream).await?;
        send(&mut stream, hello).await?;
        let answer = receive::<Answer>(&mut stream).await?;
        if let (Err(Objection::Expelled(why)), Some(witness)) = (&answer, witness) {
            witness.expel(*why);
        }
        let (node, lineage) = answer?;
        Ok((stream, node, lineage))
    };
    let silent = || DialError::Unreachable("it does not answer".into());
    timeout(TIMEOUT, exchange).await.map_err(|_| silent())?
}

/// Until the node `has_started`, it takes only greetings.
pub async fn accept(
    stream: &mut Stream,
    own: Identity,
    witness: &Witness,
    has_started: bool,
) -> Result<Hello, DialError> {
    stream.set_nodelay(true)?;
    let hello = timeout(TIMEOUT, receive::<Hello>(stream)).await;
    let hello = match hello.map_err(|_| DialError::Unreachable("it says nothing".into()))? {
        Ok(Hello { from: Some(from), .. }) if faults::is_lost(from.identity.node) => {
            return Err(DialError::Unreachable("it is cut off".into()));
        }
        Ok(hello) => admit(&hello, own, witness, has_started).map(|()| hello),
        Err(DialError::Refused(cause)) => Err(Objection::Mismatch(cause)),
        Err(DialError::Unreachable(cause)) => Err(Objection::NotNow(cause)),
    };
    let answer: Answer =
        hello.as_ref().map(|_| (own.node, witness.lineage.clone())).map_err(Clone::clone);
    // After TLS has failed nothing can be sent, and that failure is the one to report.
    let sent = send(stream, &answer).await;
    let hello = hello?;
    Ok(sent.map(|()| hello)?)
}

fn admit(
    hello: &Hello,
    own: Identity,
    witness: &Witness,
    has_started: bool,
) -> Result<(), Objection> {
    if let Some(from) = hello.from.as_ref().filter(|from| from.identity.cluster != own.cluster) {
        return Err(Objection::Mismatch(format!(
            "the two nodes belong to different clusters ({:032x} and {:032x}); only a node with \
             an empty data directory can join another cluster",
            from.identity.cluster, own.cluster
        )));
    }
    if let Some(to) = hello.to.filter(|&to| to != own.node) {
        let cause = format!("node {} is at the address of node {to}", own.node);
        return Err(Objection::Mismatch(cause));
    }
    if let Some(why) = witness.expulsion() {
        return Err(Objection::NotNow(why.to_string()));
    }
    if let Some(Caller { identity, lineage, seen }) = &hello.from {
        // The caller is judged first: the word of one that has been removed counts for nothing.
        if let Some(why) = witness.judge(own.node, identity.node, lineage) {
            return Err(Objection::Expelled(why));
        }
        if seen.is_some_and(|seen| !witness.lineage.includes(seen)) {
            let why = Expulsion::OldCopy { witness: identity.node };
            witness.expel(why);
            return Err(Objection::NotNow(why.to_string()));
        }
    }
    match has_started || hello.purpose == Purpose::Calls(Lane::Greeting) {
        true => Ok(()),
        false => Err(Objection::NotNow("it is starting".into())),
    }
}

async fn send(stream: &mut Stream, message: &impl Serialize) -> io::Result<()> {
    let body = codec::encode(message);
    let length = u16::try_from(body.len()).map_err(io::Error::other)?;
    let version = PROTOCOL_VERSION.to_be_bytes();
    stream.write_all(&[MAGIC, &version[..], &length.to_be_bytes(), &body].concat()).await?;
    stream.flush().await
}

async fn receive<T: DeserializeOwned>(stream: &mut Stream) -> Result<T, DialError> {
    let mut magic = [0; MAGIC.len()];
    stream.read_exact(&mut magic).await?;
    if TLS_RECORDS.contains(&magic[0]) {
        return Err(DialError::Refused(MIXED_TLS.into()));
    }
    if magic != *MAGIC {
        return Err(DialError::Refused(
            "it does not speak Plait's peer protocol; a peer address is that of --peer-listen, \
             not of --listen"
                .into(),
        ));
    }
    let version = stream.read_u32().await?;
    let mut body = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut body).await?;
    if version != PROTOCOL_VERSION {
        return Err(DialError::Refused(format!(
            "it speaks peer protocol version {version}, and this node version {PROTOCOL_VERSION}"
        )));
    }
    codec::decode(&body).map_err(|error| DialError::Refused(error.detail))
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    const OWN: Identity = Identity { cluster: 7, node: NodeId(1) };

    fn hello(cluster: u128, to: u64) -> Hello {
        let identity = Identity { cluster, node: NodeId(2) };
        let from = Some(Caller { identity, lineage: Lineage::first(2), seen: None });
        Hello { from, address: String::new(), to: Some(NodeId(to)), purpose: Purpose::Tunnel }
    }

    /// Dials a listener that answers as a node does, or else with `canned`.
    async fn dial_local(hello: Hello, canned: Option<&[u8]>) -> Result<NodeId, DialError> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let witness = Witness::new(Lineage::first(1), Default::default());
        let answer = async {
            let mut stream = Stream::from(listener.accept().await.unwrap().0);
            match canned {
                Some(bytes) => stream.write_all(bytes).await.unwrap(),
                None => drop(accept(&mut stream, OWN, &witness, true).await),
            }
            stream
        };
        let tls = PeerTls::default();
        tokio::join!(dial(&tls, &address, &hello, None), answer).0.map(|(_, node, _)| node)
    }

    #[tokio::test]
    async fn only_the_node_meant_in_the_same_cluster_and_version_is_reached() {
        assert_eq!(dial_local(hello(7, 1), None).await.unwrap(), NodeId(1));
        for (hello, canned, cause) in [
            (hello(8, 1), None, "different clusters"),
            (hello(7, 3), None, "node 1 is at the address of node 3"),
            (hello(7, 1), Some(&b"PLAIT\0\0\0\x02\0\0"[..]), "protocol version 2"),
            (hello(7, 1), Some(b"HTTP/1.1 400 Bad Request\r\n"), "--peer-listen"),
        ] {
            let result = dial_local(hello, canned).await;
            assert!(
                matches!(&result, Err(DialError::Refused(text)) if text.contains(cause)),
                "{result:?}"
            );
        }
    }
}
