//! The one error type, sorted by what the caller should do about it.

use serde::{Deserialize, Serialize};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, and a sentence for the user that names the cause.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{detail}")]
pub struct Error {
    pub kind: ErrorKind,
    pub detail: String,
}

impl Error {
    pub fn new(kind: ErrorKind, detail: impl Into<String>) -> Self {
        Self { kind, detail: detail.into() }
    }

    /// Says where the error arose, as in `line 7: ...`.
    pub fn at(self, place: impl std::fmt::Display) -> Self {
        Self { kind: self.kind, detail: format!("{place}: {}", self.detail) }
    }
}

/// Declares each kind with its constructor, whose name is also the kind's public code.
macro_rules! error_kinds {
    ($($(#[$doc:meta])* $kind:ident => $code:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum ErrorKind {
            $($(#[$doc])* $kind,)*
        }

        impl ErrorKind {
            /// The stable `code` that clients see.
            pub fn code(self) -> &'static str {
                match self {
                    $(Self::$kind => stringify!($code),)*
                }
            }
        }

        impl Error {
            $($(#[$doc])* pub fn $code(detail: impl Into<String>) -> Self {
                Self::new(ErrorKind::$kind, detail)
            })*
        }
    };
}

error_kinds! {
    /// Fix the input: it is malformed, or nested too deeply.
    BadRequest => bad_request,
    /// Fix the input: it names something that does not exist.
    NotFound => not_found,
    /// Fix the input: the key is taken.
    DuplicateKey => duplicate_key,
    /// Fix the input: it breaks a rule of the schema.
    ConstraintViolated => constraint_violated,
    /// Start over: the transaction, cursor or timestamp is gone.
    Expired => expired,
    /// Read again: `If-Match` or `If-None-Match` did not hold.
    PreconditionFailed => precondition_failed,
    /// Fix the input: it is larger than a limit.
    TooLarge => too_large,
    /// Fix the input: it is well-formed, but Plait does not offer it.
    Unsupported => unsupported,
    /// Fix the input: it is well-formed, but cannot be run on this data.
    QueryFailed => query_failed,
    /// Ask for less: the work ran past its deadline or its memory.
    LimitExceeded => limit_exceeded,
    /// Retry the whole transaction: it was rolled back.
    Conflict => conflict,
    /// Wait, or do something else: another transaction holds a lock. This one is still open.
    Locked => locked,
    /// Retry later: the request certainly did not happen.
    Unavailable => unavailable,
    /// Find out: the write may or may not have happened.
    OutcomeUnknown => outcome_unknown,
    /// Stop: stored bytes are damaged.
    Corruption => corruption,
    /// Stop: Plait or the machine under it failed.
    Internal => internal,
    /// Send a token: there is none, or it is unknown.
    Unauthenticated => unauthenticated,
    /// Stop: the token lacks a grant, or the request comes from a foreign web page.
    Forbidden => forbidden,
}
