//! Tasks that end together, so that closing a node or a connection leaves nothing running.

use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

#[derive(Clone, Default)]
pub struct TaskScope {
    token: CancellationToken,
    tasks: TaskTracker,
}

impl TaskScope {
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let token = self.token.clone();
        self.tasks.spawn(token.run_until_cancelled_owned(task));
    }

    /// A scope whose tasks also belong to this one. Its guard can cancel them sooner.
    pub fn child(&self) -> Self {
        Self {
            token: self.token.child_token(),
            tasks: self.tasks.clone(),
        }
    }

    /// A scope that is cancelled with this one, but whose tasks are counted and awaited separately.
    pub fn untracked_child(&self) -> Self {
        Self {
            token: self.token.child_token(),
            tasks: TaskTracker::new(),
        }
    }

    /// Cancels the tasks when it is dropped.
    pub fn guard(&self) -> DropGuard {
        self.token.clone().drop_guard()
    }

    /// Cancels the tasks, and waits until they have dropped all that they hold.
    pub async fn end(&self) {
        self.token.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    pub fn has_ended(&self) -> bool {
        self.token.is_cancelled()
    }

    /// How many tasks run, in this scope and in all that share its count through [`Self::child`].
    pub fn load(&self) -> usize {
        self.tasks.len()
    }
}
