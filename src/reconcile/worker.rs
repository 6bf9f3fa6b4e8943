//! Keeps one slice's nodes and links as its record wants them.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::brake;

use super::attendants::Attendants;
use super::disks::Disks;
use super::planner::{self, PlannedNode, SlicePlan};
use super::{CALLS_AT_ONCE_IN_A_SLICE, Shared};
use crate::aggregate::Board;
use crate::driver::Found;
use crate::model::ids::{NodeRef, SliceId, SliverId};
use crate::model::plan::{LinkPlan, Run};
use crate::model::slice::Slice;
use crate::model::status::Condition;
use crate::telemetry::metrics;

const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
/// Nodes that keep ending are brought back no more often than this.
const REVIVAL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) enum Event {
    Touched,
    Exited(SliverId),
}

pub(super) struct Worker {
    shared: Arc<Shared>,
    slice: SliceId,
    nodes: Known<PlannedNode>,
    links: Known<LinkPlan>,
    attendants: Attendants,
    disks: Disks,
    /// Whether the driver may have anything of this slice.
    on_machines: bool,
    /// When each node that ended by itself was last brought back.
    revived: HashMap<SliverId, Instant>,
}

/// Whatever may exist on the machines, with the plan that it is known to follow, if any.
type Known<P> = BTreeMap<SliverId, Option<P>>;

enum Outcome {
    Settled,
    /// Something failed, and is worth another try.
    Unfinished,
    /// The slice is deleted and nothing of it is left.
    Gone,
}

impl Worker {
    pub(super) fn new(shared: Arc<Shared>, slice: SliceId, found: Found) -> Self {
        Self {
            attendants: Attendants::new(Arc::clone(&shared), slice),
            shared,
            slice,
            nodes: found.nodes.into_iter().map(|id| (id, None)).collect(),
            links: found.links.into_iter().map(|id| (id, None)).collect(),
            disks: Disks::default(),
            on_machines: true,
            revived: HashMap::new(),
        }
    }

    pub(super) async fn run(mut self, mut events: mpsc::UnboundedReceiver<Event>) {
        let mut retry = FIRST_RETRY;
        loop {
            let event = match self.braked_pass().await {
                Outcome::Gone => return self.board().forget(self.slice),
                Outcome::Settled => {
                    retry = FIRST_RETRY;
                    events.recv().await
                }
                Outcome::Unfinished => {
                    let woken = timeout(retry, events.recv()).await;
                    retry = (retry * 2).min(LONGEST_RETRY);
                    woken.unwrap_or(Some(Event::Touched))
                }
            };
            let Some(first) = event else { return };
            let mut pause = Duration::ZERO;
            for event in std::iter::once(first).chain(std::iter::from_fn(|| events.try_recv().ok()))
            {
                if let Event::Exited(node) = event {
                    pause = pause.max(self.node_exited(node));
                }
            }
            if !pause.is_zero() {
                sleep(pause).await;
            }
        }
    }

    /// Marks a node for booting again, and says how long to wait before that.
    fn node_exited(&mut self, node: SliverId) -> Duration {
        let Some(applied) = self.nodes.get_mut(&node) else {
            return Duration::ZERO;
        };
        *applied = None;
        self.attendants.release(node);
        // Whatever ended the node may have taken its links too.
        self.links.values_mut().for_each(|applied| *applied = None);
        warn!(slice = %self.slice, %node, "a node ended by itself; starting it again");
        self.board().post(self.slice, |report| {
            report.conditions.insert(node, Condition::Recovering);
            report
                .deaths
                .insert(node, self.shared.aggregate.exact_now());
        });
        let last = self.revived.insert(node, Instant::now());
        last.map_or(Duration::ZERO, |last| {
            REVIVAL_INTERVAL.saturating_sub(last.elapsed())
        })
    }

    async fn braked_pass(&mut self) -> Outcome {
        let may_run = |applied: &Option<PlannedNode>| {
            applied
                .as_ref()
                .is_none_or(|node| matches!(node.plan.run, Run::Running { .. }))
        };
        let nodes = self.nodes.iter().filter(|(_, applied)| may_run(applied));
        let nodes: Vec<NodeRef> = nodes.map(|(id, _)| self.at(*id)).collect();
        let (shared, slice, pass_over) = (
            Arc::clone(&self.shared),
            self.slice,
            CancellationToken::new(),
        );
        let pass = async {
            let _signal = pass_over.drop_guard_ref();
            self.pass().await
        };
        let (outcome, halted) =
            tokio::join!(pass, brake::stand_by(&shared, slice, &nodes, &pass_over));
        if !halted {
            return outcome;
        }
        // From here on the nodes are frozen in the ordinary way, which the next pass keeps or undoes.
        for node in nodes {
            let Some(applied) = self.nodes.get_mut(&node.node) else {
                continue;
            };
            if may_run(applied) {
                *applied = None;
                if let Err(error) = shared.driver.freeze(node).await {
                    warn!(%slice, node = %node.node, %error, "cannot freeze a node");
                }
            }
        }
        outcome
    }

    async fn pass(&mut self) -> Outcome {
        let slice = match self.shared.aggregate.wanted(self.slice).await {
            Ok(slice) => slice,
            Err(error) => {
                warn!(slice = %self.slice, %error, "cannot read a slice; leaving it as it is");
                return Outcome::Unfinished;
            }
        };
        let Some(slice) = slice else {
            self.attendants.keep_to(&BTreeMap::new());
            return if self.remove_all().await {
                Outcome::Gone
            } else {
                Outcome::Unfinished
            };
        };

        let egress = self.shared.aggregate.has_egress(&slice);
        let mut plan = tokio::task::block_in_place(|| planner::plan(&slice, egress));
        self.attendants.keep_to(&plan.nodes);
        let mut conditions = HashMap::new();
        let removed = if plan.nodes.is_empty() && plan.links.is_empty() {
            self.remove_all().await
        } else {
            self.on_machines = true;
            let removed = self.remove_unplanned(&plan).await;
            let disks_done = self.apply_disks(&slice, &mut plan, &mut conditions).await;
            self.apply_links(plan.links, slice.revision, &mut conditions)
                .await;
            self.apply_nodes(plan.nodes, slice.revision, &mut conditions)
                .await;
            removed && disks_done
        };

        let applied = self.nodes.values().flatten().map(|node| &node.plan);
        let attended = self.attendants.attend(applied.collect()).await;

        let failed = conditions
            .values()
            .any(|condition| matches!(condition, Condition::Failed(_)));
        self.board().post(self.slice, |report| {
            report.settled = slice.revision;
            report.has_leftovers = !removed;
            report.deaths.retain(|id, _| conditions.contains_key(id));
            report.conditions = conditions;
        });
        if removed && attended && !failed {
            Outcome::Settled
        } else {
            Outcome::Unfinished
        }
    }

    async fn remove_all(&mut self) -> bool {
        if !self.on_machines {
            return true;
        }
        for node in self.nodes.keys() {
            self.shared.gateway.close(self.at(*node)).await;
        }
        let removed = self.call(self.shared.driver.remove_slice(self.slice)).await;
        if let Err(error) = &removed {
            warn!(slice = %self.slice, %error, "cannot remove a slice yet");
            return false;
        }
        self.nodes.clear();
        self.links.clear();
        self.revived.clear();
        self.on_machines = false;
        true
    }

    async fn remove_unplanned(&mut self, plan: &SlicePlan) -> bool {
        let this = &*self;
        let nodes = each(unplanned(&self.nodes, &plan.nodes), |id| async move {
            this.shared.gateway.close(this.at(id)).await;
            (
                id,
                this.call(this.shared.driver.remove_node(this.at(id))).await,
            )
        })
        .await;
        let links = each(unplanned(&self.links, &plan.links), |id| async move {
            (
                id,
                this.call(this.shared.driver.remove_link(this.slice, id))
                    .await,
            )
        })
        .await;

        let mut all_removed = true;
        for (id, removed) in nodes.into_iter().chain(links) {
            if let Err(error) = removed {
                warn!(slice = %self.slice, sliver = %id, %error, "cannot remove a sliver yet");
                all_removed = false;
            } else {
                self.nodes.remove(&id);
                self.links.remove(&id);
                self.revived.remove(&id);
            }
        }
        all_removed
    }

    /// Takes out of `plan` any node whose files are not the ones wanted.
    async fn apply_disks(
        &mut self,
        slice: &Slice,
        plan: &mut SlicePlan,
        conditions: &mut Conditions,
    ) -> bool {
        let progress = self.disks.apply(&self.shared, slice).await;
        self.nodes
            .extend(progress.touched.iter().map(|id| (*id, None)));
        for (id, why) in progress.failed {
            plan.nodes.remove(&id);
            conditions.insert(id, Condition::Failed(why));
        }
        !progress.unfinished
    }

    async fn apply_links(
        &mut self,
        plans: BTreeMap<SliverId, LinkPlan>,
        as_of: u64,
        conditions: &mut Conditions,
    ) {
        let this = &*self;
        let applied = each(plans, |(id, plan)| async move {
            let outcome = if follows(&this.links, id, &plan) {
                Ok(())
            } else {
                this.call(this.shared.driver.apply_link(&plan))
                    .await
                    .map_err(|e| e.to_string())
            };
            (id, plan, this.note(id, outcome, as_of))
        })
        .await;
        record(applied, &mut self.links, conditions);
    }

    async fn apply_nodes(
        &mut self,
        mut plans: BTreeMap<SliverId, PlannedNode>,
        as_of: u64,
        conditions: &mut Conditions,
    ) {
        // A node that has never been started needs nothing from the driver.
        plans.retain(|id, node| node.plan.run != Run::Stopped || self.nodes.contains_key(id));
        let this = &*self;
        let applied = each(plans, |(id, node)| async move {
            let outcome = if follows(&this.nodes, id, &node) {
                Ok(())
            } else {
                this.apply_node(&node).await
            };
            (id, node, this.note(id, outcome, as_of))
        })
        .await;
        record(applied, &mut self.nodes, conditions);
    }

    async fn apply_node(&self, node: &PlannedNode) -> Result<(), String> {
        let started = Instant::now();
        let is_running = matches!(node.plan.run, Run::Running { .. });
        if !is_running {
            self.shared.gateway.close(node.plan.at).await;
        }
        self.call(self.shared.driver.apply_node(&node.plan))
            .await
            .map_err(|e| e.to_string())?;
        if is_running {
            let opened = self.open_port(node).await;
            opened
                .map_err(|error| format!("cannot listen for SSH on port {}: {error}", node.port))?;
        }
        if self.is_boot(node) {
            metrics::count_boot(started.elapsed());
        }
        Ok(())
    }

    /// False for a node in an unknown state, which may only need adopting.
    fn is_boot(&self, node: &PlannedNode) -> bool {
        let is_other_boot = |known: &PlannedNode| {
            known.plan.run != node.plan.run && !matches!(known.plan.run, Run::Frozen { .. })
        };
        let known = self.nodes.get(&node.plan.at.node);
        matches!(node.plan.run, Run::Running { .. })
            && known.is_none_or(|known| known.as_ref().is_some_and(is_other_boot))
    }

    /// The port's last holder may be a deleted node that its own worker is still taking down.
    async fn open_port(&self, node: &PlannedNode) -> io::Result<()> {
        for _ in 0..20 {
            match self.shared.gateway.open(node.port, node.plan.at) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => {
                    sleep(Duration::from_millis(25)).await
                }
                outcome => return outcome,
            }
        }
        Err(ErrorKind::AddrInUse.into())
    }

    fn note(&self, sliver: SliverId, outcome: Result<(), String>, as_of: u64) -> Condition {
        let condition = outcome.map_or_else(Condition::Failed, |()| Condition::Done { as_of });
        if let Condition::Failed(reason) = &condition {
            warn!(slice = %self.slice, %sliver, ?reason, "a sliver failed");
        }
        self.board().note(self.slice, sliver, condition.clone());
        condition
    }

    async fn call<T>(&self, call: impl Future<Output = T>) -> T {
        let _turn = self.shared.calls.acquire().await;
        call.await
    }

    fn board(&self) -> &Board {
        self.shared.aggregate.board()
    }

    fn at(&self, node: SliverId) -> NodeRef {
        NodeRef {
            slice: self.slice,
            node,
        }
    }
}

type Conditions = HashMap<SliverId, Condition>;

fn follows<P: PartialEq>(known: &Known<P>, id: SliverId, plan: &P) -> bool {
    known.get(&id).and_then(Option::as_ref) == Some(plan)
}

fn unplanned<P>(known: &Known<P>, planned: &BTreeMap<SliverId, P>) -> Vec<SliverId> {
    known
        .keys()
        .filter(|id| !planned.contains_key(id))
        .copied()
        .collect()
}

fn record<P>(
    applied: Vec<(SliverId, P, Condition)>,
    known: &mut Known<P>,
    conditions: &mut Conditions,
) {
    for (id, plan, condition) in applied {
        known.insert(
            id,
            matches!(condition, Condition::Done { .. }).then_some(plan),
        );
        conditions.insert(id, condition);
    }
}

async fn each<I, F: Future>(
    items: impl IntoIterator<Item = I>,
    work: impl FnMut(I) -> F,
) -> Vec<F::Output> {
    stream::iter(items)
        .map(work)
        .buffer_unordered(CALLS_AT_ONCE_IN_A_SLICE)
        .collect()
        .await
}
