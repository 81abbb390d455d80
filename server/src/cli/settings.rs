//! A node's settings. Each is a flag, a `PLAIT_*` variable and a key of the TOML file, which
//! count in that order.

use std::num::{NonZeroU64, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use plait_cluster::Config;
use plait_core::Limits;
use serde::Deserialize;

use crate::api::{AllowedHosts, AllowedOrigins, Origins};

pub const DEFAULT_LISTEN: &str = "127.0.0.1:7420";
const DEFAULT_DATA: &str = "plait-data";

/// Deeper input could overflow a thread's stack.
const MOST_NESTING: usize = 500;
const MOST_TRIGGER_DEPTH: usize = 64;

macro_rules! settings {
    ($($(#[$attribute:meta])* $name:ident: $type:ty = $variable:literal $value_name:literal,)*) => {
        #[derive(clap::Args, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct Settings {
            $($(#[$attribute])*
            #[arg(long, env = $variable, value_name = $value_name)]
            pub $name: Option<$type>,)*

            /// Peer addresses of a cluster to join; without them, an empty directory starts a new one
            #[arg(long, env = "PLAIT_JOIN", value_name = "HOST:PORT,...", value_delimiter = ',')]
            pub join: Option<Vec<String>>,
        }

        impl Settings {
            /// Takes from `fallback` whatever is not set here.
            pub fn or(self, fallback: Self) -> Self {
                Self { $($name: self.$name.or(fallback.$name),)* join: self.join.or(fallback.join) }
            }
        }
    };
}

settings! {
    /// The data directory [default: plait-data]
    data: PathBuf = "PLAIT_DATA" "DIR",
    /// Where clients connect; port 0 takes a free one [default: 127.0.0.1:7420]
    listen: String = "PLAIT_LISTEN" "HOST:PORT",
    /// Where other nodes connect [default: 127.0.0.1:7421 beside port 7420, otherwise a free port
    /// that the data directory remembers]
    peer_listen: String = "PLAIT_PEER_LISTEN" "HOST:PORT",
    /// The address at which other nodes reach this one [default: that of --peer-listen]
    advertise: String = "PLAIT_ADVERTISE" "HOST:PORT",
    /// A node's folder from `plait certificates`: TLS for clients, and mutual TLS between nodes
    tls: PathBuf = "PLAIT_TLS" "DIR",
    /// The certificate, in PEM, that clients are shown [default: that of --tls]
    tls_cert: PathBuf = "PLAIT_TLS_CERT" "FILE",
    /// The private key of --tls-cert
    tls_key: PathBuf = "PLAIT_TLS_KEY" "FILE",
    /// Listen beyond loopback even without an admin token, or without TLS between nodes
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    insecure: bool = "PLAIT_INSECURE" "BOOL",
    /// A file with the first token, in place of the variable PLAIT_ADMIN_TOKEN
    admin_token_file: PathBuf = "PLAIT_ADMIN_TOKEN_FILE" "FILE",
    /// The web pages of other sites that may use this node [default: none]
    allow_origins: AllowedOrigins = "PLAIT_ALLOW_ORIGINS" "URL,...",
    /// Further names by which clients reach a node that has no tokens [default: none]
    allow_hosts: AllowedHosts = "PLAIT_ALLOW_HOSTS" "HOST,...",
    /// The rack or data centre of this node
    zone: String = "PLAIT_ZONE" "NAME",
    /// Copies of each shard, when creating a cluster [default: 3]
    replicas: NonZeroUsize = "PLAIT_REPLICAS" "N",
    /// Shards, when creating a cluster; given, they do not split as nodes join [default: 1, and
    /// more as nodes join]
    shards: NonZeroUsize = "PLAIT_SHARDS" "N",
    /// Primaries go to the nodes with the highest priority [default: 1]
    election_priority: u8 = "PLAIT_ELECTION_PRIORITY" "N",
    /// Replicas that this node sends at once, and as many that it takes in [default: 4]
    max_moves: NonZeroUsize = "PLAIT_MAX_MOVES" "N",
    /// How fast this node sends copies of shards, in all [default: 64 MiB]
    move_bytes_per_second: NonZeroU64 = "PLAIT_MOVE_BYTES_PER_SECOND" "BYTES",
    /// Rebuild the replicas of a node that is down this long [default: 300000]
    replace_after_ms: NonZeroU64 = "PLAIT_REPLACE_AFTER_MS" "MS",
    /// For the caches of blocks, rows and edges [default: 256 MiB]
    cache_bytes: NonZeroUsize = "PLAIT_CACHE_BYTES" "BYTES",
    /// Refuse writes below this much free disk [default: 64 MiB]
    min_free_disk_bytes: u64 = "PLAIT_MIN_FREE_DISK_BYTES" "BYTES",
    /// How log lines are written: text or json [default: text]
    log_format: plait_telemetry::LogFormat = "PLAIT_LOG_FORMAT" "FORMAT",
    /// Log requests that take this long; 0 logs them all [default: 1000]
    slow_query_ms: u64 = "PLAIT_SLOW_QUERY_MS" "MS",
    /// The longest id, row key or name [default: 4096]
    max_key_bytes: NonZeroUsize = "PLAIT_MAX_KEY_BYTES" "BYTES",
    /// The largest document, cell or request body [default: 16 MiB]
    max_value_bytes: NonZeroUsize = "PLAIT_MAX_VALUE_BYTES" "BYTES",
    /// Levels of nesting, in JSON and in queries [default: 100]
    max_nesting: NonZeroUsize = "PLAIT_MAX_NESTING" "N",
    /// What one transaction may write [default: 64 MiB]
    max_transaction_bytes: NonZeroUsize = "PLAIT_MAX_TRANSACTION_BYTES" "BYTES",
    /// What one query may hold in memory [default: 512 MiB]
    max_query_memory_bytes: NonZeroUsize = "PLAIT_MAX_QUERY_MEMORY_BYTES" "BYTES",
    /// Connections from clients [default: 10000]
    max_connections: NonZeroUsize = "PLAIT_MAX_CONNECTIONS" "N",
    /// Requests in progress [default: 1024]
    max_requests: NonZeroUsize = "PLAIT_MAX_REQUESTS" "N",
    /// Imports in progress [default: 128]
    max_imports: NonZeroUsize = "PLAIT_MAX_IMPORTS" "N",
    /// Open transactions that began on this node [default: 10000]
    max_open_transactions: NonZeroUsize = "PLAIT_MAX_OPEN_TRANSACTIONS" "N",
    /// What all request bodies together may hold in memory [default: 256 MiB]
    max_body_memory_bytes: NonZeroUsize = "PLAIT_MAX_BODY_MEMORY_BYTES" "BYTES",
    /// Give up on a request body that pauses this long, or lags as much behind 16 KiB/s [default:
    /// 60000]
    body_timeout_ms: NonZeroU64 = "PLAIT_BODY_TIMEOUT_MS" "MS",
    /// How far triggers may set each other off [default: 16]
    max_trigger_depth: NonZeroUsize = "PLAIT_MAX_TRIGGER_DEPTH" "N",
    /// The change feeds that this node serves at a time [default: 1024]
    max_feeds: NonZeroUsize = "PLAIT_MAX_FEEDS" "N",
    /// Roll back a transaction that is idle this long [default: 60000]
    idle_transaction_ms: NonZeroU64 = "PLAIT_IDLE_TRANSACTION_MS" "MS",
    /// The deadline of a write without timeout_ms [default: 10000]
    write_timeout_ms: NonZeroU64 = "PLAIT_WRITE_TIMEOUT_MS" "MS",
    /// The deadline of a read without timeout_ms [default: 60000]
    query_timeout_ms: NonZeroU64 = "PLAIT_QUERY_TIMEOUT_MS" "MS",
    /// How far back as_of, cursors and idempotency keys reach [default: 3600000]
    history_ms: NonZeroU64 = "PLAIT_HISTORY_MS" "MS",
    /// The hosts that SPARQL's LOAD and SERVICE may ask [default: none]
    fetch_hosts: crate::fetch::Hosts = "PLAIT_FETCH_HOSTS" "HOST[:PORT],...",
    /// The authorities, in PEM, that LOAD and SERVICE trust over https [default: the system's]
    fetch_ca: PathBuf = "PLAIT_FETCH_CA" "FILE",
    /// Writes to leaderless tables kept for each node that missed them [default: 256 MiB]
    max_hint_bytes: u64 = "PLAIT_MAX_HINT_BYTES" "BYTES",
    /// The pause between comparisons of a leaderless table's replicas [default: 5000]
    anti_entropy_ms: NonZeroU64 = "PLAIT_ANTI_ENTROPY_MS" "MS",
}

impl Settings {
    pub fn read(path: &Path) -> Result<Self> {
        let context = || format!("cannot read the settings in {}", path.display());
        let text = std::fs::read_to_string(path).with_context(context)?;
        // The parser's own message quotes the line, where someone may have put a secret.
        let describe = |error: toml::de::Error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            anyhow!("line {}: {}", before.matches('\n').count() + 1, error.message())
        };
        toml::from_str(&text).map_err(describe).with_context(context)
    }

    /// Everything but the `url`, which depends on the port that the listener gets.
    pub fn to_config(&self) -> Result<Config> {
        let mut config = Config::new(self.data.clone().unwrap_or(DEFAULT_DATA.into()));
        config.advertise = self.advertise.clone();
        let peers = self.join.iter().flatten().map(|peer| peer.trim().to_string());
        config.join = peers.filter(|peer| !peer.is_empty()).collect();
        config.zone = self.zone.clone();
        config.replicas = self.replicas.map_or(config.replicas, NonZeroUsize::get);
        config.shards = self.shards.map(NonZeroUsize::get);
        config.election_priority = self.election_priority.unwrap_or(config.election_priority);
        config.max_moves = self.max_moves.map_or(config.max_moves, NonZeroUsize::get);
        config.move_bytes_per_second =
            self.move_bytes_per_second.unwrap_or(config.move_bytes_per_second);
        let replace_after = self.replace_after_ms.map(|time| Duration::from_millis(time.get()));
        config.replace_after = replace_after.unwrap_or(config.replace_after);
        config.cache_bytes = self.cache_bytes.map_or(config.cache_bytes, NonZeroUsize::get);
        config.min_free_disk_bytes = self.min_free_disk_bytes.unwrap_or(config.min_free_disk_bytes);
        config.limits = self.limits();
        config.fragments = [
            plait_aggregate::FRAGMENTS,
            plait_document::FRAGMENTS,
            plait_table::FRAGMENTS,
            plait_rdf::FRAGMENTS,
        ]
        .concat();
        ensure!(config.limits.max_nesting <= MOST_NESTING, "max_nesting is at most {MOST_NESTING}");
        ensure!(
            config.limits.max_trigger_depth <= MOST_TRIGGER_DEPTH,
            "max_trigger_depth is at most {MOST_TRIGGER_DEPTH}"
        );
        Ok(config)
    }

    pub fn origins(&self, serves_tls: bool) -> Origins {
        let own = [&self.listen, &self.advertise].into_iter().flatten().map(String::as_str);
        let (origins, hosts) = (self.allow_origins.clone(), self.allow_hosts.clone());
        Origins::new(origins.unwrap_or_default(), hosts.unwrap_or_default(), own, serves_tls)
    }

    pub fn telemetry(&self) -> plait_telemetry::Settings {
        let default = plait_telemetry::Settings::default();
        plait_telemetry::Settings {
            log_format: self.log_format.unwrap_or(default.log_format),
            slow_query: self.slow_query_ms.map_or(default.slow_query, Duration::from_millis),
        }
    }

    pub fn leaderless(&self) -> plait_leaderless::Settings {
        let default = plait_leaderless::Settings::default();
        let interval = self.anti_entropy_ms.map(|pause| Duration::from_millis(pause.get()));
        plait_leaderless::Settings {
            max_hint_bytes: self.max_hint_bytes.unwrap_or(default.max_hint_bytes),
            anti_entropy_interval: interval.unwrap_or(default.anti_entropy_interval),
        }
    }

    fn limits(&self) -> Limits {
        let size =
            |setting: Option<NonZeroUsize>, default| setting.map_or(default, NonZeroUsize::get);
        let time = |setting: Option<NonZeroU64>, default| {
            setting.map_or(default, |milliseconds| Duration::from_millis(milliseconds.get()))
        };
        let default = Limits::default();
        Limits {
            max_key_bytes: size(self.max_key_bytes, default.max_key_bytes),
            max_value_bytes: size(self.max_value_bytes, default.max_value_bytes),
            max_nesting: size(self.max_nesting, default.max_nesting),
            max_transaction_bytes: size(self.max_transaction_bytes, default.max_transaction_bytes),
            max_query_memory_bytes: size(
                self.max_query_memory_bytes,
                default.max_query_memory_bytes,
            ),
            max_connections: size(self.max_connections, default.max_connections),
            max_requests: size(self.max_requests, default.max_requests),
            max_imports: size(self.max_imports, default.max_imports),
            max_open_transactions: size(self.max_open_transactions, default.max_open_transactions),
            max_body_memory_bytes: size(self.max_body_memory_bytes, default.max_body_memory_bytes),
            body_timeout: time(self.body_timeout_ms, default.body_timeout),
            max_trigger_depth: size(self.max_trigger_depth, default.max_trigger_depth),
            max_feeds: size(self.max_feeds, default.max_feeds),
            idle_transaction: time(self.idle_transaction_ms, default.idle_transaction),
            write_timeout: time(self.write_timeout_ms, default.write_timeout),
            query_timeout: time(self.query_timeout_ms, default.query_timeout),
            history: time(self.history_ms, default.history),
        }
    }
}
