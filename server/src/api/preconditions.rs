//! `ETag`, `If-Match` and `If-None-Match` (RFC 9110, section 13).
//!
//! A tag here is the text between the quotes, which the model chooses.

use axum::extract::FromRequestParts;
use http::header::{ETAG, IF_MATCH, IF_NONE_MATCH};
use http::request::Parts;
use http::{HeaderMap, HeaderName};
use plait_core::{Error, Result};
use utoipa::openapi::path::{Parameter, ParameterBuilder, ParameterIn};
use utoipa::{IntoParams, PartialSchema};

use super::{Problem, Reply, Server};

/// The `ETag` header, as a part of a reply: `(etag(tag), body)`.
pub fn etag(tag: impl std::fmt::Display) -> [(HeaderName, String); 1] {
    [(ETAG, format!("\"{tag}\""))]
}

/// A route that takes these also lists `Preconditions` in its `params(...)`. Any other write
/// refuses the headers, so that a condition is never silently dropped.
#[derive(Clone, Debug, Default)]
pub struct Preconditions {
    if_match: Option<Tags>,
    if_none_match: Option<Tags>,
}

#[derive(Clone, Debug, PartialEq)]
enum Tags {
    Any,
    Listed(Vec<Tag>),
}

#[derive(Clone, Debug, PartialEq)]
struct Tag {
    weak: bool,
    text: String,
}

impl Preconditions {
    /// Whether a write may skip reading the current tag.
    pub fn is_empty(&self) -> bool {
        self.if_match.is_none() && self.if_none_match.is_none()
    }

    /// For a write. `current` is the record's tag, or `None` if there is no record.
    pub fn check(&self, current: Option<&str>) -> Result<()> {
        if !self.is_unmodified(current)? {
            return Ok(());
        }
        Err(Error::precondition_failed(format!("If-None-Match does not hold: {}", state(current))))
    }

    /// For a read: whether to answer 304.
    pub fn is_unmodified(&self, current: Option<&str>) -> Result<bool> {
        if self.if_match.as_ref().is_some_and(|tags| !tags.contain(current, false)) {
            let detail = format!("If-Match does not hold: {}", state(current));
            return Err(Error::precondition_failed(detail));
        }
        Ok(self.if_none_match.as_ref().is_some_and(|tags| tags.contain(current, true)))
    }
}

fn state(current: Option<&str>) -> String {
    match current {
        Some(tag) => format!("the record exists, with the ETag \"{tag}\""),
        None => "the record does not exist".into(),
    }
}

impl Tags {
    fn contain(&self, current: Option<&str>, weak_counts: bool) -> bool {
        current.is_some_and(|current| match self {
            Self::Any => true,
            Self::Listed(tags) => {
                tags.iter().any(|tag| tag.text == current && (weak_counts || !tag.weak))
            }
        })
    }

    fn from_headers(headers: &HeaderMap, name: HeaderName) -> Result<Option<Self>> {
        let lines =
            headers.get_all(&name).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
        let lines: Vec<_> = lines.collect();
        if lines.is_empty() {
            return Ok(None);
        }
        Self::parse(&lines.join(",")).map(Some).ok_or_else(|| {
            Error::bad_request(format!("the header {name} must be * or ETags in double quotes"))
        })
    }

    /// Also takes a tag without its quotes, which shells tend to eat.
    fn parse(text: &str) -> Option<Self> {
        if text.trim() == "*" {
            return Some(Self::Any);
        }
        let (mut tags, mut rest) = (Vec::new(), text);
        loop {
            rest = rest.trim_start_matches([' ', '\t', ',']);
            if rest.is_empty() {
                return (!tags.is_empty()).then_some(Self::Listed(tags));
            }
            let weak = rest.starts_with("W/");
            let tag = rest.strip_prefix("W/").unwrap_or(rest);
            let (text, after) = match tag.strip_prefix('"') {
                Some(quoted) => quoted.split_once('"')?,
                None => tag.split_once([',', ' ']).unwrap_or((tag, "")),
            };
            tags.push(Tag { weak, text: text.into() });
            rest = after;
        }
    }
}

impl FromRequestParts<Server> for Preconditions {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Server) -> Reply<Self> {
        Ok(Self {
            if_match: Tags::from_headers(&parts.headers, IF_MATCH)?,
            if_none_match: Tags::from_headers(&parts.headers, IF_NONE_MATCH)?,
        })
    }
}

impl IntoParams for Preconditions {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        let header = |name: &str, description: &str| {
            ParameterBuilder::new()
                .name(name)
                .parameter_in(ParameterIn::Header)
                .description(Some(description))
                .schema(Some(String::schema()))
                .build()
        };
        vec![
            header("If-Match", "Go on only if the record has one of these ETags; `*` is any."),
            header("If-None-Match", "Go on only if it has none of them; `*` means it is absent."),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn conditions_hold_as_http_says() {
        for (if_match, if_none_match, current, holds) in [
            ("\"a\"", "", Some("a"), true),
            ("a", "", Some("a"), true),
            ("\"x,y\", \"a\"", "", Some("a"), true),
            ("\"a\"", "", Some("b"), false),
            ("W/\"a\"", "", Some("a"), false),
            ("*", "", Some("a"), true),
            ("*", "", None, false),
            ("", "*", None, true),
            ("", "*", Some("a"), false),
            ("", "W/\"a\"", Some("a"), false),
            ("", "\"a\"", Some("b"), true),
        ] {
            let conditions = Preconditions {
                if_match: Tags::parse(if_match),
                if_none_match: Tags::parse(if_none_match),
            };
            assert_eq!(conditions.check(current).is_ok(), holds, "{conditions:?} on {current:?}");
        }
        assert_eq!(Tags::parse("\"open"), None);
    }
}
