//! Makes the machines match the store, and reports what it sees.
//!
//! Each slice has a worker that is told only "look again". It then reads the slice's record and
//! works from the difference, so a missed, repeated or merged wake-up is harmless, and a start
//! after a crash is an ordinary pass in which nothing is yet known to be in place.
//!
//! Workers see the cluster only as it has been announced to them, so one that has set a node aside
//! for a lost member is sure to hear of that member's return.

mod attendants;
mod brake;
mod calls;
mod controller;
mod disks;
mod facts;
mod login_guard;
mod onegate;
mod planner;
mod recovery;
mod supervisor;
mod volumes;
mod worker;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tessera_aggregate::Aggregate;
use tessera_gateway::Gateway;
use tessera_model::cluster::Cluster;
use tessera_model::ids::SliceId;
use tessera_node::NodeConnector;
use tessera_runtime::{Driver, DriverError};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};

use self::calls::Turns;
pub use self::controller::Controller;
pub use self::login_guard::LoginGuard;
pub use self::supervisor::{Supervisor, TaskFailure};
pub use self::volumes::{VolumeExports, VolumeReconciler};
use self::worker::{Event, Worker};

const STOCKTAKING_RETRY: Duration = Duration::from_secs(2);

pub struct Reconciler {
    shared: Arc<Shared>,
    inboxes: HashMap<SliceId, mpsc::UnboundedSender<Event>>,
    workers: JoinSet<SliceId>,
    cluster: watch::Receiver<Arc<Cluster>>,
    /// When to try again to take stock, until that has been done once.
    stocktaking: Option<Instant>,
}

struct Shared {
    aggregate: Arc<Aggregate>,
    driver: Driver,
    connector: Arc<dyn NodeConnector>,
    gateway: Arc<Gateway>,
    turns: Turns,
    announced: RwLock<Arc<Cluster>>,
}

/// Removes all that the driver has made, for a site that no longer has any slice.
pub async fn clear(driver: &Driver) -> Result<(), DriverError> {
    for slice in driver.site.inventory().await?.into_keys() {
        driver.site.remove_slice(slice).await?;
    }
    driver.site.dismantle().await
}

impl Reconciler {
    /// Takes stock of the machines and sets to work on what it finds there. If they cannot be
    /// reached, it does so when they can.
    pub async fn start(
        aggregate: Arc<Aggregate>,
        driver: Driver,
        connector: Arc<dyn NodeConnector>,
        gateway: Arc<Gateway>,
    ) -> Result<Self, DriverError> {
        let cluster = driver.site.cluster();
        let shared = Arc::new(Shared {
            announced: RwLock::new(Arc::clone(&cluster.borrow())),
            aggregate,
            driver,
            connector,
            gateway,
            turns: Turns::new(),
        });
        let mut reconciler = Self {
            shared,
            inboxes: HashMap::new(),
            workers: JoinSet::new(),
            cluster,
            stocktaking: Some(Instant::now()),
        };
        match reconciler.survey().await {
            Err(error) if !error.is_absence() => Err(error),
            _ => Ok(reconciler),
        }
    }

    /// Works until it is dropped.
    pub async fn run(mut self) {
        let shared = Arc::clone(&self.shared);
        loop {
            let stocktaking = self.stocktaking.unwrap_or_else(Instant::now);
            tokio::select! {
                slices = shared.aggregate.status_cache().next_queued() => {
                    slices.into_iter().for_each(|slice| self.tell(slice, Event::Touched));
                }
                node = shared.driver.next_exit() => self.tell(node.slice, Event::Exited(node.node)),
                Ok(()) = self.cluster.changed() => drop(self.survey().await),
                () = sleep_until(stocktaking), if self.stocktaking.is_some() => {
                    drop(self.survey().await);
                }
                Some(Ok(slice)) = self.workers.join_next() => {
                    if self.inboxes.get(&slice).is_some_and(mpsc::UnboundedSender::is_closed) {
                        self.inboxes.remove(&slice);
                    }
                }
            }
        }
    }

    /// Announces the cluster as it is now. Until stock has been taken it counts as out of reach, as
    /// a node that should be stopped could not be told from one that was never started.
    async fn survey(&mut self) -> Result<(), DriverError> {
        let mut cluster = Arc::clone(&self.cluster.borrow_and_update());
        let mut outcome = Ok(());
        if self.stocktaking.is_some() && cluster.outage.is_none() {
            outcome = self.take_stock().await;
        }
        if let Err(error) = &outcome {
            Arc::make_mut(&mut cluster).outage = Some(error.to_string());
        }
        self.stocktaking = (self.stocktaking).map(|_| Instant::now() + STOCKTAKING_RETRY);
        self.announce(cluster);
        outcome
    }

    async fn take_stock(&mut self) -> Result<(), DriverError> {
        for (slice, found) in self.shared.driver.site.inventory().await? {
            self.shared.aggregate.status_cache().enqueue(slice);
            self.tell(slice, Event::Found(found));
        }
        self.stocktaking = None;
        Ok(())
    }

    fn announce(&self, cluster: Arc<Cluster>) {
        let earlier = std::mem::replace(&mut *self.shared.announced.write(), Arc::clone(&cluster));
        let members = cluster.lost_or_back(&earlier);
        for name in &members {
            match cluster.loss(name) {
                Some(reason) => warn!(?reason, "a machine is lost"),
                None => info!(machine = ?name, "a machine is online"),
            }
        }
        let upset = match (&earlier.outage, &cluster.outage) {
            (None, Some(reason)) => {
                warn!(?reason, "the cluster cannot be reached");
                None
            }
            (Some(_), None) => {
                info!("the cluster can be reached again");
                None
            }
            _ if members.is_empty() => return,
            _ => Some(Arc::new(members)),
        };
        for inbox in self.inboxes.values() {
            // A worker that has ended has nothing on any machine.
            drop(inbox.send(Event::Upset(upset.clone())));
        }
    }

    fn tell(&mut self, slice: SliceId, event: Event) {
        let unheard = match self.inboxes.get(&slice) {
            Some(inbox) => inbox.send(event).err().map(|refused| refused.0),
            None => Some(event),
        };
        let Some(event) = unheard else { return };
        let (inbox, events) = mpsc::unbounded_channel();
        drop(inbox.send(event));
        let worker = Worker::new(Arc::clone(&self.shared), slice);
        self.inboxes.insert(slice, inbox);
        self.workers.spawn(async move {
            worker.run(events).await;
            slice
        });
    }
}

impl Shared {
    fn cluster(&self) -> Arc<Cluster> {
        Arc::clone(&self.announced.read())
    }
}
