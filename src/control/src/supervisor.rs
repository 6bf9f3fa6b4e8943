//! Runs the server's long-lived tasks, and reports the first one that ends.
//!
//! None of these tasks is meant to end. The supervisor does not restart one, because it cannot know
//! what shared state the task left half changed. The server exits instead, and its service manager
//! starts it again. That is safe at any moment, because nodes outlive the server.

use std::collections::HashMap;
use std::future::pending;
use std::io;

use futures_util::FutureExt;
use tokio::task::{self, JoinSet};

use crate::recovery::Panic;

/// A set of named tasks. Dropping it aborts them.
#[derive(Default)]
pub struct Supervisor {
    tasks: JoinSet<io::Result<()>>,
    names: HashMap<task::Id, &'static str>,
}

/// A supervised task that ended.
#[derive(Debug, thiserror::Error)]
#[error("the server's {name} task {cause}")]
pub struct TaskFailure {
    name: &'static str,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("ended unexpectedly")]
    Returned,
    #[error("failed: {0}")]
    Failed(io::Error),
    #[error(transparent)]
    Panicked(Panic),
}

impl Supervisor {
    /// Runs `work` as a task of its own, so that it cannot block any other.
    pub fn spawn(&mut self, name: &'static str, work: impl Future + Send + 'static) {
        self.spawn_fallible(name, work.map(|_| Ok(())));
    }

    /// Like [`Self::spawn`], for a task that can say why it ended.
    pub fn spawn_fallible(
        &mut self,
        name: &'static str,
        work: impl Future<Output = io::Result<()>> + Send + 'static,
    ) {
        self.names.insert(self.tasks.spawn(work).id(), name);
    }

    /// Waits until a task returns or panics. This is safe to cancel.
    pub async fn next_failure(&mut self) -> TaskFailure {
        let (id, cause) = match self.tasks.join_next_with_id().await {
            Some(Ok((id, result))) => (id, result.map_or_else(Cause::Failed, |()| Cause::Returned)),
            Some(Err(error)) if error.is_panic() => {
                (error.id(), Cause::Panicked(error.into_panic().into()))
            }
            Some(Err(cancelled)) => (cancelled.id(), Cause::Returned),
            None => pending().await,
        };
        let name = self.names.remove(&id).unwrap_or_default();
        TaskFailure { name, cause }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::sync::oneshot;
    use tokio::time::{sleep, timeout};

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[tokio::test(start_paused = true)]
    async fn a_task_that_returns_is_reported_by_name_and_the_others_are_not() {
        let mut supervisor = Supervisor::default();
        supervisor.spawn("expiry", pending::<()>());
        supervisor.spawn("pools", sleep(HOUR));
        let failure = supervisor.next_failure().await.to_string();
        assert_eq!(failure, "the server's pools task ended unexpectedly");
        assert!(timeout(HOUR, supervisor.next_failure()).await.is_err());
    }

    #[tokio::test]
    async fn a_panic_is_reported_with_its_message() {
        let mut supervisor = Supervisor::default();
        supervisor.spawn("expiry", pending::<()>());
        supervisor.spawn("volumes", async { panic!("bug {}", 7) });
        let failure = supervisor.next_failure().await.to_string();
        assert_eq!(failure, "the server's volumes task panicked: bug 7");
    }

    #[tokio::test]
    async fn an_error_is_reported_with_its_cause() {
        let mut supervisor = Supervisor::default();
        supervisor.spawn_fallible("listener", async { Err(io::Error::other("closed")) });
        let failure = supervisor.next_failure().await.to_string();
        assert_eq!(failure, "the server's listener task failed: closed");
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn a_task_that_blocks_does_not_hold_up_another() {
        let mut supervisor = Supervisor::default();
        let (_release, released) = std::sync::mpsc::channel::<()>();
        let (blocks, is_blocked) = oneshot::channel();
        supervisor.spawn("reload", async move {
            tessera_support::blocking(move || (blocks.send(()), released.recv()))
        });
        supervisor.spawn("expiry", is_blocked);
        assert_eq!(supervisor.next_failure().await.name, "expiry");
    }

    #[tokio::test]
    async fn dropping_the_supervisor_aborts_its_tasks() {
        let mut supervisor = Supervisor::default();
        let (held, dropped) = oneshot::channel::<()>();
        supervisor.spawn("expiry", async move {
            let _held = held;
            pending::<()>().await
        });
        drop(supervisor);
        assert!(dropped.await.is_err());
    }
}
