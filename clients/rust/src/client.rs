//! The way in: a client, and the handle on the data that it shares with transactions.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use http::Method;

use crate::nodes::Nodes;
use crate::transaction::Session;
use crate::{Options, Request, Result, Timestamp};

const DEFAULT_RETRY_PERIOD: Duration = Duration::from_secs(30);

/// The data, as seen from outside or inside a transaction. Cheap to clone.
#[derive(Clone)]
pub struct Database {
    pub(crate) nodes: Arc<Nodes>,
    pub(crate) options: Options,
    pub(crate) session: Option<Arc<Session>>,
}

impl Database {
    /// The same data, with these options laid over the present ones.
    #[must_use]
    pub fn with(&self, options: Options) -> Self {
        Self {
            nodes: self.nodes.clone(),
            options: options.or(&self.options),
            session: self.session.clone(),
        }
    }

    /// A request to any route, by the segments of its path after `/v1`, which are not yet encoded.
    pub fn request(&self, method: Method, segments: &[&str]) -> Request {
        Request::new(self.clone(), method, segments)
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Database")
            .field("urls", &self.nodes.urls)
            .field("options", &self.options)
            .field("transaction", &self.session.as_ref().map(|session| &session.id))
            .finish()
    }
}

/// A pool of connections to the nodes of one cluster. Cheap to clone; share one.
#[derive(Clone, Debug)]
pub struct Client(Database);

impl Client {
    /// Takes one address, or several with commas between them, as `https://HOST:PORT`,
    /// `http://HOST:PORT` or `HOST:PORT`. Connections open on first use.
    pub fn new(urls: &str) -> Result<Self> {
        Self::builder().urls(urls.split(',')).build()
    }

    pub fn builder() -> ClientBuilder {
        ClientBuilder {
            urls: Vec::new(),
            retry_period: DEFAULT_RETRY_PERIOD,
            token: None,
            authorities: Vec::new(),
        }
    }

    /// The same connections, with these options laid over the present ones.
    #[must_use]
    pub fn with(&self, options: Options) -> Self {
        Self(self.0.with(options))
    }

    /// The newest timestamp in any reply to this client or its clones. Given to
    /// [`Options::after`], it makes a read see everything that they have written or seen.
    pub fn last_timestamp(&self) -> Option<Timestamp> {
        self.nodes.last_timestamp()
    }
}

impl Deref for Client {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.0
    }
}

#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    pub(crate) urls: Vec<String>,
    pub(crate) retry_period: Duration,
    pub(crate) token: Option<String>,
    pub(crate) authorities: Vec<Vec<u8>>,
}

impl ClientBuilder {
    /// Adds nodes. Requests go to the first until it fails, then to the next. Those on one
    /// document or row go to its primary, once a reply has named one of these as such.
    pub fn urls(mut self, urls: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.urls.extend(urls.into_iter().map(Into::into));
        self
    }

    /// How long a call without a timeout keeps starting new attempts. 30 seconds by default.
    pub fn retry_period(self, retry_period: Duration) -> Self {
        Self { retry_period, ..self }
    }

    /// The secret to send with every request.
    pub fn token(self, secret: impl Into<String>) -> Self {
        Self { token: Some(secret.into()), ..self }
    }

    /// Trusts the authorities in this PEM text, such as a cluster's `ca.pem`, in place of the
    /// system's.
    pub fn ca_pem(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.authorities.push(pem.into());
        self
    }

    pub fn build(self) -> Result<Client> {
        let nodes = Nodes::new(self)?;
        Ok(Client(Database { nodes: Arc::new(nodes), options: Options::new(), session: None }))
    }
}
