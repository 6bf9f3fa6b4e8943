//! The reconciler, which makes nodes and links match their slices' records and reports what it sees.
//!
//! Each slice has a worker task. This file starts the workers and routes events to them.
//!
//! Workers see the cluster only as it was last published to them, together with an event. So a
//! worker that has skipped a node because its member is lost always learns of that member's return.

mod calls;
mod context;
mod disks;
mod node_supervisor;
mod start_barrier;
#[cfg(test)]
mod tests;
mod traits;
mod worker;

use std::collections::HashMap;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tessera_aggregate::Privileged;
use tessera_gateway::Gateway;
use tessera_model::cluster::Cluster;
use tessera_model::ids::SliceId;
use tessera_node::NodeConnector;
use tessera_runtime::{Driver, DriverError};
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};

use self::calls::CallLimits;
use self::context::Context;
use self::traits::{AggregateRecords, LoginGateway, Records};
use self::worker::Event;

const INVENTORY_RETRY: Duration = Duration::from_secs(2);

pub struct Reconciler {
    context: Arc<Context>,
    inboxes: HashMap<SliceId, mpsc::UnboundedSender<Event>>,
    workers: JoinSet<SliceId>,
    cluster: watch::Receiver<Arc<Cluster>>,
    /// When to ask the driver for its inventory again. `None` once that has succeeded.
    inventory_due: Option<Instant>,
}

/// Removes everything that the driver has made, for a site that no longer has any slice.
pub async fn clear(driver: &Driver) -> Result<(), DriverError> {
    for slice in driver.site.inventory().await?.into_keys() {
        driver.site.remove_slice(slice).await?;
    }
    driver.site.dismantle().await
}

impl Reconciler {
    /// Reads the driver's inventory, and starts a worker for each slice in it. If the machines
    /// cannot be reached, [`Self::run`] does this as soon as they can.
    pub async fn start(
        aggregate: Arc<Privileged>,
        driver: Driver,
        connector: Arc<dyn NodeConnector>,
        gateway: Arc<Gateway>,
    ) -> Result<Self, DriverError> {
        let records = Arc::new(AggregateRecords(aggregate));
        Self::with_parts(records, driver, connector, gateway).await
    }

    /// Runs until it is dropped.
    pub async fn run(mut self) {
        let context = Arc::clone(&self.context);
        loop {
            let inventory_due = self.inventory_due.unwrap_or_else(Instant::now);
            tokio::select! {
                slices = context.records.status_cache().next_queued() => {
                    slices.into_iter().for_each(|slice| self.send(slice, Event::Enqueued));
                }
                at = context.driver.next_exit() => self.send(at.slice, Event::NodeExited(at.node)),
                Ok(()) = self.cluster.changed() => drop(self.refresh_cluster().await),
                () = sleep_until(inventory_due), if self.inventory_due.is_some() => {
                    drop(self.refresh_cluster().await);
                }
                Some(ended) = self.workers.join_next() => self.on_worker_ended(ended),
            }
        }
    }

    async fn with_parts(
        records: Arc<dyn Records>,
        driver: Driver,
        connector: Arc<dyn NodeConnector>,
        gateway: Arc<dyn LoginGateway>,
    ) -> Result<Self, DriverError> {
        let cluster = driver.site.cluster();
        let context = Arc::new(Context {
            cluster: RwLock::new(Arc::clone(&cluster.borrow())),
            records,
            driver,
            connector,
            gateway,
            limits: Arc::new(CallLimits::new()),
        });
        let mut reconciler = Self {
            context,
            inboxes: HashMap::new(),
            workers: JoinSet::new(),
            cluster,
            inventory_due: Some(Instant::now()),
        };
        match reconciler.refresh_cluster().await {
            Err(error) if !error.is_unreachable() => Err(error),
            _ => Ok(reconciler),
        }
    }

    /// Publishes the cluster as it is now. It counts as unreachable until the inventory has been
    /// read, because a worker could not tell a node that it must stop from one that never started.
    async fn refresh_cluster(&mut self) -> Result<(), DriverError> {
        let mut cluster = Arc::clone(&self.cluster.borrow_and_update());
        let mut outcome = Ok(());
        if self.inventory_due.is_some() && cluster.outage.is_none() {
            outcome = self.load_inventory().await;
        }
        if let Err(error) = &outcome {
            Arc::make_mut(&mut cluster).outage = Some(error.to_string());
        }
        self.inventory_due = (self.inventory_due).map(|_| Instant::now() + INVENTORY_RETRY);
        self.publish(cluster);
        outcome
    }

    async fn load_inventory(&mut self) -> Result<(), DriverError> {
        for (slice, found) in self.context.driver.site.inventory().await? {
            self.context.records.status_cache().enqueue(slice);
            self.send(slice, Event::Found(found));
        }
        self.inventory_due = None;
        Ok(())
    }

    fn publish(&self, cluster: Arc<Cluster>) {
        let earlier = std::mem::replace(&mut *self.context.cluster.write(), Arc::clone(&cluster));
        let members = cluster.changed_availability(&earlier);
        for name in &members {
            match cluster.offline_reason(name) {
                Some(reason) => warn!(?reason, "a machine is lost"),
                None => info!(machine = ?name, "a machine is online"),
            }
        }
        let changed = match (&earlier.outage, &cluster.outage) {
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
            // A worker that has ended has nothing on any machine, so it can miss this.
            drop(inbox.send(Event::MembersChanged(changed.clone())));
        }
    }

    /// Sends an event to the slice's worker, and starts one if there is none.
    fn send(&mut self, slice: SliceId, event: Event) {
        let undelivered = match self.inboxes.get(&slice) {
            Some(inbox) => inbox.send(event).err().map(|refused| refused.0),
            None => Some(event),
        };
        let Some(event) = undelivered else { return };
        let (inbox, events) = mpsc::unbounded_channel();
        drop(inbox.send(event));
        self.inboxes.insert(slice, inbox);
        let context = Arc::clone(&self.context);
        self.workers.spawn(async move {
            worker::run(context, slice, events).await;
            slice
        });
    }

    fn on_worker_ended(&mut self, ended: Result<SliceId, JoinError>) {
        match ended.map_err(JoinError::try_into_panic) {
            Ok(slice) if self.inboxes.get(&slice).is_some_and(|it| it.is_closed()) => {
                self.inboxes.remove(&slice);
            }
            // A worker's task recovers from panics. If that recovery itself panics, nothing would
            // look after the slice, so the reconciler ends too and the supervisor stops the server.
            Err(Ok(panic)) => resume_unwind(panic),
            Ok(_) | Err(Err(_)) => {}
        }
    }
}
