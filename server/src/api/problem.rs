//! Errors as `application/problem+json` (RFC 9457).

use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, StatusCode};
use plait_core::{Error, ErrorKind};
use serde_json::{Map, Value, json};

pub const MEDIA_TYPE: &str = "application/problem+json";

/// What a handler returns. `?` turns an [`Error`] into a [`Problem`].
pub type Reply<T = Response> = Result<T, Problem>;

/// An [`Error`] on its way to the client. It also travels in the extensions of its response, so
/// that the layers around a handler need not parse the body.
#[derive(Clone, Debug)]
pub struct Problem {
    pub error: Error,
    status: StatusCode,
    members: Vec<(&'static str, Value)>,
}

impl Problem {
    /// For the few cases where HTTP has a status more exact than the code's own, such as 406.
    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    /// Adds a member to the body, such as how much of an import was stored.
    pub fn with(mut self, name: &'static str, value: impl Into<Value>) -> Self {
        self.members.push((name, value.into()));
        self
    }

    /// Says where the error arose.
    pub fn at(self, place: impl std::fmt::Display) -> Self {
        Self { error: self.error.at(place), ..self }
    }

    /// The problem that `response` was made from.
    pub fn of(response: &Response) -> Option<&Self> {
        response.extensions().get()
    }

    /// Gives the plain-text rejections of axum's own extractors the shape of every other error.
    pub async fn normalize(response: Response) -> Response {
        let status = response.status();
        if status.as_u16() < 400 || Self::of(&response).is_some() {
            return response;
        }
        let text = axum::body::to_bytes(response.into_body(), usize::MAX).await.unwrap_or_default();
        let kind =
            if status.is_server_error() { ErrorKind::Internal } else { ErrorKind::BadRequest };
        Self::from(Error::new(kind, String::from_utf8_lossy(&text))).into_response()
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        Self { status: status_of(error.kind), error, members: Vec::new() }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut body = Map::new();
        body.insert("title".into(), json!(self.status.canonical_reason()));
        body.insert("status".into(), json!(self.status.as_u16()));
        body.insert("code".into(), json!(self.error.kind.code()));
        body.insert("detail".into(), json!(self.error.detail));
        body.extend(self.members.iter().map(|(name, value)| (name.to_string(), value.clone())));

        let text = format!("{}\n", Value::Object(body));
        let mut response = (self.status, [(CONTENT_TYPE, MEDIA_TYPE)], text).into_response();
        if self.error.kind == ErrorKind::Unavailable {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response.extensions_mut().insert(self);
        response
    }
}

fn status_of(kind: ErrorKind) -> StatusCode {
    use ErrorKind::*;
    match kind {
        BadRequest => StatusCode::BAD_REQUEST,
        Unauthenticated => StatusCode::UNAUTHORIZED,
        Forbidden => StatusCode::FORBIDDEN,
        NotFound => StatusCode::NOT_FOUND,
        Conflict | Locked | DuplicateKey | ConstraintViolated => StatusCode::CONFLICT,
        Expired => StatusCode::GONE,
        PreconditionFailed => StatusCode::PRECONDITION_FAILED,
        TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        Unsupported | QueryFailed | LimitExceeded => StatusCode::UNPROCESSABLE_ENTITY,
        Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        OutcomeUnknown => StatusCode::GATEWAY_TIMEOUT,
        Corruption | Internal => StatusCode::INTERNAL_SERVER_ERROR,
    }
}
