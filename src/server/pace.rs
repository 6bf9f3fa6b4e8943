//! Telling an idle connection from a slow one.
//!
//! hyper has one timer for both. But a script that sleeps between calls should find its
//! connection open minutes later, while a request whose headers trickle in gets only seconds.
//!
//! A request only notes the time, and the timer looks now and then. So no request pays for setting
//! a timer or waking a task.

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
pub(super) struct Pace {
    /// The phase, and when it began.
    phase: Arc<Mutex<(Phase, Instant)>>,
    place: Arc<Share<Source>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// Waiting for the rest of a request's headers.
    Heading,
    Busy,
    /// Between requests, or sending a reply.
    Idle,
}

/// Marks the connection busy for as long as it lives.
pub(super) struct Busy(Pace);

/// A stream that tells its [`Pace`] when bytes move.
pub(super) struct Observed<S> {
    stream: S,
    pace: Pace,
}

impl Pace {
    pub(super) fn new(place: Share<Source>) -> Self {
        Self {
            phase: Arc::new(Mutex::new((Phase::Heading, Instant::now()))),
            place: Arc::new(place),
        }
    }

    pub(super) fn observe<S>(&self, stream: S) -> Observed<S> {
        Observed {
            stream,
            pace: self.clone(),
        }
    }

    pub(super) fn busy(&self) -> Busy {
        self.enter(Phase::Busy);
        self.place.set_busy(false);
        Busy(self.clone())
    }

    /// The request is whole. Until then it is the client that keeps the server waiting, and that
    /// gives it no hold on its place.
    pub(super) fn serving(&self) {
        self.place.set_busy(true);
    }

    pub(super) fn is_busy(&self) -> bool {
        self.phase.lock().0 == Phase::Busy
    }

    /// Returns when the connection's place has gone to another.
    pub(super) async fn displaced(&self) {
        self.place.lost().await;
    }

    /// Returns when the connection has had its time.
    pub(super) async fn stalled(&self, header: Duration, idle: Duration) {
        loop {
            let (phase, since) = *self.phase.lock();
            let allowed = match phase {
                Phase::Heading => header,
                Phase::Busy => Duration::MAX,
                Phase::Idle => idle,
            };
            let Some(left) = allowed.checked_sub(since.elapsed()) else {
                return;
            };
            // No phase that begins meanwhile can run out sooner than this.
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

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.enter(Phase::Idle);
        self.0.place.set_busy(false);
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Observed<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let poll = Pin::new(&mut self.stream).poll_read(cx, buf);
        if buf.filled().len() > before {
            self.pace.leave_idle_for(Phase::Heading);
        }
        poll
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Observed<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(cx, bytes);
        if poll.is_ready() {
            // Progress on a long reply starts the idle time afresh.
            self.pace.leave_idle_for(Phase::Idle);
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
