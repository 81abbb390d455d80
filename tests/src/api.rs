//! Plain HTTP requests: sent once, with the path exactly as written.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use http_body_util::{BodyExt, Full};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use plait_client::{Client, ClientBuilder, ClusterStatus};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use serde_json::{Value, json};

use crate::{Cluster, Node, Output, PATIENCE, Reply, plait_command, run};

/// The way to one node, or to several in turn. Cheap to clone.
#[derive(Clone)]
pub struct Api {
    urls: Arc<[String]>,
    turn: Arc<AtomicUsize>,
    http: legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    authority: Option<PathBuf>,
    token: Option<String>,
    transaction: Option<String>,
    _logs: Option<Arc<LogsOnFailure>>,
}

struct LogsOnFailure(&'static Cluster);

impl Drop for LogsOnFailure {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.nodes().iter().for_each(Node::show_log);
        }
    }
}

impl Api {
    pub fn new(urls: Vec<String>) -> Self {
        Self::trusting(urls, None)
    }

    /// For https, with the file of the authority that signed the nodes' certificates.
    pub fn trusting(urls: Vec<String>, authority: Option<&Path>) -> Self {
        let mut roots = RootCertStore::empty();
        let read = |path| CertificateDer::from_pem_file(path).expect("a certificate");
        roots.add_parsable_certificates(authority.map(read));
        #[allow(deprecated, reason = "only one provider is compiled in")]
        let tls = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
        let mut connector = HttpConnector::new();
        connector.enforce_http(false);
        connector.set_nodelay(true);
        Self {
            urls: urls.into(),
            turn: Arc::default(),
            http: legacy::Client::builder(TokioExecutor::new()).build((connector, tls).into()),
            authority: authority.map(Into::into),
            token: None,
            transaction: None,
            _logs: None,
        }
    }

    /// Sends every request to one node. The index wraps around, so any is fine on one node.
    #[must_use]
    pub fn at(&self, index: usize) -> Self {
        self.with_urls(vec![self.urls[index % self.urls.len()].clone()])
    }

    /// Sends `Plait-Transaction` with every request.
    #[must_use]
    pub fn within(&self, transaction: &str) -> Self {
        Self { transaction: Some(transaction.into()), ..self.clone() }
    }

    /// Sends this bearer token with every request, or none.
    #[must_use]
    pub fn with_token(&self, token: Option<&str>) -> Self {
        Self { token: token.map(Into::into), ..self.clone() }
    }

    pub fn token(&self) -> Option<&str> {
        self.token.as_deref()
    }

    pub(crate) fn with_urls(&self, urls: Vec<String>) -> Self {
        Self { urls: urls.into(), ..self.clone() }
    }

    pub(crate) fn showing_logs_of(self, cluster: &'static Cluster) -> Self {
        Self { _logs: Some(Arc::new(LogsOnFailure(cluster))), ..self }
    }

    pub fn urls(&self) -> &[String] {
        &self.urls
    }

    /// The address of the node whose turn it is.
    pub fn url(&self) -> String {
        self.urls[self.turn.fetch_add(1, Relaxed) % self.urls.len()].clone()
    }

    /// A name for a collection, table or dataset that no other test has.
    pub fn name(&self, stem: &str) -> String {
        static NAMES_MADE: AtomicUsize = AtomicUsize::new(0);
        format!("{stem}_{}", NAMES_MADE.fetch_add(1, Relaxed))
    }

    /// The Rust client, for the same nodes.
    pub fn client(&self) -> Client {
        let builder = Client::builder().urls(self.urls.iter()).retry_period(PATIENCE);
        let authority = self.authority.iter().map(|path| std::fs::read(path).expect("a file"));
        let builder = authority.fold(builder, ClientBuilder::ca_pem);
        let builder = self.token.iter().fold(builder, ClientBuilder::token);
        builder.build().expect("the addresses are sound")
    }

    /// Runs `plait ARGUMENTS --url URL`.
    pub async fn cli(&self, arguments: &[&str]) -> Output {
        let mut command = plait_command();
        command.args(arguments).args(["--url", &self.url()]);
        command.envs(self.token.iter().map(|token| ("PLAIT_TOKEN", token)));
        command.envs(self.authority.iter().map(|path| ("PLAIT_CA", path)));
        run(command).await
    }

    pub fn request(&self, method: &str, path: &str) -> Call {
        let request = http::Request::builder().method(method);
        let (api, url, body) = (self.clone(), format!("{}{path}", self.url()), Bytes::new());
        let call = Call { api, url, request, body, patience: PATIENCE };
        let bearer = self.token.iter().map(|token| format!("Bearer {token}"));
        let call = bearer.fold(call, |call, bearer| call.header("authorization", bearer));
        self.transaction.iter().fold(call, |call, id| call.header("plait-transaction", id))
    }

    pub fn get(&self, path: &str) -> Call {
        self.request("GET", path)
    }

    pub fn delete(&self, path: &str) -> Call {
        self.request("DELETE", path)
    }

    pub fn put(&self, path: &str, body: impl Payload) -> Call {
        self.request("PUT", path).body(body)
    }

    pub fn post(&self, path: &str, body: impl Payload) -> Call {
        self.request("POST", path).body(body)
    }

    pub fn patch(&self, path: &str, body: impl Payload) -> Call {
        self.request("PATCH", path).body(body)
    }

    /// Opens a serializable transaction, and returns the way to make requests inside it.
    pub async fn begin(&self) -> Self {
        self.begin_with(json!({})).await
    }

    pub async fn begin_with(&self, options: Value) -> Self {
        let opened = self.outside().post("/v1/transactions", options).await.expect(201).json();
        self.within(opened["id"].as_str().expect("a transaction id"))
    }

    pub fn transaction_id(&self) -> &str {
        self.transaction.as_deref().expect("a transaction")
    }

    pub fn commit(&self) -> Call {
        self.outside().post(&format!("/v1/transactions/{}/commit", self.transaction_id()), "")
    }

    pub fn rollback(&self) -> Call {
        self.outside().delete(&format!("/v1/transactions/{}", self.transaction_id()))
    }

    /// `None` if the node does not answer.
    pub async fn cluster_status(&self) -> Option<ClusterStatus> {
        let reply = self.outside().get("/v1/cluster").try_send().await.ok()?;
        (reply.status == 200).then(|| serde_json::from_value(reply.json()).expect("a status"))
    }

    pub async fn is_ready(&self) -> bool {
        self.outside().get("/ready").try_send().await.is_ok_and(|reply| reply.status == 200)
    }

    fn outside(&self) -> Self {
        Self { transaction: None, ..self.clone() }
    }
}

/// A request. Awaiting it sends it, and panics if no reply comes.
#[must_use]
pub struct Call {
    api: Api,
    url: String,
    request: http::request::Builder,
    body: Bytes,
    patience: Duration,
}

impl Call {
    pub fn header(self, name: &str, value: impl ToString) -> Self {
        Self { request: self.request.header(name, value.to_string()), ..self }
    }

    /// No `Content-Type` is sent unless it is set.
    pub fn content_type(self, content_type: &str) -> Self {
        self.header("content-type", content_type)
    }

    /// Adds a query parameter, encoding its value.
    pub fn query(mut self, name: &str, value: impl ToString) -> Self {
        let value = value.to_string();
        let value =
            percent_encoding::utf8_percent_encode(&value, percent_encoding::NON_ALPHANUMERIC);
        let separator = if self.url.contains('?') { '&' } else { '?' };
        self.url.push_str(&format!("{separator}{name}={value}"));
        self
    }

    pub fn body(self, body: impl Payload) -> Self {
        Self { body: body.into_bytes(), ..self }
    }

    /// How long to wait for the reply. The server is not told.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// For servers that may be down: no whole reply is an error rather than a panic.
    pub async fn try_send(self) -> anyhow::Result<Reply> {
        let request = self.request.uri(&self.url).body(Full::new(self.body)).expect("a request");
        let line = format!("{} {:.300}", request.method(), self.url);
        let exchange = async {
            let (head, body) = self.api.http.request(request).await?.into_parts();
            anyhow::Ok((head, body.collect().await?.to_bytes()))
        };
        match tokio::time::timeout(self.patience, exchange)
            .await
            .unwrap_or_else(|late| Err(late.into()))
        {
            Ok((head, body)) => Ok(Reply::new(line, head, body)),
            Err(error) => Err(error.context(format!("no reply to {line}"))),
        }
    }
}

impl IntoFuture for Call {
    type Output = Reply;
    type IntoFuture = BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.try_send().await.unwrap_or_else(|error| panic!("{error:#}")) })
    }
}

/// JSON, text or bytes.
pub trait Payload {
    fn into_bytes(self) -> Bytes;
}

macro_rules! payloads {
    ($convert:ident: $($type:ty),*) => {$(
        impl Payload for $type {
            fn into_bytes(self) -> Bytes {
                self.$convert().into()
            }
        }
    )*};
}

payloads!(to_string: Value, &Value, &str, &String, String);
payloads!(to_vec: &[u8], &Vec<u8>, Vec<u8>, Bytes);
