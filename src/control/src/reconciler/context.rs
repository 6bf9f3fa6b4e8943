//! What the workers of all slices share.

use std::sync::Arc;

use parking_lot::RwLock;
use tessera_model::cluster::Cluster;
use tessera_node::NodeConnector;
use tessera_runtime::Driver;

use super::calls::CallLimits;
use super::traits::{LoginGateway, Records};

pub(super) struct Context {
    pub(super) records: Arc<dyn Records>,
    pub(super) driver: Driver,
    pub(super) connector: Arc<dyn NodeConnector>,
    pub(super) gateway: Arc<dyn LoginGateway>,
    pub(super) limits: Arc<CallLimits>,
    /// The cluster as it was last published to the workers.
    pub(super) cluster: RwLock<Arc<Cluster>>,
}

impl Context {
    pub(super) fn cluster(&self) -> Arc<Cluster> {
        Arc::clone(&self.cluster.read())
    }
}
