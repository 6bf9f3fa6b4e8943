//! Limits on connections that have not logged in: their number, and what each may send.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tessera_support::fairness::{FairPool, FairScheduler, Share, Source};
use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::sync::CancellationToken;

/// Over fifty times what a login sends, because a jump connection may carry many logins at once.
/// russh has no limit of its own on padding, new key exchanges or data beyond a channel's window.
const MAX_PRE_AUTH_BYTES: usize = 512 << 10;

#[derive(Clone)]
pub struct AdmissionControl {
    slots: FairPool<Source>,
    pub scheduler: Arc<FairScheduler>,
}

/// A connection that has not authenticated yet. It holds a slot until it is dropped.
pub struct PreAuth {
    pub from: SocketAddr,
    pub to: SocketAddr,
    /// Cancelled once the client has authenticated to a node.
    pub authenticated: CancellationToken,
    /// The same token of the jump connection that carries this one, if any.
    pub jump_authenticated: Option<CancellationToken>,
    pub admission: AdmissionControl,
    pub slot: Share<Source>,
}

/// A reader that fails if the client sends over [`MAX_PRE_AUTH_BYTES`] before it authenticates.
pub struct LimitedReader<R> {
    reader: R,
    /// The bytes that may still be read. `None` once the limit has been lifted.
    left: Option<usize>,
    authenticated: CancellationToken,
}

impl AdmissionControl {
    pub fn new(limit: usize) -> Self {
        Self {
            slots: FairPool::of_connections(limit),
            scheduler: Arc::default(),
        }
    }

    pub fn admit(&self, from: SocketAddr, to: SocketAddr) -> Option<PreAuth> {
        Some(PreAuth {
            from,
            to,
            authenticated: CancellationToken::new(),
            jump_authenticated: None,
            admission: self.clone(),
            slot: self.slots.admit(from.ip().into())?,
        })
    }
}

impl PreAuth {
    pub fn limit_input<R>(&self, reader: R) -> LimitedReader<R> {
        LimitedReader {
            reader,
            left: Some(MAX_PRE_AUTH_BYTES),
            authenticated: self.authenticated.clone(),
        }
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for LimitedReader<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.left == Some(0) {
            if !self.authenticated.is_cancelled() {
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
