//! Plain HTTP on loopback: opened when `tessera console` first asks, unless the settings have it.
//!
//! With no certificate to give it away, another site could point its own name at 127.0.0.1 and
//! have a browser take this server for part of itself. So a request must name this machine.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use parking_lot::Mutex;
use tessera_api::Loopback;
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use super::bind;
use super::listener::Listeners;

pub(super) struct Plain {
    address: Mutex<Option<SocketAddr>>,
    opened: mpsc::Sender<TcpListener>,
}

/// The listener of a [`Plain`], once it has one.
pub(super) struct Awaited(mpsc::Receiver<TcpListener>);

impl Plain {
    pub(super) fn new() -> (Arc<Self>, Awaited) {
        let (opened, awaited) = mpsc::channel(1);
        let address = Mutex::default();
        (Arc::new(Self { address, opened }), Awaited(awaited))
    }

    /// Serves on `listener`, unless there is one already.
    pub(super) fn take(&self, listener: TcpListener) -> io::Result<SocketAddr> {
        let mut address = self.address.lock();
        if let Some(address) = *address {
            return Ok(address);
        }
        let bound = listener.local_addr()?;
        self.opened.try_send(listener).map_err(io::Error::other)?;
        Ok(*address.insert(bound))
    }
}

impl Loopback for Plain {
    fn open(&self) -> io::Result<SocketAddr> {
        self.take(bind((Ipv4Addr::LOCALHOST, 0).into())?)
    }
}

impl Awaited {
    pub(super) async fn serve(mut self, listeners: Arc<Listeners>, hostname: String) {
        if let Some(listener) = self.0.recv().await {
            listeners.known_as(hostname).serve_tcp(listener, None).await;
        }
    }
}

/// The refusal of a request that names another host.
pub(super) fn misdirected(headers: &HeaderMap, hostname: &str) -> Option<Response> {
    let host = headers.get(header::HOST)?;
    let text =
        "over plain HTTP, call this server localhost, or by its address or the site's host name\n";
    (!is_own(host.as_bytes(), hostname))
        .then(|| (StatusCode::MISDIRECTED_REQUEST, text).into_response())
}

fn is_own(host: &[u8], hostname: &str) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.parse::<IpAddr>().is_ok()
            || name.eq_ignore_ascii_case("localhost")
            || name.eq_ignore_ascii_case(hostname)
    })
}
