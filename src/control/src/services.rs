//! The service controller, which advances each OneFlow service whenever something may have changed.
//!
//! Each service has a worker task. It sleeps until an order arrives, the slice's status changes, a
//! node finishes shutting down or the service's next deadline comes. So a running service with no
//! policy costs nothing.

use std::collections::HashMap;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use tessera_aggregate::{Observations, Privileged};
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::metrics::{NodeCounters, NodeMetrics};
use tessera_model::service::Service;
use tessera_model::status::{Condition, Report};
use tessera_model::time::Timestamp;
use tessera_node::{NodeConnector, StatsSource, client as guest};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tracing::{debug, warn};

use crate::recovery::{catch_panic, restart_on_panic};

/// Sleeps use the monotonic clock, but deadlines use the wall clock, which can jump.
const MAX_SLEEP: Duration = Duration::from_secs(30);
const RETRY_DELAY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct ServiceController {
    pub aggregate: Arc<Privileged>,
    pub connector: Arc<dyn NodeConnector>,
    pub stats: Arc<dyn StatsSource>,
}

/// A node that is shutting down, and the end of its grace period.
type Drain = (SliverId, Timestamp);

struct ServiceWorker {
    controller: ServiceController,
    id: u64,
    observations: Observations,
    /// The drains that have been started. `drains` has those that are still under way.
    started_drains: Vec<Drain>,
    drains: JoinSet<Drain>,
    last_readings: Option<(Instant, HashMap<NodeRef, NodeCounters>)>,
    report: Option<(SliceId, watch::Receiver<Report>)>,
}

impl ServiceController {
    /// Runs until it is dropped.
    pub async fn run(self) {
        let mut inboxes: HashMap<u64, watch::Sender<()>> = HashMap::new();
        let mut workers = JoinSet::new();
        loop {
            tokio::select! {
                queued = self.aggregate.next_queued_services() => for id in queued {
                    let inbox = inboxes.entry(id).or_insert_with(|| {
                        let (inbox, wakeups) = watch::channel(());
                        workers.spawn(self.clone().run_worker(id, wakeups));
                        inbox
                    });
                    inbox.send_replace(());
                },
                Some(_) = workers.join_next() => inboxes.retain(|_, inbox| !inbox.is_closed()),
            }
        }
    }

    /// Runs a service's worker until the service is deleted. A worker that panics is replaced. Its
    /// successor starts from the service's record, as it would after a restart of the server.
    async fn run_worker(self, id: u64, wakeups: watch::Receiver<()>) {
        let start = || ServiceWorker::new(self.clone(), id).run(wakeups.clone());
        restart_on_panic(format!("the worker of service {id}"), start).await;
    }
}

impl ServiceWorker {
    fn new(controller: ServiceController, id: u64) -> Self {
        Self {
            controller,
            id,
            observations: Observations::default(),
            started_drains: Vec::new(),
            drains: JoinSet::new(),
            last_readings: None,
            report: None,
        }
    }

    async fn run(mut self, mut wakeups: watch::Receiver<()>) {
        let aggregate = Arc::clone(&self.controller.aggregate);
        loop {
            let advanced = aggregate.advance_service(self.id, &self.observations).await;
            self.observations.figures = None;
            let service = match advanced {
                Ok(Some(service)) => service,
                Ok(None) => return,
                Err(error) => {
                    warn!(service = self.id, error = %error.detail(), "cannot advance a service");
                    sleep(RETRY_DELAY).await;
                    continue;
                }
            };
            if self.start_watching(&service) {
                continue;
            }
            self.start_drains(&service);
            let evaluation = service.next_evaluation(
                &aggregate.services.tallies(&service),
                aggregate.site.exact_now(),
            );
            if evaluation.is_none() {
                self.last_readings = None;
            }
            let wake = [evaluation, service.next_deadline()]
                .into_iter()
                .flatten()
                .min();
            self.wait(
                &mut wakeups,
                wake.filter(|_| !aggregate.is_suspended(&service)),
            )
            .await;
            if evaluation.is_some_and(|due| due <= aggregate.site.exact_now()) {
                self.observations.figures = Some(self.measure(&service).await);
            }
        }
    }

    /// Watches the report of the service's slice. Returns true if the watch is new, because the
    /// service must then be advanced again for anything that was reported before it began.
    fn start_watching(&mut self, service: &Service) -> bool {
        if self.report.as_ref().map(|(slice, _)| *slice) == service.slice {
            return false;
        }
        let status_cache = self.controller.aggregate.status_cache();
        self.report = service
            .slice
            .and_then(|it| Some((it, status_cache.watch(it)?)));
        self.report.is_some() || service.vms().next().is_some()
    }

    async fn wait(&mut self, wakeups: &mut watch::Receiver<()>, until: Option<Timestamp>) {
        let now = self.controller.aggregate.site.exact_now();
        let delay = until.map(|until| (until - now).to_std().unwrap_or_default());
        // No event says when there is room to replace the nodes of a lost machine, so poll for it.
        let delay = (delay
            .into_iter()
            .chain(self.has_nodes_on_lost_members().then_some(RETRY_DELAY)))
        .min();
        let reported = async {
            match &mut self.report {
                Some((_, report)) => report.changed().await,
                None => pending().await,
            }
        };
        tokio::select! {
            Ok(()) = wakeups.changed() => {}
            reported = reported => drop(self.report.take_if(|_| reported.is_err())),
            Some(Ok(drain)) = self.drains.join_next() => drop(self.observations.drained.insert(drain)),
            () = sleep(delay.unwrap_or_default().min(MAX_SLEEP)), if delay.is_some() => {}
        }
    }

    fn has_nodes_on_lost_members(&self) -> bool {
        self.report.as_ref().is_some_and(|(_, report)| {
            (report.borrow().conditions.values()).any(|it| matches!(it, Condition::MachineLost(_)))
        })
    }

    fn start_drains(&mut self, service: &Service) {
        let draining = service
            .vms()
            .filter_map(|(_, vm)| Some((vm.node, vm.grace_ends()?)));
        let draining = Vec::from_iter(draining);
        self.observations
            .drained
            .retain(|drain| draining.contains(drain));
        let Some(slice) = service.slice else { return };
        for &(node, until) in draining
            .iter()
            .filter(|drain| !self.started_drains.contains(drain))
        {
            let ServiceController {
                aggregate,
                connector,
                ..
            } = self.controller.clone();
            self.drains.spawn(async move {
                let grace = (until - aggregate.site.exact_now())
                    .to_std()
                    .unwrap_or_default();
                let at = NodeRef { slice, node };
                let terminate =
                    async { guest::terminate(connector.connect(at).await?, grace).await };
                // A node that cannot be asked gains nothing from waiting, so it counts as drained.
                if let Ok(Err(error)) = catch_panic(terminate).await {
                    debug!(%slice, %node, %error, "a node did not shut down");
                }
                (node, until)
            });
        }
        self.started_drains = draining;
    }

    async fn measure(&mut self, service: &Service) -> HashMap<SliverId, NodeMetrics> {
        let nodes = service.measured().filter_map(|node| {
            Some(NodeRef {
                slice: service.slice?,
                node,
            })
        });
        let readings = self.controller.stats.read(nodes.collect()).await;
        let readings = readings.unwrap_or_else(|error| {
            warn!(service = self.id, %error, "cannot measure a service's nodes");
            HashMap::new()
        });
        let (now, last) = (Instant::now(), self.last_readings.take());
        let figures = readings.iter().map(|(at, &reading)| {
            let since = |(then, earlier): &(Instant, HashMap<_, _>)| {
                reading.rates_since(earlier.get(at)?, now - *then)
            };
            let rates = last.as_ref().and_then(since);
            (
                at.node,
                NodeMetrics {
                    counters: reading,
                    rates,
                },
            )
        });
        let figures = figures.collect();
        self.last_readings = Some((now, readings));
        figures
    }
}
