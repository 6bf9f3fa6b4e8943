//! What the nodes that are starting at one time share: worker processes, and turns on the cores.
//!
//! Starting a node is mostly computing, so many more at once than there are cores would finish no
//! sooner, and would only lengthen the queue in which the server's calls wait for a core.

use std::num::NonZero;
use std::pin::pin;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::channel::Channel;
use super::process::Identity;

/// A start also waits, for the kernel's locks and readers.
const TURNS_A_CORE: usize = 4;
/// A node can drag out its own start, but holds up others for no longer than this.
const LONGEST_TURN: Duration = Duration::from_millis(250);

static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));

/// Finds the crew that is at work, if any is.
#[derive(Default)]
pub struct Roster(Mutex<Weak<Crew>>);

/// Its workers end when the last start lets go of it.
pub struct Crew {
    turns: Semaphore,
    /// Each with the keeper in whose namespaces it is.
    idle: Mutex<Vec<(Identity, Channel)>>,
}

impl Roster {
    pub fn join(&self) -> Arc<Crew> {
        let mut current = self.0.lock();
        current.upgrade().unwrap_or_else(|| {
            let crew = Arc::new(Crew {
                turns: Semaphore::new(*CORES * TURNS_A_CORE),
                idle: Mutex::default(),
            });
            *current = Arc::downgrade(&crew);
            crew
        })
    }
}

impl Crew {
    pub async fn in_turn<T>(&self, start: impl Future<Output = T>) -> T {
        let turn = self.turns.acquire().await;
        let mut start = pin!(start);
        if let Ok(outcome) = timeout(LONGEST_TURN, &mut start).await {
            return outcome;
        }
        drop(turn);
        start.await
    }

    pub fn take_worker(&self, keeper: &Identity) -> Option<Channel> {
        let mut idle = self.idle.lock();
        let (_, worker) = std::iter::from_fn(|| idle.pop())
            .find(|(its, worker)| its == keeper && !worker.is_closed())?;
        Some(worker)
    }

    pub fn return_worker(&self, keeper: &Identity, worker: Channel) {
        self.idle.lock().push((keeper.clone(), worker));
    }
}
