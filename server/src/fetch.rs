//! The only requests that a client can make a node send: those of SPARQL's LOAD and SERVICE.
//!
//! A node can usually reach more than its clients may. So it asks only the hosts that its operator
//! has listed, checks each redirect against the list too, and passes on none of the client's headers.

use std::path::Path;
use std::str::FromStr;

use anyhow::Context;
use bytes::Bytes;
use futures::future::BoxFuture;
use http::header::{ACCEPT, CONTENT_TYPE, LOCATION, USER_AGENT};
use http::uri::{Authority, Scheme};
use http::{Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use oxiri::Iri;
use percent_encoding::{CONTROLS, utf8_percent_encode};
use plait_core::{Error, Result};
use plait_rdf::sparql::{Fetch, Fetched, Remote};
use serde::Deserialize;

use crate::api::media_type;

const MAX_REDIRECTS: usize = 5;

/// A list such as `data.example.org,10.0.0.7:3030`. A host without a port has port 80 for http,
/// and 443 for https.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "String")]
pub struct Hosts(Vec<(String, Option<u16>)>);

impl FromStr for Hosts {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let host = |text: &str| {
            let authority = text.parse().ok().filter(|_| !text.contains('*'));
            authority.as_ref().and_then(host_and_port).ok_or_else(|| {
                format!("{text:?} is not a host name or address with an optional port")
            })
        };
        let entries = list.split(',').map(str::trim).filter(|entry| !entry.is_empty());
        entries.map(host).collect::<Result<_, _>>().map(Self)
    }
}

impl TryFrom<String> for Hosts {
    type Error = String;

    fn try_from(list: String) -> Result<Self, String> {
        list.parse()
    }
}

/// `None` if it has a user, or a port that is none.
fn host_and_port(authority: &Authority) -> Option<(String, Option<u16>)> {
    let port = match authority.as_str().strip_prefix(authority.host())? {
        "" => None,
        rest => Some(rest.strip_prefix(':')?.parse().ok()?),
    };
    Some((authority.host().to_ascii_lowercase(), port))
}

pub struct Fetcher {
    allowed: Hosts,
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
}

impl Fetcher {
    pub fn new(allowed: Hosts, authorities: Option<&Path>) -> anyhow::Result<Self> {
        let connector = || {
            let pem = authorities.map(std::fs::read).transpose()?;
            crate::https::connector(pem.as_deref(), !allowed.0.is_empty())
        };
        let connector = connector().context("cannot use the file that fetch_ca names")?;
        // The other server may close an idle connection just as it is used again.
        let client =
            Client::builder(TokioExecutor::new()).pool_max_idle_per_host(0).build(connector);
        Ok(Self { allowed, client })
    }

    pub fn allows_any(&self) -> bool {
        !self.allowed.0.is_empty()
    }

    /// The one place where a URL becomes something that can be asked.
    fn admit(&self, url: &str) -> Result<Uri> {
        let refused = |why: &str| Error::unsupported(format!("<{url:.300}> is not fetched: {why}"));
        if !self.allows_any() {
            return Err(refused("the operator has listed no hosts in the setting fetch_hosts"));
        }
        let without_fragment = url.split('#').next().unwrap_or_default();
        let uri = utf8_percent_encode(without_fragment, CONTROLS).to_string().parse::<Uri>().ok();
        let (usual_port, uri) = match uri {
            Some(uri) if uri.scheme() == Some(&Scheme::HTTP) => (80, uri),
            Some(uri) if uri.scheme() == Some(&Scheme::HTTPS) => (443, uri),
            _ => return Err(refused("only http and https URLs are supported")),
        };
        let is_listed = |(host, port): &(String, Option<u16>)| {
            let port = port.unwrap_or(usual_port);
            self.allowed.0.iter().any(|it| it.0 == *host && it.1.unwrap_or(usual_port) == port)
        };
        match uri.authority().and_then(host_and_port) {
            Some(host) if is_listed(&host) => Ok(uri),
            Some(_) => Err(refused("its host and port are not in the setting fetch_hosts")),
            None => Err(refused("it has a user name or a malformed port")),
        }
    }

    async fn follow(
        &self,
        Fetch { mut url, mut query, accept }: Fetch,
    ) -> Result<(String, Response<Incoming>)> {
        let mut was_encrypted = false;
        for _ in 0..=MAX_REDIRECTS {
            let uri = self.admit(&url)?;
            let is_encrypted = uri.scheme() == Some(&Scheme::HTTPS);
            if std::mem::replace(&mut was_encrypted, is_encrypted) && !is_encrypted {
                let detail = format!("a redirect leads from https to <{url:.300}>");
                return Err(Error::query_failed(detail));
            }
            let request = Request::builder().uri(uri).header(ACCEPT, accept);
            let request = request.header(USER_AGENT, concat!("plait/", env!("CARGO_PKG_VERSION")));
            let request = match &query {
                None => request.body(Full::default()),
                Some(query) => {
                    let form = form_urlencoded::Serializer::new(String::new())
                        .append_pair("query", query)
                        .finish();
                    request
                        .method("POST")
                        .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
                        .body(form.into())
                }
            };
            let request = request.map_err(|error| failed(&url, &error))?;
            let response =
                self.client.request(request).await.map_err(|error| failed(&url, &error))?;
            let status = response.status();
            let location =
                response.headers().get(LOCATION).and_then(|to| str::from_utf8(to.as_bytes()).ok());
            match location.filter(|_| status.is_redirection()) {
                Some(location) => {
                    let next = Iri::parse(url.as_str()).and_then(|base| base.resolve(location));
                    url = next.map_err(|error| failed(&url, &error))?.into_inner();
                    query = query.filter(|_| status != StatusCode::SEE_OTHER);
                }
                None if status.is_success() => return Ok((url, response)),
                None => return Err(Error::query_failed(format!("<{url:.300}> answered {status}"))),
            }
        }
        Err(Error::query_failed(format!("more than {MAX_REDIRECTS} redirects led to <{url:.300}>")))
    }
}

impl Remote for Fetcher {
    fn check(&self, url: &str) -> Result<()> {
        self.admit(url).map(drop)
    }

    fn fetch(&self, fetch: Fetch, max_bytes: usize) -> BoxFuture<'_, Result<Fetched>> {
        Box::pin(async move {
            let (url, response) = self.follow(fetch).await?;
            let (head, mut content) = response.into_parts();
            let mut body = Vec::new();
            while let Some(frame) = content.frame().await {
                let chunk =
                    frame.map_err(|error| failed(&url, &error))?.into_data().unwrap_or_default();
                if body.len() + chunk.len() > max_bytes {
                    return Err(Error::limit_exceeded(format!(
                        "<{url:.300}> sends more than max_query_memory_bytes has room for"
                    )));
                }
                body.extend_from_slice(&chunk);
            }
            let content_type = head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
            let (media_type, content_type) =
                (media_type(&head.headers), content_type.unwrap_or_default().into());
            Ok(Fetched { url, media_type, content_type, body })
        })
    }
}

fn failed(url: &str, error: &dyn std::error::Error) -> Error {
    let cause = std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
    Error::query_failed(format!("<{url:.300}> could not be fetched: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_listed_hosts_and_ports_are_admitted() {
        let hosts = "Data.test, 127.0.0.1:3030,[::1]:81".parse().unwrap();
        let fetcher = Fetcher::new(hosts, None).unwrap();
        for url in [
            "http://data.test",
            "HTTP://DATA.test:80/é?a#b",
            "http://127.0.0.1:3030/sparql",
            "http://[::1]:81/",
            "https://data.test/",
            "https://127.0.0.1:3030/",
        ] {
            assert_eq!(fetcher.check(url), Ok(()), "{url}");
        }
        for url in [
            "http://data.test:81/",
            "http://data.test:65616/",
            "http://sub.data.test/",
            "http://data.test.other.test/",
            "http://data.test@other.test/",
            "http://data.test:80@data.test/",
            "http://other.test#@data.test/",
            "http://127.0.0.1/",
            "https://data.test:80/",
            "http://data.test:443/",
            "file:///data.test",
            "urn:data.test",
        ] {
            assert!(fetcher.check(url).is_err(), "{url}");
        }
        for list in ["*", "*.test", "http://data.test", "data.test/path", "data.test:port"] {
            assert!(list.parse::<Hosts>().is_err(), "{list}");
        }
    }
}
