//! The first thing that a request meets: where it comes from, and who it is from.

use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures::StreamExt;
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};
use hyper::body::Body as _;
use plait_cluster::{Caller, Node};
use plait_core::{Error, ErrorKind, Result};

use super::relay::Relayed;
use super::{Need, Problem, Server, origin};

const BEARER_CHALLENGE: HeaderValue = HeaderValue::from_static(r#"Bearer realm="Plait""#);
const BASIC_CHALLENGE: HeaderValue =
    HeaderValue::from_static(r#"Basic realm="Plait", charset="UTF-8""#);

/// What the reply to a request must be given on its way out.
#[derive(Default)]
pub struct Visit {
    /// A page of this other origin may read it.
    shared_with: Option<HeaderValue>,
    offers_basic: bool,
    /// `None` for an operation of a batch, which has come through the gate as a whole.
    caller: Option<Caller>,
}

impl Visit {
    /// Checks the request as far as its headers and its path allow.
    pub fn enter(&mut self, server: &Server, request: &Request, need: Need) -> Result<Caller> {
        let caller = match request.extensions().get::<Caller>() {
            Some(_) if request.headers().contains_key(AUTHORIZATION) => {
                return Err(Error::bad_request("Authorization holds for a whole batch"));
            }
            Some(of_batch) => of_batch.clone(),
            None => {
                let caller = self.identify(server, request, need)?;
                self.caller.insert(caller).clone()
            }
        };
        need.check(&caller, request.uri()).map(|()| caller)
    }

    fn identify(&mut self, server: &Server, request: &Request, need: Need) -> Result<Caller> {
        let (anyone, headers) = (server.node.anyone()?, request.headers());
        let has_bearer = anyone.is_none() && credentials(headers, "bearer").is_some();
        // The node that the client reached has looked at where a relayed request comes from.
        if request.extensions().get::<Relayed>().is_none() {
            if anyone.is_some() {
                server.origins.check_host(request)?;
            }
            self.shared_with = server.origins.allowed(headers);
            // A browser adds a Basic password by itself, to the requests of any page. It never
            // adds a bearer token.
            if self.shared_with.is_none() && !has_bearer {
                server.origins.check_page(request, need == Need::Nothing)?;
            }
        }
        if let Some(anyone) = anyone {
            return Ok(anyone);
        }
        if need == Need::Nothing {
            return Ok(Caller::nobody());
        }
        self.offers_basic = !has_bearer && !origin::is_from_script(headers);
        authenticate(&server.node, headers)
    }

    pub fn leave(self, server: &Server, mut response: Response) -> Response {
        if response.status() == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, BEARER_CHALLENGE);
            if self.offers_basic {
                response.headers_mut().append(WWW_AUTHENTICATE, BASIC_CHALLENGE);
            }
        }
        if let Some(page) = self.shared_with {
            origin::share(&mut response, page);
        }
        match self.caller.filter(|_| response.body().size_hint().exact().is_none()) {
            Some(caller) => response.map(|body| while_admitted(body, server.node.clone(), caller)),
            None => response,
        }
    }
}

/// Answers a request that matches no handler. Without a token it learns nothing about `/v1`.
pub fn refuse(server: &Server, request: &Request, refusal: Problem) -> Response {
    if let Some(answer) = server.origins.preflight(request) {
        return answer;
    }
    let need = if request.uri().path().starts_with("/v1") { Need::Token } else { Need::Nothing };
    let mut visit = Visit::default();
    let problem = visit.enter(server, request, need).map_or_else(Problem::from, |_| refusal);
    visit.leave(server, problem.into_response())
}

fn authenticate(node: &Node, headers: &HeaderMap) -> Result<Caller> {
    if headers.get_all(AUTHORIZATION).iter().count() > 1 {
        return Err(Error::bad_request("the header Authorization is given twice"));
    }
    if let Some(secret) = credentials(headers, "bearer") {
        return node.authenticate(secret);
    }
    let pair = credentials(headers, "basic").and_then(|encoded| STANDARD.decode(encoded).ok());
    match pair.as_ref().and_then(|pair| pair.splitn(2, |&byte| byte == b':').nth(1)) {
        Some(password) => node.authenticate(password),
        None => Err(Error::unauthenticated(
            "this cluster asks for a token: send it as `Authorization: Bearer TOKEN`, or as a \
             Basic password",
        )),
    }
}

/// What follows `scheme` in the `Authorization` header.
fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a [u8]> {
    let (given, rest) = headers.get(AUTHORIZATION)?.as_bytes().split_at_checked(scheme.len())?;
    let rest = rest.strip_prefix(b" ").filter(|_| given.eq_ignore_ascii_case(scheme.as_bytes()));
    rest.map(<[u8]>::trim_ascii)
}

/// An export or a feed can outlast its token, so it breaks off at the first chunk after that.
fn while_admitted(body: Body, node: Node, caller: Caller) -> Body {
    Body::from_stream(body.into_data_stream().map(move |chunk| {
        match node.reauthenticate(&caller) {
            // A node that is replacing its catalog has heard of no change yet.
            Err(error) if error.kind != ErrorKind::Unavailable => Err(axum::Error::new(error)),
            _ => chunk,
        }
    }))
}
