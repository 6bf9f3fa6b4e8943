//! Putting together the volumes' reconciler and their NFS gateway.

use std::sync::Arc;

use tessera_aggregate::Aggregate;
use tessera_control::{VolumeExports, VolumeReconciler};
use tessera_gateway::nfs::NfsGateway;
use tessera_node::VolumeOpener;
use tessera_runtime::Storage;

/// Nodes mount volumes without NFS, so a port that is taken gives only a notice.
pub(super) fn assemble(
    aggregate: &Arc<Aggregate>,
    storage: Arc<dyn Storage>,
    opener: Arc<dyn VolumeOpener>,
) -> (VolumeReconciler, Option<String>) {
    let address = aggregate.nfs_address();
    let exports = Arc::new(VolumeExports(Arc::clone(aggregate)));
    let gateway = address.map(|address| NfsGateway::new(address, exports, opener));
    let notice = gateway.as_ref().and_then(NfsGateway::notice);
    let reconciler = VolumeReconciler {
        aggregate: Arc::clone(aggregate),
        storage,
        gateway,
    };
    (reconciler, notice)
}
