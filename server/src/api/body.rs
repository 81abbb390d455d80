//! Reading and watching bodies.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures::StreamExt;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use plait_core::{Error, Limits, Result};

/// How long a sender may stay silent in the middle of a body.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Parsing or encoding this much takes about a millisecond.
const LARGE_BYTES: usize = 64 * 1024;

/// Runs `work` on `size_bytes` of data, first handing this thread's other tasks to another
/// thread if it will take long enough to delay them.
pub fn off_thread<T>(size_bytes: usize, work: impl FnOnce() -> T) -> T {
    if size_bytes < LARGE_BYTES { work() } else { tokio::task::block_in_place(work) }
}

/// A whole request body, within `max_value_bytes`.
pub async fn read(body: Body, limits: &Limits) -> Result<Bytes> {
    collect(body, |size_bytes| limits.check_value("the request body", size_bytes)).await
}

/// A whole body. `check_size` sees the announced size first, so a refusal reads nothing.
pub async fn collect(body: Body, check_size: impl Fn(usize) -> Result<()>) -> Result<Bytes> {
    if body.is_end_stream() {
        return Ok(Bytes::new());
    }
    check_size(body.size_hint().lower().try_into().unwrap_or(usize::MAX))?;
    let mut stream = body.into_data_stream();
    let (mut chunks, mut size_bytes) = (Vec::new(), 0);
    while let Some(chunk) = next_chunk(&mut stream, STALL_TIMEOUT).await? {
        size_bytes += chunk.len();
        check_size(size_bytes)?;
        chunks.push(chunk);
    }
    Ok(if chunks.len() == 1 { chunks.remove(0) } else { chunks.concat().into() })
}

/// The same bytes, failing if the sender is silent for `patience`.
pub fn impatient(body: Body, patience: Duration) -> Body {
    let chunks =
        futures::stream::try_unfold(body.into_data_stream(), move |mut stream| async move {
            Ok::<_, Error>(next_chunk(&mut stream, patience).await?.map(|chunk| (chunk, stream)))
        });
    Body::from_stream(chunks.fuse())
}

async fn next_chunk(
    stream: &mut axum::body::BodyDataStream,
    patience: Duration,
) -> Result<Option<Bytes>> {
    let Ok(chunk) = tokio::time::timeout(patience, stream.next()).await else {
        return Err(Error::bad_request(format!("the body stalled for {patience:?}")));
    };
    chunk.transpose().map_err(|error| match error.into_inner().downcast::<Error>() {
        Ok(error) => *error,
        Err(error) => Error::bad_request(format!("the body was cut short: {error}")),
    })
}

/// The same bytes, calling `on_poll` whenever the reader asks for more. What `on_poll` owns
/// lives as long as the body.
pub fn watched(body: Body, on_poll: impl FnMut() + Send + 'static) -> Body {
    Body::new(Watched { body, on_poll: Box::new(on_poll) })
}

struct Watched {
    body: Body,
    on_poll: Box<dyn FnMut() + Send>,
}

impl HttpBody for Watched {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        (self.on_poll)();
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
