//! The calls that a worker makes to the driver, and how it records their results.
//!
//! A call owns everything that it needs, because it may outlast the pass that made it.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tessera_model::disk::Lineage;
use tessera_model::ids::SliverId;
use tessera_model::plan::{LinkPlan, Run};
use tessera_model::slice::Slice;
use tessera_model::status::Condition;
use tessera_runtime::DriverError;
use tessera_support::telemetry::metrics;
use tokio::time::{Instant, sleep};
use tracing::{error, warn};

use super::Worker;
use crate::planner::PlannedNode;
use crate::reconciler::calls::{Call, Ended};
use crate::reconciler::context::Context;
use crate::reconciler::disks;
use crate::recovery::catch_panic;

type Result<T = ()> = std::result::Result<T, DriverError>;

/// A finished call, with what it was asked to do. The number is the slice's revision at the time.
pub(super) enum Step {
    Removal(Result),
    Disk(Lineage, u64, disks::Outcome),
    Link(LinkPlan, u64, Result),
    Node(Box<PlannedNode>, u64, Result),
}

/// How far a part of a pass got. The worst of several is the greatest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Progress {
    Done,
    /// The work is waiting for a machine to answer. Users already see a deferred removal as done.
    Deferred,
    Failed,
}

/// Turns a panic in a driver call into an error, so that the call is reported and retried like any
/// other that fails.
pub(super) async fn fail_on_panic<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    catch_panic(call).await.unwrap_or_else(|panic| {
        error!(reason = ?panic.to_string(), "a driver call panicked");
        Err(DriverError::System {
            action: "finish a driver call".to_owned(),
            source: io::Error::other("an internal error, which the server's log describes"),
        })
    })
}

impl Worker {
    pub(super) fn removal_call(&self, id: SliverId, is_node: bool) -> Call<Step> {
        let (driver, at) = (self.context.driver.clone(), self.node_ref(id));
        self.call(id, async move {
            Step::Removal(match is_node {
                true => fail_on_panic(driver.remove_node(at)).await,
                false => fail_on_panic(driver.links.remove_link(at.slice, id)).await,
            })
        })
    }

    pub(super) fn disk_call(&self, slice: &Arc<Slice>, id: SliverId, disk: Lineage) -> Call<Step> {
        let (context, slice) = (Arc::clone(&self.context), Arc::clone(slice));
        let at = self.node_ref(id);
        self.call(id, async move {
            let outcome = fail_on_panic(disks::apply(&context, &slice, at, &disk)).await;
            Step::Disk(disk, slice.revision, outcome)
        })
    }

    pub(super) fn link_call(&self, plan: LinkPlan, as_of: u64) -> Call<Step> {
        let links = Arc::clone(&self.context.driver.links);
        self.call(plan.id, async move {
            let result = fail_on_panic(links.apply_link(&plan)).await;
            Step::Link(plan, as_of, result)
        })
    }

    /// Until the call has ended, the node is not known to follow any plan.
    pub(super) fn node_call(&mut self, node: PlannedNode, as_of: u64) -> Call<Step> {
        let (context, at) = (Arc::clone(&self.context), node.plan.at);
        let is_boot = is_boot(self.nodes.insert(at.node, None), &node);
        let was_halted = self.halted.remove(&at.node);
        self.call(at.node, async move {
            let started = Instant::now();
            if was_halted && let Err(error) = fail_on_panic(context.driver.freeze(at)).await {
                warn!(slice = %at.slice, node = %at.node, %error, "cannot freeze a node");
            }
            let result = fail_on_panic(apply_node(&context, &node)).await;
            if is_boot && result.is_ok() {
                metrics::count_boot(started.elapsed());
            }
            Step::Node(node.into(), as_of, result)
        })
    }

    /// Updates what the worker knows with the result of a call.
    pub(super) fn record(&mut self, ended: Ended<Step>) -> Progress {
        let id = ended.sliver;
        let is_applied = |result: &Result| result.is_ok() && !ended.is_stale;
        match ended.output {
            None => Progress::Failed,
            Some(Step::Removal(result)) => self.record_removal(id, result),
            Some(Step::Disk(disk, as_of, outcome)) => match self.disks.record(id, disk, outcome) {
                Ok(true) => Progress::Done,
                Ok(false) => Progress::Failed,
                Err(error) => self.set_condition(id, failure(&error), as_of),
            },
            Some(Step::Link(plan, as_of, result)) => {
                self.links.insert(id, is_applied(&result).then_some(plan));
                self.record_result(id, result, as_of)
            }
            // The node was halted during the call, so a failure is not the node's fault.
            Some(Step::Node(_, as_of, _)) if self.halted.contains(&id) => {
                self.nodes.insert(id, None);
                self.set_condition(id, Condition::Recovering, as_of)
            }
            Some(Step::Node(node, as_of, result)) => {
                self.nodes.insert(id, is_applied(&result).then_some(*node));
                self.record_result(id, result, as_of)
            }
        }
    }

    /// Sets a sliver's condition, which holds for the slice's revision `as_of`. Status calls see it
    /// at once, but calls that wait for the pass are not woken.
    pub(super) fn set_condition(
        &mut self,
        id: SliverId,
        condition: Condition,
        as_of: u64,
    ) -> Progress {
        let is_done = matches!(condition, Condition::Done { .. });
        if is_done || condition.is_failure() {
            self.start_barrier.arrive(id, as_of);
        }
        self.status_cache()
            .record_progress(self.slice, id, condition.clone());
        self.conditions.insert(id, condition);
        match is_done {
            true => Progress::Done,
            false => Progress::Failed,
        }
    }

    fn record_result(&mut self, id: SliverId, result: Result, as_of: u64) -> Progress {
        let condition = match result {
            Ok(()) => Condition::Done { as_of },
            Err(error) => {
                warn!(slice = %self.slice, sliver = %id, reason = ?error.to_string(), "a sliver failed");
                failure(&error)
            }
        };
        self.set_condition(id, condition, as_of)
    }

    fn record_removal(&mut self, id: SliverId, result: Result) -> Progress {
        if let Err(error) = result {
            warn!(slice = %self.slice, sliver = %id, %error, "cannot remove a sliver yet");
            let is_lost = |member: &String| self.context.cluster().offline_reason(member).is_some();
            return match self.members.get(&id).is_some_and(is_lost) {
                true => Progress::Deferred,
                false => Progress::after(&error),
            };
        }
        self.nodes.remove(&id);
        self.links.remove(&id);
        self.members.remove(&id);
        self.last_restarts.remove(&id);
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
            member: self.members.get(&sliver).cloned(),
            work: work.boxed(),
        }
    }
}

impl Progress {
    pub(super) fn after(error: &DriverError) -> Self {
        if error.is_unreachable() {
            Self::Deferred
        } else {
            Self::Failed
        }
    }
}

async fn apply_node(context: &Context, node: &PlannedNode) -> Result {
    if !matches!(node.plan.run, Run::Running { .. }) {
        context.gateway.disconnect(node.plan.at).await;
        return context.driver.apply_node(&node.plan).await;
    }
    context.driver.apply_node(&node.plan).await?;
    let opened = open_port(context, node).await;
    opened.map_err(|source| DriverError::System {
        action: format!("listen for SSH on port {}", node.port),
        source,
    })
}

/// Retries briefly, because the port may still belong to a deleted node that its own worker is
/// taking down.
async fn open_port(context: &Context, node: &PlannedNode) -> io::Result<()> {
    for _ in 0..20 {
        match context.gateway.open_port(node.port, node.plan.at) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                sleep(Duration::from_millis(25)).await
            }
            result => return result,
        }
    }
    Err(ErrorKind::AddrInUse.into())
}

/// Whether applying `node` boots it. This is false for a node in an unknown state, which may only
/// need to be adopted.
fn is_boot(applied: Option<Option<PlannedNode>>, node: &PlannedNode) -> bool {
    let is_other_boot = |applied: PlannedNode| {
        applied.plan.run != node.plan.run && !matches!(applied.plan.run, Run::Frozen { .. })
    };
    matches!(node.plan.run, Run::Running { .. })
        && applied.is_none_or(|applied| applied.is_some_and(is_other_boot))
}

/// A sliver has not failed, and must not be replaced, if it was only unreachable or halted.
fn failure(error: &DriverError) -> Condition {
    match error {
        DriverError::Unreachable(_) => Condition::Unknown(error.to_string()),
        DriverError::Halted => Condition::Recovering,
        _ => Condition::Failed(error.to_string()),
    }
}
