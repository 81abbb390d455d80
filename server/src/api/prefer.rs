//! The `Prefer` header (RFC 7240). Whatever else it asks for is ignored, as that demands.

use axum::extract::FromRequestParts;
use http::HeaderMap;
use http::request::Parts;
use utoipa::openapi::path::{Parameter, ParameterBuilder, ParameterIn};
use utoipa::{IntoParams, PartialSchema};

use super::{Problem, Reply, Server};

pub struct Prefer {
    /// The client does not want back what it has written.
    pub is_minimal: bool,
}

impl Prefer {
    fn of(headers: &HeaderMap) -> Self {
        let lines = headers.get_all("prefer").iter().filter_map(|line| line.to_str().ok());
        let mut preferences = lines.flat_map(|line| line.split(','));
        let wanted = preferences.find_map(|preference| {
            let (name, value) = preference.split(';').next()?.split_once('=')?;
            name.trim().eq_ignore_ascii_case("return").then(|| value.trim().trim_matches('"'))
        });
        Self { is_minimal: wanted == Some("minimal") }
    }
}

impl FromRequestParts<Server> for Prefer {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Server) -> Reply<Self> {
        Ok(Self::of(&parts.headers))
    }
}

impl IntoParams for Prefer {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        let header = ParameterBuilder::new()
            .name("Prefer")
            .parameter_in(ParameterIn::Header)
            .description(Some("`return=minimal` leaves the document out of the reply."))
            .schema(Some(String::schema()));
        vec![header.build()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_preference_about_the_reply_counts() {
        for (text, is_minimal) in [
            ("return=minimal", true),
            ("respond-async, Return = \"minimal\"; x=1", true),
            ("return=representation, return=minimal", false),
            ("handling=minimal", false),
            ("", false),
        ] {
            let headers =
                HeaderMap::from_iter([("prefer".parse().unwrap(), text.parse().unwrap())]);
            assert_eq!(Prefer::of(&headers).is_minimal, is_minimal, "{text}");
        }
    }
}
