//! The layer around every handler: checks the request, then runs it as its route's mode says.

use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use axum::extract::{DefaultBodyLimit, FromRequest, Request};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::FutureExt;
use http::HeaderMap;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::request::Parts;
use plait_cluster::{Caller, Level, Transaction};
use plait_core::{Error, ErrorKind, Result};

use super::extract::{Given, Means};
use super::gate::Visit;
use super::options::{self, RequestOptions};
use super::registry::Handle;
use super::{Batches, Need, Problem, Reply, Server, batches, body, execute};

/// Below the limit that axum's own extractors have unless it is lifted.
const SMALL_BODY_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

/// See the methods of `Routes`.
#[derive(Clone, Copy)]
pub enum Mode {
    Fixed(Access),
    Either(fn(&HeaderMap, &[u8]) -> Access),
    Import,
    Export,
    Control,
}

/// What one method of a route accepts beyond the common options.
pub struct Declared {
    pub method: String,
    pub options: Vec<String>,
    pub preconditions: bool,
}

/// One method of one path.
pub struct Route {
    pub server: Server,
    /// As in the OpenAPI document.
    pub template: &'static str,
    pub mode: Mode,
    pub need: Need,
    pub declared: Declared,
    pub handle: Handle,
}

/// Marks a request as one operation of a batch.
#[derive(Clone)]
pub enum Nested {
    /// Run nothing; answer with the operation's [`Access`] as an extension.
    Classify,
    Run(Transaction),
}

/// A request held whole, so that it can run again or go to another node.
pub struct Call {
    pub parts: Parts,
    pub options: Arc<RequestOptions>,
    pub body: Bytes,
}

impl Call {
    async fn read(
        (parts, content): (Parts, Body),
        options: Arc<RequestOptions>,
        server: &Server,
    ) -> Reply<Self> {
        let body = body::read(&parts, content, server.node.limits()).await?;
        plait_telemetry::note_body(&body);
        Ok(Self { parts, options, body })
    }

    /// The request again, without its extensions.
    pub fn request(&self) -> Request {
        let body = if self.body.is_empty() { Body::empty() } else { self.body.clone().into() };
        let mut request = Request::new(body);
        *request.method_mut() = self.parts.method.clone();
        *request.uri_mut() = self.parts.uri.clone();
        *request.headers_mut() = self.parts.headers.clone();
        request
    }
}

impl FromRequest<Server> for Call {
    type Rejection = Problem;

    async fn from_request(request: Request, server: &Server) -> Reply<Self> {
        let (parts, content) = request.into_parts();
        let options = Given::of(&parts).options.clone();
        Self::read((parts, content), options, server).await
    }
}

impl Route {
    pub async fn admit(&self, request: Request) -> Response {
        plait_telemetry::note_route(self.template);
        let mut visit = Visit::default();
        let reply = match visit.enter(&self.server, &request, self.need) {
            Ok(caller) => self.serve(caller, request).await,
            Err(error) => Err(error.into()),
        };
        visit.leave(&self.server, reply.into_response())
    }

    async fn serve(&self, caller: Caller, mut request: Request) -> Reply {
        let options = Arc::new(RequestOptions { caller, ..self.options_of(&request)? });
        options.transaction.iter().try_for_each(|id| id.check_owner(&options.caller))?;
        let nested = request.extensions_mut().remove::<Nested>();
        // With a key, an import is one write like any other, or its outcome could not be stored.
        let streams = nested.is_none() && options.idempotency_key.is_none();
        match self.mode {
            Mode::Control => {
                return Ok(self.hand_over(request, options, false, Means::Nothing).await);
            }
            Mode::Import if streams => {
                return Box::pin(batches::import(self, request, options)).await;
            }
            _ => {}
        }

        let call = Call::read(request.into_parts(), options, &self.server).await;
        let call = call.map_err(|problem| self.explain(problem))?;
        let access = match self.mode {
            Mode::Fixed(access) => access,
            Mode::Either(access) => access(&call.parts.headers, &call.body),
            Mode::Import | Mode::Control => Access::Write,
            Mode::Export => Access::Read,
        };
        if (self.need, access) == (Need::ReadOrWrite, Access::Write) {
            Need::Object(Level::Write).check(&call.options.caller, &call.parts.uri)?;
        }
        let handle = |transaction| self.run_alone(&call, transaction);
        match nested {
            None => execute(&self.server, &call, access, None, handle).await,
            Some(_) if let Some(name) = call.options.first_common() => {
                Err(Error::bad_request(format!(
                    "{name} holds for a whole batch: give it with the batch, not with an operation"
                ))
                .into())
            }
            Some(Nested::Classify) => Ok((axum::Extension(access), Body::empty()).into_response()),
            Some(Nested::Run(transaction)) => Ok(self.run(&call, transaction, true).await),
        }
    }

    fn options_of(&self, request: &Request) -> Result<RequestOptions> {
        let (uri, headers) = (request.uri(), request.headers());
        options::decode(uri.path()).map_err(|error| error.at("the path"))?;
        let conditional = headers.contains_key(IF_MATCH) || headers.contains_key(IF_NONE_MATCH);
        if conditional && !self.declared.preconditions && !request.method().is_safe() {
            return Err(Error::unsupported(
                "If-Match and If-None-Match apply only to a single document or row",
            ));
        }
        RequestOptions::parse(uri.query().unwrap_or(""), headers, &self.declared.options)
    }

    /// For a body that could not be read whole.
    fn explain(&self, mut problem: Problem) -> Problem {
        if matches!(self.mode, Mode::Import) && problem.error.kind == ErrorKind::TooLarge {
            problem.error.detail += "; only an import without an Idempotency-Key may be larger";
        }
        problem
    }

    /// Runs the handler for a request of its own, whose deadline it may therefore move.
    async fn run_alone(&self, call: &Call, transaction: Transaction) -> Response {
        let response = self.run(call, transaction.clone(), false).await;
        let open_ended = matches!(self.mode, Mode::Export) && call.options.timeout.is_none();
        if !open_ended || !response.status().is_success() {
            return response;
        }
        let timeout = call.options.timeout(Access::Read, transaction.limits());
        let renew = move || transaction.set_deadline(Instant::now() + timeout);
        response.map(|content| body::watched(content, renew))
    }

    fn run(
        &self,
        call: &Call,
        transaction: Transaction,
        is_in_batch: bool,
    ) -> impl Future<Output = Response> + use<> {
        let mut request = call.request();
        // `max_value_bytes` has been applied in place of the framework's own limit.
        if call.body.len() > SMALL_BODY_BYTES {
            DefaultBodyLimit::disable().apply(&mut request);
        }
        let means = match self.mode {
            Mode::Import => Means::Batches(Batches::within(transaction, None)),
            _ => Means::Transaction(transaction),
        };
        self.hand_over(request, call.options.clone(), is_in_batch, means).then(Problem::normalize)
    }

    /// Calls the handler.
    pub(super) fn hand_over(
        &self,
        mut request: Request,
        options: Arc<RequestOptions>,
        is_in_batch: bool,
        means: Means,
    ) -> impl Future<Output = Response> + use<> {
        let given = Given { template: self.template, options, is_in_batch, means };
        request.extensions_mut().insert(given);
        (self.handle)(request, self.server)
    }
}
