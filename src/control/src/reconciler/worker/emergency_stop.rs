//! The emergency stop: how a slice's shutdown interrupts a pass.
//!
//! A pass can take long, because a node can keep its agent from answering, and saving an image
//! copies all its files. A shutdown must not wait for that, least of all when the slice's users
//! control the delay. So the worker abandons the pass and halts the nodes, which needs no other call
//! to end first. The next pass freezes them in the ordinary way, or resumes them.

use std::future::pending;
use std::time::Duration;

use futures_util::future::join_all;
use tessera_model::ids::{SliceId, SliverId};
use tessera_model::plan::Run;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::Worker;
use super::steps::fail_on_panic;
use crate::reconciler::calls;
use crate::reconciler::traits::Records;

/// How long a pass has to carry out a shutdown by itself, as it nearly always does.
const GRACE_PERIOD: Duration = Duration::from_millis(200);
/// How long to wait for the calls that a halt cuts short. Any that take longer count as late.
const HALTED_CALLS_TIMEOUT: Duration = Duration::from_secs(1);

/// Returns once the slice has been shut down for [`GRACE_PERIOD`].
pub(super) async fn requested(records: &dyn Records, slice: SliceId) {
    let Some(mut changes) = records.status_cache().watch(slice) else {
        return pending().await;
    };
    loop {
        if records.is_shut_down(slice) {
            sleep(GRACE_PERIOD).await;
            if records.is_shut_down(slice) {
                return;
            }
        }
        if changes.changed().await.is_err() {
            return pending().await;
        }
    }
}

impl Worker {
    /// Halts every node that may be running or booting.
    pub(super) async fn emergency_stop(&mut self) {
        self.halt(self.possibly_running().collect()).await;
        let collect_calls = async {
            while let Some(ended) = self.calls.next().await {
                self.record(ended);
            }
        };
        drop(timeout(HALTED_CALLS_TIMEOUT, collect_calls).await);
    }

    pub(super) fn has_nodes_to_halt(&self) -> bool {
        self.possibly_running().any(|id| !self.halted.contains(&id))
    }

    /// Cuts the nodes' logins and stops their processes, even if they are busy.
    pub(super) async fn halt(&mut self, nodes: Vec<SliverId>) {
        for &node in &nodes {
            self.halted.insert(node);
            self.invalidate_node(node);
            self.calls.skip_if_queued(node);
        }
        let context = &*self.context;
        let halts = nodes
            .iter()
            .map(|id| self.node_ref(*id))
            .map(|at| async move {
                context.gateway.disconnect(at).await;
                if let Err(error) = fail_on_panic(context.driver.halt(at)).await {
                    warn!(slice = %at.slice, node = %at.node, %error, "cannot halt a node");
                }
            });
        let halts = join_all(halts);
        drop(timeout(calls::TIMEOUT, halts).await);
    }

    fn possibly_running(&self) -> impl Iterator<Item = SliverId> {
        self.nodes.iter().filter_map(|(id, applied)| {
            let run = applied.as_ref().map(|node| node.plan.run);
            matches!(run, None | Some(Run::Running { .. })).then_some(*id)
        })
    }
}
