//! Makes the machines match the store, and reports what it sees.
//!
//! Each slice has a worker that is told only "look again". It then reads the slice's record and
//! works from the difference, so a missed, repeated or merged wake-up is harmless, and a start
//! after a crash is an ordinary pass in which nothing is yet known to be in place.

mod attendants;
mod brake;
mod controller;
mod disks;
mod doors;
mod facts;
mod onegate;
mod planner;
mod volumes;
mod worker;

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

pub use self::controller::Controller;
pub use self::doors::Doors;
pub use self::volumes::VolumeReconciler;
use self::worker::{Event, Worker};
use crate::aggregate::Aggregate;
use crate::driver::{Doorway, Driver, DriverError, Found};
use crate::gateway::Gateway;
use crate::model::ids::SliceId;

/// How many driver calls run at once, over all slices and within one. The second is lower so
/// that a small slice is not queued behind all of a large one.
const CALLS_AT_ONCE: usize = 48;
const CALLS_AT_ONCE_IN_A_SLICE: usize = 32;

pub struct Reconciler {
    shared: Arc<Shared>,
    inboxes: HashMap<SliceId, mpsc::UnboundedSender<Event>>,
    workers: JoinSet<SliceId>,
}

struct Shared {
    aggregate: Arc<Aggregate>,
    driver: Arc<dyn Driver>,
    doorway: Arc<dyn Doorway>,
    gateway: Arc<Gateway>,
    calls: Semaphore,
}

/// Removes all that the driver has made, for a site that no longer has any slice.
pub async fn clear(driver: &dyn Driver) -> Result<(), DriverError> {
    for slice in driver.inventory().await?.into_keys() {
        driver.remove_slice(slice).await?;
    }
    driver.dismantle().await
}

impl Reconciler {
    /// Takes stock of the machines and sets to work on what it finds there.
    pub async fn start(
        aggregate: Arc<Aggregate>,
        driver: Arc<dyn Driver>,
        doorway: Arc<dyn Doorway>,
        gateway: Arc<Gateway>,
    ) -> Result<Self, DriverError> {
        let inventory = driver.inventory().await?;
        let shared = Arc::new(Shared {
            aggregate,
            driver,
            doorway,
            gateway,
            calls: Semaphore::new(CALLS_AT_ONCE),
        });
        let mut reconciler = Self {
            shared,
            inboxes: HashMap::new(),
            workers: JoinSet::new(),
        };
        for (slice, found) in inventory {
            reconciler.shared.aggregate.board().touch(slice);
            reconciler.spawn(slice, found);
        }
        Ok(reconciler)
    }

    /// Works until it is dropped.
    pub async fn run(mut self) {
        let shared = Arc::clone(&self.shared);
        loop {
            tokio::select! {
                slices = shared.aggregate.board().next_touched() => {
                    slices.into_iter().for_each(|slice| self.tell(slice, Event::Touched));
                }
                node = shared.driver.next_exit() => self.tell(node.slice, Event::Exited(node.node)),
                Some(Ok(slice)) = self.workers.join_next() => {
                    if self.inboxes.get(&slice).is_some_and(mpsc::UnboundedSender::is_closed) {
                        self.inboxes.remove(&slice);
                    }
                }
            }
        }
    }

    fn tell(&mut self, slice: SliceId, event: Event) {
        if self
            .inboxes
            .get(&slice)
            .is_none_or(|inbox| inbox.send(event).is_err())
        {
            self.spawn(slice, Found::default());
        }
    }

    fn spawn(&mut self, slice: SliceId, found: Found) {
        let (inbox, events) = mpsc::unbounded_channel();
        let worker = Worker::new(Arc::clone(&self.shared), slice, found);
        self.inboxes.insert(slice, inbox);
        self.workers.spawn(async move {
            worker.run(events).await;
            slice
        });
    }
}
