//! The reply of an export: chunks that are made only as fast as the client takes them.

use std::io::Write;

use axum::body::Body;
use axum::response::IntoResponse;
use flate2::Compression;
use flate2::write::GzEncoder;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE, VARY};
use http::{HeaderMap, HeaderValue};
use plait_core::{Error, Result};

use crate::api::{Reply, off_thread};

/// Streams `chunks`, gzipped if the request's `headers` accept that.
///
/// An error before the first chunk is an ordinary error reply. A later one breaks the connection
/// before the body's end, so that no client takes the part for the whole.
pub async fn export(
    headers: &HeaderMap,
    content_type: &'static str,
    chunks: impl Stream<Item = Result<Vec<u8>>> + Send + 'static,
) -> Reply {
    let mut chunks = chunks.fuse().boxed();
    let first = chunks.try_next().await?;
    let chunks = stream::iter(first.map(Ok)).chain(chunks).inspect_err(|error| {
        tracing::warn!("an export broke off: {:?}", error.detail);
    });
    let gzip = accepts_gzip(headers);
    let body = if gzip { Body::from_stream(gzipped(chunks)) } else { Body::from_stream(chunks) };
    let mut response =
        ([(CONTENT_TYPE, content_type), (VARY, "Accept, Accept-Encoding")], body).into_response();
    if gzip {
        response.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
    Ok(response)
}

fn accepts_gzip(headers: &HeaderMap) -> bool {
    let lines = headers.get_all(ACCEPT_ENCODING).iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).any(|coding| {
        let (name, weight) = coding.split_once(';').unwrap_or((coding, ""));
        let weight = weight.trim().strip_prefix("q=").and_then(|q| q.parse::<f32>().ok());
        name.trim().eq_ignore_ascii_case("gzip") && weight != Some(0.0)
    })
}

fn gzipped(
    chunks: impl Stream<Item = Result<Vec<u8>>> + Unpin,
) -> impl Stream<Item = Result<Vec<u8>>> {
    let failed = |error: std::io::Error| Error::internal(format!("gzip failed: {error}"));
    let encoder = GzEncoder::new(Vec::new(), Compression::fast());
    stream::try_unfold(Some((chunks, encoder)), move |state| async move {
        let Some((mut chunks, mut encoder)) = state else { return Ok(None) };
        let Some(chunk) = chunks.try_next().await? else {
            return Ok(Some((encoder.finish().map_err(failed)?, None)));
        };
        off_thread(chunk.len(), || encoder.write_all(&chunk)).map_err(failed)?;
        Ok(Some((std::mem::take(encoder.get_mut()), Some((chunks, encoder)))))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_error_is_a_problem_before_the_first_chunk_and_breaks_the_body_after_it() {
        let error = || Err(Error::expired("the snapshot is gone"));
        for coding in ["identity", "gzip"] {
            let headers = HeaderMap::from_iter([(ACCEPT_ENCODING, coding.parse().unwrap())]);
            assert!(export(&headers, "text/csv", stream::iter([error()])).await.is_err());
            let chunks = stream::iter([Ok(b"key\n".to_vec()), error()]);
            let body = export(&headers, "text/csv", chunks).await.unwrap().into_body();
            assert!(axum::body::to_bytes(body, usize::MAX).await.is_err());
        }
    }
}
