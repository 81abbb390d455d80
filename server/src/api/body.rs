//! Reading and watching bodies.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use axum::body::Body;
use bytes::Bytes;
use futures::StreamExt;
use http::request::Parts;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use plait_core::{Error, Limits, Result};

use super::overload;

/// How long a sender other than a client may stay silent in the middle of a body.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);
/// Without a least pace, a byte now and then would hold a body's memory for ever.
const SLOWEST_BYTES_PER_SECOND: f64 = 16_384.0;

/// Parsing or encoding this much takes about a millisecond.
const LARGE_BYTES: usize = 64 * 1024;

/// Runs `work` on `size_bytes` of data, first handing this thread's other tasks to another
/// thread if it will take long enough to delay them.
pub fn off_thread<T>(size_bytes: usize, work: impl FnOnce() -> T) -> T {
    if size_bytes < LARGE_BYTES { work() } else { tokio::task::block_in_place(work) }
}

/// A whole request body, within `max_value_bytes`, `max_body_memory_bytes` and `body_timeout_ms`.
pub async fn read(request: &Parts, body: Body, limits: &Limits) -> Result<Bytes> {
    let check_size = |size_bytes| limits.check_value("the request body", size_bytes);
    let (start, timeout) = (Instant::now(), limits.body_timeout);
    let patience = |size_bytes: usize| {
        overload::hold_body(request, size_bytes)?;
        let earned = Duration::from_secs_f64(size_bytes as f64 / SLOWEST_BYTES_PER_SECOND);
        Ok(timeout.saturating_sub(start.elapsed().saturating_sub(earned)))
    };
    gather(body, check_size, patience, || too_slow(timeout)).await
}

/// A request body that may be as long and as slow as it likes, but not pause for `body_timeout_ms`.
pub fn streamed(body: Body, limits: &Limits) -> Body {
    fail_on_silence(body, limits.body_timeout, too_slow)
}

/// A whole body. `check_size` sees the announced size first, so a refusal reads nothing.
pub async fn collect(body: Body, check_size: impl Fn(usize) -> Result<()>) -> Result<Bytes> {
    gather(body, check_size, |_| Ok(STALL_TIMEOUT), || stalled(STALL_TIMEOUT)).await
}

/// `patience` is told how much has arrived, and says how long to wait for more.
async fn gather(
    body: Body,
    check_size: impl Fn(usize) -> Result<()>,
    patience: impl Fn(usize) -> Result<Duration>,
    late: impl Fn() -> Error,
) -> Result<Bytes> {
    if body.is_end_stream() {
        return Ok(Bytes::new());
    }
    check_size(body.size_hint().lower().try_into().unwrap_or(usize::MAX))?;
    let mut stream = body.into_data_stream();
    let (mut first, mut joined, mut size_bytes) = (Bytes::new(), Vec::new(), 0);
    while let Some(chunk) = next_chunk(&mut stream, patience(size_bytes)?, &late).await? {
        let is_first = size_bytes == 0;
        size_bytes += chunk.len();
        check_size(size_bytes)?;
        if is_first {
            first = chunk;
        } else {
            // Copied at once: a chunk of one byte can keep a whole read buffer alive.
            joined.extend_from_slice(&std::mem::take(&mut first));
            joined.extend_from_slice(&chunk);
        }
    }
    Ok(if joined.is_empty() { first } else { joined.into() })
}

/// The same bytes, failing if the sender is silent for `patience`.
pub fn impatient(body: Body, patience: Duration) -> Body {
    fail_on_silence(body, patience, stalled)
}

fn fail_on_silence(body: Body, patience: Duration, late: fn(Duration) -> Error) -> Body {
    let chunks =
        futures::stream::try_unfold(body.into_data_stream(), move |mut stream| async move {
            let chunk = next_chunk(&mut stream, patience, || late(patience)).await?;
            Ok::<_, Error>(chunk.map(|chunk| (chunk, stream)))
        });
    Body::from_stream(chunks.fuse())
}

fn stalled(patience: Duration) -> Error {
    Error::bad_request(format!("the body stalled for {patience:?}"))
}

fn too_slow(limit: Duration) -> Error {
    let limit_ms = limit.as_millis();
    Error::bad_request(format!("the body is too slow: the limit body_timeout_ms is {limit_ms}"))
}

async fn next_chunk(
    stream: &mut axum::body::BodyDataStream,
    patience: Duration,
    late: impl Fn() -> Error,
) -> Result<Option<Bytes>> {
    let chunk = tokio::time::timeout(patience, stream.next()).await.map_err(|_| late())?;
    chunk.transpose().map_err(|error| match error.into_inner().downcast::<Error>() {
        Ok(error) => *error,
        Err(error) => Error::bad_request(format!("the body was cut short: {error}")),
    })
}

/// The same bytes, each chunk of them passed through `map`, which must keep its size.
pub fn mapped(body: Body, map: impl FnMut(Bytes) -> Bytes + Send + 'static) -> Body {
    Body::new(Watched { body, on_poll: Box::new(|| {}), map: Box::new(map) })
}

/// The same bytes, calling `on_poll` whenever the reader asks for more. What `on_poll` owns
/// lives as long as the body.
pub fn watched(body: Body, on_poll: impl FnMut() + Send + 'static) -> Body {
    Body::new(Watched { body, on_poll: Box::new(on_poll), map: Box::new(|chunk| chunk) })
}

struct Watched {
    body: Body,
    on_poll: Box<dyn FnMut() + Send>,
    map: Box<dyn FnMut(Bytes) -> Bytes + Send>,
}

impl HttpBody for Watched {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        (self.on_poll)();
        Pin::new(&mut self.body).poll_frame(context).map_ok(|frame| frame.map_data(&mut self.map))
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
