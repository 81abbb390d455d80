//! Extractors for a handler's transaction, path and options.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use plait_cluster::Transaction;
use plait_core::Error;
use serde::de::DeserializeOwned;

use super::options::RequestOptions;
use super::{Problem, Reply, Server};

/// Something that the layer around the handler has put into the request.
pub(super) fn provided<T: Clone + Send + Sync + 'static>(parts: &Parts) -> Reply<T> {
    parts.extensions.get().cloned().ok_or_else(|| {
        let name = std::any::type_name::<T>();
        Error::internal(format!("this route is not registered as one that takes {name}")).into()
    })
}

impl FromRequestParts<Server> for Transaction {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Server) -> Reply<Self> {
        provided(parts)
    }
}

/// The path's `{segments}`, each percent-decoded once: a `String` or a tuple of them.
pub struct Path<T>(pub T);

impl<T: DeserializeOwned + Send> FromRequestParts<Server> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, server: &Server) -> Reply<Self> {
        match axum::extract::Path::from_request_parts(parts, server).await {
            Ok(axum::extract::Path(segments)) => Ok(Self(segments)),
            Err(rejection) => Err(Error::bad_request(rejection.body_text()).into()),
        }
    }
}

/// The route's own options, decoded and in order, for routes where one may repeat.
pub struct Parameters(pub Vec<(String, String)>);

impl FromRequestParts<Server> for Parameters {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Server) -> Reply<Self> {
        Ok(Self(provided::<Arc<RequestOptions>>(parts)?.own.clone()))
    }
}

/// The route's own options as a struct, which the route also lists in its `params(...)`.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned> FromRequestParts<Server> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Server) -> Reply<Self> {
        let options = provided::<Arc<RequestOptions>>(parts)?;
        let own =
            form_urlencoded::Serializer::new(String::new()).extend_pairs(&options.own).finish();
        let deserializer =
            serde_urlencoded::Deserializer::new(form_urlencoded::parse(own.as_bytes()));
        serde_path_to_error::deserialize(deserializer)
            .map(Self)
            .map_err(|error| Error::bad_request(format!("bad option: {error}")).into())
    }
}

/// The `Content-Type` in lower case and without its parameters; empty if there is none.
pub fn media_type(headers: &HeaderMap) -> String {
    let value = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or("");
    value.split(';').next().unwrap_or("").trim().to_ascii_lowercase()
}
