//! The layer around every handler: checks the request, then runs it as its route's mode says.

use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use axum::extract::{DefaultBodyLimit, FromRequest, Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::request::Parts;
use http::{HeaderMap, Method};
use plait_cluster::{Caller, Level, Transaction};
use plait_core::{Error, ErrorKind, Result};

use super::extract::provided;
use super::gate::Visit;
use super::options::{self, RequestOptions};
use super::{Batches, Need, Problem, Reply, Server, batches, body, execute};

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

pub struct Route {
    pub server: Server,
    /// As in the OpenAPI document.
    pub template: &'static str,
    pub mode: Mode,
    pub need: Need,
    pub declared: Vec<Declared>,
}

/// Marks a request as one operation of a batch.
#[derive(Clone)]
pub enum Nested {
    /// Run nothing; answer with the operation's [`Access`] as an extension.
    Classify,
    Run(Transaction),
}

/// Tells a handler that other operations share its transaction.
#[derive(Clone)]
pub struct InBatch;

/// A request held whole, so that it can run again or go to another node.
pub struct Call {
    pub parts: Parts,
    pub options: Arc<RequestOptions>,
    pub body: Bytes,
}

impl Call {
    pub fn request(&self) -> Request {
        Request::from_parts(self.parts.clone(), self.body.clone().into())
    }
}

impl FromRequest<Server> for Call {
    type Rejection = Problem;

    async fn from_request(request: Request, server: &Server) -> Reply<Self> {
        let (parts, content) = request.into_parts();
        let body = body::read(&parts, content, server.node.limits()).await?;
        plait_telemetry::note_body(&body);
        Ok(Self { options: provided(&parts)?, parts, body })
    }
}

pub async fn admit(State(route): State<&'static Route>, request: Request, next: Next) -> Response {
    plait_telemetry::note_route(route.template);
    let mut visit = Visit::default();
    let reply = match visit.enter(&route.server, &request, route.need) {
        Ok(caller) => route.serve(caller, request, next).await,
        Err(error) => Err(error.into()),
    };
    visit.leave(&route.server, reply.into_response())
}

impl Route {
    async fn serve(&self, caller: Caller, mut request: Request, next: Next) -> Reply {
        let options = Arc::new(RequestOptions { caller, ..self.options_of(&request)? });
        options.transaction.iter().try_for_each(|id| id.check_owner(&options.caller))?;
        request.extensions_mut().insert(options.clone());
        let nested = request.extensions_mut().remove::<Nested>();
        if nested.is_some() {
            request.extensions_mut().insert(InBatch);
        }
        // With a key, an import is one write like any other, or its outcome could not be stored.
        let streams = nested.is_none() && options.idempotency_key.is_none();
        match self.mode {
            Mode::Control => return Ok(next.run(request).await),
            Mode::Import if streams => {
                return batches::import(&self.server, request, options, next).await;
            }
            _ => {}
        }

        let call = self.read_call(request).await?;
        let access = match self.mode {
            Mode::Fixed(access) => access,
            Mode::Either(access) => access(&call.parts.headers, &call.body),
            Mode::Import | Mode::Control => Access::Write,
            Mode::Export => Access::Read,
        };
        if (self.need, access) == (Need::ReadOrWrite, Access::Write) {
            Need::Object(Level::Write).check(&call.options.caller, &call.parts.uri)?;
        }
        let handle = |transaction| self.handle(&call, transaction, next.clone());
        match nested {
            None => execute(&self.server, &call, access, None, handle).await,
            Some(_) if let Some(name) = options.first_common() => Err(Error::bad_request(format!(
                "{name} holds for a whole batch: give it with the batch, not with an operation"
            ))
            .into()),
            Some(Nested::Classify) => Ok((axum::Extension(access), Body::empty()).into_response()),
            Some(Nested::Run(transaction)) => Ok(self.run(&call, transaction, next).await),
        }
    }

    fn options_of(&self, request: &Request) -> Result<RequestOptions> {
        let (uri, headers) = (request.uri(), request.headers());
        options::decode(uri.path()).map_err(|error| error.at("the path"))?;
        let declared_for = |method: &Method| {
            self.declared.iter().find(|declared| declared.method == method.as_str())
        };
        // The router sends HEAD to the handler for GET.
        let declared = declared_for(request.method())
            .or_else(|| declared_for(&Method::GET))
            .ok_or_else(|| Error::internal("the route does not declare this method"))?;
        let conditional = headers.contains_key(IF_MATCH) || headers.contains_key(IF_NONE_MATCH);
        if conditional && !declared.preconditions && !request.method().is_safe() {
            return Err(Error::unsupported(
                "If-Match and If-None-Match apply only to a single document or row",
            ));
        }
        RequestOptions::parse(uri.query().unwrap_or(""), headers, &declared.options)
    }

    async fn read_call(&self, request: Request) -> Reply<Call> {
        let mut call = Call::from_request(request, &self.server).await;
        if let (Mode::Import, Err(problem)) = (self.mode, &mut call)
            && problem.error.kind == ErrorKind::TooLarge
        {
            problem.error.detail += "; only an import without an Idempotency-Key may be larger";
        }
        call
    }

    /// Runs the handler for a request of its own, whose deadline it may therefore move.
    async fn handle(&self, call: &Call, transaction: Transaction, next: Next) -> Response {
        let response = self.run(call, transaction.clone(), next).await;
        let open_ended = matches!(self.mode, Mode::Export) && call.options.timeout.is_none();
        if !open_ended || !response.status().is_success() {
            return response;
        }
        let timeout = call.options.timeout(Access::Read, transaction.limits());
        let renew = move || transaction.set_deadline(Instant::now() + timeout);
        response.map(|content| body::watched(content, renew))
    }

    async fn run(&self, call: &Call, transaction: Transaction, next: Next) -> Response {
        let mut request = call.request();
        // `max_value_bytes` has been applied in place of the framework's own limit.
        if !call.body.is_empty() {
            DefaultBodyLimit::disable().apply(&mut request);
        }
        if matches!(self.mode, Mode::Import) {
            request.extensions_mut().insert(Batches::within(transaction, None));
        } else {
            request.extensions_mut().insert(transaction);
        }
        Problem::normalize(next.run(request).await).await
    }
}
