//! Hands a request to the node that coordinates its transaction.
//!
//! An open transaction lives in its coordinator's memory, so its requests must run there. They
//! travel as plain HTTP through tunnels on the peer port. A request is sent at most once, and one
//! that came through a tunnel is never relayed again.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use futures::future::BoxFuture;
use http::header::{CONNECTION, EXPECT, HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderMap, Uri, Version};
use hyper::body::{Body as _, Incoming};
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;
use plait_cluster::{Node, NodeId, Stream, TransactionId};
use plait_core::{Error, Result};

use super::{Access, body};

/// Lets the coordinator's own answer to a missed deadline arrive, which says more than ours.
const GRACE: Duration = Duration::from_millis(500);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const IDLE_TUNNEL_TIMEOUT: Duration = Duration::from_secs(30);

/// Marks a request that came through a tunnel.
#[derive(Clone, Copy)]
pub struct Relayed;

pub struct Relay {
    own_id: NodeId,
    client: Client<Tunnels, Body>,
}

pub struct Failure {
    pub may_have_arrived: bool,
    detail: String,
}

impl Failure {
    pub fn into_error(self, access: Access) -> Error {
        if self.may_have_arrived && access == Access::Write {
            return Error::outcome_unknown(self.detail);
        }
        Error::unavailable(self.detail)
    }
}

impl Relay {
    pub fn new(node: Node) -> Self {
        let own_id = node.id();
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TUNNEL_TIMEOUT)
            .build(Tunnels(node));
        Self { own_id, client }
    }

    /// The node to which a request for this transaction must go, unless it runs here.
    pub fn target(&self, id: TransactionId, request: &Parts) -> Option<NodeId> {
        let stays =
            id.coordinator() == self.own_id || request.extensions.get::<Relayed>().is_some();
        (!stays).then(|| id.coordinator())
    }

    /// Gives up when `timeout` passes without progress in either direction.
    pub async fn send(
        &self,
        to: NodeId,
        request: Request,
        timeout: Duration,
    ) -> Result<Response, Failure> {
        let failure = |may_have_arrived, cause: &dyn std::fmt::Display| Failure {
            may_have_arrived,
            detail: format!(
                "the transaction's coordinator, node {}, did not answer: {cause}",
                to.0
            ),
        };
        let patience = timeout + GRACE;
        let progress = Arc::new(Mutex::new(Instant::now()));
        let request =
            outgoing(to, request, progress.clone()).map_err(|error| failure(false, &error))?;
        let mut pending = self.client.request(request);
        let response = loop {
            let deadline = *progress.lock() + patience;
            if deadline <= Instant::now() {
                return Err(failure(true, &"the deadline passed"));
            }
            if let Ok(response) = tokio::time::timeout_at(deadline.into(), &mut pending).await {
                break response.map_err(|error| {
                    let cause = std::error::Error::source(&error).unwrap_or(&error);
                    failure(!error.is_connect(), &cause)
                })?;
            }
        };
        incoming(response, patience).await.map_err(|error| failure(true, &error))
    }
}

fn outgoing(to: NodeId, request: Request, progress: Arc<Mutex<Instant>>) -> http::Result<Request> {
    let (mut parts, content) = request.into_parts();
    let path = parts.uri.path_and_query().map_or("/", |path| path.as_str());
    parts.uri = format!("http://node-{}{path}", to.0).parse()?;
    parts.version = Version::HTTP_11;
    remove_hop_headers(&mut parts.headers);
    plait_telemetry::pass_on_request_id(&mut parts.headers);
    let content = body::watched(content, move || *progress.lock() = Instant::now());
    Ok(Request::from_parts(parts, content))
}

/// Reads a reply of known size whole, so that losing the coordinator halfway is a proper error.
async fn incoming(response: Response<Incoming>, patience: Duration) -> Result<Response> {
    let (mut parts, content) = response.into_parts();
    remove_hop_headers(&mut parts.headers);
    let is_streamed = content.size_hint().exact().is_none();
    let mut content = body::impatient(Body::new(content), patience);
    if !is_streamed {
        content = body::collect(content, |_| Ok(())).await?.into();
    }
    Ok(Response::from_parts(parts, content))
}

fn remove_hop_headers(headers: &mut HeaderMap) {
    for name in [CONNECTION, EXPECT, HOST, TRANSFER_ENCODING] {
        headers.remove(name);
    }
}

/// Connects to the host `node-ID`.
#[derive(Clone)]
struct Tunnels(Node);

impl tower_service::Service<Uri> for Tunnels {
    type Response = TokioIo<Stream>;
    type Error = Error;
    type Future = BoxFuture<'static, Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let node = self.0.clone();
        Box::pin(async move {
            let id = uri.host().and_then(|host| host.strip_prefix("node-")?.parse().ok());
            let id = id.ok_or_else(|| Error::internal(format!("{uri} names no node")))?;
            match tokio::time::timeout(CONNECT_TIMEOUT, node.open_tunnel(NodeId(id))).await {
                Ok(tunnel) => tunnel.map(TokioIo::new),
                Err(_) => Err(Error::unavailable("connecting timed out")),
            }
        })
    }
}
