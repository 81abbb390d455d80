//! Finds the route of a request.
//!
//! The handlers and extractors are axum's, but not its router and layers: those clone and box a
//! service at every level, which was a tenth of the time of a point read.

use axum::extract::Request;
use axum::response::Response;
use http::header::ALLOW;
use http::{Method, StatusCode};
use plait_core::Error;

use super::admit::Route;
use super::{Problem, Server, gate};

#[derive(Clone, Copy)]
pub struct Router {
    server: Server,
    paths: &'static matchit::Router<Vec<&'static Route>>,
}

impl Router {
    pub(super) fn new(server: Server, routes: &[&'static Route]) -> Self {
        let mut routes = routes.to_vec();
        routes.sort_by_key(|route| route.template);
        let mut paths = matchit::Router::new();
        for same in routes.chunk_by(|one, next| one.template == next.template) {
            paths.insert(same[0].template, same.to_vec()).expect("no two paths overlap");
        }
        Self { server, paths: Box::leak(paths.into()) }
    }

    /// The reply to a `HEAD` is that to a `GET`, whose body the connection leaves out.
    pub async fn answer(self, request: Request) -> Response {
        let routes = self.paths.at(request.uri().path()).map_or(&[][..], |found| found.value);
        let method = if request.method() == Method::HEAD { &Method::GET } else { request.method() };
        match routes.iter().find(|route| route.declared.method == method.as_str()) {
            Some(route) => route.admit(request).await,
            None => self.refuse(&request, routes),
        }
    }

    fn refuse(self, request: &Request, routes: &[&Route]) -> Response {
        let (path, method) = (request.uri().path(), request.method());
        let refusal = if routes.is_empty() {
            let detail = format!("there is no route {path}: /openapi.json lists them all");
            Problem::from(Error::not_found(detail))
        } else {
            let detail = format!("{path} does not take {method}: see the Allow header");
            Problem::from(Error::bad_request(detail)).with_status(StatusCode::METHOD_NOT_ALLOWED)
        };
        let mut response = gate::refuse(&self.server, request, refusal);
        if response.status() == StatusCode::METHOD_NOT_ALLOWED {
            let methods = routes.iter().map(|route| match route.declared.method.as_str() {
                "GET" => "GET,HEAD",
                other => other,
            });
            let methods = Vec::from_iter(methods).join(",").try_into().expect("they are words");
            response.headers_mut().insert(ALLOW, methods);
        }
        response
    }
}
