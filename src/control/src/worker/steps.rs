//! What a worker asks of the driver, and what it makes of each answer.
//!
//! A call owns all that it needs, as it may outlast the pass that made it.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tessera_model::disk::Lineage;
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::plan::{LinkPlan, Run};
use tessera_model::slice::Slice;
use tessera_model::status::Condition;
use tessera_runtime::DriverError;
use tessera_support::telemetry::metrics;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::Worker;
use super::pass::Progress;
use crate::calls::{Call, Ended};
use crate::planner::PlannedNode;
use crate::{Shared, disks};

/// How one call went.
pub(super) enum Step {
    Removal(Result<(), DriverError>),
    Disk(Lineage, disks::Outcome),
    Link(LinkPlan, Condition),
    Node(Box<PlannedNode>, Condition),
}

impl Worker {
    pub(super) fn removal(&self, id: SliverId, is_node: bool) -> Call<Step> {
        let (driver, at) = (self.shared.driver.clone(), self.at(id));
        self.call(id, async move {
            Step::Removal(match is_node {
                true => driver.remove_node(at).await,
                false => driver.links.remove_link(at.slice, id).await,
            })
        })
    }

    pub(super) fn disk_change(
        &self,
        slice: &Arc<Slice>,
        id: SliverId,
        disk: Lineage,
    ) -> Call<Step> {
        let (shared, slice, at) = (Arc::clone(&self.shared), Arc::clone(slice), self.at(id));
        self.call(id, async move {
            let outcome = disks::apply(&shared, &slice, at, &disk).await;
            Step::Disk(disk, outcome)
        })
    }

    pub(super) fn link_change(&self, plan: LinkPlan, as_of: u64) -> Call<Step> {
        let shared = Arc::clone(&self.shared);
        self.call(plan.id, async move {
            let outcome = shared.driver.links.apply_link(&plan).await;
            let condition = note(&shared, plan.slice, plan.id, outcome, as_of);
            Step::Link(plan, condition)
        })
    }

    /// Until the call has ended, the node is known to follow no plan.
    pub(super) fn node_change(&mut self, node: PlannedNode, as_of: u64) -> Call<Step> {
        let NodeRef { slice, node: id } = node.plan.at;
        let is_boot = is_boot(self.nodes.insert(id, None), &node);
        let (shared, was_halted) = (Arc::clone(&self.shared), self.halted.remove(&id));
        self.call(id, async move {
            let started = Instant::now();
            if was_halted && let Err(error) = shared.driver.freeze(node.plan.at).await {
                warn!(%slice, node = %id, %error, "cannot freeze a node");
            }
            let outcome = apply_node(&shared, &node).await;
            if is_boot && outcome.is_ok() {
                metrics::count_boot(started.elapsed());
            }
            Step::Node(node.into(), note(&shared, slice, id, outcome, as_of))
        })
    }

    pub(super) fn absorb(&mut self, ended: Ended<Step>) -> Progress {
        let (id, holds) = (ended.sliver, ended.holds);
        let is_done = |condition: &Condition| holds && matches!(condition, Condition::Done { .. });
        let condition = match ended.outcome {
            Step::Removal(outcome) => return self.absorb_removal(id, outcome),
            Step::Disk(disk, outcome) => match self.disks.record(id, disk, outcome) {
                Ok(true) => return Progress::Done,
                Ok(false) => return Progress::Failed,
                Err(error) => failure(&error),
            },
            Step::Link(plan, condition) => {
                self.links.insert(id, is_done(&condition).then_some(plan));
                condition
            }
            Step::Node(node, condition) => {
                self.nodes.insert(id, is_done(&condition).then_some(*node));
                condition
            }
        };
        let progress = match condition {
            Condition::Done { .. } => Progress::Done,
            _ => Progress::Failed,
        };
        self.conditions.insert(id, condition);
        progress
    }

    fn absorb_removal(&mut self, id: SliverId, outcome: Result<(), DriverError>) -> Progress {
        if let Err(error) = outcome {
            warn!(slice = %self.slice, sliver = %id, %error, "cannot remove a sliver yet");
            let is_lost = |member: &String| self.shared.cluster().loss(member).is_some();
            return match self.places.get(&id).is_some_and(is_lost) {
                true => Progress::Deferred,
                false => Progress::after(&error),
            };
        }
        self.nodes.remove(&id);
        self.links.remove(&id);
        self.places.remove(&id);
        self.revived.remove(&id);
        self.halted.remove(&id);
        Progress::Done
    }

    fn call(
        &self,
        sliver: SliverId,
        work: impl Future<Output = Step> + Send + 'static,
    ) -> Call<Step> {
        Call {
            sliver,
            member: self.places.get(&sliver).cloned(),
            work: work.boxed(),
        }
    }
}

async fn apply_node(shared: &Shared, node: &PlannedNode) -> Result<(), DriverError> {
    if !matches!(node.plan.run, Run::Running { .. }) {
        shared.gateway.close(node.plan.at).await;
        return shared.driver.apply_node(&node.plan).await;
    }
    shared.driver.apply_node(&node.plan).await?;
    let opened = open_port(shared, node).await;
    opened.map_err(|source| DriverError::System {
        action: format!("listen for SSH on port {}", node.port),
        source,
    })
}

/// The port's last holder may be a deleted node that its own worker is still taking down.
async fn open_port(shared: &Shared, node: &PlannedNode) -> io::Result<()> {
    for _ in 0..20 {
        match shared.gateway.open(node.port, node.plan.at) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                sleep(Duration::from_millis(25)).await
            }
            outcome => return outcome,
        }
    }
    Err(ErrorKind::AddrInUse.into())
}

/// False for a node in an unknown state, which may only need adopting.
fn is_boot(known: Option<Option<PlannedNode>>, node: &PlannedNode) -> bool {
    let is_other_boot = |known: PlannedNode| {
        known.plan.run != node.plan.run && !matches!(known.plan.run, Run::Frozen { .. })
    };
    matches!(node.plan.run, Run::Running { .. })
        && known.is_none_or(|known| known.is_some_and(is_other_boot))
}

fn note(
    shared: &Shared,
    slice: SliceId,
    sliver: SliverId,
    outcome: Result<(), DriverError>,
    as_of: u64,
) -> Condition {
    let condition = match outcome {
        Ok(()) => Condition::Done { as_of },
        Err(error) => {
            warn!(%slice, %sliver, reason = ?error.to_string(), "a sliver failed");
            failure(&error)
        }
    };
    let status_cache = shared.aggregate.status_cache();
    status_cache.note(slice, sliver, condition.clone());
    condition
}

/// A sliver is not to blame, and must not be replaced, if nobody could be asked about it.
fn failure(error: &DriverError) -> Condition {
    match error {
        DriverError::Unreachable(_) => Condition::Unknown(error.to_string()),
        DriverError::Halted => Condition::Recovering,
        _ => Condition::Failed(error.to_string()),
    }
}
