//! The client's one error type, sorted by what the caller should do.

use std::fmt;
use std::sync::Arc;

use serde_json::{Map, Value};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A problem that the server reported, or that kept the client from hearing it.
#[derive(Clone, Debug)]
pub struct Error(Box<Problem>);

#[derive(Clone, Debug)]
struct Problem {
    kind: ErrorKind,
    detail: String,
    status: Option<u16>,
    fields: Map<String, Value>,
    request_id: Option<String>,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

macro_rules! error_kinds {
    ($($(#[$doc:meta])* $kind:ident => $code:literal,)*) => {
        /// The server's problem `code`, and a few kinds that arise in the client.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum ErrorKind {
            $($(#[$doc])* $kind,)*
        }

        impl ErrorKind {
            pub fn code(self) -> &'static str {
                match self {
                    $(Self::$kind => $code,)*
                }
            }

            fn from_code(code: &str) -> Self {
                match code {
                    $($code => Self::$kind,)*
                    _ => Self::Other,
                }
            }
        }
    };
}

error_kinds! {
    /// The request is malformed. The client also says so of one that it cannot send.
    BadRequest => "bad_request",
    Unauthenticated => "unauthenticated",
    Forbidden => "forbidden",
    NotFound => "not_found",
    /// The transaction was rolled back; run all of it again.
    Conflict => "conflict",
    /// A lock was not granted within the lock timeout. The transaction is still open.
    Locked => "locked",
    DuplicateKey => "duplicate_key",
    ConstraintViolated => "constraint_violated",
    /// The transaction, cursor or timestamp is gone.
    Expired => "expired",
    PreconditionFailed => "precondition_failed",
    TooLarge => "too_large",
    Unsupported => "unsupported",
    QueryFailed => "query_failed",
    LimitExceeded => "limit_exceeded",
    /// No node could serve the request in time. It certainly did not happen.
    Unavailable => "unavailable",
    /// No node could say in time whether the write happened.
    OutcomeUnknown => "outcome_unknown",
    Corruption => "corruption",
    Internal => "internal",
    /// The request succeeded, but its reply does not fit the type asked for.
    Decode => "decode",
    /// The node's certificate is not trusted, or it does not speak TLS. Nothing was sent.
    Tls => "tls",
    /// A local file or stream failed.
    Io => "io",
    /// The caller's own error, from [`Error::application`].
    Application => "application",
    /// A code that this version of the client does not know, or a reply that is not Plait's.
    Other => "other",
}

impl Error {
    pub fn new(kind: ErrorKind, detail: impl Into<String>) -> Self {
        let detail = detail.into();
        Self(Box::new(Problem {
            kind,
            detail,
            status: None,
            fields: Map::new(),
            request_id: None,
            source: None,
        }))
    }

    /// Carries an error of the caller's out of a transaction, which is then rolled back.
    /// [`source`](std::error::Error::source) gives it back.
    pub fn application(source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        let source = source.into();
        let mut error = Self::new(ErrorKind::Application, source.to_string());
        error.0.source = Some(source.into());
        error
    }

    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// A sentence that names the cause.
    pub fn detail(&self) -> &str {
        &self.0.detail
    }

    /// The HTTP status, if the error is a server's reply.
    pub fn status(&self) -> Option<u16> {
        self.0.status
    }

    /// A member of the server's problem document, such as an import's `imported`.
    pub fn field(&self, name: &str) -> Option<&Value> {
        self.0.fields.get(name)
    }

    /// What the request is called in the server's log, if the error is a server's reply.
    pub fn request_id(&self) -> Option<&str> {
        self.0.request_id.as_deref()
    }

    pub(crate) fn of_request(mut self, id: Option<&str>) -> Self {
        self.0.request_id = id.map(Into::into);
        self
    }

    pub(crate) fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(ErrorKind::BadRequest, detail)
    }

    pub(crate) fn from_reply(status: u16, body: &[u8]) -> Self {
        let fields: Map<String, Value> = serde_json::from_slice(body).unwrap_or_default();
        let text = |name| fields.get(name).and_then(Value::as_str);
        let kind = match text("code") {
            Some(code) => ErrorKind::from_code(code),
            // A gateway that fails may have passed the request on first.
            None if status >= 500 => ErrorKind::OutcomeUnknown,
            None => ErrorKind::Other,
        };
        let detail = text("detail").map(str::to_owned).unwrap_or_else(|| {
            let start = String::from_utf8_lossy(&body[..body.len().min(200)]);
            format!("the reply has status {status} and is not from Plait: {start:?}")
        });
        Self(Box::new(Problem {
            kind,
            detail,
            status: Some(status),
            fields,
            request_id: None,
            source: None,
        }))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.kind().code(), self.detail())
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::new(ErrorKind::Io, error.to_string())
    }
}
