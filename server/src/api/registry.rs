//! Registers each route once, for both the router and the OpenAPI document.

use axum::extract::Request;
use axum::handler::Handler;
use axum::response::Response;
use futures::future::BoxFuture;
use http::HeaderMap;
use utoipa::__dev::{SchemaReferences, Tags};
use utoipa::openapi::{PathItem, RefOr, Schema};

use super::admit::{Mode, Route};
use super::openapi::Document;
use super::{Access, Need, Router, Server};

/// The [`Endpoint`]s of handlers that have a `#[utoipa::path]`, each as `name` or `module::name`.
macro_rules! routes {
    (@one $($module:ident)?; $handler:ident) => {
        pastey::paste! {
            $crate::api::Endpoint::new::<$($module::)? [<__path_ $handler>], _>($($module::)? $handler)
        }
    };
    (@split $handler:ident) => { routes!(@one; $handler) };
    (@split $module:ident $handler:ident) => { routes!(@one $module; $handler) };
    ($($($word:ident)::+),+) => { vec![$(routes!(@split $($word)+)),+] };
}
pub(crate) use routes;

pub(super) type Handle = Box<dyn Fn(Request, Server) -> BoxFuture<'static, Response> + Send + Sync>;

/// A handler with its description.
pub struct Endpoint {
    path: String,
    item: PathItem,
    schemas: Vec<(String, RefOr<Schema>)>,
    handle: Handle,
}

impl Endpoint {
    pub fn new<Description: utoipa::Path + Tags<'static> + SchemaReferences, Extractors>(
        handler: impl Handler<Extractors, Server, Future = BoxFuture<'static, Response>>,
    ) -> Self {
        let (mut operation, mut schemas) = (Description::operation(), Vec::new());
        Description::schemas(&mut schemas);
        operation.tags = Some(Description::tags().into_iter().map(Into::into).collect());
        let item = PathItem::from_http_methods(Description::methods(), operation);
        let handle = Box::new(move |request, server| handler.clone().call(request, server));
        Self { path: Description::path(), item, schemas, handle }
    }
}

type Handlers = Vec<Endpoint>;

pub struct Routes {
    server: Server,
    routes: Vec<&'static Route>,
    document: Document,
    next_need: Option<Need>,
}

impl Routes {
    pub fn new(server: Server) -> Self {
        Self { server, routes: Vec::new(), document: Document::new(), next_need: None }
    }

    pub fn server(&self) -> Server {
        self.server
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

    fn add(mut self, mode: Mode, handlers: Handlers) -> Self {
        let need = self.next_need.take();
        for Endpoint { path, item, schemas, handle } in handlers {
            self.document.add_schemas(schemas);
            let need = need.unwrap_or_else(|| Need::by_default(mode, &path));
            let declared = self.document.add_operation(&path, &item, mode, need);
            let (server, template) = (self.server, path.leak());
            let route = Route { server, template, mode, need, declared, handle };
            self.routes.push(Box::leak(route.into()));
        }
        self
    }

    /// The routes registered so far.
    pub fn router(&self) -> Router {
        Router::new(self.server, &self.routes)
    }

    /// The OpenAPI document of the routes registered so far.
    pub fn openapi(&self) -> Vec<u8> {
        self.document.to_json()
    }
}
