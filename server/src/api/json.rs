//! JSON bodies, in and out.

use axum::extract::{FromRequest, Request};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::HeaderValue;
use http::header::CONTENT_TYPE;
use plait_core::{Error, Limits, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Problem, Reply, Server, body, off_thread};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// As an extractor: a JSON object, whatever the `Content-Type`; no body counts as `{}`. Give `T`
/// `#[serde(deny_unknown_fields)]`, and keep users' values in it as `Box<RawValue>`.
///
/// As a reply: `T` serialised.
pub struct Json<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Server> for Json<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, server: &Server) -> Reply<Self> {
        let limits = server.node.limits();
        let (parts, content) = request.into_parts();
        let text = body::read(&parts, content, limits).await?;
        Ok(Self(parse_object(&text, limits, 0)?))
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        match serde_json::to_vec(&self.0) {
            Ok(text) => RawJson(text).into_response(),
            Err(error) => Problem::from(Error::internal(error.to_string())).into_response(),
        }
    }
}

/// A reply that is JSON text already.
pub struct RawJson(pub Vec<u8>);

impl IntoResponse for RawJson {
    fn into_response(self) -> Response {
        json_response(self.0.into())
    }
}

pub fn json_response(text: Bytes) -> Response {
    let mut response = Response::new(text.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

/// The outermost `envelope_depth` levels do not count toward `max_nesting`.
pub fn parse_object<'a, T: Deserialize<'a>>(
    text: &'a [u8],
    limits: &Limits,
    envelope_depth: usize,
) -> Result<T> {
    let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
    let text = if text.trim_ascii().is_empty() { b"{}" } else { text };
    off_thread(text.len(), || {
        limits.check_nesting("the request body", depth(text).saturating_sub(envelope_depth))?;
        let malformed = |error| Error::bad_request(format!("the request body: {error}"));
        // Serde would also fill a struct from an array, by position.
        if !text.trim_ascii_start().starts_with(b"{") {
            serde_json::from_slice::<serde::de::IgnoredAny>(text).map_err(malformed)?;
            return Err(Error::bad_request("the request body must be a JSON object"));
        }
        serde_json::from_slice(text).map_err(|error| {
            // Tracking the path costs allocations, so only a failure pays for it.
            let mut again = serde_json::Deserializer::from_slice(text);
            match serde_path_to_error::deserialize::<_, T>(&mut again) {
                Err(placed) if error.is_data() => {
                    Error::bad_request(format!("the request body: {placed}"))
                }
                _ => malformed(error),
            }
        })
    })
}

/// How deeply the brackets outside strings nest.
fn depth(text: &[u8]) -> usize {
    let (mut current, mut deepest, mut in_string) = (0usize, 0, false);
    let mut bytes = text.iter();
    while let Some(byte) = bytes.next() {
        match (in_string, byte) {
            (true, b'\\') => _ = bytes.next(),
            (_, b'"') => in_string = !in_string,
            (false, b'[' | b'{') => {
                current += 1;
                deepest = deepest.max(current);
            }
            (false, b']' | b'}') => current = current.saturating_sub(1),
            _ => {}
        }
    }
    deepest
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    proptest! {
        #[test]
        fn brackets_in_strings_do_not_nest(text in r#"[\[\]{}"\\a]*"#, levels in 0..20usize) {
            let value = (0..levels).fold(json!(text), |inner, _| json!({ &text: inner }));
            prop_assert_eq!(depth(value.to_string().as_bytes()), levels);
        }
    }
}
