//! What a node takes on at once. Whatever comes on top is refused at once, and so waits nowhere.
//!
//! | Counted | From | Until |
//! |---|---|---|
//! | a connection | it is accepted | it closes |
//! | the bytes of a body | they arrive | the reply is ready |
//! | a request, an import | [`enter`], [`enter_import`] | the reply has been written |
//!
//! A request enters only once its body is here, so slow senders keep nobody else out. Those that
//! end a transaction or look at the node never enter: they are most needed when it is full.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::HeaderValue;
use http::header::{CONNECTION, CONTENT_TYPE};
use http::request::Parts;
use hyper::body::Body as _;
use parking_lot::Mutex;
use plait_core::{Error, Limits, Result};
use rustix::process::{Resource, getrlimit};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::AbortHandle;

use super::{Problem, body, wakes};

/// Connections past the limit stay for one request, to be told so or to ask for `/health`.
const TURNED_AWAY_AT_ONCE: usize = 256;
const TURNED_AWAY_PATIENCE: Duration = Duration::from_secs(10);
/// This much of a body or a reply counts as part of its connection. So large bodies cannot keep
/// small ones out.
const SMALL_BYTES: usize = 16 << 10;

struct Pool {
    free: Arc<Semaphore>,
    refusal: Error,
}

impl Pool {
    fn new(what: &str, setting: &'static str, limit: usize) -> Self {
        let detail = format!("this node has too many {what}: the limit {setting} is {limit}");
        let free = plait_telemetry::watched_limit(setting, limit);
        Self { free, refusal: Error::unavailable(detail) }
    }

    fn take(&self, count: usize) -> Result<OwnedSemaphorePermit> {
        let count = count.try_into().unwrap_or(u32::MAX);
        self.free.clone().try_acquire_many_owned(count).map_err(|_| self.refusal.clone())
    }
}

pub struct Load {
    connections: Pool,
    requests: Pool,
    imports: Pool,
    body_bytes: Pool,
    /// Oldest first.
    turned_away: Mutex<VecDeque<AbortHandle>>,
}

impl Load {
    pub fn new(limits: &Limits) -> Arc<Self> {
        // A store that cannot open a file stops the node, so clients get half of the descriptors.
        let files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize);
        let connections = limits.max_connections.min(files / 2);
        if connections < limits.max_connections {
            tracing::warn!("max_connections is only {connections}: half the limit on open files");
        }
        let body_bytes = limits.max_body_memory_bytes.max(limits.max_value_bytes);
        Arc::new(Self {
            connections: Pool::new("connections", "max_connections", connections),
            requests: Pool::new("requests in progress", "max_requests", limits.max_requests),
            imports: Pool::new("imports in progress", "max_imports", limits.max_imports),
            body_bytes: Pool::new("bytes of request bodies", "max_body_memory_bytes", body_bytes),
            turned_away: Mutex::default(),
        })
    }

    /// A tunnel stands for a connection that another node has counted.
    pub fn connect(self: &Arc<Self>, is_tunnel: bool) -> Pass {
        let place = (!is_tunnel).then(|| self.connections.take(1)).transpose();
        Pass(Arc::new((self.clone(), place)))
    }
}

/// One connection's place, or its refusal. Cheap to clone.
#[derive(Clone)]
pub struct Pass(Arc<(Arc<Load>, Result<Option<OwnedSemaphorePermit>>)>);

impl Pass {
    /// Serves the connection on a task of its own.
    pub fn spawn(self, connection: impl Future + Send + 'static) {
        let (load, is_admitted) = (self.0.0.clone(), self.0.1.is_ok());
        let task = tokio::spawn(async move {
            let connection = pin!(connection);
            tokio::select! {
                biased;
                _ = wakes::absorbing(connection) => drop(self),
                () = tokio::time::sleep(TURNED_AWAY_PATIENCE), if !is_admitted => {}
            }
        });
        if is_admitted {
            return;
        }
        let mut turned_away = load.turned_away.lock();
        turned_away.retain(|task| !task.is_finished());
        turned_away.push_back(task.abort_handle());
        if turned_away.len() > TURNED_AWAY_AT_ONCE {
            turned_away.pop_front().inspect(AbortHandle::abort);
        }
    }

    /// Lets `route` answer, unless the connection is one too many.
    pub async fn serve<Routed: Future<Output = Response>>(
        &self,
        mut request: Request,
        route: impl FnOnce(Request) -> Routed,
    ) -> Response {
        let (load, place) = &*self.0;
        let ticket = Ticket(Arc::new((load.clone(), Mutex::default())));
        request.extensions_mut().insert(ticket.clone());
        let mut response = match place {
            Err(refusal) if request.uri().path() != "/health" => {
                Problem::from(refusal.clone()).into_response()
            }
            _ => route(request).await,
        };
        if place.is_err() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let Held { request, import, .. } = std::mem::take(&mut *ticket.0.1.lock());
        match request {
            Some(request) if is_costly(&response) => {
                response.map(|content| keeping(content, Arc::new((request, import))))
            }
            _ => response,
        }
    }
}

/// An event stream mostly waits, for hours, and has a limit of its own.
fn is_costly(response: &Response) -> bool {
    let size_bytes = response.body().size_hint().upper();
    let is_events = |media: &HeaderValue| media.as_bytes().starts_with(b"text/event-stream");
    size_bytes.is_none_or(|size_bytes| size_bytes > SMALL_BYTES as u64)
        && !response.headers().get(CONTENT_TYPE).is_some_and(is_events)
}

/// The same body, with `kept` alive until its last byte has left the connection's buffer.
fn keeping(content: Body, kept: Arc<dyn Send + Sync>) -> Body {
    struct Chunk {
        bytes: Bytes,
        _kept: Arc<dyn Send + Sync>,
    }
    impl AsRef<[u8]> for Chunk {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }
    body::mapped(content, move |bytes| Bytes::from_owner(Chunk { bytes, _kept: kept.clone() }))
}

/// What one request holds. It travels in the request's extensions; an operation of a batch has none.
#[derive(Clone)]
struct Ticket(Arc<(Arc<Load>, Mutex<Held>)>);

#[derive(Default)]
struct Held {
    request: Option<OwnedSemaphorePermit>,
    import: Option<OwnedSemaphorePermit>,
    body_bytes: Option<OwnedSemaphorePermit>,
}

fn hold(request: &Parts, take: impl FnOnce(&Load, &mut Held) -> Result<()>) -> Result<()> {
    let Some(Ticket(ticket)) = request.extensions.get() else { return Ok(()) };
    take(&ticket.0, &mut ticket.1.lock())
}

/// Call before a request starts its work.
pub fn enter(request: &Parts) -> Result<()> {
    hold(request, |load, held| {
        if held.request.is_none() {
            held.request = Some(load.requests.take(1)?);
        }
        Ok(())
    })
}

/// [`enter`], for a request that has a thread and several batches for as long as its body lasts.
pub fn enter_import(request: &Parts) -> Result<()> {
    hold(request, |load, held| load.imports.take(1).map(|place| held.import = Some(place)))?;
    enter(request)
}

/// Call with the size of all that has arrived of a body that is kept whole.
pub fn hold_body(request: &Parts, size_bytes: usize) -> Result<()> {
    if size_bytes <= SMALL_BYTES {
        return Ok(());
    }
    hold(request, |load, held| {
        match &mut held.body_bytes {
            // A handler reads again what has been read for it.
            Some(bytes) if bytes.num_permits() >= size_bytes => {}
            Some(bytes) => bytes.merge(load.body_bytes.take(size_bytes - bytes.num_permits())?),
            None => held.body_bytes = Some(load.body_bytes.take(size_bytes)?),
        }
        Ok(())
    })
}
