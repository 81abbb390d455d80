//! The connections to one node.
//!
//! A connection has no task of its own. The call that uses it drives it, which spares each request
//! two changes of task. So what hyper hands over is polled without a waker: it can become ready
//! only while the connection is being polled.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderValue, Request, Response, Uri};
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::{Frame, SizeHint};
use hyper::client::conn::http1;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::task::coop;
use tower_service::Service;

/// Shorter than a node keeps an idle connection, so that no request races its closing.
const IDLE_CONNECTION: Duration = Duration::from_secs(20);

pub(crate) type Body = UnsyncBoxBody<Bytes, io::Error>;
pub(crate) type Connector = HttpsConnector<HttpConnector>;

pub(crate) enum Failure {
    /// Nothing was sent.
    Connect(Box<dyn std::error::Error + Send + Sync>),
    Exchange(hyper::Error),
}

pub(crate) struct Pool {
    base: Uri,
    host: HeaderValue,
    connector: Connector,
    idle: Mutex<Idle>,
}

#[derive(Default)]
struct Idle {
    /// With when each was last used, oldest first.
    connections: Vec<(Box<Connection>, Instant)>,
    is_swept: bool,
}

struct Connection {
    sender: http1::SendRequest<Body>,
    /// `None` once it has closed.
    driver: Option<http1::Connection<MaybeHttpsStream<TokioIo<TcpStream>>, Body>>,
}

/// The body of a reply. Once it is dropped, its connection serves another request or closes.
pub(crate) struct Incoming {
    body: hyper::body::Incoming,
    connection: Option<Box<Connection>>,
    pool: Arc<Pool>,
}

impl Pool {
    pub fn new(base: Uri, connector: Connector) -> Arc<Self> {
        let authority = base.authority().map_or("", |authority| authority.as_str());
        let usual_port = if base.scheme_str() == Some("https") { ":443" } else { ":80" };
        let host = authority.strip_suffix(usual_port).unwrap_or(authority);
        let host = HeaderValue::from_str(host).expect("an authority is visible ASCII");
        Arc::new(Self { base, host, connector, idle: Mutex::default() })
    }

    /// What every path at this node starts with, as behind a proxy.
    pub fn prefix(&self) -> &str {
        self.base.path().trim_end_matches('/')
    }

    pub async fn send(
        self: &Arc<Self>,
        mut request: Request<Body>,
    ) -> Result<Response<Incoming>, Failure> {
        request.headers_mut().entry(HOST).or_insert_with(|| self.host.clone());
        loop {
            let (mut connection, is_reused) = match self.take_idle() {
                Some(connection) => (connection, true),
                None => (Box::pin(self.connect()).await?, false),
            };
            // Once its task has used up its turn, a reply that is there would ask for a waker too.
            let mut reply = pin!(coop::unconstrained(connection.sender.try_send_request(request)));
            let reply = poll_fn(|context| {
                connection.drive(context);
                reply.as_mut().poll(&mut without_waker())
            });
            let mut error = match reply.await {
                Ok(response) => {
                    let (connection, pool) = (Some(connection), self.clone());
                    return Ok(response.map(|body| Incoming { body, connection, pool }));
                }
                Err(error) => error,
            };
            // It comes back only if the connection closed before any of it was sent.
            match error.take_message().filter(|_| is_reused) {
                Some(unsent) => request = unsent,
                None => return Err(Failure::Exchange(error.into_error())),
            }
        }
    }

    async fn connect(&self) -> Result<Box<Connection>, Failure> {
        let mut connector = self.connector.clone();
        poll_fn(|context| connector.poll_ready(context)).await.map_err(Failure::Connect)?;
        let stream = connector.call(self.base.clone()).await.map_err(Failure::Connect)?;
        let handshake = http1::handshake(stream).await;
        let (sender, driver) = handshake.map_err(|error| Failure::Connect(error.into()))?;
        Ok(Box::new(Connection { sender, driver: Some(driver) }))
    }

    fn idle(&self) -> MutexGuard<'_, Idle> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take_idle(&self) -> Option<Box<Connection>> {
        loop {
            let (mut connection, used) = self.idle().connections.pop()?;
            // That is how it notices that the node has hung up.
            connection.drive(&mut without_waker());
            if connection.is_ready() && used.elapsed() < IDLE_CONNECTION {
                return Some(connection);
            }
        }
    }

    fn put_back(self: &Arc<Self>, connection: Box<Connection>) {
        let mut idle = self.idle();
        idle.connections.push((connection, Instant::now()));
        if !idle.is_swept
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            idle.is_swept = true;
            runtime.spawn(sweep(Arc::downgrade(self)));
        }
    }
}

/// Closes the connections that have been idle for long, until there is none.
async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(IDLE_CONNECTION).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut idle = pool.idle();
        idle.connections.retain(|(_, used)| used.elapsed() < IDLE_CONNECTION);
        if idle.connections.is_empty() {
            idle.is_swept = false;
            return;
        }
    }
}

fn without_waker() -> Context<'static> {
    Context::from_waker(Waker::noop())
}

impl Connection {
    /// An error reaches whoever waits for the reply or for its body.
    fn drive(&mut self, context: &mut Context<'_>) {
        self.driver.take_if(|driver| Pin::new(driver).poll(context).is_ready());
    }

    fn is_ready(&self) -> bool {
        self.driver.is_some() && self.sender.is_ready()
    }
}

impl hyper::body::Body for Incoming {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Self { body, connection, .. } = self.get_mut();
        match (Pin::new(&mut *body).poll_frame(&mut without_waker()), connection) {
            (Poll::Pending, Some(connection)) => {
                connection.drive(context);
                Pin::new(body).poll_frame(&mut without_waker())
            }
            (frame, _) => frame,
        }
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take().filter(|connection| connection.is_ready())
        {
            self.pool.put_back(connection);
        }
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;

    use super::*;

    const SIZED: &str = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nab";
    const EMPTY: &str = "HTTP/1.1 204 No Content\r\n\r\n";
    const CHUNKED: &str = "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n\
                           1\r\na\r\n1\r\nb\r\n1\r\nc\r\n0\r\n\r\n";
    const CLOSING: &str = "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 1\r\n\r\nz";
    const CUT_SHORT: &str = "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nab";

    /// A pool to a server that gives these replies on one connection after the other, and then
    /// hangs up.
    async fn serving(connections: &'static [&'static [&'static str]]) -> Arc<Pool> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let base = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        tokio::spawn(async move {
            for replies in connections {
                let mut lines = BufReader::new(listener.accept().await.unwrap().0).lines();
                for reply in *replies {
                    while !lines.next_line().await.unwrap().unwrap().is_empty() {}
                    lines.get_mut().write_all(reply.as_bytes()).await.unwrap();
                }
            }
        });
        let trust = crate::tls::config(&[], false).unwrap();
        Pool::new(base, (HttpConnector::new(), trust).into())
    }

    async fn fetch(pool: &Arc<Pool>) -> Result<Bytes, &'static str> {
        match pool.send(Request::new(Body::default())).await {
            Ok(response) => Ok(response.collect().await.map_err(|_| "broke off")?.to_bytes()),
            Err(Failure::Connect(_)) => Err("not sent"),
            Err(Failure::Exchange(_)) => Err("unanswered"),
        }
    }

    #[tokio::test]
    async fn a_connection_serves_one_request_after_another_until_it_is_closed() {
        let pool = serving(&[&[SIZED, EMPTY, CHUNKED, CLOSING], &[SIZED]]).await;
        for body in ["ab", "", "abc", "z", "ab"] {
            assert_eq!(fetch(&pool).await.unwrap(), body);
        }
    }

    #[tokio::test]
    async fn a_reply_reaches_a_task_at_the_end_of_its_turn() {
        const STEPS_IN_A_TURN: usize = 128;
        let pool = serving(&[&[CHUNKED; 4]]).await;
        for steps_left in 1..=4 {
            let mut call = pin!(fetch(&pool));
            let late_in_each_turn = poll_fn(|context| {
                (steps_left..STEPS_IN_A_TURN)
                    .for_each(|_| _ = pin!(coop::consume_budget()).poll(context));
                call.as_mut().poll(context)
            });
            tokio::select! {
                biased;
                () = tokio::time::sleep(Duration::from_secs(30)) => panic!("nothing woke the call"),
                body = late_in_each_turn => assert_eq!(body.unwrap(), "abc"),
            }
        }
    }

    #[tokio::test]
    async fn a_failure_says_how_far_the_request_came() {
        let pool = serving(&[&[CUT_SHORT], &[""]]).await;
        for failure in ["broke off", "unanswered", "not sent"] {
            assert_eq!(fetch(&pool).await, Err(failure));
        }
    }
}
