//! The queue by which operations tell a control loop what has changed.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use tokio::sync::Notify;

/// A set of keys for one consumer. A key that is enqueued twice before it is taken comes out once.
pub(crate) struct WorkQueue<K> {
    queued: Mutex<BTreeSet<K>>,
    wake: Notify,
}

impl<K: Ord> WorkQueue<K> {
    pub(crate) fn enqueue(&self, key: K) {
        self.queued.lock().insert(key);
        self.wake.notify_one();
    }

    /// Waits for keys to be enqueued, and takes them all. Safe to cancel.
    pub(crate) async fn next(&self) -> BTreeSet<K> {
        self.wake.notified().await;
        std::mem::take(&mut self.queued.lock())
    }
}

impl<K> Default for WorkQueue<K> {
    fn default() -> Self {
        Self {
            queued: Mutex::default(),
            wake: Notify::new(),
        }
    }
}
