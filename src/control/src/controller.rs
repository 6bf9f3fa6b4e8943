//! Gives each service a turn whenever something may have changed for it.
//!
//! A service's task sleeps until an order, a report on its slice, a node that has shut down or its
//! own next deadline. So a service with no policy costs nothing while it runs.

use std::collections::HashMap;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use tessera_aggregate::{Aggregate, Findings};
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::metrics::{Figures, Reading};
use tessera_model::service::Service;
use tessera_model::status::{Condition, Report};
use tessera_model::time::Timestamp;
use tessera_node::client as guest;
use tessera_node::{NodeConnector, StatsSource};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tracing::{debug, warn};

/// Sleep is by the monotonic clock and deadlines are by the wall clock, which can jump.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Controller {
    pub aggregate: Arc<Aggregate>,
    pub connector: Arc<dyn NodeConnector>,
    pub stats: Arc<dyn StatsSource>,
}

/// A node that is shutting down, and the end of its grace.
type Drain = (SliverId, Timestamp);

/// One service's task.
struct Steward {
    controller: Controller,
    id: u64,
    findings: Findings,
    /// The shutdowns that have been asked for, and those of them that are still under way.
    asked: Vec<Drain>,
    drains: JoinSet<Drain>,
    last_readings: Option<(Instant, HashMap<NodeRef, Reading>)>,
    report: Option<(SliceId, watch::Receiver<Report>)>,
}

impl Controller {
    /// Works until it is dropped.
    pub async fn run(self) {
        let mut inboxes: HashMap<u64, mpsc::Sender<()>> = HashMap::new();
        let mut stewards = JoinSet::new();
        loop {
            tokio::select! {
                touched = self.aggregate.next_touched_services() => for id in touched {
                    let inbox = inboxes.entry(id).or_insert_with(|| {
                        let (inbox, orders) = mpsc::channel(1);
                        stewards.spawn(Steward::new(self.clone(), id).run(orders));
                        inbox
                    });
                    // A full inbox already says all that there is to say.
                    inbox.try_send(()).ok();
                },
                Some(_) = stewards.join_next() => inboxes.retain(|_, inbox| !inbox.is_closed()),
            }
        }
    }
}

impl Steward {
    fn new(controller: Controller, id: u64) -> Self {
        Self {
            controller,
            id,
            findings: Findings::default(),
            asked: Vec::new(),
            drains: JoinSet::new(),
            last_readings: None,
            report: None,
        }
    }

    async fn run(mut self, mut orders: mpsc::Receiver<()>) {
        let aggregate = Arc::clone(&self.controller.aggregate);
        loop {
            let advanced = aggregate.advance_service(self.id, &self.findings).await;
            self.findings.figures = None;
            let service = match advanced {
                Ok(Some(service)) => service,
                Ok(None) => return,
                Err(error) => {
                    warn!(service = self.id, error = %error.detail(), "cannot advance a service");
                    sleep(RETRY).await;
                    continue;
                }
            };
            if self.start_watching(&service) {
                continue;
            }
            self.ask_to_shut_down(&service);
            let evaluation =
                service.next_evaluation(&aggregate.tallies(&service), aggregate.exact_now());
            if evaluation.is_none() {
                self.last_readings = None;
            }
            let wake = [evaluation, service.next_deadline()]
                .into_iter()
                .flatten()
                .min();
            self.wait(
                &mut orders,
                wake.filter(|_| !aggregate.is_suspended(&service)),
            )
            .await;
            if evaluation.is_some_and(|due| due <= aggregate.exact_now()) {
                self.findings.figures = Some(self.measure(&service).await);
            }
        }
    }

    /// True if the watch is new: whatever was reported before it began calls for another turn.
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

    async fn wait(&mut self, orders: &mut mpsc::Receiver<()>, until: Option<Timestamp>) {
        let now = self.controller.aggregate.exact_now();
        let pause = until.map(|until| (until - now).to_std().unwrap_or_default());
        // Nothing says when there is room for what a lost machine had.
        let pause = (pause.into_iter().chain(self.is_stranded().then_some(RETRY))).min();
        let reported = async {
            match &mut self.report {
                Some((_, report)) => report.changed().await,
                None => pending().await,
            }
        };
        tokio::select! {
            Some(()) = orders.recv() => {}
            reported = reported => drop(self.report.take_if(|_| reported.is_err())),
            Some(Ok(drain)) = self.drains.join_next() => drop(self.findings.drained.insert(drain)),
            () = sleep(pause.unwrap_or_default().min(LONGEST_SLEEP)), if pause.is_some() => {}
        }
    }

    fn is_stranded(&self) -> bool {
        self.report.as_ref().is_some_and(|(_, report)| {
            (report.borrow().conditions.values()).any(|it| matches!(it, Condition::Stranded(_)))
        })
    }

    fn ask_to_shut_down(&mut self, service: &Service) {
        let draining = service
            .vms()
            .filter_map(|(_, vm)| Some((vm.node, vm.grace_ends()?)));
        let draining = Vec::from_iter(draining);
        self.findings
            .drained
            .retain(|drain| draining.contains(drain));
        let Some(slice) = service.slice else { return };
        for &(node, until) in draining.iter().filter(|drain| !self.asked.contains(drain)) {
            let Controller {
                aggregate,
                connector,
                ..
            } = self.controller.clone();
            self.drains.spawn(async move {
                let grace = (until - aggregate.exact_now()).to_std().unwrap_or_default();
                let door = connector.connect(NodeRef { slice, node });
                // A node that cannot be asked has nothing to gain from waiting.
                if let Err(error) = async { guest::terminate(door.await?, grace).await }.await {
                    debug!(%slice, %node, %error, "a node did not shut down");
                }
                (node, until)
            });
        }
        self.asked = draining;
    }

    async fn measure(&mut self, service: &Service) -> HashMap<SliverId, Figures> {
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
            (at.node, Figures { reading, rates })
        });
        let figures = figures.collect();
        self.last_readings = Some((now, readings));
        figures
    }
}
