//! Successful replies, whole or streamed.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use futures::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use http::{HeaderMap, Response};
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::nodes::{Nodes, root_cause};
use crate::pool::Incoming;
use crate::{ETag, Error, ErrorKind, Result, Tagged, Timestamp};

/// A whole reply.
#[derive(Clone, Debug)]
pub struct Reply {
    /// The index of the node that sent it.
    pub(crate) node: usize,
    status: u16,
    headers: HeaderMap,
    body: Bytes,
}

impl Reply {
    pub(crate) async fn read(node: usize, response: Response<Incoming>) -> Result<Self> {
        let (head, body) = response.into_parts();
        let body = body
            .collect()
            .await
            .map_err(|cause| broke_off(ErrorKind::OutcomeUnknown, &root_cause(&cause)))?;
        let status = head.status.as_u16();
        Ok(Self { node, status, headers: head.headers, body: body.to_bytes() })
    }

    pub fn status(&self) -> u16 {
        self.status
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// When the write committed, or the moment that the read saw.
    pub fn timestamp(&self) -> Option<Timestamp> {
        timestamp(&self.headers)
    }

    /// What the request is called in the server's log.
    pub fn request_id(&self) -> Option<&str> {
        self.header("x-request-id")
    }

    pub fn etag(&self) -> Option<ETag> {
        self.header("etag").map(ETag::new)
    }

    pub fn bytes(&self) -> &Bytes {
        &self.body
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        decode(&self.body)
    }

    /// The JSON body with its `ETag`.
    pub fn tagged<T: DeserializeOwned>(&self) -> Result<Tagged<T>> {
        Ok(Tagged { value: self.json()?, etag: self.required_etag()? })
    }

    pub(crate) fn required_etag(&self) -> Result<ETag> {
        self.etag().ok_or_else(|| Error::new(ErrorKind::Decode, "the reply has no ETag"))
    }
}

/// A reply as a stream of chunks. If it breaks off, the stream ends with an error.
pub struct Download {
    timestamp: Option<Timestamp>,
    chunks: BoxStream<'static, Result<Bytes>>,
}

impl Download {
    pub(crate) fn new(nodes: Arc<Nodes>, node: usize, response: Response<Incoming>) -> Self {
        let timestamp = timestamp(response.headers());
        let body = response.into_body().into_data_stream();
        let chunks = stream::try_unfold((nodes, body), move |(nodes, mut body)| async move {
            let chunk = tokio::select! {
                biased;
                chunk = body.try_next() => chunk.map_err(|error| root_cause(&error)),
                silence = nodes.stalled(node, false) => Err(silence.detail().to_owned()),
            };
            let chunk = chunk.map_err(|cause| broke_off(ErrorKind::Unavailable, &cause))?;
            Ok(chunk.map(|chunk| (chunk, (nodes, body))))
        });
        Self { timestamp, chunks: chunks.boxed() }
    }

    /// The snapshot that it comes from.
    pub fn timestamp(&self) -> Option<Timestamp> {
        self.timestamp
    }

    /// Writes and flushes all of it, and returns its size in bytes.
    pub async fn write_to(mut self, writer: &mut (impl AsyncWrite + Unpin)) -> Result<u64> {
        let mut size_bytes = 0;
        while let Some(chunk) = self.try_next().await? {
            writer.write_all(&chunk).await?;
            size_bytes += chunk.len() as u64;
        }
        writer.flush().await?;
        Ok(size_bytes)
    }

    /// Reads it as JSON Lines.
    pub fn json_lines<T: DeserializeOwned + Send + 'static>(self) -> BoxStream<'static, Result<T>> {
        let chunks = self.chain(stream::iter([Ok(Bytes::from_static(b"\n"))]));
        stream::try_unfold((chunks, BytesMut::new()), |(mut chunks, mut pending)| async {
            let mut searched = 0;
            loop {
                if let Some(end) = pending[searched..].iter().position(|&byte| byte == b'\n') {
                    let line = pending.split_to(searched + end + 1);
                    searched = 0;
                    if !line.trim_ascii().is_empty() {
                        return Ok(Some((decode(&line)?, (chunks, pending))));
                    }
                } else {
                    searched = pending.len();
                    let Some(chunk) = chunks.try_next().await? else { return Ok(None) };
                    pending.extend_from_slice(&chunk);
                }
            }
        })
        .boxed()
    }
}

impl Stream for Download {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.chunks.poll_next_unpin(context)
    }
}

pub(crate) fn timestamp(headers: &HeaderMap) -> Option<Timestamp> {
    headers.get("plait-timestamp")?.to_str().ok()?.parse().ok().map(Timestamp)
}

pub(crate) fn decode<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(|error| {
        let wanted = std::any::type_name::<T>();
        Error::new(ErrorKind::Decode, format!("the reply does not fit {wanted}: {error}"))
    })
}

fn broke_off(kind: ErrorKind, cause: &str) -> Error {
    Error::new(kind, format!("the reply broke off: {cause}"))
}
