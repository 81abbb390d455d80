//! A reply, and assertions on it that show the request and the body when they fail.

use std::fmt;

use bytes::Bytes;
use http::HeaderMap;
use serde_json::Value;

#[derive(Clone)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    request_line: String,
}

impl Reply {
    pub(crate) fn new(request_line: String, head: http::response::Parts, body: Bytes) -> Self {
        Self { status: head.status.as_u16(), headers: head.headers, body, request_line }
    }

    pub fn is_ok(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// Asserts any status of success.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert!(self.is_ok(), "expected success: {self:?}");
        self
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert!(self.status == status, "expected status {status}: {self:?}");
        self
    }

    /// Asserts a problem document with this status and `code`.
    #[track_caller]
    pub fn problem(self, status: u16, code: &str) -> Self {
        assert!(self.status == status && self.code() == code, "expected {status} {code}: {self:?}");
        assert_eq!(self.header("content-type"), "application/problem+json", "{self:?}");
        self
    }

    /// Asserts that the problem's `detail` holds `cause`.
    #[track_caller]
    pub fn mentions(self, cause: &str) -> Self {
        assert!(self.detail().contains(cause), "expected {cause:?} in the detail: {self:?}");
        self
    }

    /// The problem's `code`; empty if this is no problem.
    pub fn code(&self) -> String {
        self.problem_member("code")
    }

    pub fn detail(&self) -> String {
        self.problem_member("detail")
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_slice(&self.body) {
            Ok(value) => value,
            Err(error) => panic!("expected JSON ({error}): {self:?}"),
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Asserts that the header is there.
    #[track_caller]
    pub fn header(&self, name: &str) -> String {
        match self.headers.get(name) {
            Some(value) => String::from_utf8_lossy(value.as_bytes()).into_owned(),
            None => panic!("expected the header {name}: {self:?}"),
        }
    }

    /// `Plait-Timestamp`.
    #[track_caller]
    pub fn timestamp(&self) -> u64 {
        self.header("plait-timestamp").parse().expect("a timestamp")
    }

    fn problem_member(&self, name: &str) -> String {
        let problem = serde_json::from_slice::<Value>(&self.body).ok().filter(|_| !self.is_ok());
        problem.and_then(|problem| problem[name].as_str().map(Into::into)).unwrap_or_default()
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} gave {} {:.2000}", self.request_line, self.status, self.text())
    }
}
