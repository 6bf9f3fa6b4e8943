//! What concurrent node starts share: worker processes, and a limit on how many run at once.
//!
//! Starting a node is mostly CPU-bound. Many more starts than cores would finish no sooner, and
//! would only make the server's API calls wait longer for a core.

use std::num::NonZero;
use std::pin::pin;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::channel::Channel;
use super::process::Identity;

/// There are several slots for each core, because a start also waits for kernel locks and RCU.
const SLOTS_PER_CORE: usize = 4;
/// A node can prolong its own start, but holds a slot for no longer than this.
const MAX_SLOT_TIME: Duration = Duration::from_millis(250);

static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));

/// Gives concurrent starts the same pool, and makes a new one when none is in use.
#[derive(Default)]
pub struct SharedWorkerPool(Mutex<Weak<WorkerPool>>);

/// The workers exit when the last start drops the pool.
pub struct WorkerPool {
    slots: Semaphore,
    /// The idle workers, each with the holder whose namespaces it is in.
    idle: Mutex<Vec<(Identity, Channel)>>,
}

impl SharedWorkerPool {
    pub fn get(&self) -> Arc<WorkerPool> {
        let mut current = self.0.lock();
        current.upgrade().unwrap_or_else(|| {
            let workers = Arc::new(WorkerPool {
                slots: Semaphore::new(*CORES * SLOTS_PER_CORE),
                idle: Mutex::default(),
            });
            *current = Arc::downgrade(&workers);
            workers
        })
    }
}

impl WorkerPool {
    pub async fn throttle<T>(&self, start: impl Future<Output = T>) -> T {
        let slot = self.slots.acquire().await;
        let mut start = pin!(start);
        if let Ok(outcome) = timeout(MAX_SLOT_TIME, &mut start).await {
            return outcome;
        }
        drop(slot);
        start.await
    }

    pub fn take_worker(&self, holder: &Identity) -> Option<Channel> {
        let mut idle = self.idle.lock();
        let (_, worker) = std::iter::from_fn(|| idle.pop())
            .find(|(its, worker)| its == holder && !worker.is_closed())?;
        Some(worker)
    }

    pub fn return_worker(&self, holder: &Identity, worker: Channel) {
        self.idle.lock().push((holder.clone(), worker));
    }
}
