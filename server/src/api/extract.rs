//! Extractors for a handler's transaction, path and options.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use plait_cluster::Transaction;
use plait_core::Error;
use serde::de::DeserializeOwned;

use super::options::{self, RequestOptions};
use super::{Batches, Problem, Reply, Server};

/// What `admit` hands to a handler, in the extensions of its request.
#[derive(Clone)]
pub(super) struct Given {
    pub template: &'static str,
    pub options: Arc<RequestOptions>,
    pub is_in_batch: bool,
    pub means: Means,
}

#[derive(Clone)]
pub(super) enum Means {
    Nothing,
    Transaction(Transaction),
    Batches(Batches),
}

impl Given {
    pub fn of(parts: &Parts) -> &Self {
        parts.extensions.get().expect("every handler is called through its route")
    }
}

pub(super) fn not_given(what: &str) -> Problem {
    Error::internal(format!("this route is not registered as one that takes {what}")).into()
}

impl FromRequestParts<Server> for Transaction {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Server) -> Reply<Self> {
        match &Given::of(parts).means {
            Means::Transaction(transaction) => Ok(transaction.clone()),
            _ => Err(not_given("a transaction")),
        }
    }
}

/// Whether other operations share the handler's transaction.
pub struct InBatch(pub bool);

impl FromRequestParts<Server> for InBatch {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Server) -> Reply<Self> {
        Ok(Self(Given::of(parts).is_in_batch))
    }
}

/// The path's first `{segments}`, each percent-decoded once: a `String` or a tuple of them.
pub struct Path<T>(pub T);

pub trait Segments: Sized {
    fn take(next: impl FnMut() -> Reply<String>) -> Reply<Self>;
}

impl Segments for String {
    fn take(mut next: impl FnMut() -> Reply<String>) -> Reply<Self> {
        next()
    }
}

impl Segments for (String, String) {
    fn take(mut next: impl FnMut() -> Reply<String>) -> Reply<Self> {
        Ok((next()?, next()?))
    }
}

impl Segments for (String, String, String, String) {
    fn take(mut next: impl FnMut() -> Reply<String>) -> Reply<Self> {
        Ok((next()?, next()?, next()?, next()?))
    }
}

impl<T: Segments> FromRequestParts<Server> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Server) -> Reply<Self> {
        let mut pairs = Given::of(parts).template.split('/').zip(parts.uri.path().split('/'));
        let next = || match pairs.find(|(pattern, _)| pattern.starts_with('{')) {
            Some((_, segment)) => Ok(options::decode(segment)?.into_owned()),
            None => Err(not_given("so many segments")),
        };
        T::take(next).map(Self)
    }
}

/// The route's own options, decoded and in order, for routes where one may repeat.
pub struct Parameters(pub Vec<(String, String)>);

impl FromRequestParts<Server> for Parameters {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Server) -> Reply<Self> {
        Ok(Self(Given::of(parts).options.own.clone()))
    }
}

/// The route's own options as a struct, which the route also lists in its `params(...)`.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned> FromRequestParts<Server> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Server) -> Reply<Self> {
        let options = &Given::of(parts).options;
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
