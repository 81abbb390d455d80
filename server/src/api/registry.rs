//! Registers each route once, for both the router and the OpenAPI document.

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::from_fn_with_state;
use axum::response::Response;
use http::{HeaderMap, StatusCode};
use plait_core::Error;
use utoipa_axum::router::UtoipaMethodRouter;

use super::admit::{Mode, Route, admit};
use super::openapi::Document;
use super::{Access, Need, Problem, Server, gate};

/// What `utoipa_axum::routes!` makes of one path's handlers.
type Handlers = UtoipaMethodRouter<Server>;

pub struct Routes {
    server: Server,
    router: Router<Server>,
    document: Document,
    next_need: Option<Need>,
}

impl Routes {
    pub fn new(server: Server) -> Self {
        Self { server, router: Router::new(), document: Document::new(), next_need: None }
    }

    /// What the next handlers, and only they, ask of a token in place of the default.
    pub fn needs(self, need: Need) -> Self {
        Self { next_need: Some(need), ..self }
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
        let need = self.next_need.take();
        for (path, item) in paths.paths {
            let need = need.unwrap_or_else(|| Need::by_default(mode, &path));
            let declared = self.document.add_path(&path, &item, mode, need);
            let template = path.clone().leak();
            let route = Route { server: self.server, template, mode, need, declared };
            let route: &Route = Box::leak(route.into());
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
            .with_state(self.server)
    }

    /// The OpenAPI document of the routes registered so far.
    pub fn openapi(&self) -> Vec<u8> {
        self.document.to_json()
    }
}

async fn wrong_method(State(server): State<Server>, request: Request) -> Response {
    let (path, method) = (request.uri().path(), request.method());
    let error = Error::bad_request(format!("{path} does not take {method}: see the Allow header"));
    let refusal = Problem::from(error).with_status(StatusCode::METHOD_NOT_ALLOWED);
    gate::refuse(&server, &request, refusal)
}

async fn unknown_route(State(server): State<Server>, request: Request) -> Response {
    let path = request.uri().path();
    let error = Error::not_found(format!("there is no route {path}: /openapi.json lists them all"));
    gate::refuse(&server, &request, error.into())
}
