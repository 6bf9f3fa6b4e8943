//! Reusing connections to a service that has several equivalent addresses.
//!
//! Requests go to one address until it fails, and then to the next. A request is retried only if
//! an idle connection closed before any of the request was written.

use std::error::Error;
use std::io;
use std::time::{Duration, Instant};

use axum::body::Body;
use hyper::{Request, Response};
use parking_lot::Mutex;
use rustix::net::sockopt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::connection::{Address, Connection};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Well under the 30 s after which LXD closes an idle connection, so no request races with that.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);
/// The kernel closes a connection whose peer has acknowledged nothing for this long.
const USER_TIMEOUT_MS: u32 = 15_000;

pub struct Pool {
    addresses: Vec<Address>,
    state: Mutex<State>,
}

#[derive(Debug)]
pub enum SendError {
    /// The request was not sent. The text names each address, and why it failed.
    Unreachable(String),
    /// No response came, for this reason. The server may have acted on the request.
    NoResponse(String),
}

#[derive(Default)]
struct State {
    /// The index of the address in use.
    current: usize,
    /// Connections to it, idle or still reading a response, each with the time of its last use.
    connections: Vec<(Connection, Instant)>,
}

impl Pool {
    pub fn new(addresses: Vec<Address>) -> Self {
        let state = Mutex::default();
        Self { addresses, state }
    }

    /// `limit` bounds the wait for the response's head.
    pub async fn send(
        &self,
        mut request: Request<Body>,
        limit: Duration,
    ) -> Result<Response<Body>, SendError> {
        loop {
            let ((index, mut connection), is_reused) = match self.take_idle() {
                Some(idle) => (idle, true),
                // Boxed, so that each caller's future does not hold the TLS handshake's state.
                None => (Box::pin(self.connect()).await?, false),
            };
            let cause = match timeout(limit, connection.0.try_send_request(request)).await {
                Ok(Ok(response)) => {
                    let mut state = self.state.lock();
                    if state.current == index {
                        state.connections.push((connection, Instant::now()));
                    }
                    return Ok(response.map(Body::new));
                }
                Ok(Err(mut error)) => {
                    if let Some(unsent) = error.take_message().filter(|_| is_reused) {
                        request = unsent;
                        continue;
                    }
                    // Hyper leaves the cause out of an error's own text.
                    let error = error.into_error();
                    error.source().unwrap_or(&error).to_string()
                }
                Err(_) => format!("none came within {} s", limit.as_secs()),
            };
            self.fail_over(index);
            return Err(SendError::NoResponse(cause));
        }
    }

    fn take_idle(&self) -> Option<(usize, Connection)> {
        let mut state = self.state.lock();
        let connections = &mut state.connections;
        connections.retain(|(it, used)| !it.0.is_closed() && used.elapsed() < IDLE_TIMEOUT);
        let ready = connections.iter().rposition(|(it, _)| it.0.is_ready())?;
        Some((state.current, state.connections.remove(ready).0))
    }

    fn fail_over(&self, failed: usize) {
        let mut state = self.state.lock();
        if state.current == failed {
            state.current = (failed + 1) % self.addresses.len();
            state.connections.clear();
        }
    }

    async fn connect(&self) -> Result<(usize, Connection), SendError> {
        let first = self.state.lock().current;
        let rotated = self.addresses.iter().enumerate().cycle().skip(first);
        let mut failures = Vec::new();
        for (index, address) in rotated.take(self.addresses.len()) {
            let connected = timeout(CONNECT_TIMEOUT, address.connect_with(keep_alive)).await;
            match connected.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                Ok(connection) => return Ok((index, connection)),
                Err(error) => failures.push(format!("{address} ({error})")),
            }
            self.fail_over(index);
        }
        failures.sort();
        Err(SendError::Unreachable(failures.join(" or ")))
    }
}

fn keep_alive(stream: &TcpStream) -> io::Result<()> {
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, KEEPALIVE_INTERVAL)?;
    sockopt::set_tcp_keepintvl(stream, KEEPALIVE_INTERVAL)?;
    Ok(sockopt::set_tcp_user_timeout(stream, USER_TIMEOUT_MS)?)
}
