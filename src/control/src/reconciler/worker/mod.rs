//! The worker of one slice: what it knows about the machines, and when it makes a pass.
//!
//! [`pass`] is what one pass does, [`steps`] is the driver calls that it makes, and
//! [`emergency_stop`] is how a shutdown interrupts it.

mod emergency_stop;
mod pass;
mod steps;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tessera_aggregate::StatusCache;
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::plan::LinkPlan;
use tessera_model::status::Condition;
use tessera_runtime::SliceInventory;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, sleep};
use tracing::warn;

use self::pass::Outcome;
use self::steps::Step;
use super::calls::Calls;
use super::context::Context;
use super::disks::Disks;
use super::node_supervisor::NodeSupervisor;
use super::start_barrier::StartBarrier;
use crate::planner::PlannedNode;
use crate::recovery::{Backoff, RestartPolicy, catch_panic};

/// A node that keeps exiting is started again no more often than this.
const MIN_RESTART_INTERVAL: Duration = Duration::from_secs(1);

pub(super) enum Event {
    /// The slice's record may have changed.
    Enqueued,
    NodeExited(SliverId),
    /// The driver's inventory has these nodes and links of the slice, in whatever state.
    Found(SliceInventory),
    /// These members were lost or have come back. `None` is the whole cluster.
    MembersChanged(Option<Arc<BTreeSet<String>>>),
}

struct Worker {
    context: Arc<Context>,
    slice: SliceId,
    nodes: Applied<PlannedNode>,
    links: Applied<LinkPlan>,
    /// The member of each node that has had a plan and is not yet removed.
    members: HashMap<SliverId, String>,
    conditions: HashMap<SliverId, Condition>,
    calls: Calls<Step>,
    node_supervisor: NodeSupervisor,
    start_barrier: StartBarrier,
    disks: Disks,
    /// Whether the driver may have anything of this slice.
    on_machines: bool,
    /// When each node that exited by itself was last started again.
    last_restarts: HashMap<SliverId, Instant>,
    /// Nodes that were halted. The driver requires that the next call for each begins with a freeze.
    halted: HashSet<SliverId>,
}

/// Every sliver that may exist on the machines, with the plan that it is known to follow, if any.
type Applied<P> = BTreeMap<SliverId, Option<P>>;

/// Reconciles a slice until it is deleted and nothing of it is left. A worker that panics is
/// replaced after a back-off, and events wait in the channel meanwhile.
pub(super) async fn run(
    context: Arc<Context>,
    slice: SliceId,
    mut events: UnboundedReceiver<Event>,
) {
    let (mut worker, mut is_successor) = (Worker::new(context, slice), false);
    let mut policy = RestartPolicy::new();
    loop {
        let work = async {
            if is_successor {
                Box::pin(worker.recover()).await;
            }
            worker.run(&mut events).await;
        };
        let Err(panic) = catch_panic(work).await else {
            return;
        };
        let task = format!("the worker of slice {slice}");
        policy.wait_after(&task, panic).await;
        (worker, is_successor) = (worker.into_successor(), true);
    }
}

impl Worker {
    fn new(context: Arc<Context>, slice: SliceId) -> Self {
        Self {
            node_supervisor: NodeSupervisor::new(Arc::clone(&context), slice),
            calls: Calls::new(Arc::clone(&context.limits)),
            context,
            slice,
            nodes: Applied::new(),
            links: Applied::new(),
            members: HashMap::new(),
            conditions: HashMap::new(),
            start_barrier: StartBarrier::default(),
            disks: Disks::default(),
            on_machines: true,
            last_restarts: HashMap::new(),
            halted: HashSet::new(),
        }
    }

    /// A new worker that inherits only what the driver's inventory cannot tell it: the calls under
    /// way, which its own must not overlap, and the nodes that still need a freeze.
    fn into_successor(self) -> Self {
        Self {
            calls: self.calls,
            halted: self.halted,
            ..Self::new(self.context, self.slice)
        }
    }

    /// Learns what is running, as a new server does. The next pass then adopts or removes it.
    async fn recover(&mut self) {
        let mut backoff = Backoff::default();
        let mut inventory = loop {
            match self.context.driver.site.inventory().await {
                Ok(inventory) => break inventory,
                Err(error) => warn!(slice = %self.slice, %error, "cannot read the inventory yet"),
            }
            sleep(backoff.next_delay()).await;
        };
        let found = inventory.remove(&self.slice).unwrap_or_default();
        self.handle(Event::Found(found));
        // The next pass may panic too, and a shutdown must not depend on it.
        if self.context.records.is_shut_down(self.slice) && self.has_nodes_to_halt() {
            self.emergency_stop().await;
        }
    }

    async fn run(&mut self, events: &mut UnboundedReceiver<Event>) {
        let (mut backoff, mut delay) = (Backoff::default(), Duration::ZERO);
        loop {
            while let Ok(event) = events.try_recv() {
                delay = delay.max(self.handle(event).unwrap_or_default());
            }
            while let Some(Some(ended)) = self.calls.next().now_or_never() {
                self.record(ended);
            }
            if !delay.is_zero() {
                sleep(std::mem::take(&mut delay)).await;
            }
            // The future is boxed because it is large, and most workers are idle.
            let retry = match Box::pin(self.pass()).await {
                Outcome::Removed => return self.status_cache().forget(self.slice),
                Outcome::Interrupted => continue,
                Outcome::Unfinished => Some(backoff.next_delay()),
                Outcome::Settled => {
                    backoff.reset();
                    None
                }
            };
            match self.wait_for_work(events, retry).await {
                Some(wait) => delay = wait,
                None => return,
            }
        }
    }

    /// Waits for a reason to make a pass, and returns how long to delay that pass. Returns `None` if
    /// the reconciler has stopped.
    async fn wait_for_work(
        &mut self,
        events: &mut UnboundedReceiver<Event>,
        retry: Option<Duration>,
    ) -> Option<Duration> {
        loop {
            tokio::select! {
                event = events.recv() => {
                    let delay = self.handle(event?).or(retry.map(|_| Duration::ZERO));
                    if delay.is_some() {
                        return delay;
                    }
                    continue;
                }
                Some(ended) = self.calls.next() => drop(self.record(ended)),
                () = sleep(retry.unwrap_or_default()), if retry.is_some() => {}
            }
            return Some(Duration::ZERO);
        }
    }

    /// Returns how long to delay the pass that the event needs, or `None` if it needs no pass.
    fn handle(&mut self, event: Event) -> Option<Duration> {
        match event {
            Event::Enqueued => {}
            Event::NodeExited(node) => return Some(self.on_node_exited(node)),
            Event::Found(SliceInventory { nodes, links }) => {
                self.nodes.extend(nodes.into_iter().map(|id| (id, None)));
                self.links.extend(links.into_iter().map(|id| (id, None)));
                self.on_machines = true;
            }
            Event::MembersChanged(changed) => {
                let has_changed = |member| changed.as_ref().is_none_or(|it| it.contains(member));
                let affected = self.members.iter().filter(|(_, it)| has_changed(*it));
                let affected = Vec::from_iter(affected.map(|(id, _)| *id));
                if affected.is_empty() && changed.is_some() {
                    return None;
                }
                self.invalidate_with_links(affected);
            }
        }
        Some(Duration::ZERO)
    }

    /// Marks a node to be booted again, and returns how long to delay that.
    fn on_node_exited(&mut self, node: SliverId) -> Duration {
        if !self.nodes.contains_key(&node) {
            return Duration::ZERO;
        }
        self.invalidate_with_links([node]);
        warn!(slice = %self.slice, %node, "a node ended by itself; starting it again");
        self.conditions.insert(node, Condition::Recovering);
        self.status_cache().publish(self.slice, |report| {
            report.conditions.insert(node, Condition::Recovering);
            report.deaths.insert(node, self.context.records.now());
        });
        let last = self.last_restarts.insert(node, Instant::now());
        last.map_or(Duration::ZERO, |last| {
            MIN_RESTART_INTERVAL.saturating_sub(last.elapsed())
        })
    }

    /// Forgets which plans these nodes follow, and every link's too, because whatever happened to
    /// the nodes may have removed links.
    fn invalidate_with_links(&mut self, nodes: impl IntoIterator<Item = SliverId>) {
        for node in nodes {
            self.invalidate_node(node);
            self.node_supervisor.release(node);
        }
        for (link, applied) in &mut self.links {
            *applied = None;
            self.calls.invalidate(*link);
        }
    }

    fn invalidate_node(&mut self, node: SliverId) {
        self.nodes.entry(node).and_modify(|applied| *applied = None);
        self.calls.invalidate(node);
    }

    fn status_cache(&self) -> &StatusCache {
        self.context.records.status_cache()
    }

    fn node_ref(&self, node: SliverId) -> NodeRef {
        NodeRef {
            slice: self.slice,
            node,
        }
    }
}
