//! Connections: accepting them, and draining them at shutdown.

use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use futures::{FutureExt, TryFutureExt};
use http::header::CONNECTION;
use http::{HeaderValue, Request};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::Service;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use plait_cluster::{Acceptor, Node};
use plait_core::{Error, ErrorKind};
use tokio::net::TcpListener;

use super::linger::Lingering;
use super::observe::observed;
use super::overload::{Load, Pass};
use super::relay::Relayed;
use super::stall::WriteTimeout;
use super::{Problem, Router};

/// Longer than clients keep an idle connection, so that they close first and no request races it.
const IDLE_CONNECTION_TIMEOUT: Duration = Duration::from_secs(600);
/// Of each connection, in each direction. It holds the longest URL, and as much of headers.
const BUFFER_BYTES: usize = 128 << 10;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
/// A request that crosses the closing of its connection has an unknown outcome. So at shutdown,
/// replies first say `Connection: close` for this long, and only connections still idle are cut.
const CLOSING_NOTICE: Duration = Duration::from_millis(250);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Serves clients and other nodes' tunnels until `stop`, then lets running requests finish.
pub async fn listen(
    listener: TcpListener,
    tls: Acceptor,
    node: &Node,
    router: Router,
    stop: impl Future,
) {
    let connections = GracefulShutdown::new();
    let load = Load::new(node.limits());
    let mut stop = pin!(stop);
    let is_closing = Arc::new(AtomicBool::new(false));
    loop {
        let (accepted, relayed) = tokio::select! {
            accepted = listener.accept() => (accepted.map(|(stream, _)| tls.accept(stream)), false),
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
        let pass = load.connect(relayed);
        let place = pass.clone();
        let service = hyper::service::service_fn(move |request| {
            let pass = pass.clone();
            observed(request, relayed, move |request| answer(router, pass, request, relayed))
        });
        let service = giving_notice(service, is_closing.clone());
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .max_buf_size(BUFFER_BYTES)
            .header_read_timeout(IDLE_CONNECTION_TIMEOUT)
            .serve_connection(
                TokioIo::new(WriteTimeout::new(stream, IDLE_CONNECTION_TIMEOUT)),
                service,
            );
        place.spawn(connections.watch(connection));
    }
    drop(listener);
    is_closing.store(true, Relaxed);
    if connections.count() > 0 {
        tokio::time::sleep(CLOSING_NOTICE).await;
    }
    if tokio::time::timeout(DRAIN_TIMEOUT, connections.shutdown()).await.is_err() {
        tracing::warn!("giving up on requests still running after {DRAIN_TIMEOUT:?}");
    }
}

fn giving_notice(
    service: impl Service<Request<Incoming>, Response = Response, Error = Infallible, Future: Send>,
    is_closing: Arc<AtomicBool>,
) -> impl Service<Request<Incoming>, Response = Response, Error = Infallible, Future: Send> {
    hyper::service::service_fn(move |request| {
        let is_closing = is_closing.clone();
        service.call(request).map_ok(move |mut response| {
            if is_closing.load(Relaxed) {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            response
        })
    })
}

async fn answer(
    router: Router,
    pass: Pass,
    mut request: Request<Incoming>,
    relayed: bool,
) -> Result<Response, Infallible> {
    if relayed {
        request.extensions_mut().insert(Relayed);
    }
    let is_safe = request.method().is_safe();
    let request = Lingering::wrap(request);
    let route = |request| router.answer(request);
    Ok(match AssertUnwindSafe(pass.serve(request, route)).catch_unwind().await {
        Ok(response) => response,
        Err(_) => {
            let kind = if is_safe { ErrorKind::Internal } else { ErrorKind::OutcomeUnknown };
            let detail = "the request ran into a bug in Plait: see the server's log";
            Problem::from(Error::new(kind, detail)).into_response()
        }
    })
}
