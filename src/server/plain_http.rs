//! PlainHttp HTTP on loopback. Its port is the one in the settings, or else a free one that is opened
//! when `tessera console` first asks for it.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use tessera_api::LoopbackListener;
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use super::http::HttpServer;
use super::tcp::bind;

pub(super) struct PlainHttp {
    address: Mutex<Option<SocketAddr>>,
    opened: mpsc::Sender<TcpListener>,
}

/// Receives the listener of a [`PlainHttp`] when that is opened.
pub(super) struct PendingListener(mpsc::Receiver<TcpListener>);

impl PlainHttp {
    pub(super) fn new() -> (Arc<Self>, PendingListener) {
        let (opened, pending) = mpsc::channel(1);
        let address = Mutex::default();
        (Arc::new(Self { address, opened }), PendingListener(pending))
    }

    /// Serves on `listener`, unless there is a listener already. Returns the address in use.
    pub(super) fn serve_on(&self, listener: TcpListener) -> io::Result<SocketAddr> {
        let mut address = self.address.lock();
        if let Some(address) = *address {
            return Ok(address);
        }
        let bound = listener.local_addr()?;
        self.opened.try_send(listener).map_err(io::Error::other)?;
        Ok(*address.insert(bound))
    }
}

impl LoopbackListener for PlainHttp {
    fn open(&self) -> io::Result<SocketAddr> {
        self.serve_on(bind((Ipv4Addr::LOCALHOST, 0).into())?)
    }
}

impl PendingListener {
    pub(super) async fn serve(mut self, http: Arc<HttpServer>) -> io::Result<()> {
        match self.0.recv().await {
            Some(listener) => http.serve_tcp(listener, None).await,
            None => Ok(()),
        }
    }
}
