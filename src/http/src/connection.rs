//! One connection to one server.

use std::path::PathBuf;
use std::{fmt, io};

use axum::body::Body;
use futures_util::future::BoxFuture;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Request, Response, Uri};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};

use crate::tls::Tls;

/// Where a server listens. The strings are `HOST:PORT`.
pub enum Address {
    Socket(PathBuf),
    Http(String),
    Https(String, Tls),
}

/// Carries requests one after another. It does not reconnect.
pub struct Connection(pub(crate) SendRequest<Body>);

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for S {}

pub type Upgraded = TokioIo<hyper::upgrade::Upgraded>;

/// Takes over the connection of a response with status 101.
pub async fn upgrade(response: Response<Body>) -> hyper::Result<Upgraded> {
    hyper::upgrade::on(response).await.map(TokioIo::new)
}

impl Address {
    /// The server of `uri`. Whether there is a `tls` decides the protocol and the default port.
    pub fn of(uri: &Uri, tls: Option<Tls>) -> Self {
        let host = uri.host().unwrap_or_default();
        let with_port = |default| format!("{host}:{}", uri.port_u16().unwrap_or(default));
        match tls {
            Some(tls) => Self::Https(with_port(443), tls),
            None => Self::Http(with_port(80)),
        }
    }

    pub async fn connect(&self) -> io::Result<Connection> {
        self.connect_with(|_| Ok(())).await
    }

    /// `configure` sets options on a TCP socket before anything is sent on it.
    pub(crate) async fn connect_with(
        &self,
        configure: fn(&TcpStream) -> io::Result<()>,
    ) -> io::Result<Connection> {
        let address = match self {
            Self::Socket(path) => return Connection::over(UnixStream::connect(path).await?).await,
            Self::Http(address) | Self::Https(address, _) => address,
        };
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        configure(&stream)?;
        match self {
            Self::Https(_, tls) => Connection::over(tls.start(address, stream)?.await?).await,
            _ => Connection::over(stream).await,
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(path) => path.display().fmt(f),
            Self::Http(address) | Self::Https(address, _) => address.fmt(f),
        }
    }
}

impl Connection {
    /// Speaks HTTP over a stream that is already connected.
    pub fn over(stream: impl Stream) -> BoxFuture<'static, io::Result<Self>> {
        Self::handshake(Box::new(stream))
    }

    /// The stream and the future are boxed, so that hyper's client is compiled once, and not for
    /// each kind of stream in each crate.
    #[inline(never)]
    fn handshake(stream: Box<dyn Stream>) -> BoxFuture<'static, io::Result<Self>> {
        Box::pin(async {
            let handshake = http1::handshake(TokioIo::new(stream)).await;
            let (sender, connection) = handshake.map_err(io::Error::other)?;
            tokio::spawn(connection.with_upgrades());
            Ok(Self(sender))
        })
    }

    pub async fn send(&mut self, request: Request<Body>) -> hyper::Result<Response<Body>> {
        self.0.ready().await?;
        Ok(self.0.send_request(request).await?.map(Body::new))
    }
}
