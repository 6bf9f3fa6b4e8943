//! Putting together the volumes' reconciler and their NFS gateway.

use std::sync::Arc;

use crate::aggregate::Aggregate;
use crate::driver::{Storage, VolumeDoorway};
use crate::gateway::nfs::NfsGateway;
use crate::reconcile::VolumeReconciler;

/// Nodes mount volumes without NFS, so a port that is taken gives only a notice.
pub(super) fn assemble(
    aggregate: &Arc<Aggregate>,
    storage: Arc<dyn Storage>,
    doorway: Arc<dyn VolumeDoorway>,
) -> (VolumeReconciler, Option<String>) {
    let address = aggregate.nfs_address();
    let gateway = address.map(|address| NfsGateway::new(address, aggregate.clone(), doorway));
    let notice = gateway.as_ref().and_then(NfsGateway::notice);
    let reconciler = VolumeReconciler {
        aggregate: Arc::clone(aggregate),
        storage,
        gateway,
    };
    (reconciler, notice)
}
