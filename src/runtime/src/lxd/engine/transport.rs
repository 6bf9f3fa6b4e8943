//! HTTP connections to the engine.
//!
//! Any member serves any call, so all go to one address for as long as that answers, and then to
//! the next. A request is sent again only if it is known never to have left.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fmt, io};

use axum::body::Body;
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::EngineError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Well short of the 30 s after which the engine hangs up, so that no request meets that.
const KEPT_IDLE: Duration = Duration::from_secs(10);
const PROBE_EVERY: Duration = Duration::from_secs(5);
/// A connection whose peer has acknowledged nothing for this long is given up.
const DEAD_AFTER_MS: u32 = 15_000;

pub enum Address {
    Socket(PathBuf),
    /// `HOST:PORT`.
    Https(String, TlsConnector),
}

pub(super) struct Transport {
    addresses: Vec<Address>,
    pool: Mutex<Pool>,
}

#[derive(Default)]
struct Pool {
    /// The index of the address in use.
    current: usize,
    /// Connections to it, idle or still reading a reply, each with the time of its last use.
    connections: Vec<(SendRequest<Body>, Instant)>,
}

impl Transport {
    pub fn new(addresses: Vec<Address>) -> Self {
        Self {
            addresses,
            pool: Mutex::default(),
        }
    }

    /// `patience` is for the reply's head.
    pub async fn send(
        &self,
        mut request: Request<Body>,
        patience: Duration,
    ) -> Result<Response<Incoming>, EngineError> {
        loop {
            let idle = self.take_idle();
            let was_idle = idle.is_some();
            let (index, mut connection) = match idle {
                Some(idle) => idle,
                None => self.connect().await?,
            };
            let cause = match timeout(patience, connection.try_send_request(request)).await {
                Ok(Ok(response)) => {
                    self.keep(index, connection);
                    return Ok(response);
                }
                Ok(Err(mut error)) => match error.take_message().filter(|_| was_idle) {
                    Some(unsent) => {
                        request = unsent;
                        continue;
                    }
                    None => explain(&error.into_error()),
                },
                Err(_) => format!("none came within {} s", patience.as_secs()),
            };
            self.move_on_from(index);
            return Err(EngineError::Unknown(cause));
        }
    }

    fn take_idle(&self) -> Option<(usize, SendRequest<Body>)> {
        let mut pool = self.pool.lock();
        let connections = &mut pool.connections;
        connections.retain(|(it, used)| !it.is_closed() && used.elapsed() < KEPT_IDLE);
        let ready = connections.iter().rposition(|(it, _)| it.is_ready())?;
        let (connection, _) = connections.remove(ready);
        Some((pool.current, connection))
    }

    fn keep(&self, index: usize, connection: SendRequest<Body>) {
        let mut pool = self.pool.lock();
        if pool.current == index {
            pool.connections.push((connection, Instant::now()));
        }
    }

    fn move_on_from(&self, index: usize) {
        let mut pool = self.pool.lock();
        if pool.current == index {
            pool.current = (index + 1) % self.addresses.len();
            pool.connections.clear();
        }
    }

    async fn connect(&self) -> Result<(usize, SendRequest<Body>), EngineError> {
        let first = self.pool.lock().current;
        let in_turn = self.addresses.iter().enumerate().cycle().skip(first);
        let mut failures = Vec::new();
        for (index, address) in in_turn.take(self.addresses.len()) {
            let connected = timeout(CONNECT_TIMEOUT, address.connect()).await;
            match connected.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                Ok(connection) => return Ok((index, connection)),
                Err(error) => failures.push(format!("{address} ({error})")),
            }
            self.move_on_from(index);
        }
        failures.sort();
        Err(EngineError::Unreachable(failures.join(" or ")))
    }
}

impl Address {
    async fn connect(&self) -> io::Result<SendRequest<Body>> {
        match self {
            Self::Socket(path) => speak_http(UnixStream::connect(path).await?).await,
            Self::Https(address, tls) => {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                sockopt::set_socket_keepalive(&stream, true)?;
                sockopt::set_tcp_keepidle(&stream, PROBE_EVERY)?;
                sockopt::set_tcp_keepintvl(&stream, PROBE_EVERY)?;
                sockopt::set_tcp_user_timeout(&stream, DEAD_AFTER_MS)?;
                let name = stream.peer_addr()?.ip().into();
                speak_http(tls.connect(name, stream).await?).await
            }
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(path) => path.display().fmt(f),
            Self::Https(address, _) => address.fmt(f),
        }
    }
}

async fn speak_http(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> io::Result<SendRequest<Body>> {
    let shaken = http1::handshake(TokioIo::new(stream)).await;
    let (sender, connection) = shaken.map_err(io::Error::other)?;
    tokio::spawn(connection.with_upgrades());
    Ok(sender)
}

/// Hyper keeps the cause out of an error's own text.
fn explain(error: &hyper::Error) -> String {
    std::error::Error::source(error).map_or_else(|| error.to_string(), ToString::to_string)
}
