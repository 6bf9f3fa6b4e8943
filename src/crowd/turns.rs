//! Costly work, one piece at a time for each source, so that a source queues behind itself alone.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::Source;

#[derive(Default)]
pub struct Turns(Mutex<HashMap<Source, Weak<tokio::sync::Mutex<()>>>>);

impl Turns {
    /// The turn lasts until the guard is dropped.
    pub async fn take(&self, source: Source) -> OwnedMutexGuard<()> {
        self.queue(source).lock_owned().await
    }

    fn queue(&self, source: Source) -> Arc<tokio::sync::Mutex<()>> {
        let mut queues = self.0.lock();
        queues
            .get(&source)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| {
                queues.retain(|_, queue| queue.strong_count() > 0);
                let queue = Arc::default();
                queues.insert(source, Arc::downgrade(&queue));
                queue
            })
    }
}
