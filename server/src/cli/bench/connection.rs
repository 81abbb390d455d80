//! One client's connection, with no pool, task or retry of its own: the load often shares its
//! cores with the server, and whatever it spends is missing there.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, Uri};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tower_service::Service;

use crate::cli::remote::Trust;

/// Past the server's default deadlines, so that only a node that is gone runs into it.
const REPLY_TIMEOUT: Duration = Duration::from_secs(70);

type Socket = MaybeHttpsStream<TokioIo<TcpStream>>;
type Link = (http1::SendRequest<Full<Bytes>>, http1::Connection<Socket, Full<Bytes>>);

/// The reply was `conflict`.
#[derive(Debug)]
pub struct Conflict;

impl std::fmt::Display for Conflict {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("conflict")
    }
}

/// How to reach one node.
pub struct Way {
    url: Uri,
    connector: HttpsConnector<HttpConnector>,
    authorization: Option<HeaderValue>,
}

impl Way {
    pub fn new(url: &str, trust: &Trust) -> Result<Arc<Self>> {
        let url = url.trim();
        let url = if url.contains("://") { url.parse() } else { format!("http://{url}").parse() };
        let url: Uri = url?;
        let is_tls = url.scheme_str() == Some("https");
        let connector = crate::https::connector(trust.authority()?.as_deref(), is_tls)?;
        let header = trust.token().map(|token| format!("Bearer {}", token.trim()).try_into());
        Ok(Arc::new(Self { url, connector, authorization: header.transpose()? }))
    }
}

pub struct Connection {
    way: Arc<Way>,
    link: Option<Link>,
    /// Sent as `Plait-Transaction`.
    transaction: Option<String>,
}

impl Connection {
    pub fn new(way: Arc<Way>) -> Self {
        Self { way, link: None, transaction: None }
    }

    /// Opens a transaction, in which the requests then run.
    pub async fn begin(&mut self, settings: &str) -> Result<()> {
        self.transaction = None;
        let opened = self.send(Method::POST, "/v1/transactions".into(), settings.into()).await?;
        let opened: serde_json::Value = serde_json::from_slice(&opened)?;
        self.transaction = Some(opened["id"].as_str().context("the transaction has no id")?.into());
        Ok(())
    }

    pub async fn commit(&mut self) -> Result<()> {
        self.end(Method::POST, "/commit").await
    }

    pub async fn rollback(&mut self) -> Result<()> {
        self.end(Method::DELETE, "").await
    }

    async fn end(&mut self, method: Method, action: &str) -> Result<()> {
        let id = self.transaction.take().context("no transaction is open")?;
        self.send(method, format!("/v1/transactions/{id}{action}"), String::new()).await.map(drop)
    }

    /// Returns the body of a successful reply.
    pub async fn send(&mut self, method: Method, path: String, body: String) -> Result<Bytes> {
        let host = self.way.url.authority().map_or("", |authority| authority.as_str());
        let mut request = Request::builder().method(method).uri(path).header("host", host);
        if let Some(authorization) = &self.way.authorization {
            request = request.header("authorization", authorization);
        }
        if let Some(transaction) = &self.transaction {
            request = request.header("plait-transaction", transaction);
        }
        let exchange = self.exchange(request.body(Full::from(body))?);
        let reply = tokio::time::timeout(REPLY_TIMEOUT, exchange).await.context("no reply")??;
        if reply.status().is_success() {
            return Ok(reply.into_body());
        }
        let problem: serde_json::Value = serde_json::from_slice(reply.body()).unwrap_or_default();
        if problem["code"] == "conflict" {
            bail!(Conflict);
        }
        bail!("{}: {}", reply.status(), problem["detail"].as_str().unwrap_or_default())
    }

    /// A link that fails is not put back, so the next request connects afresh.
    async fn exchange(&mut self, request: Request<Full<Bytes>>) -> Result<Response<Bytes>> {
        if self.link.is_none() {
            let Way { url, connector, .. } = &*self.way;
            let socket = connector.clone().call(url.clone()).await;
            let socket = socket.map_err(|error| anyhow!("cannot connect to {url}: {error}"))?;
            self.link = Some(http1::handshake(socket).await?);
        }
        let (mut sender, mut driver) = self.link.take().expect("it was just made");
        let reply = {
            let mut reply = std::pin::pin!(async {
                sender.ready().await?;
                let (head, body) = sender.send_request(request).await?.into_parts();
                anyhow::Ok(Response::from_parts(head, body.collect().await?.to_bytes()))
            });
            tokio::select! {
                biased;
                reply = &mut reply => reply?,
                _ = &mut driver => {
                    // The server may have closed the connection right behind a whole reply.
                    drop(driver);
                    return reply.await;
                }
            }
        };
        self.link = Some((sender, driver));
        Ok(reply)
    }
}
