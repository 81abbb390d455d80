//! What a node is started with.

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use plait_core::{Error, Limits, Result};

use crate::{Digest, Fragment, PeerTls};

/// Every replica is a Raft group with heartbeats of its own, which is what bounds this.
const MAX_SHARDS: usize = 256;
const MAX_REPLICAS: usize = 9;
const MOVE_BYTES_PER_SECOND: NonZeroU64 = NonZeroU64::new(64 << 20).unwrap();

#[derive(Clone, Debug)]
pub struct Config {
    pub data: PathBuf,
    /// `HOST:PORT` at which peers reach this node; by default the peer listener's address.
    pub advertise: Option<String>,
    /// Where clients reach this node.
    pub url: String,
    /// Peer addresses. With none, an empty `data` starts a new cluster.
    pub join: Vec<String>,
    /// Of `PLAIT_ADMIN_TOKEN`.
    pub admin_token: Option<Digest>,
    pub peer_tls: PeerTls,
    pub zone: Option<String>,
    /// A shard's primary is one of its replicas with the highest priority.
    pub election_priority: u8,
    /// Counts only when the cluster is created.
    pub replicas: usize,
    /// Counts only when the cluster is created. Without it, shards split as nodes join.
    pub shards: Option<usize>,
    /// Replicas that the node sends at once, and as many that it takes in.
    pub max_moves: usize,
    /// Of all the copies that the node sends.
    pub move_bytes_per_second: NonZeroU64,
    /// A node that is down for this long has its replicas rebuilt elsewhere.
    pub replace_after: Duration,
    /// A data directory that is a copy starts without having been heard by every member.
    pub trusts_copy: bool,
    /// See [`Self::cache_shares`].
    pub cache_bytes: usize,
    /// Writes are refused below this much free disk.
    pub min_free_disk_bytes: u64,
    pub limits: Limits,
    /// Those of every model.
    pub fragments: Vec<Fragment>,
}

/// What each cache gets of `cache_bytes`.
pub struct CacheShares {
    pub blocks: usize,
    pub rows: usize,
    pub edges: usize,
}

impl Config {
    pub fn cache_shares(&self) -> CacheShares {
        let (rows, edges) = (self.cache_bytes / 4, self.cache_bytes / 8);
        CacheShares { blocks: self.cache_bytes - rows - edges, rows, edges }
    }

    pub fn new(data: PathBuf) -> Self {
        Self {
            data,
            advertise: None,
            url: String::new(),
            join: Vec::new(),
            admin_token: None,
            peer_tls: PeerTls::default(),
            zone: None,
            election_priority: 1,
            replicas: 3,
            shards: None,
            max_moves: 4,
            move_bytes_per_second: MOVE_BYTES_PER_SECOND,
            replace_after: Duration::from_secs(300),
            trusts_copy: false,
            cache_bytes: 256 << 20,
            min_free_disk_bytes: 64 << 20,
            limits: Limits::default(),
            fragments: Vec::new(),
        }
    }

    pub(crate) fn check_replicas(replicas: usize) -> Result<()> {
        check_count("replicas", replicas, MAX_REPLICAS)
    }

    pub(crate) fn check(&self) -> Result<()> {
        check_count("shards", self.shards.unwrap_or(1), MAX_SHARDS)?;
        Self::check_replicas(self.replicas)?;
        for address in self.join.iter().chain(&self.advertise) {
            let has_port =
                address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
            if !has_port || address.contains('/') {
                return Err(Error::bad_request(format!(
                    "{address:?} is not a peer address: expected HOST:PORT, such as 127.0.0.1:7421"
                )));
            }
        }
        Ok(())
    }
}

fn check_count(name: &str, value: usize, most: usize) -> Result<()> {
    match (1..=most).contains(&value) {
        true => Ok(()),
        false => {
            Err(Error::bad_request(format!("{name} must be between 1 and {most}, not {value}")))
        }
    }
}
