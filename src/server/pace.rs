//! Telling an idle connection from a slow one.
//!
//! hyper has one timer for both. But a script that sleeps between calls should find its
//! connection open minutes later, while a request whose headers trickle in gets only seconds.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

#[derive(Clone)]
pub(super) struct Pace(watch::Sender<Phase>);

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
    pub(super) fn new() -> Self {
        Self(watch::Sender::new(Phase::Heading))
    }

    pub(super) fn observe<S>(&self, stream: S) -> Observed<S> {
        Observed {
            stream,
            pace: self.clone(),
        }
    }

    pub(super) fn busy(&self) -> Busy {
        self.0.send_replace(Phase::Busy);
        Busy(self.clone())
    }

    pub(super) fn is_busy(&self) -> bool {
        *self.0.borrow() == Phase::Busy
    }

    /// Returns when the connection has had its time, or is idle while others need its place.
    pub(super) async fn stalled(&self, header: Duration, idle: Duration, crowded: &Notify) {
        /// Long enough that a reply still being sent is not taken for idleness.
        const SETTLING: Duration = Duration::from_secs(1);

        let mut phases = self.0.subscribe();
        loop {
            let phase = *phases.borrow_and_update();
            tokio::select! {
                biased;
                _ = phases.changed() => {}
                () = sleep(header), if phase == Phase::Heading => return,
                () = sleep(idle), if phase == Phase::Idle => return,
                () = async { sleep(SETTLING).await; crowded.notified().await }, if phase == Phase::Idle => return,
            }
        }
    }

    fn leave_idle_for(&self, next: Phase) {
        self.0.send_if_modified(|phase| {
            let was_idle = *phase == Phase::Idle;
            if was_idle {
                *phase = next;
            }
            was_idle
        });
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.0.send_replace(Phase::Idle);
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
