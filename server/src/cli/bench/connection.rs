//! One client's connection, with no pool, task or retry of its own: the load often shares its
//! cores with the server, and whatever it spends is missing there.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use http::{Method, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

/// Past the server's default deadlines, so that only a node that is gone runs into it.
const REPLY_TIMEOUT: Duration = Duration::from_secs(70);

type Link = (http1::SendRequest<Full<Bytes>>, http1::Connection<TokioIo<TcpStream>, Full<Bytes>>);

/// The reply was `conflict`.
#[derive(Debug)]
pub struct Conflict;

impl std::fmt::Display for Conflict {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("conflict")
    }
}

pub struct Connection {
    address: String,
    link: Option<Link>,
    /// Sent as `Plait-Transaction`.
    pub transaction: Option<String>,
}

impl Connection {
    pub fn new(url: &str) -> Self {
        let address = url.trim().rsplit("://").next().unwrap_or(url).trim_end_matches('/');
        let has_port = address.rsplit_once(':').is_some_and(|(_, port)| !port.ends_with(']'));
        let address = if has_port { address.into() } else { format!("{address}:80") };
        Self { address, link: None, transaction: None }
    }

    /// Returns the body of a successful reply.
    pub async fn send(&mut self, method: Method, path: String, body: String) -> Result<Bytes> {
        let mut request = Request::builder().method(method).uri(path).header("host", &self.address);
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
            let stream = TcpStream::connect(&self.address).await;
            let stream = stream.with_context(|| format!("cannot connect to {}", self.address))?;
            stream.set_nodelay(true)?;
            self.link = Some(http1::handshake(TokioIo::new(stream)).await?);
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
