//! Tells an idle connection from a slow one, so that each can have its own timeout.
//!
//! hyper has one timer for both. But a script that sleeps between calls should find its
//! connection open minutes later, while a request whose headers trickle in gets only seconds.
//!
//! A request only records the time, and one timer checks it periodically. So no request pays for
//! setting a timer or waking a task.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tessera_support::fairness::{Share, Source};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::sleep;

#[derive(Clone)]
pub(super) struct Activity {
    /// The phase, and when it began.
    phase: Arc<Mutex<(Phase, Instant)>>,
    slot: Arc<Share<Source>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// Waiting for the rest of a request's headers.
    ReadingHeaders,
    Busy,
    /// Between requests, or sending a reply.
    Idle,
}

/// Marks the connection busy for as long as it lives.
pub(super) struct BusyGuard(Activity);

/// A stream that tells its [`Activity`] when bytes move.
pub(super) struct ObservedStream<S> {
    stream: S,
    activity: Activity,
}

impl Activity {
    pub(super) fn new(slot: Share<Source>) -> Self {
        Self {
            phase: Arc::new(Mutex::new((Phase::ReadingHeaders, Instant::now()))),
            slot: Arc::new(slot),
        }
    }

    pub(super) fn observe<S>(&self, stream: S) -> ObservedStream<S> {
        ObservedStream {
            stream,
            activity: self.clone(),
        }
    }

    pub(super) fn busy(&self) -> BusyGuard {
        self.enter(Phase::Busy);
        self.slot.set_busy(false);
        BusyGuard(self.clone())
    }

    /// Protects the connection from eviction now that the whole request has arrived. Until then the
    /// server is waiting for the client, which earns the client no protection.
    pub(super) fn request_received(&self) {
        self.slot.set_busy(true);
    }

    pub(super) fn is_busy(&self) -> bool {
        self.phase.lock().0 == Phase::Busy
    }

    /// Returns when the connection's slot has been given to another connection.
    pub(super) async fn evicted(&self) {
        self.slot.evicted().await;
    }

    /// Returns when the connection has spent too long in its current phase.
    pub(super) async fn timed_out(&self, header: Duration, idle: Duration) {
        loop {
            let (phase, since) = *self.phase.lock();
            let allowed = match phase {
                Phase::ReadingHeaders => header,
                Phase::Busy => Duration::MAX,
                Phase::Idle => idle,
            };
            let Some(left) = allowed.checked_sub(since.elapsed()) else {
                return;
            };
            // No phase that begins meanwhile can time out sooner than this.
            sleep(left.min(header).min(idle)).await;
        }
    }

    fn enter(&self, phase: Phase) {
        *self.phase.lock() = (phase, Instant::now());
    }

    fn leave_idle_for(&self, next: Phase) {
        let mut phase = self.phase.lock();
        if phase.0 == Phase::Idle {
            *phase = (next, Instant::now());
        }
    }
}

impl Drop for BusyGuard {
    fn drop(&mut self) {
        self.0.enter(Phase::Idle);
        self.0.slot.set_busy(false);
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for ObservedStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let poll = Pin::new(&mut self.stream).poll_read(cx, buf);
        if buf.filled().len() > before {
            self.activity.leave_idle_for(Phase::ReadingHeaders);
        }
        poll
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for ObservedStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(cx, bytes);
        if poll.is_ready() {
            // Progress on a long reply restarts the idle timeout.
            self.activity.leave_idle_for(Phase::Idle);
        }
        poll
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
