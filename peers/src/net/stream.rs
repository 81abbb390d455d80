//! A TCP connection, with or without TLS.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use hyper_util::client::legacy::connect::{Connected, Connection};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio_rustls::{Accept, TlsStream};

pub(super) type ReadHalf = Box<dyn AsyncRead + Send + Unpin>;
pub(super) type WriteHalf = Box<dyn AsyncWrite + Send + Unpin>;

pub struct Stream(pub(super) State);

pub(super) enum State {
    Plain(TcpStream),
    /// The handshake runs as part of the first read, so whoever accepts connections never waits.
    Accepting(Box<Accept<TcpStream>>),
    Tls(Box<TlsStream<TcpStream>>),
    Failed,
}

trait Duplex: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Duplex for T {}

impl From<TcpStream> for Stream {
    fn from(socket: TcpStream) -> Self {
        Self(State::Plain(socket))
    }
}

impl Stream {
    pub fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        let socket = match &self.0 {
            State::Plain(socket) => Some(socket),
            State::Accepting(accept) => accept.get_ref(),
            State::Tls(stream) => Some(stream.get_ref().0),
            State::Failed => None,
        };
        socket.ok_or(io::ErrorKind::NotConnected)?.set_nodelay(nodelay)
    }

    /// Makes `runtime` the one that watches the socket. Call it after the first read.
    pub fn move_to(&mut self, runtime: &Handle) -> io::Result<()> {
        let socket = match &mut self.0 {
            State::Plain(socket) => socket,
            State::Tls(stream) => stream.get_mut().0,
            State::Accepting(_) | State::Failed => return Err(io::ErrorKind::NotConnected.into()),
        };
        // TLS does not give its socket back, so a copy takes the original's place.
        let copy = socket.as_fd().try_clone_to_owned()?;
        let _entered = runtime.enter();
        *socket = TcpStream::from_std(copy.into())?;
        Ok(())
    }

    pub(super) fn split(self) -> (ReadHalf, WriteHalf) {
        if let State::Plain(socket) = self.0 {
            let (reader, writer) = socket.into_split();
            return (Box::new(reader), Box::new(writer));
        }
        let (reader, writer) = tokio::io::split(self);
        (Box::new(reader), Box::new(writer))
    }

    fn poll_open(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Pin<&mut dyn Duplex>>> {
        if let State::Accepting(accept) = &mut self.0 {
            let accepted = ready!(Pin::new(&mut **accept).poll(context));
            self.0 = State::Failed;
            self.0 = State::Tls(Box::new(accepted?.into()));
        }
        let open: &mut dyn Duplex = match &mut self.0 {
            State::Plain(socket) => socket,
            State::Tls(stream) => &mut **stream,
            _ => return Poll::Ready(Err(io::ErrorKind::NotConnected.into())),
        };
        Poll::Ready(Ok(Pin::new(open)))
    }
}

/// Lets an HTTP client run over it.
impl Connection for Stream {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.get_mut().poll_open(context))?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.get_mut().poll_open(context))?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.get_mut().poll_open(context))?.poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// Before the handshake nothing is buffered, and waiting for it would outlast every timeout.
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if matches!(self.0, State::Accepting(_)) {
            return Poll::Ready(Ok(()));
        }
        ready!(self.get_mut().poll_open(context))?.poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if matches!(self.0, State::Accepting(_)) {
            return Poll::Ready(Ok(()));
        }
        ready!(self.get_mut().poll_open(context))?.poll_shutdown(context)
    }
}
