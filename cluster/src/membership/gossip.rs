//! Who seems to be up, by gossip with phi-accrual failure detection.
//!
//! Its messages travel on the peer connections, so it needs no port of its own and sees the same
//! network as everything else. `chitchat` wants socket addresses, and is given node ids in their
//! shape.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use chitchat::transport::{Socket, Transport};
use chitchat::{
    Chitchat, ChitchatConfig, ChitchatId, ChitchatMessage, Deserializable, FailureDetectorConfig,
    Serializable,
};
use parking_lot::RwLock;
use plait_core::{Error, Result, Timestamp};

use tokio::sync::mpsc;

use super::NodeId;
use crate::local::Local;
use crate::net::Lane;
use crate::service::Request;

const INTERVAL: Duration = Duration::from_millis(250);
const QUEUED_MESSAGES: usize = 256;
const IS_FULL: &str = "is_full";
const IS_DRAINING: &str = "is_draining";
/// The node's oldest open snapshot, or empty.
const OLDEST_SNAPSHOT: &str = "oldest_snapshot";

pub struct Gossip {
    inbox: mpsc::Sender<(NodeId, Bytes)>,
    arrivals: tokio::sync::Mutex<mpsc::Receiver<(NodeId, Bytes)>>,
    is_draining: AtomicBool,
    own: NodeId,
    /// The nodes that are up, this one included.
    news: RwLock<HashMap<NodeId, News>>,
}

#[derive(Clone, Copy, Default)]
struct News {
    is_full: bool,
    is_draining: bool,
    oldest_snapshot: Option<Timestamp>,
}

impl Gossip {
    pub fn new(own: NodeId) -> Self {
        let (inbox, arrivals) = mpsc::channel(QUEUED_MESSAGES);
        let news = HashMap::from([(own, News::default())]);
        Self { inbox, arrivals: arrivals.into(), is_draining: false.into(), own, news: news.into() }
    }

    pub fn deliver(&self, from: NodeId, message: Bytes) {
        let _ = self.inbox.try_send((from, message));
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        self.news.read().contains_key(&node)
    }

    /// Whether the node is up and wants to be a primary.
    pub fn is_fit(&self, node: NodeId) -> bool {
        let is_leaving = node == self.own && self.is_draining.load(SeqCst);
        !is_leaving
            && self.news.read().get(&node).is_some_and(|news| !news.is_full && !news.is_draining)
    }

    pub fn full_peers(&self) -> Vec<NodeId> {
        let news = self.news.read();
        news.iter()
            .filter(|&(&node, news)| news.is_full && node != self.own)
            .map(|(&node, _)| node)
            .collect()
    }

    pub fn start_draining(&self) {
        self.is_draining.store(true, SeqCst);
    }

    pub fn oldest_snapshot(&self) -> Option<Timestamp> {
        self.news.read().values().filter_map(|news| news.oldest_snapshot).min()
    }
}

pub async fn spread(local: Arc<Local>) -> Result<()> {
    let failed = |error| Error::internal(format!("gossip has stopped: {error}"));
    let transport = Channel(local.clone());
    let handle = chitchat::spawn_chitchat(settings(local.id), Vec::new(), &transport)
        .await
        .map_err(failed)?;
    loop {
        // One that is up is gossiped with anyway. The others may not have heard of this node.
        let topology = local.topology();
        for &node in topology.members.keys().filter(|&&node| !local.gossip.is_up(node)) {
            handle.gossip(address_of(node)).map_err(failed)?;
        }
        let own = News {
            is_full: local.has_room(0).is_err(),
            is_draining: local.gossip.is_draining.load(SeqCst),
            oldest_snapshot: local.pins.oldest(),
        };
        let news = handle.with_chitchat(|chitchat| exchange(chitchat, own)).await;
        *local.gossip.news.write() = news;
        tokio::time::sleep(INTERVAL / 2).await;
    }
}

fn exchange(chitchat: &mut Chitchat, own: News) -> HashMap<NodeId, News> {
    let state = chitchat.self_node_state();
    state.set(IS_FULL, own.is_full);
    state.set(IS_DRAINING, own.is_draining);
    state.set(
        OLDEST_SNAPSHOT,
        own.oldest_snapshot.map(|oldest| oldest.to_string()).unwrap_or_default(),
    );

    // A node that has just restarted is live twice for a moment, and its newer self counts.
    let mut live: Vec<_> = chitchat.live_nodes().collect();
    live.sort_by_key(|id| (*id == chitchat.self_chitchat_id(), id.generation_id));
    let news = |id: &ChitchatId| {
        let state = chitchat.node_state(id)?;
        let says = |key| state.get(key) == Some("true");
        let oldest_snapshot = state.get(OLDEST_SNAPSHOT).and_then(|text| text.parse().ok());
        Some((
            node_at(id.gossip_advertise_addr),
            News { is_full: says(IS_FULL), is_draining: says(IS_DRAINING), oldest_snapshot },
        ))
    };
    live.into_iter().filter_map(news).collect()
}

fn settings(node: NodeId) -> ChitchatConfig {
    let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
    ChitchatConfig {
        chitchat_id: ChitchatId::new(node.to_string(), started, address_of(node)),
        // The handshake has already kept other clusters out.
        cluster_id: String::new(),
        gossip_interval: INTERVAL,
        listen_addr: address_of(node),
        seed_nodes: Vec::new(),
        failure_detector_config: FailureDetectorConfig {
            initial_interval: INTERVAL,
            dead_node_grace_period: Duration::from_secs(600),
            ..FailureDetectorConfig::default()
        },
        marked_for_deletion_grace_period: Duration::from_secs(600),
        catchup_callback: None,
        extra_liveness_predicate: None,
    }
}

fn address_of(node: NodeId) -> SocketAddr {
    (Ipv6Addr::from_bits(node.0.into()), 0).into()
}

fn node_at(address: SocketAddr) -> NodeId {
    match address.ip() {
        IpAddr::V6(address) => NodeId(address.to_bits() as u64),
        IpAddr::V4(_) => NodeId(0),
    }
}

struct Channel(Arc<Local>);

#[async_trait]
impl Transport for Channel {
    async fn open(&self, _: SocketAddr) -> anyhow::Result<Box<dyn Socket>> {
        Ok(Box::new(Self(self.0.clone())))
    }
}

#[async_trait]
impl Socket for Channel {
    async fn send(&mut self, to: SocketAddr, message: ChitchatMessage) -> anyhow::Result<()> {
        let (network, request) =
            (self.0.network.clone(), Request::Gossip(message.serialize_to_vec().into()));
        tokio::spawn(async move {
            tokio::time::timeout(
                4 * INTERVAL,
                network.call::<()>(node_at(to), Lane::Control, &request),
            )
            .await
        });
        Ok(())
    }

    async fn recv(&mut self) -> anyhow::Result<(SocketAddr, ChitchatMessage)> {
        let mut arrivals = self.0.gossip.arrivals.lock().await;
        while let Some((from, bytes)) = arrivals.recv().await {
            if let Ok(message) = ChitchatMessage::deserialize(&mut &bytes[..]) {
                return Ok((address_of(from), message));
            }
        }
        anyhow::bail!("the node has stopped")
    }
}
