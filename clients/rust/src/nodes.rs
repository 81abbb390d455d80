//! The connections to the cluster, and which node to ask.
//!
//! This speaks HTTP through hyper rather than a general client, for two reasons: paths go out as
//! written, so the keys `.` and `..` arrive; and no proxy is taken from the environment.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue, Response, Uri};
use hyper_util::client::legacy::connect::HttpConnector;

use crate::pool::{Body, Connector, Failure, Incoming, Pool};
use crate::routes::{Routes, Sector};
use crate::{ClientBuilder, Error, ErrorKind, Result, Timestamp, tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A request is waited for this long before its node is examined, and again between examinations.
const QUIET_PERIOD: Duration = Duration::from_secs(1);
const READY_PATIENCE: Duration = Duration::from_secs(1);
const HEALTH_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct Nodes {
    pub urls: Vec<String>,
    pub retry_period: Duration,
    pub pools: Vec<Arc<Pool>>,
    authorization: Option<HeaderValue>,
    preferred: AtomicUsize,
    routes: Routes,
    last_timestamp: AtomicU64,
    key_prefix: [u64; 2],
    keys_made: AtomicU64,
}

impl Nodes {
    pub fn new(builder: ClientBuilder) -> Result<Self> {
        let ClientBuilder { urls, retry_period, token, authorities } = builder;
        if urls.is_empty() {
            return Err(Error::bad_request("a client needs the address of at least one node"));
        }
        let urls: Vec<_> = urls.iter().map(|url| base_url(url)).collect::<Result<_>>()?;
        let trust = tls::config(&authorities, urls.iter().any(|url| url.starts_with("https:")))?;
        let mut connector = HttpConnector::new();
        connector.enforce_http(false);
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let connector = Connector::from((connector, trust));
        let pool =
            |url: &String| Pool::new(url.parse().expect("it was checked"), connector.clone());
        // The standard hasher is keyed by the operating system, so that no two clients agree.
        let entropy = RandomState::new();
        Ok(Self {
            routes: Routes::new(urls.len()),
            pools: urls.iter().map(pool).collect(),
            urls,
            retry_period,
            authorization: token.as_deref().map(bearer).transpose()?,
            preferred: AtomicUsize::new(0),
            last_timestamp: AtomicU64::new(0),
            key_prefix: [entropy.hash_one(0), entropy.hash_one(1)],
            keys_made: AtomicU64::new(0),
        })
    }

    pub fn preferred(&self) -> usize {
        self.preferred.load(Relaxed)
    }

    pub fn best_for(&self, sector: Option<Sector>) -> usize {
        sector.and_then(|sector| self.routes.node_for(sector)).unwrap_or_else(|| self.preferred())
    }

    /// Only the addresses that the client was given are ever called.
    pub fn note_primary(&self, sector: Sector, reply: &HeaderMap) {
        let Some(primary) = reply.get("plait-primary") else { return };
        if let Some(node) = self.urls.iter().position(|url| url == primary) {
            self.routes.learn(sector, node);
        }
    }

    /// Returns the node to try after `failed`. Many calls that fail together move on only once.
    pub fn move_on(&self, failed: usize) -> usize {
        self.routes.shun(failed);
        let next = (failed + 1) % self.urls.len();
        let _ = self.preferred.compare_exchange(failed, next, Relaxed, Relaxed);
        next
    }

    pub fn new_idempotency_key(&self) -> String {
        let [high, low] = self.key_prefix;
        format!("{high:016x}{low:016x}-{:x}", self.keys_made.fetch_add(1, Relaxed))
    }

    pub fn last_timestamp(&self) -> Option<Timestamp> {
        Some(self.last_timestamp.load(Relaxed)).filter(|&last| last > 0).map(Timestamp)
    }

    /// Fails with `unavailable` if nothing was sent, and otherwise with `outcome_unknown`.
    pub async fn send(
        &self,
        node: usize,
        mut request: http::Request<Body>,
    ) -> Result<Response<Incoming>> {
        if let Some(authorization) = &self.authorization {
            request.headers_mut().entry(AUTHORIZATION).or_insert(authorization.clone());
        }
        let url = &self.urls[node];
        let response = self.pools[node].send(request).await.map_err(|failure| match failure {
            Failure::Connect(error) if tls::is_refusal(&*error) => {
                Error::new(ErrorKind::Tls, format!("cannot trust {url}: {}", root_cause(&*error)))
            }
            Failure::Connect(error) => {
                let detail = format!("cannot connect to {url}: {}", root_cause(&*error));
                Error::new(ErrorKind::Unavailable, detail)
            }
            Failure::Exchange(error) => {
                let hint = if error.is_parse() { "; a node with --tls needs https://" } else { "" };
                let detail = format!("no reply from {url}: {}{hint}", root_cause(&error));
                Error::new(ErrorKind::OutcomeUnknown, detail)
            }
        })?;
        if let Some(timestamp) = crate::reply::timestamp(response.headers()) {
            self.last_timestamp.fetch_max(timestamp.0, Relaxed);
        }
        Ok(response)
    }

    /// Resolves when waiting for `node` has become pointless: it is frozen or, if the request
    /// could go elsewhere, it is cut off while another node is not. Time alone cannot tell either
    /// from a long query.
    pub async fn stalled(&self, node: usize, can_move: bool) -> Error {
        tokio::time::sleep(QUIET_PERIOD).await;
        // Boxed, because few requests get this far and it would make every future large.
        Box::pin(self.examine(node, can_move)).await
    }

    async fn examine(&self, node: usize, can_move: bool) -> Error {
        let frozen = async {
            // A draining node refuses new connections, yet still answers what it has accepted.
            while tokio::time::timeout(HEALTH_PATIENCE, self.probe(node, "/health")).await.is_ok() {
                tokio::time::sleep(QUIET_PERIOD).await;
            }
        };
        let outdone = async {
            while self.is_ready(node).await || !self.another_is_ready(node).await {
                tokio::time::sleep(QUIET_PERIOD).await;
            }
        };
        tokio::select! {
            () = frozen => {}
            () = outdone, if can_move && self.urls.len() > 1 => {}
        }
        Error::new(ErrorKind::OutcomeUnknown, format!("{} stopped answering", self.urls[node]))
    }

    /// For a request that gets one attempt only: a ready node if there is one.
    pub async fn find_ready(&self) -> usize {
        let mut node = self.preferred();
        if self.urls.len() > 1 {
            for _ in &self.urls {
                if self.is_ready(node).await {
                    break;
                }
                node = self.move_on(node);
            }
        }
        node
    }

    async fn another_is_ready(&self, node: usize) -> bool {
        let others = (0..self.urls.len()).filter(|&other| other != node);
        futures::future::join_all(others.map(|other| self.is_ready(other))).await.contains(&true)
    }

    async fn is_ready(&self, node: usize) -> bool {
        tokio::time::timeout(READY_PATIENCE, self.probe(node, "/ready")).await == Ok(true)
    }

    async fn probe(&self, node: usize, path: &str) -> bool {
        let pool = &self.pools[node];
        let request = http::Request::get(format!("{}{path}", pool.prefix()));
        let Ok(request) = request.body(Body::default()) else { return false };
        pool.send(request).await.is_ok_and(|response| response.status().is_success())
    }
}

/// The innermost error says what happened; the ones around it only say where.
pub(crate) fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

fn bearer(secret: &str) -> Result<HeaderValue> {
    let mut value = HeaderValue::try_from(format!("Bearer {}", secret.trim()))
        .map_err(|_| Error::bad_request("the token has characters that no header can hold"))?;
    value.set_sensitive(true);
    Ok(value)
}

fn base_url(address: &str) -> Result<String> {
    let address = address.trim();
    if address.contains('@') {
        return Err(Error::bad_request("a node's address takes no password: give a token instead"));
    }
    let refuse = |why| Error::bad_request(format!("{address:?} is not a node's address: {why}"));
    let url = if address.contains("://") { address.into() } else { format!("http://{address}") };
    let uri: Uri = url.parse().map_err(|_| refuse("expected http://HOST:PORT"))?;
    let Some(scheme @ ("http" | "https")) = uri.scheme_str() else {
        return Err(refuse("only http:// and https:// are supported"));
    };
    let authority = uri.authority().map_or("", |authority| authority.as_str());
    let port = authority.strip_prefix(uri.host().unwrap_or_default());
    let port_is_sound = port.is_some_and(|port| port.is_empty() || uri.port().is_some());
    if !port_is_sound || uri.host().is_none_or(str::is_empty) || uri.query().is_some() {
        return Err(refuse("expected http://HOST:PORT"));
    }
    Ok(format!("{scheme}://{authority}{}", uri.path().trim_end_matches('/')))
}

#[cfg(test)]
mod tests {
    use super::base_url;

    #[test]
    fn addresses_are_read_as_people_write_them() {
        for address in ["db:7420", "http://db:7420", " http://db:7420/ ", "HTTP://db:7420"] {
            assert_eq!(base_url(address).unwrap(), "http://db:7420");
        }
        assert_eq!(base_url("[::1]:7420").unwrap(), "http://[::1]:7420");
        assert_eq!(base_url("HTTPS://db/").unwrap(), "https://db");
        for address in ["", "ftp://db", "db:port", "db:99999", "http://me:word@db", "db/?a=1"] {
            assert!(base_url(address).is_err(), "{address}");
        }
    }
}
