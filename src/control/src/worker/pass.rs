//! One look at a slice: removals, then disks, then links, then nodes, and then the report.
//!
//! What cannot be reached is set aside rather than tried, and what a late call still has is left
//! to it. The worker hears when either changes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::join_all;
use tessera_model::cluster::Cluster;
use tessera_model::ids::SliverId;
use tessera_model::plan::{LinkPlan, Run};
use tessera_model::slice::Slice;
use tessera_model::status::Condition;
use tessera_runtime::DriverError;
use tokio::time::timeout;
use tracing::warn;

use super::steps::Step;
use super::{Known, Outcome, Worker};
use crate::brake;
use crate::calls::{Call, TIMEOUT};
use crate::planner::{self, PlannedNode, SlicePlan};

/// How far some of a pass's work came. The worst of several is the greatest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Progress {
    Done,
    /// It waits for a machine to answer. What is to be removed is then gone as far as users go.
    Deferred,
    Failed,
}

impl Worker {
    pub(super) async fn pass(&mut self) -> Outcome {
        let slice = match self.shared.aggregate.wanted(self.slice).await {
            Ok(slice) => slice,
            Err(error) => {
                warn!(slice = %self.slice, %error, "cannot read a slice; leaving it as it is");
                return Outcome::Unfinished;
            }
        };
        let cluster = self.shared.cluster();
        let Some(slice) = slice else {
            return self.wind_up(&cluster).await;
        };

        let egress = self.shared.aggregate.has_egress(&slice);
        let mut plan = tokio::task::block_in_place(|| planner::plan(&slice, egress));
        let removed = self.remove_unplanned(&plan, &cluster).await;
        self.set_aside(&mut plan, &cluster).await;
        let disks = self.apply_disks(&slice, &mut plan).await;
        let links = self.apply_links(plan.links, slice.revision).await;
        let nodes = self.apply_nodes(plan.nodes, slice.revision).await;

        let applied = self.nodes.values().flatten().map(|node| &node.plan);
        let attended = self.attendants.attend(applied.collect()).await;

        self.status_cache().post(self.slice, |report| {
            report.settled = slice.revision;
            report.has_leftovers = removed == Progress::Failed;
            report.conditions.clone_from(&self.conditions);
            (report.deaths).retain(|id, _| self.conditions.contains_key(id));
        });
        if attended && [removed, disks, links, nodes] == [Progress::Done; 4] {
            Outcome::Settled
        } else {
            Outcome::Unfinished
        }
    }

    /// Removes a slice that is no longer on record.
    async fn wind_up(&mut self, cluster: &Cluster) -> Outcome {
        match self.remove_unplanned(&SlicePlan::default(), cluster).await {
            Progress::Done => return Outcome::Gone,
            Progress::Deferred => self.status_cache().post(self.slice, |report| {
                (report.settled, report.has_leftovers) = (u64::MAX, false);
                report.conditions.clear();
            }),
            Progress::Failed => {}
        }
        Outcome::Unfinished
    }

    async fn remove_unplanned(&mut self, plan: &SlicePlan, cluster: &Cluster) -> Progress {
        self.attendants.keep_to(&plan.nodes);
        self.conditions
            .retain(|id, _| plan.nodes.contains_key(id) || plan.links.contains_key(id));
        self.places
            .retain(|id, _| plan.nodes.contains_key(id) || self.nodes.contains_key(id));
        let nodes = unplanned(&self.nodes, &plan.nodes);
        let links = unplanned(&self.links, &plan.links);
        for node in &nodes {
            self.nodes.insert(*node, None);
            self.shared.gateway.close(self.at(*node)).await;
        }

        let is_empty = plan.nodes.is_empty() && plan.links.is_empty();
        self.on_machines |= !is_empty;
        if !self.on_machines || !is_empty && nodes.is_empty() && links.is_empty() {
            return Progress::Done;
        } else if cluster.outage.is_some() {
            return Progress::Deferred;
        } else if is_empty && self.calls.is_idle() {
            return self.remove_all().await;
        }
        let mut progress = Progress::Done;
        for (ids, are_nodes) in [(nodes, true), (links, false)] {
            let free = ids.iter().filter(|id| !self.calls.is_busy(**id));
            let calls = free.map(|id| self.removal(*id, are_nodes)).collect();
            progress = progress.max(self.make(calls).await);
            if ids.iter().any(|id| self.calls.is_busy(*id)) {
                progress = progress.max(Progress::Deferred);
            }
        }
        progress
    }

    async fn remove_all(&mut self) -> Progress {
        let (driver, slice) = (Arc::clone(&self.shared.driver.site), self.slice);
        let work = async move { driver.remove_slice(slice).await };
        let removed = match self.shared.turns.take(None, work.boxed()).await {
            Ok(removed) => removed,
            Err(late) => late.await,
        };
        if let Err(error) = removed {
            warn!(%slice, %error, "cannot remove a slice yet");
            return Progress::after(&error);
        }
        self.nodes.clear();
        self.links.clear();
        self.places.clear();
        self.revived.clear();
        self.halted.clear();
        self.on_machines = false;
        Progress::Done
    }

    /// Takes out of `plan` what cannot be reached, and says why of each.
    async fn set_aside(&mut self, plan: &mut SlicePlan, cluster: &Cluster) {
        let unknown = (cluster.outage.clone())
            .map(|why| Condition::Unknown(DriverError::Unreachable(why).to_string()));
        let mut aside = Vec::new();
        for (id, PlannedNode { plan, .. }) in &plan.nodes {
            let member = self
                .places
                .entry(*id)
                .or_insert_with(|| plan.member.clone());
            let stranded = || cluster.loss(member).map(Condition::Stranded);
            match unknown.clone().or_else(stranded) {
                Some(condition) => aside.push((*id, condition)),
                None if self.conditions.get(id).is_some_and(is_out_of_reach) => {
                    self.conditions.insert(*id, Condition::Recovering);
                }
                None => {}
            }
        }
        for (id, condition) in aside {
            if matches!(condition, Condition::Stranded(_)) {
                self.shared.gateway.close(self.at(id)).await;
            }
            plan.nodes.remove(&id);
            self.nodes.entry(id).and_modify(|applied| *applied = None);
            self.attendants.release(id);
            self.conditions.insert(id, condition);
        }
        if let Some(unknown) = unknown {
            let links = std::mem::take(&mut plan.links).into_keys();
            self.conditions
                .extend(links.map(|id| (id, unknown.clone())));
        }
    }

    /// Takes out of `plan` any node whose files are not the ones wanted.
    async fn apply_disks(&mut self, slice: &Arc<Slice>, plan: &mut SlicePlan) -> Progress {
        let mut due = self.disks.due(slice);
        due.retain(|(id, _)| plan.nodes.contains_key(id) && !self.calls.is_busy(*id));
        // The driver may stop them.
        self.nodes.extend(due.iter().map(|(id, _)| (*id, None)));
        let calls = due
            .into_iter()
            .map(|(id, disk)| self.disk_change(slice, id, disk));
        let calls = calls.collect();
        let progress = self.make(calls).await;
        plan.nodes.retain(|id, _| !self.disks.is_wrong(*id));
        self.disks.post(self.status_cache(), self.slice);
        progress
    }

    async fn apply_links(&mut self, plans: BTreeMap<SliverId, LinkPlan>, as_of: u64) -> Progress {
        let mut calls = Vec::new();
        for (id, plan) in plans {
            if follows(&self.links, id, &plan) {
                self.confirm(id, as_of);
            } else if !self.calls.is_busy(id) {
                self.links.insert(id, None);
                calls.push(self.link_change(plan, as_of));
            }
        }
        self.make(calls).await
    }

    async fn apply_nodes(
        &mut self,
        plans: BTreeMap<SliverId, PlannedNode>,
        as_of: u64,
    ) -> Progress {
        let (mut calls, mut to_halt) = (Vec::new(), Vec::new());
        for (id, node) in plans {
            let mut links = node.plan.interfaces.iter().map(|it| it.link);
            let is_held_up = self.calls.is_busy(id) || links.any(|it| self.calls.is_busy(it));
            if node.plan.run == Run::Stopped && !self.nodes.contains_key(&id) {
                // It has never been started, and needs nothing from the driver.
                self.conditions.remove(&id);
            } else if follows(&self.nodes, id, &node) {
                self.confirm(id, as_of);
            } else if !is_held_up {
                calls.push(self.node_change(node, as_of));
            } else if matches!(node.plan.run, Run::Frozen { .. }) && self.halted.insert(id) {
                // A shutdown waits for no other call.
                self.doubt_only(id);
                to_halt.push(node.plan.at);
            }
        }
        let halts = to_halt.into_iter().map(|at| brake::halt(&self.shared, at));
        drop(timeout(TIMEOUT, join_all(halts)).await);
        self.make(calls).await
    }

    fn confirm(&mut self, sliver: SliverId, as_of: u64) {
        let done = Condition::Done { as_of };
        self.status_cache().note(self.slice, sliver, done.clone());
        self.conditions.insert(sliver, done);
    }

    async fn make(&mut self, calls: Vec<Call<Step>>) -> Progress {
        let ended = self.calls.make(&self.shared.turns, calls).await;
        let progress = ended.into_iter().map(|ended| self.absorb(ended));
        progress.fold(Progress::Done, Ord::max)
    }
}

impl Progress {
    pub(super) fn after(error: &DriverError) -> Self {
        if error.is_absence() {
            Self::Deferred
        } else {
            Self::Failed
        }
    }
}

fn is_out_of_reach(condition: &Condition) -> bool {
    matches!(condition, Condition::Unknown(_) | Condition::Stranded(_))
}

fn follows<P: PartialEq>(known: &Known<P>, id: SliverId, plan: &P) -> bool {
    known.get(&id).and_then(Option::as_ref) == Some(plan)
}

fn unplanned<P>(known: &Known<P>, planned: &BTreeMap<SliverId, P>) -> BTreeSet<SliverId> {
    let ids = known.keys().filter(|id| !planned.contains_key(id));
    ids.copied().collect()
}
