//! Chooses the runtime for each node.

use std::sync::Arc;

use futures_util::future::{join_all, select_all};
use tessera_model::ids::NodeRef;
use tessera_model::plan::{NodePlan, RuntimeKind};

use crate::error::Result;
use crate::traits::{DiskDriver, LinkDriver, NodeDriver, SiteDriver};

/// All that drives a site's machines: one set of links, and a runtime for each kind of node.
///
/// A node that is only known from the inventory has no plan to name its runtime. So the calls that
/// take no plan go to every runtime, and all but the node's own do nothing.
#[derive(Clone)]
pub struct Driver {
    pub site: Arc<dyn SiteDriver>,
    pub links: Arc<dyn LinkDriver>,
    containers: Runtime,
}

/// One way of running nodes and keeping their disks.
#[derive(Clone)]
pub struct Runtime {
    pub nodes: Arc<dyn NodeDriver>,
    pub disks: Arc<dyn DiskDriver>,
}

impl Driver {
    /// Makes a driver from a backend that does every job, and whose nodes are containers.
    pub fn new<B>(backend: Arc<B>) -> Self
    where
        B: SiteDriver + LinkDriver + NodeDriver + DiskDriver + 'static,
    {
        Self {
            site: backend.clone(),
            links: backend.clone(),
            containers: Runtime {
                nodes: backend.clone(),
                disks: backend,
            },
        }
    }

    pub fn runtime(&self, kind: RuntimeKind) -> &Runtime {
        match kind {
            RuntimeKind::Container => &self.containers,
        }
    }

    /// Calls [`NodeDriver::apply_node`] on the runtime that the plan names.
    pub async fn apply_node(&self, plan: &NodePlan) -> Result<()> {
        self.runtime(plan.runtime).nodes.apply_node(plan).await
    }

    /// See [`NodeDriver::halt`].
    pub async fn halt(&self, node: NodeRef) -> Result<()> {
        all(self.node_drivers().map(|it| it.halt(node))).await
    }

    /// See [`NodeDriver::freeze`].
    pub async fn freeze(&self, node: NodeRef) -> Result<()> {
        all(self.node_drivers().map(|it| it.freeze(node))).await
    }

    /// See [`NodeDriver::remove_node`].
    pub async fn remove_node(&self, node: NodeRef) -> Result<()> {
        all(self.node_drivers().map(|it| it.remove_node(node))).await
    }

    /// See [`NodeDriver::next_exit`].
    pub async fn next_exit(&self) -> NodeRef {
        let (node, ..) = select_all(self.node_drivers().map(|it| it.next_exit())).await;
        node
    }

    fn node_drivers(&self) -> [&dyn NodeDriver; 1] {
        [&*self.containers.nodes]
    }
}

/// Runs every call to its end, and returns the first failure.
async fn all(calls: impl IntoIterator<Item: Future<Output = Result<()>>>) -> Result<()> {
    join_all(calls).await.into_iter().collect()
}
