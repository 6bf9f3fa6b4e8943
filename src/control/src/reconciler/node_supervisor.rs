//! Supervises a slice's running nodes through their agents, in the same way for every runtime. It
//! starts their start-up services, follows how those end, and serves the nodes' callbacks.
//!
//! A node's agent knows whether this boot's services have run, and how they ended. So adopting a
//! node repeats no service and loses no failure.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::plan::{NodePlan, Run};
use tessera_model::status::Startup;
use tessera_model::topology::StartupService;
use tessera_node::NodeStream;
use tessera_node::client::{self, Callback, GuestError, Outcome, Query, Services};
use tokio::sync::{Notify, Semaphore, SetOnce};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;
use tracing::debug;

use super::calls;
use super::context::Context;
use crate::facts::ManifestCache;
use crate::planner::PlannedNode;
use crate::recovery::restart_on_panic;

/// How many queries of one slice's nodes are answered at once. The others wait in their nodes.
const MAX_CONCURRENT_QUERIES: usize = 16;
const RECONNECT_DELAY: Duration = Duration::from_secs(1);
/// The most characters of a service's command, and of its last line of output, in a status.
const MAX_EXCERPT: usize = 160;

pub(super) struct NodeSupervisor {
    shared: Arc<Shared>,
    nodes: HashMap<SliverId, SupervisedNode>,
}

/// What the node tasks of one slice share.
struct Shared {
    context: Arc<Context>,
    slice: SliceId,
    manifest: ManifestCache,
    queries: Arc<Semaphore>,
}

struct SupervisedNode {
    run: Run,
    services: Vec<StartupService>,
    agent: Arc<Agent>,
    _task: AbortOnDropHandle<()>,
}

/// The server's side of one node's agent.
struct Agent {
    shared: Arc<Shared>,
    at: NodeRef,
    services_started: SetOnce<()>,
    services_changed: Notify,
}

impl NodeSupervisor {
    pub(super) fn new(context: Arc<Context>, slice: SliceId) -> Self {
        let shared = Shared {
            context,
            slice,
            manifest: ManifestCache::default(),
            queries: Arc::new(Semaphore::new(MAX_CONCURRENT_QUERIES)),
        };
        Self {
            shared: Arc::new(shared),
            nodes: HashMap::new(),
        }
    }

    /// Releases the nodes that are about to stop, boot again or get other services.
    ///
    /// Services that have yet to start are reported as running, so that a client that waits for them
    /// does not take a node that is ready for one whose services are done.
    pub(super) fn retain_unchanged(&mut self, planned: &BTreeMap<SliverId, PlannedNode>) {
        self.nodes.retain(|id, node| {
            let plan = planned.get(id).map(|it| &it.plan);
            plan.is_some_and(|plan| plan.run == node.run && plan.services == node.services)
        });
        let status_cache = self.shared.context.records.status_cache();
        status_cache.publish(self.shared.slice, |report| {
            report.startups.retain(|id, _| self.nodes.contains_key(id));
            for (id, PlannedNode { plan, .. }) in planned {
                if matches!(plan.run, Run::Running { .. }) && !plan.services.is_empty() {
                    report.startups.entry(*id).or_insert(Startup {
                        running: true,
                        failure: None,
                    });
                }
            }
        });
    }

    pub(super) fn release(&mut self, node: SliverId) {
        self.nodes.remove(&node);
    }

    /// Serves the callbacks of those nodes that are running. Also starts their services, except for
    /// a node whose boot number is in `incomplete_starts`. Returns false if that must be retried.
    pub(super) async fn supervise(
        &mut self,
        applied: Vec<&NodePlan>,
        incomplete_starts: &HashSet<u64>,
    ) -> bool {
        let mut starts = Vec::new();
        for plan in applied {
            let Run::Running { boot } = plan.run else {
                continue;
            };
            let spawn = || SupervisedNode::spawn(&self.shared, plan);
            let agent = &self.nodes.entry(plan.at.node).or_insert_with(spawn).agent;
            if !agent.services_started.initialized() && !incomplete_starts.contains(&boot) {
                starts.push(Arc::clone(agent).start_services(plan));
            }
        }
        let mut starts = stream::iter(starts).buffer_unordered(calls::MAX_PER_SLICE);
        let mut all_started = true;
        while let Some(started) = starts.next().await {
            all_started &= started;
        }
        all_started
    }
}

impl SupervisedNode {
    fn spawn(shared: &Arc<Shared>, plan: &NodePlan) -> Self {
        let agent = Arc::new(Agent {
            shared: Arc::clone(shared),
            at: plan.at,
            services_started: SetOnce::new_with(plan.services.is_empty().then_some(())),
            services_changed: Notify::new(),
        });
        Self {
            run: plan.run,
            services: plan.services.clone(),
            _task: AbortOnDropHandle::new(tokio::spawn(Arc::clone(&agent).run())),
            agent,
        }
    }
}

impl Agent {
    async fn start_services(self: Arc<Self>, plan: &NodePlan) -> bool {
        match async { client::start_services(self.connect().await?, plan).await }.await {
            Ok(services) => {
                self.publish(startup(&services));
                self.services_started.set(()).ok();
                true
            }
            Err(error) => {
                self.publish(Startup {
                    running: false,
                    failure: Some(format!("cannot start the services: {error}")),
                });
                false
            }
        }
    }

    async fn run(self: Arc<Self>) {
        let mut is_restart = false;
        restart_on_panic(format!("the task of node {}", self.at.node), || {
            // A notification may have been lost with the task that panicked.
            if std::mem::replace(&mut is_restart, true) {
                self.services_changed.notify_one();
            }
            async {
                tokio::join!(self.stay_subscribed(), self.follow_services());
            }
        })
        .await;
    }

    async fn stay_subscribed(self: &Arc<Self>) {
        let NodeRef { slice, node } = self.at;
        loop {
            if let Err(error) = self.serve_callbacks().await {
                debug!(%slice, %node, %error, "lost the connection to a node's agent");
            }
            sleep(RECONNECT_DELAY).await;
            // A notification may have been lost with the connection.
            self.services_changed.notify_one();
        }
    }

    async fn follow_services(&self) {
        self.services_started.wait().await;
        loop {
            self.services_changed.notified().await;
            match async { client::services(self.connect().await?).await }.await {
                Ok(services) => self.publish(startup(&services)),
                Err(_) => {
                    sleep(RECONNECT_DELAY).await;
                    self.services_changed.notify_one();
                }
            }
        }
    }

    async fn serve_callbacks(self: &Arc<Self>) -> Result<(), GuestError> {
        let mut callbacks = client::subscribe(self.connect().await?).await?;
        loop {
            let callback = callbacks.next().await?;
            let stream = callbacks.accept(self.connect().await?).await?;
            if let Callback::Ssh { address, port } = callback {
                let address = address.parse().unwrap_or(Ipv4Addr::UNSPECIFIED.into());
                let from = SocketAddr::new(address, port);
                (self.shared.context.gateway).accept_login(self.at, stream, from);
                continue;
            }
            let permit = Arc::clone(&self.shared.queries).acquire_owned().await;
            let agent = Arc::clone(self);
            tokio::spawn(async move {
                let _permit = permit;
                client::answer(stream, |query| agent.answer(query)).await
            });
        }
    }

    async fn answer(&self, query: Query) -> Result<String, String> {
        let records = &self.shared.context.records;
        match query {
            Query::Fact { key } => records.fact(self.at, &key, &self.shared.manifest).await,
            Query::OneGate { arguments } => records.onegate(self.at, arguments).await,
            Query::ServicesChanged => {
                self.services_changed.notify_one();
                Ok(String::new())
            }
        }
    }

    async fn connect(&self) -> io::Result<NodeStream> {
        self.shared.context.connector.connect(self.at).await
    }

    fn publish(&self, startup: Startup) {
        let status_cache = self.shared.context.records.status_cache();
        status_cache.publish(self.at.slice, |report| {
            report.startups.insert(self.at.node, startup);
        });
    }
}

fn startup(services: &Services) -> Startup {
    let mut failures = services.outcomes.iter().filter_map(describe_failure);
    let failure = failures.next().map(|first| match failures.count() {
        0 => first,
        more => format!("{first} (and {more} more failed)"),
    });
    Startup {
        running: services.running,
        failure,
    }
}

fn describe_failure(outcome: &Outcome) -> Option<String> {
    let status = outcome.status.filter(|status| *status != 0)?;
    let service = &outcome.service;
    let text = format!("the service `{service:.MAX_EXCERPT$}` ended with status {status}");
    let mut lines = outcome.log_tail.lines();
    Some(match lines.rfind(|line| !line.trim().is_empty()) {
        Some(last_line) => format!("{text}: {last_line:.MAX_EXCERPT$}"),
        None => text,
    })
}
