//! The answering end of peer connections.

use std::sync::Arc;
use std::time::Duration;

use plait_core::{Error, Result};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio_util::sync::CancellationToken;

use crate::local::Local;
use crate::membership::Topology;
use crate::net::frames::{self, Frame};
use crate::net::{self, DialError, Lane, Purpose, Stream};
use crate::{NodeId, service};

/// Past this many, the connection is not read until one of them ends.
const CALLS_PER_CONNECTION: usize = 16_384;
/// Ends connections whose other end vanished without closing them.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);

pub async fn listen(
    local: Arc<Local>,
    listener: std::net::TcpListener,
    tunnels: mpsc::Sender<Stream>,
) -> Result<()> {
    let listener = listener
        .set_nonblocking(true)
        .and_then(|()| TcpListener::from_std(listener))
        .map_err(|error| Error::internal(format!("cannot listen for peers: {error}")))?;
    loop {
        match listener.accept().await {
            Ok((stream, from)) => {
                let stream = local.config.peer_tls.acceptor.accept(stream);
                let admission = admit(local.clone(), stream, tunnels.clone());
                tokio::spawn(async move {
                    if let Err(DialError::Refused(reason)) = admission.await {
                        tracing::warn!("refused a peer connection from {from}: {reason}");
                    }
                });
            }
            Err(error) => {
                // Running out of file descriptors passes; spinning would not help it along.
                tracing::warn!("cannot accept a peer connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn admit(
    local: Arc<Local>,
    mut stream: Stream,
    tunnels: mpsc::Sender<Stream>,
) -> Result<(), DialError> {
    let (network, has_started) = (&local.network, *local.hosted_epoch.borrow() > 0);
    let hello = net::accept(&mut stream, network.identity(), &network.witness, has_started).await?;
    let peer = hello.from.map(|from| from.identity.node);
    if let Some(peer) = peer {
        // A node that comes back on a new address is found as soon as it calls.
        local.network.learn_address(peer, &hello.address);
    }
    let runtime = match hello.purpose {
        Purpose::Calls(Lane::Control | Lane::Log | Lane::Snapshot) => &local.tasks.consensus,
        Purpose::Calls(Lane::Clock | Lane::Data | Lane::Repair | Lane::Greeting) => {
            &local.tasks.requests
        }
        Purpose::Tunnel => {
            if peer.is_some() {
                stream.move_to(&local.tasks.requests)?;
                let _ = tunnels.send(stream).await;
            }
            return Ok(());
        }
    };
    stream.move_to(runtime)?;
    runtime.spawn(answer_calls(local.clone(), stream, peer));
    Ok(())
}

async fn answer_calls(local: Arc<Local>, stream: Stream, peer: Option<NodeId>) {
    let closed = local.tasks.stopping.child_token();
    let _close = closed.clone().drop_guard();
    let (mut inbox, outbox) = frames::split(stream, peer, closed.clone());
    if let Some(peer) = peer {
        tokio::spawn(close_once_removed(local.topology.subscribe(), peer, closed.clone()));
    }
    let slots = Arc::new(Semaphore::new(CALLS_PER_CONNECTION));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let next = tokio::time::timeout(IDLE_TIMEOUT, inbox.next());
        let Some(Ok(Ok(frame))) = closed.run_until_cancelled(next).await else { return };
        let (local, outbox, closed) = (local.clone(), outbox.clone(), closed.clone());
        tokio::spawn(async move {
            match service::answer(&local, peer, frame.body).await {
                Ok(mut body) => {
                    net::add_trailer(&mut body, local.disk.synced_writes());
                    outbox.send(Frame { call: frame.call, body }).await;
                }
                Err(error) => {
                    tracing::warn!("closing a peer connection: {error}");
                    closed.cancel();
                }
            }
            drop(slot);
        });
    }
}

async fn close_once_removed(
    mut topologies: watch::Receiver<Arc<Topology>>,
    peer: NodeId,
    closed: CancellationToken,
) {
    closed.run_until_cancelled(topologies.wait_for(|topology| topology.is_removed(peer))).await;
    closed.cancel();
}
