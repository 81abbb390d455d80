//! Lets a client finish sending a request that has already been refused.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::Request;
use http::header::EXPECT;
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use tokio::runtime::Handle;

const LINGER_TIMEOUT: Duration = Duration::from_secs(30);

/// A request body that is read to its end even if the handler stops early. Many clients read
/// the reply only once they have sent everything, and would see a reset instead of the error.
pub struct Lingering {
    body: Option<Incoming>,
    /// False while the client waits for `100 Continue`.
    is_sending: bool,
    /// An import drops its body on a thread outside the runtime.
    runtime: Handle,
}

impl Lingering {
    pub fn wrap(request: Request<Incoming>) -> Request<Body> {
        if request.body().is_end_stream() {
            return request.map(|_| Body::empty());
        }
        let (is_sending, runtime) = (!request.headers().contains_key(EXPECT), Handle::current());
        request.map(|body| Body::new(Self { body: Some(body), is_sending, runtime }))
    }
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
        if let Some(mut body) = unread {
            let discard = async move { while let Some(Ok(_)) = body.frame().await {} };
            self.runtime.spawn(async { tokio::time::timeout(LINGER_TIMEOUT, discard).await });
        }
    }
}
