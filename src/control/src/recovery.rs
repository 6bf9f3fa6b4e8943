//! Recovering from failures that affect one slice, service or node: retry delays and caught panics.

use std::any::Any;
use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, sleep};
use tracing::error;

const FIRST_DELAY: Duration = Duration::from_millis(500);
const MAX_DELAY: Duration = Duration::from_secs(60);

/// An exponential back-off.
#[derive(Default)]
pub(crate) struct Backoff {
    last: Option<Duration>,
}

/// A caught panic, with its message.
#[derive(Debug, thiserror::Error)]
#[error("panicked: {0}")]
pub(crate) struct Panic(String);

/// Spaces out the restarts of a task that panics.
pub(crate) struct RestartPolicy {
    backoff: Backoff,
    last_start: Instant,
}

/// Runs `work`, and returns its panic as an error. The caller must not rely on any state that
/// `work` may have left half changed.
pub(crate) async fn catch_panic<T>(work: impl Future<Output = T>) -> Result<T, Panic> {
    let caught = AssertUnwindSafe(work).catch_unwind().await;
    caught.map_err(Panic::from)
}

/// Runs the future that `start` makes, and a new one after each panic, until one returns.
pub(crate) async fn restart_on_panic<F: Future<Output = ()>>(
    task: impl Display,
    mut start: impl FnMut() -> F,
) {
    let mut policy = RestartPolicy::new();
    while let Err(panic) = catch_panic(start()).await {
        policy.wait_after(&task.to_string(), panic).await;
    }
}

impl Backoff {
    pub(crate) fn next_delay(&mut self) -> Duration {
        let doubled = self.last.map(|last| (last * 2).min(MAX_DELAY));
        *self.last.insert(doubled.unwrap_or(FIRST_DELAY))
    }

    pub(crate) fn reset(&mut self) {
        self.last = None;
    }
}

impl RestartPolicy {
    pub(crate) fn new() -> Self {
        Self {
            backoff: Backoff::default(),
            last_start: Instant::now(),
        }
    }

    /// Logs a task's panic, and waits until the task may start again. The back-off starts over if
    /// the task had run for longer than the longest delay.
    pub(crate) async fn wait_after(&mut self, task: &str, panic: Panic) {
        if self.last_start.elapsed() > MAX_DELAY {
            self.backoff.reset();
        }
        let delay = self.backoff.next_delay();
        error!(reason = ?panic.0, ?delay, "{task} panicked, and will be replaced");
        sleep(delay).await;
        self.last_start = Instant::now();
    }
}

impl From<Box<dyn Any + Send>> for Panic {
    fn from(payload: Box<dyn Any + Send>) -> Self {
        let formatted = payload.downcast_ref::<String>().map(String::as_str);
        let message = formatted.or_else(|| payload.downcast_ref::<&str>().copied());
        Self(message.unwrap_or("no message").to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_task_is_restarted_with_a_back_off_that_a_long_run_resets() {
        let (began, mut starts) = (Instant::now(), Vec::new());
        restart_on_panic("a task", || {
            starts.push(began.elapsed().as_secs_f32());
            let run = starts.len();
            async move {
                if run == 4 {
                    sleep(Duration::from_secs(100)).await;
                }
                assert_eq!(run, 5, "every run before the fifth panics");
            }
        })
        .await;
        assert_eq!(starts, [0., 0.5, 1.5, 3.5, 104.]);
    }
}
