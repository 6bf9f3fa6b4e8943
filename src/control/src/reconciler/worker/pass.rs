//! One pass over a slice: removals, disks, links, nodes and start-up services, and then the report.
//!
//! A pass skips slivers that cannot be reached, and slivers that are busy with a late call. The
//! worker makes another pass when either changes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tessera_model::cluster::Cluster;
use tessera_model::ids::SliverId;
use tessera_model::plan::{LinkPlan, Run};
use tessera_model::slice::Slice;
use tessera_model::status::Condition;
use tessera_runtime::DriverError;
use tessera_support::blocking;
use tracing::warn;

use super::steps::{Progress, Step, fail_on_panic};
use super::{Applied, Worker, emergency_stop};
use crate::planner::{self, PlannedNode, SlicePlan};
use crate::reconciler::calls::Call;

pub(super) enum Outcome {
    Settled,
    /// Something failed, and should be retried.
    Unfinished,
    /// A shutdown interrupted the pass, and the next must follow at once.
    Interrupted,
    /// The slice is deleted, and nothing of it is left.
    Removed,
}

impl Worker {
    pub(super) async fn pass(&mut self) -> Outcome {
        let (records, id) = (Arc::clone(&self.context.records), self.slice);
        let slice = match records.durable_slice(id).await {
            Ok(Some(slice)) => slice,
            Ok(None) => return self.remove_deleted_slice().await,
            Err(error) => {
                warn!(slice = %id, %error, "cannot read a slice; leaving it as it is");
                return Outcome::Unfinished;
            }
        };
        let plan = blocking(|| planner::plan(&slice, records.has_egress(&slice)));
        // A pass that is itself carrying out the shutdown is interrupted only while there are nodes
        // to halt, so the pass after an emergency stop always finishes.
        let is_interruptible =
            !is_empty(&plan) && (slice.shutdown.is_none() || self.has_nodes_to_halt());
        tokio::select! {
            biased;
            outcome = self.apply(&slice, plan) => return outcome,
            () = emergency_stop::requested(&*records, id), if is_interruptible => {}
        }
        self.emergency_stop().await;
        Outcome::Interrupted
    }

    /// This is safe to cancel unless the plan is empty. Calls under way then continue as late calls.
    async fn apply(&mut self, slice: &Arc<Slice>, mut plan: SlicePlan) -> Outcome {
        let (cluster, as_of) = (self.context.cluster(), slice.revision);
        let removed = self.remove_unplanned(&plan, &cluster).await;
        self.skip_unreachable(&mut plan, &cluster, as_of).await;
        let disks = self.apply_disks(slice, &mut plan).await;
        let links = self.apply_links(plan.links, as_of).await;
        let nodes = self.apply_nodes(plan.nodes, as_of).await;

        let applied = self.nodes.values().flatten().map(|node| &node.plan);
        let incomplete = self.start_barrier.incomplete_starts(slice);
        let services = (self.node_supervisor).supervise(applied.collect(), &incomplete);
        let services_started = services.await;

        self.status_cache().publish(self.slice, |report| {
            report.applied_revision = as_of;
            report.has_leftovers = removed == Progress::Failed;
            report.conditions.clone_from(&self.conditions);
            (report.deaths).retain(|id, _| self.conditions.contains_key(id));
        });
        if services_started && [removed, disks, links, nodes] == [Progress::Done; 4] {
            Outcome::Settled
        } else {
            Outcome::Unfinished
        }
    }

    async fn remove_deleted_slice(&mut self) -> Outcome {
        let cluster = self.context.cluster();
        match self.remove_unplanned(&SlicePlan::default(), &cluster).await {
            Progress::Done => return Outcome::Removed,
            Progress::Deferred => self.status_cache().publish(self.slice, |report| {
                (report.applied_revision, report.has_leftovers) = (u64::MAX, false);
                report.conditions.clear();
            }),
            Progress::Failed => {}
        }
        Outcome::Unfinished
    }

    async fn remove_unplanned(&mut self, plan: &SlicePlan, cluster: &Cluster) -> Progress {
        self.node_supervisor.retain_unchanged(&plan.nodes);
        self.conditions
            .retain(|id, _| plan.nodes.contains_key(id) || plan.links.contains_key(id));
        self.members
            .retain(|id, _| plan.nodes.contains_key(id) || self.nodes.contains_key(id));
        let nodes = unplanned(&self.nodes, &plan.nodes);
        let links = unplanned(&self.links, &plan.links);
        for node in &nodes {
            self.nodes.insert(*node, None);
            self.context.gateway.disconnect(self.node_ref(*node)).await;
        }

        let removes_all = is_empty(plan);
        self.on_machines |= !removes_all;
        if !self.on_machines || !removes_all && nodes.is_empty() && links.is_empty() {
            return Progress::Done;
        } else if cluster.outage.is_some() {
            return Progress::Deferred;
        } else if removes_all && self.calls.is_idle() {
            return self.remove_all().await;
        }
        // A call under way may yet create something, so the whole slice cannot be gone before it ends.
        let mut progress = match removes_all {
            true => Progress::Deferred,
            false => Progress::Done,
        };
        for (ids, are_nodes) in [(nodes, true), (links, false)] {
            let free = ids.iter().filter(|id| !self.calls.is_busy(**id));
            let calls = free.map(|id| self.removal_call(*id, are_nodes)).collect();
            progress = progress.max(self.run_calls(calls).await);
            if ids.iter().any(|id| self.calls.is_busy(*id)) {
                progress = progress.max(Progress::Deferred);
            }
        }
        progress
    }

    async fn remove_all(&mut self) -> Progress {
        let (context, slice) = (&self.context, self.slice);
        let work = fail_on_panic(context.driver.site.remove_slice(slice));
        if let Err(error) = context.limits.run(None, work, || {}).await {
            warn!(%slice, %error, "cannot remove a slice yet");
            return Progress::after(&error);
        }
        self.nodes.clear();
        self.links.clear();
        self.members.clear();
        self.last_restarts.clear();
        self.halted.clear();
        self.on_machines = false;
        Progress::Done
    }

    /// Removes from `plan` the slivers that cannot be reached, and puts the reason in their conditions.
    async fn skip_unreachable(&mut self, plan: &mut SlicePlan, cluster: &Cluster, as_of: u64) {
        let unknown = (cluster.outage.clone())
            .map(|why| Condition::Unknown(DriverError::Unreachable(why).to_string()));
        let mut skipped = Vec::new();
        for (id, PlannedNode { plan, .. }) in &plan.nodes {
            let member = (self.members.entry(*id)).or_insert_with(|| plan.member.clone());
            let lost = || cluster.offline_reason(member).map(Condition::MachineLost);
            match unknown.clone().or_else(lost) {
                Some(condition) => skipped.push((*id, condition)),
                None if self.conditions.get(id).is_some_and(is_unreachable) => {
                    self.conditions.insert(*id, Condition::Recovering);
                }
                None => {}
            }
        }
        for (id, condition) in skipped {
            if condition.is_failure() {
                self.context.gateway.disconnect(self.node_ref(id)).await;
                self.start_barrier.arrive(id, as_of);
            }
            plan.nodes.remove(&id);
            self.nodes.entry(id).and_modify(|applied| *applied = None);
            self.node_supervisor.release(id);
            self.conditions.insert(id, condition);
        }
        if let Some(unknown) = unknown {
            let links = std::mem::take(&mut plan.links).into_keys();
            self.conditions
                .extend(links.map(|id| (id, unknown.clone())));
        }
    }

    /// Takes snapshots and reverts disks, and removes from `plan` any node whose files are wrong.
    async fn apply_disks(&mut self, slice: &Arc<Slice>, plan: &mut SlicePlan) -> Progress {
        let mut due = self.disks.due(slice);
        due.retain(|(id, _)| plan.nodes.contains_key(id) && !self.calls.is_busy(*id));
        // The driver may stop these nodes.
        self.nodes.extend(due.iter().map(|(id, _)| (*id, None)));
        let calls = (due.into_iter()).map(|(id, disk)| self.disk_call(slice, id, disk));
        let progress = self.run_calls(calls.collect()).await;
        plan.nodes.retain(|id, _| !self.disks.is_wrong(*id));
        self.disks.publish(self.status_cache(), self.slice);
        progress
    }

    async fn apply_links(&mut self, plans: BTreeMap<SliverId, LinkPlan>, as_of: u64) -> Progress {
        let mut calls = Vec::new();
        for (id, plan) in plans {
            if follows(&self.links, id, &plan) {
                self.set_condition(id, Condition::Done { as_of }, as_of);
            } else if !self.calls.is_busy(id) {
                self.links.insert(id, None);
                calls.push(self.link_call(plan, as_of));
            }
        }
        self.run_calls(calls).await
    }

    async fn apply_nodes(
        &mut self,
        plans: BTreeMap<SliverId, PlannedNode>,
        as_of: u64,
    ) -> Progress {
        let (mut calls, mut to_halt) = (Vec::new(), Vec::new());
        for (id, node) in plans {
            let mut links = node.plan.interfaces.iter().map(|it| it.link);
            let is_blocked = self.calls.is_busy(id) || links.any(|it| self.calls.is_busy(it));
            if node.plan.run == Run::Stopped && !self.nodes.contains_key(&id) {
                // The node has never been started, and needs nothing from the driver.
                self.conditions.remove(&id);
            } else if follows(&self.nodes, id, &node) {
                self.set_condition(id, Condition::Done { as_of }, as_of);
            } else if !is_blocked {
                calls.push(self.node_call(node, as_of));
            } else if matches!(node.plan.run, Run::Frozen { .. }) && !self.halted.contains(&id) {
                // A node that must be frozen does not wait for a late call.
                to_halt.push(id);
            }
        }
        self.halt(to_halt).await;
        self.run_calls(calls).await
    }

    /// Makes the calls, and records their results until each has ended or is late.
    async fn run_calls(&mut self, calls: Vec<Call<Step>>) -> Progress {
        let (mut batch, mut progress) = (self.calls.start(calls), Progress::Done);
        while let Some(ended) = self.calls.next_in(&mut batch).await {
            progress = progress.max(self.record(ended));
        }
        progress
    }
}

fn is_empty(plan: &SlicePlan) -> bool {
    plan.nodes.is_empty() && plan.links.is_empty()
}

fn is_unreachable(condition: &Condition) -> bool {
    matches!(condition, Condition::Unknown(_) | Condition::MachineLost(_))
}

fn follows<P: PartialEq>(applied: &Applied<P>, id: SliverId, plan: &P) -> bool {
    applied.get(&id).and_then(Option::as_ref) == Some(plan)
}

fn unplanned<P>(applied: &Applied<P>, planned: &BTreeMap<SliverId, P>) -> BTreeSet<SliverId> {
    let ids = applied.keys().filter(|id| !planned.contains_key(id));
    ids.copied().collect()
}
