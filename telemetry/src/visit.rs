//! One request, from its arrival to the head of its reply.
//!
//! It lives in a task-local variable, where the layers below note what they learn and every log
//! line finds the id. A `tracing` span would format its fields for each request, logged or not.

use std::cell::OnceCell;
use std::sync::LazyLock;
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};
use plait_core::ErrorKind;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;
use tokio::task::futures::TaskLocalFuture;

use crate::slow;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const MAX_ID_BYTES: usize = 128;
/// The route of a request that was answered before it reached one.
const NO_ROUTE: &str = "none";
/// As nginx has it: the client went away before the reply.
const ABANDONED: u16 = 499;
const BUCKETS_SECONDS: [f64; 16] = [
    0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0,
    60.0,
];

tokio::task_local! {
    static CURRENT: Visit;
}

pub struct Visit {
    id: HeaderValue,
    started: Instant,
    is_relayed: bool,
    pub(crate) method: &'static str,
    pub(crate) uri: Uri,
    route: OnceCell<&'static str>,
    pub(crate) body: OnceCell<Bytes>,
}

impl Visit {
    /// `is_relayed` says that another node received the request, and counts it.
    pub fn new(method: &Method, uri: &Uri, headers: &HeaderMap, is_relayed: bool) -> Self {
        let is_fit = |id: &&HeaderValue| {
            (1..=MAX_ID_BYTES).contains(&id.len()) && id.as_bytes().iter().all(u8::is_ascii_graphic)
        };
        let known = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];
        Self {
            id: headers.get(REQUEST_ID).filter(is_fit).cloned().unwrap_or_else(new_id),
            started: Instant::now(),
            is_relayed,
            method: known.into_iter().find(|&name| name == method.as_str()).unwrap_or("other"),
            uri: uri.clone(),
            route: OnceCell::new(),
            body: OnceCell::new(),
        }
    }

    pub fn scope<Work: Future>(self, work: Work) -> TaskLocalFuture<Self, Work> {
        CURRENT.scope(self, work)
    }

    pub(crate) fn route(&self) -> &'static str {
        self.route.get().copied().unwrap_or(NO_ROUTE)
    }

    fn end(&self, status: u16, error: Option<ErrorKind>) {
        let (meters, duration) = (&*METERS, self.started.elapsed());
        if self.is_relayed {
            meters.relayed.inc();
        } else {
            let route = [("method", self.method), ("route", self.route())];
            meters.durations.get_or_create(&route).observe(duration.as_secs_f64());
            meters.requests.get_or_create(&(route, [("status", status)])).inc();
        }
        if let Some(kind) = error {
            meters.errors.get_or_create(&[("code", kind.code())]).inc();
        }
        if slow::is_slow(duration) {
            meters.slow.inc();
            slow::log(self, duration, status, error);
        }
    }
}

fn new_id() -> HeaderValue {
    let bits = fastrand::u64(..);
    let digit = |place| b"0123456789abcdef"[(bits >> (4 * place)) as usize & 15];
    HeaderValue::from_bytes(&std::array::from_fn::<_, 16, _>(digit)).expect("digits are text")
}

/// Ends the visit in whose scope it is dropped: as abandoned, unless there was a reply.
pub struct Ending {
    status: u16,
    error: Option<ErrorKind>,
}

impl Default for Ending {
    fn default() -> Self {
        METERS.in_flight.inc();
        Self { status: ABANDONED, error: None }
    }
}

impl Ending {
    pub fn reply(mut self, status: StatusCode, error: Option<ErrorKind>) {
        (self.status, self.error) = (status.as_u16(), error);
    }
}

impl Drop for Ending {
    fn drop(&mut self) {
        METERS.in_flight.dec();
        _ = CURRENT.try_with(|visit| visit.end(self.status, self.error));
    }
}

/// The first call counts, so a batch is not taken for one of its operations.
pub fn note_route(template: &'static str) {
    _ = CURRENT.try_with(|visit| visit.route.set(template));
}

/// The first call counts.
pub fn note_body(body: &Bytes) {
    _ = CURRENT.try_with(|visit| _ = visit.body.get_or_init(|| body.clone()));
}

/// Sets `X-Request-Id` on the reply, or on a request to another node.
pub fn pass_on_request_id(headers: &mut HeaderMap) {
    _ = CURRENT.try_with(|visit| headers.try_insert(REQUEST_ID, visit.id.clone()));
}

pub(crate) fn request_id() -> Option<String> {
    CURRENT.try_with(|visit| String::from_utf8_lossy(visit.id.as_bytes()).into_owned()).ok()
}

type Label<Value = &'static str> = (&'static str, Value);

struct Meters {
    durations: Family<[Label; 2], Histogram>,
    requests: Family<([Label; 2], [Label<u16>; 1]), Counter>,
    errors: Family<[Label; 1], Counter>,
    in_flight: Gauge,
    relayed: Counter,
    slow: Counter,
}

static METERS: LazyLock<Meters> = LazyLock::new(|| {
    use ErrorKind::*;
    let errors = Family::<_, Counter>::default();
    // A series that first appears at 1 shows no increase, so an alert would miss the first error.
    for kind in [Conflict, Unavailable, OutcomeUnknown, Corruption, Internal] {
        errors.get_or_create(&[("code", kind.code())]).inc_by(0);
    }
    Meters {
        durations: Family::new_with_constructor(|| Histogram::new(BUCKETS_SECONDS)),
        requests: Family::default(),
        errors,
        in_flight: Gauge::default(),
        relayed: Counter::default(),
        slow: Counter::default(),
    }
});

pub(crate) fn register(registry: &mut Registry) {
    let Meters { durations, requests, errors, in_flight, relayed, slow } = &*METERS;
    let help = "From a request's arrival to the head of its reply";
    registry.register("plait_http_request_duration_seconds", help, durations.clone());
    registry.register("plait_http_requests", "Requests from clients", requests.clone());
    registry.register("plait_http_errors", "Error replies that arose here", errors.clone());
    registry.register("plait_http_requests_in_flight", "Requests running", in_flight.clone());
    registry.register("plait_http_relayed_requests", "Requests from other nodes", relayed.clone());
    registry.register("plait_slow_queries", "Requests that reached slow_query_ms", slow.clone());
}
