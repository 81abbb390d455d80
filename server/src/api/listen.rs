//! Connections: accepting them, and draining them at shutdown.

use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::FutureExt;
use http::Request;
use http::header::EXPECT;
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use plait_cluster::Node;
use plait_core::{Error, ErrorKind};
use tokio::net::TcpListener;
use tower::ServiceExt;

use super::Problem;
use super::relay::Relayed;

/// Longer than clients keep an idle connection, so that they close first and no request races it.
const IDLE_CONNECTION_TIMEOUT: Duration = Duration::from_secs(600);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
const LINGER_TIMEOUT: Duration = Duration::from_secs(30);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Serves clients and other nodes' tunnels until `stop`, then lets running requests finish.
pub async fn listen(listener: TcpListener, node: &Node, router: Router, stop: impl Future) {
    let connections = GracefulShutdown::new();
    let mut stop = pin!(stop);
    loop {
        let (accepted, relayed) = tokio::select! {
            accepted = listener.accept() => (accepted.map(|(stream, _)| stream), false),
            tunnel = node.accept_tunnel() => (Ok(tunnel), true),
            _ = &mut stop => break,
        };
        let stream = match accepted {
            Ok(stream) => stream,
            Err(error) => {
                // Most likely out of file descriptors, which a closing connection mends.
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                continue;
            }
        };
        _ = stream.set_nodelay(true);
        let router = router.clone();
        let service =
            hyper::service::service_fn(move |request| answer(router.clone(), request, relayed));
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_CONNECTION_TIMEOUT)
            .serve_connection(TokioIo::new(stream), service);
        tokio::spawn(connections.watch(connection));
    }
    drop(listener);
    if tokio::time::timeout(DRAIN_TIMEOUT, connections.shutdown()).await.is_err() {
        tracing::warn!("giving up on requests still running after {DRAIN_TIMEOUT:?}");
    }
}

async fn answer(
    router: Router,
    mut request: Request<Incoming>,
    relayed: bool,
) -> Result<Response, Infallible> {
    if relayed {
        request.extensions_mut().insert(Relayed);
    }
    let is_safe = request.method().is_safe();
    let is_sending = !request.headers().contains_key(EXPECT);
    let request = request.map(|body| Body::new(Lingering { body: Some(body), is_sending }));
    let response = match AssertUnwindSafe(router.oneshot(request)).catch_unwind().await {
        Ok(response) => response?,
        Err(_) => {
            let kind = if is_safe { ErrorKind::Internal } else { ErrorKind::OutcomeUnknown };
            let detail = "the request ran into a bug in Plait: see the server's log";
            Problem::from(Error::new(kind, detail)).into_response()
        }
    };
    if let Some(Problem { error, .. }) = Problem::of(&response)
        && matches!(error.kind, ErrorKind::Internal | ErrorKind::Corruption)
    {
        tracing::error!("a request failed: {:?}", error.detail);
    }
    Ok(response)
}

/// A request body that is read to its end even if the handler stops early. Many clients read
/// the reply only once they have sent everything, and would see a reset instead of the error.
struct Lingering {
    body: Option<Incoming>,
    /// False while the client waits for `100 Continue`.
    is_sending: bool,
}

impl HttpBody for Lingering {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        self.is_sending = true;
        let Some(body) = &mut self.body else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(body).poll_frame(context));
        if !matches!(frame, Some(Ok(_))) {
            self.body = None;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}

impl Drop for Lingering {
    fn drop(&mut self) {
        let unread = self.body.take().filter(|body| self.is_sending && !body.is_end_stream());
        if let (Some(mut body), Ok(runtime)) = (unread, tokio::runtime::Handle::try_current()) {
            let discard = async move { while let Some(Ok(_)) = body.frame().await {} };
            runtime.spawn(async { tokio::time::timeout(LINGER_TIMEOUT, discard).await });
        }
    }
}
