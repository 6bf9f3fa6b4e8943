//! Limits on connections that have not logged in: their number, and what each may send.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tessera_support::fairness::{FairPool, FairScheduler, Share, Source};
use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::sync::CancellationToken;

/// Over fifty times what a login takes, as a jump may carry many at once. russh itself takes any
/// amount, be it padding, new key exchanges or data past a channel's window.
const ALLOWANCE: usize = 512 << 10;

#[derive(Clone)]
pub struct Admission {
    places: FairPool<Source>,
    pub cores: Arc<FairScheduler>,
}

/// A connection that has yet to log in. It holds a place until it is dropped.
pub struct Visitor {
    pub from: SocketAddr,
    pub to: SocketAddr,
    /// Cancelled once the visitor has shown a key that opens a node.
    pub known: CancellationToken,
    /// The same for the jump connection that carries this one.
    pub carrier: Option<CancellationToken>,
    pub admission: Admission,
    pub place: Share<Source>,
}

/// What a client sends, which fails if it is over the allowance before the client is known.
pub struct Rationed<R> {
    reader: R,
    /// `None` once the client is seen to be known.
    left: Option<usize>,
    known: CancellationToken,
}

impl Admission {
    pub fn new(limit: usize) -> Self {
        Self {
            places: FairPool::of_connections(limit),
            cores: Arc::default(),
        }
    }

    pub fn admit(&self, from: SocketAddr, to: SocketAddr) -> Option<Visitor> {
        Some(Visitor {
            from,
            to,
            known: CancellationToken::new(),
            carrier: None,
            admission: self.clone(),
            place: self.places.admit(from.ip().into())?,
        })
    }
}

impl Visitor {
    pub fn ration<R>(&self, reader: R) -> Rationed<R> {
        Rationed {
            reader,
            left: Some(ALLOWANCE),
            known: self.known.clone(),
        }
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for Rationed<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.left == Some(0) {
            if !self.known.is_cancelled() {
                return Poll::Ready(Err(io::Error::other("too much was sent before a login")));
            }
            self.left = None;
        }
        let before = buffer.remaining();
        ready!(Pin::new(&mut self.reader).poll_read(context, buffer))?;
        let read = before - buffer.remaining();
        self.left = self.left.map(|left| left.saturating_sub(read));
        Poll::Ready(Ok(()))
    }
}
