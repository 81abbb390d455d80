//! Registers each route once, for both the router and the OpenAPI document.

use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::middleware::from_fn_with_state;
use http::{HeaderMap, Method, StatusCode, Uri};
use plait_core::Error;
use utoipa_axum::router::UtoipaMethodRouter;

use super::admit::{Mode, Route, admit};
use super::openapi::Document;
use super::{Access, Problem, Server};

/// What `utoipa_axum::routes!` makes of one path's handlers.
type Handlers = UtoipaMethodRouter<Server>;

pub struct Routes {
    server: Server,
    router: Router<Server>,
    document: Document,
}

impl Routes {
    pub fn new(server: Server) -> Self {
        Self { server, router: Router::new(), document: Document::new() }
    }

    /// Runs in a read-only transaction, whatever the method.
    pub fn read(self, handlers: Handlers) -> Self {
        self.add(Mode::Fixed(Access::Read), handlers)
    }

    /// Runs in a transaction that commits if the reply is a success.
    pub fn write(self, handlers: Handlers) -> Self {
        self.add(Mode::Fixed(Access::Write), handlers)
    }

    /// A read or a write, as `access` says from the request's headers and body.
    pub fn either(self, handlers: Handlers, access: fn(&HeaderMap, &[u8]) -> Access) -> Self {
        self.add(Mode::Either(access), handlers)
    }

    /// Takes `Batches` instead of a `Transaction`, and a streaming `Body` of any size.
    pub fn import(self, handlers: Handlers) -> Self {
        self.add(Mode::Import, handlers)
    }

    /// A read whose reply streams. Without `timeout_ms`, its deadline starts again with each chunk.
    pub fn export(self, handlers: Handlers) -> Self {
        self.add(Mode::Export, handlers)
    }

    /// Gets no transaction. It may take the whole `Call`.
    pub fn control(self, handlers: Handlers) -> Self {
        self.add(Mode::Control, handlers)
    }

    fn add(mut self, mode: Mode, (schemas, paths, handlers): Handlers) -> Self {
        self.document.add_schemas(schemas);
        for (path, item) in paths.paths {
            let declared = self.document.add_path(&path, &item, mode);
            let route = Arc::new(Route { server: self.server.clone(), mode, declared });
            let admitted = handlers.clone().route_layer(from_fn_with_state(route, admit));
            self.router = self.router.route(&path, admitted);
        }
        self
    }

    /// The routes registered so far.
    pub fn router(&self) -> Router {
        self.router
            .clone()
            .method_not_allowed_fallback(wrong_method)
            .fallback(unknown_route)
            // `admit` applies `max_value_bytes` instead.
            .layer(DefaultBodyLimit::disable())
            .with_state(self.server.clone())
    }

    /// The OpenAPI document of the routes registered so far.
    pub fn openapi(&self) -> Vec<u8> {
        self.document.to_json()
    }
}

async fn wrong_method(method: Method, uri: Uri) -> Problem {
    let detail = format!("{} does not take {method}: see the Allow header", uri.path());
    Problem::from(Error::bad_request(detail)).with_status(StatusCode::METHOD_NOT_ALLOWED)
}

async fn unknown_route(uri: Uri) -> Problem {
    Error::not_found(format!("there is no route {}: /openapi.json lists them all", uri.path()))
        .into()
}
