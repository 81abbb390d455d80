//! Binding a node's two listeners.

use std::fs::{self, File, TryLockError};
use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use tokio::net::TcpSocket;

use super::settings::{DEFAULT_LISTEN, Settings};

const USUAL_CLIENT_PORT: u16 = 7420;
const USUAL_PEER_ADDRESS: &str = "127.0.0.1:7421";
const ANY_PEER_ADDRESS: &str = "127.0.0.1:0";
/// In the data directory: the peer address that the node chose for itself.
const CHOSEN_ADDRESS_FILE: &str = "PEER_ADDRESS";
const BACKLOG: u32 = 4096;

pub struct Listeners {
    pub clients: tokio::net::TcpListener,
    pub peers: TcpListener,
    /// The peer address, unless the settings dictate it.
    pub chosen: Option<SocketAddr>,
}

pub async fn bind(settings: &Settings, data: &Path) -> Result<Listeners> {
    // A node started twice finds its ports taken too, but the directory is the real cause.
    bind_both(settings, data).await.map_err(|error| {
        match File::open(data).map(|file| file.try_lock()) {
            Ok(Err(TryLockError::WouldBlock)) => {
                anyhow!("the data directory {} is in use by another process", data.display())
            }
            _ => error,
        }
    })
}

async fn bind_both(settings: &Settings, data: &Path) -> Result<Listeners> {
    let listen = settings.listen.as_deref().unwrap_or(DEFAULT_LISTEN);
    let clients = bind_clients(listen)
        .await
        .with_context(|| format!("cannot listen for clients on {listen} (--listen)"))?;
    let bind_peers = |address: &str| {
        TcpListener::bind(address)
            .with_context(|| format!("cannot listen for peers on {address} (--peer-listen)"))
    };
    let advertised = settings.advertise.as_ref().map(|_| USUAL_PEER_ADDRESS);
    if let Some(address) = settings.peer_listen.as_deref().or(advertised) {
        return Ok(Listeners { clients, peers: bind_peers(address)?, chosen: None });
    }
    let is_usual = clients.local_addr()?.port() == USUAL_CLIENT_PORT;
    let preferred = remembered(data).or(is_usual.then(|| USUAL_PEER_ADDRESS.into()));
    let peers = bind_peers(preferred.as_deref().unwrap_or(ANY_PEER_ADDRESS)).or_else(|error| {
        tracing::warn!("{error:#}; taking a free port");
        bind_peers(ANY_PEER_ADDRESS)
    })?;
    Ok(Listeners { chosen: Some(peers.local_addr()?), clients, peers })
}

/// The usual backlog of 128 drops connections when many clients arrive at once.
async fn bind_clients(address: &str) -> Result<tokio::net::TcpListener> {
    let addresses = tokio::net::lookup_host(address).await?;
    let address = addresses.min_by_key(SocketAddr::is_ipv6).context("the host has no address")?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket.listen(BACKLOG)?)
}

pub fn remembered(data: &Path) -> Option<String> {
    let text = fs::read_to_string(data.join(CHOSEN_ADDRESS_FILE)).ok()?;
    text.trim().parse::<SocketAddr>().ok().map(|address| address.to_string())
}

/// Call it only once the node owns the directory.
pub fn remember(data: &Path, address: SocketAddr) {
    if remembered(data) == Some(address.to_string()) {
        return;
    }
    let path = data.join(CHOSEN_ADDRESS_FILE);
    let written =
        fs::write(&path, format!("{address}\n")).and_then(|()| File::open(&path)?.sync_all());
    if let Err(error) = written {
        tracing::warn!("cannot write {}, so a restart may change ports: {error}", path.display());
    }
}
