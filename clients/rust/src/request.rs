//! One request, from its parts to the bytes of an attempt.

use std::fmt::{Display, Write};
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Frame;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::pool::{Body, Incoming};
use crate::retry::{Call, Effect};
use crate::routes::Sector;
use crate::{Consistency, Database, Download, Error, Precondition, Reply, Result};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const UPLOAD_CHUNK_BYTES: usize = 256 * 1024;

/// A request to any route, with the client's failover and retries. The typed calls are built on
/// it. A mistake made while building it is reported when it is sent.
#[must_use]
pub struct Request {
    pub(crate) database: Database,
    pub(crate) effect: Effect,
    /// Set if it is best sent to the primary of its record.
    pub(crate) sector: Option<Sector>,
    method: Method,
    /// The path and the query.
    target: String,
    headers: HeaderMap,
    body: Bytes,
    mistake: Option<Error>,
}

impl Request {
    pub(crate) fn new(database: Database, method: Method, segments: &[&str]) -> Self {
        let effect = if method.is_safe() { Effect::Read } else { Effect::Write };
        let (target, mistake) = match path(segments) {
            Ok(path) => (path, None),
            Err(mistake) => (String::new(), Some(mistake)),
        };
        let (headers, body) = (HeaderMap::new(), Bytes::new());
        let options = &database.options;
        let takes_nearest = effect == Effect::Read && options.consistency == Some(Consistency::One);
        let sector = Sector::of(segments).filter(|_| !takes_nearest);
        Self { database, effect, sector, method, target, headers, body, mistake }
    }

    pub fn query(mut self, name: &str, value: impl Display) -> Self {
        push_query(&mut self.target, name, value);
        self
    }

    /// Adds the parameter if there is a value.
    pub fn optional_query(self, name: &str, value: Option<impl Display>) -> Self {
        match value {
            Some(value) => self.query(name, value),
            None => self,
        }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        match (HeaderName::try_from(name), HeaderValue::try_from(value)) {
            (Ok(name), Ok(value)) => drop(self.headers.insert(name, value)),
            _ if name.eq_ignore_ascii_case("authorization") => {
                self.refuse("the credentials cannot be sent as a header".into());
            }
            _ => self.refuse(format!("{value:?} cannot be sent as the header {name:?}")),
        }
        self
    }

    pub fn precondition(self, precondition: &Precondition) -> Self {
        let (name, value) = precondition.header();
        self.header(name, value)
    }

    pub fn json(mut self, body: &(impl Serialize + ?Sized)) -> Self {
        match serde_json::to_vec(body) {
            Ok(json) => return self.body("application/json", json),
            Err(error) => self.refuse(format!("the body cannot be written as JSON: {error}")),
        }
        self
    }

    pub fn body(mut self, content_type: &str, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self.header("content-type", content_type)
    }

    /// Says that this `POST` changes nothing, so that it is repeated freely and needs no key.
    pub fn read_only(self) -> Self {
        Self { effect: Effect::Read, ..self }
    }

    /// For a write that takes no `Idempotency-Key`, and so is not repeated once it may have arrived.
    pub(crate) fn unkeyed(self) -> Self {
        Self { effect: Effect::Unkeyed, ..self }
    }

    /// Sends it and reads the whole reply. A status of 300 or more is an error.
    pub async fn send(self) -> Result<Reply> {
        let request = self.finish()?;
        Call::new(&request).run(Reply::read).await
    }

    /// For a write to a table. A leaderless one refuses the key that the client adds, and is then
    /// written without. `is_leaderless` remembers that for the next write.
    pub(crate) async fn send_to_table(self, is_leaderless: &AtomicBool) -> Result<Reply> {
        let Database { options, session, .. } = &self.database;
        let adds_key = session.is_none() && options.idempotency_key.is_none();
        let refuses_key =
            |error: &Error| error.field("refused").is_some_and(|name| name == "Idempotency-Key");
        let mut request = self.finish()?;
        loop {
            if adds_key && is_leaderless.load(Relaxed) {
                request.headers.remove("idempotency-key");
                request.effect = Effect::Unkeyed;
            }
            match Call::new(&request).run(Reply::read).await {
                Err(error)
                    if adds_key && request.effect == Effect::Write && refuses_key(&error) =>
                {
                    is_leaderless.store(true, Relaxed);
                }
                outcome => return outcome,
            }
        }
    }

    /// Like [`send`](Self::send), with `None` for `not_found`.
    pub async fn send_optional(self) -> Result<Option<Reply>> {
        match self.send().await {
            Err(error) if error.kind() == crate::ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Sends it and streams the reply, which is not resumed if it breaks off.
    pub async fn download(self) -> Result<Download> {
        let request = self.finish()?;
        let nodes = &request.database.nodes;
        let receive =
            |node, response| async move { Ok(Download::new(nodes.clone(), node, response)) };
        Call::new(&request).run(receive).await
    }

    /// Sends it, and returns the node that answered and its reply, unread.
    pub(crate) async fn open(self) -> Result<(usize, http::Response<Incoming>)> {
        let request = self.finish()?;
        Call::new(&request).run(|node, response| async move { Ok((node, response)) }).await
    }

    /// Streams `source` as the body. A stream cannot be replayed, so this is attempted only once.
    pub async fn upload(self, source: Upload) -> Result<Reply> {
        let request = Self { effect: Effect::Upload, ..self }.finish()?;
        let body = BodyExt::boxed_unsync(StreamBody::new(source.0.map_ok(Frame::data)));
        Call::new(&request).run_once(body).await
    }

    fn refuse(&mut self, detail: String) {
        self.mistake.get_or_insert(Error::bad_request(detail));
    }

    /// Adds what every attempt has in common: the options, and the transaction or the key.
    fn finish(mut self) -> Result<Self> {
        let Database { options, session, nodes } = self.database.clone();
        self = self
            .optional_query("consistency", options.consistency.map(|level| level.name()))
            .optional_query("as_of", options.as_of)
            .optional_query("lock_timeout_ms", options.lock_timeout.map(|time| time.as_millis()));
        if let Some(mode) = options.read_locks {
            self = self.query(mode.read_option(), true);
        }
        if let Some(after) = options.after {
            self = self.header("plait-after", &after.to_string());
        }
        if self.effect == Effect::Read {
            let max_staleness_ms = options.max_staleness.map(|bound| bound.as_millis());
            self = self.optional_query("max_staleness_ms", max_staleness_ms);
        } else if let Some(precondition) = &options.precondition {
            self = self.precondition(precondition);
        }
        if let Some(session) = session {
            self = self.header("plait-transaction", &session.id);
        } else if self.effect == Effect::Write && !self.headers.contains_key("idempotency-key") {
            let key = options.idempotency_key.unwrap_or_else(|| nodes.new_idempotency_key());
            self = self.header("idempotency-key", &key);
        }
        self.mistake.take().map_or(Ok(self), Err)
    }

    pub(crate) fn buffered_body(&self) -> Body {
        Full::new(self.body.clone()).map_err(|never| match never {}).boxed_unsync()
    }

    pub(crate) fn attempt(
        &self,
        node: usize,
        time_left: Option<Duration>,
        body: Body,
    ) -> Result<http::Request<Body>> {
        let mut url = [self.database.nodes.pools[node].prefix(), &self.target].concat();
        if let Some(time_left) = time_left {
            push_query(&mut url, "timeout_ms", time_left.as_millis().max(1));
        }
        let mut request = http::Request::new(body);
        *request.uri_mut() = url.try_into().map_err(|error| {
            let detail = format!("the request's keys and options do not fit in a URL: {error}");
            Error::new(crate::ErrorKind::TooLarge, detail)
        })?;
        *request.method_mut() = self.method.clone();
        *request.headers_mut() = self.headers.clone();
        Ok(request)
    }
}

pub(crate) fn path(segments: &[&str]) -> Result<String> {
    let mut path = String::with_capacity(segments.iter().map(|it| 1 + it.len()).sum::<usize>() + 3);
    path.push_str("/v1");
    for &segment in segments {
        path.push('/');
        match segment {
            "" => return Err(Error::bad_request(format!("the name or key after {path} is empty"))),
            // Plain dots would invite whatever lies on the way to resolve them as folders.
            "." | ".." => path.push_str(&"%2E".repeat(segment.len())),
            _ => path.extend(utf8_percent_encode(segment, RESERVED)),
        }
    }
    Ok(path)
}

pub(crate) fn push_query(target: &mut String, name: &str, value: impl Display) {
    let separator = if target.contains('?') { '&' } else { '?' };
    let value = value.to_string();
    let [name, value] = [name, &value].map(|text| utf8_percent_encode(text, RESERVED));
    let _ = write!(target, "{separator}{name}={value}");
}

/// The bytes of an import, read only as fast as the server takes them.
pub struct Upload(BoxStream<'static, io::Result<Bytes>>);

impl Upload {
    pub fn from_bytes(bytes: impl Into<Bytes>) -> Self {
        Self::from_stream(stream::iter([Ok(bytes.into())]))
    }

    /// From a file, for example.
    pub fn from_reader(reader: impl AsyncRead + Send + 'static) -> Self {
        Self::from_stream(stream::try_unfold(Box::pin(reader), |mut reader| async {
            let mut chunk = BytesMut::with_capacity(UPLOAD_CHUNK_BYTES);
            let size_bytes = reader.read_buf(&mut chunk).await?;
            Ok((size_bytes > 0).then(|| (chunk.freeze(), reader)))
        }))
    }

    pub fn from_stream(chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Self {
        Self(chunks.boxed())
    }
}
