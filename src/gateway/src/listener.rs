//! Accepting TCP connections, for both gateways.
//!
//! An accept loop ends only when its socket has stopped listening or its code has panicked. Either
//! is returned as an error, so that the loop's owner can reopen the port or end the server.

use std::io;
use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::sleep;
use tracing::{info, warn};

const BACKLOG: u32 = 1024;
const RETRY_DELAY: Duration = Duration::from_millis(250);

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Passes each connection to `serve` until the listener fails, and returns the cause.
pub async fn run(listener: TcpListener, mut serve: impl FnMut(TcpStream, SocketAddr)) -> io::Error {
    let accept_loop = async {
        loop {
            match listener.accept().await {
                Ok((stream, from)) => serve(stream, from),
                // EINVAL means that the socket no longer listens, as after `ss --kill`.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => return error,
                // The process is probably out of descriptors, so an immediate retry would fail too.
                Err(error) => {
                    warn!(%error, "cannot accept a connection");
                    sleep(RETRY_DELAY).await;
                }
            }
        }
    };
    let ended = AssertUnwindSafe(accept_loop).catch_unwind().await;
    ended.unwrap_or_else(|_| io::Error::other("the accept loop panicked"))
}

/// Like [`run`], but listens on `address` again whenever the listener fails. It never returns.
pub async fn run_and_reopen(
    mut listener: TcpListener,
    address: SocketAddr,
    mut serve: impl FnMut(TcpStream, SocketAddr),
) {
    loop {
        let error = run(listener, &mut serve).await;
        warn!(%address, %error, "a listener has failed, and will be reopened");
        listener = loop {
            sleep(RETRY_DELAY).await;
            if let Ok(reopened) = bind(address) {
                break reopened;
            }
        };
        info!(%address, "a listener has been reopened");
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use rustix::net::{Shutdown, shutdown};
    use tokio::sync::mpsc;
    use tokio_util::task::AbortOnDropHandle;

    use super::*;

    fn loopback_listener() -> (TcpListener, SocketAddr) {
        let listener = bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        let address = listener.local_addr().unwrap();
        (listener, address)
    }

    #[tokio::test]
    async fn a_socket_that_stops_listening_ends_the_loop() {
        let (listener, _) = loopback_listener();
        shutdown(&listener, Shutdown::Read).unwrap();
        let error = run(listener, |_, _| {}).await;
        assert_eq!(error.kind(), io::ErrorKind::InvalidInput);
    }

    #[tokio::test]
    async fn a_listener_is_reopened_after_a_panic() {
        let (listener, address) = loopback_listener();
        let (served, mut connections) = mpsc::unbounded_channel();
        let mut count = 0;
        let serve = move |_, _| {
            count += 1;
            assert!(count > 1, "the first connection causes a panic");
            served.send(count).unwrap();
        };
        let _task = AbortOnDropHandle::new(tokio::spawn(run_and_reopen(listener, address, serve)));
        for _ in 0..600 {
            let _connection = TcpStream::connect(address).await;
            sleep(Duration::from_millis(50)).await;
            if let Ok(count) = connections.try_recv() {
                return assert_eq!(count, 2);
            }
        }
        unreachable!("the port was never reopened");
    }
}
