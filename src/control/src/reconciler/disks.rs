//! A slice's snapshots and reverts, which come before its nodes in each pass.
//!
//! A revert that the storage refuses is withdrawn from the record before the node boots. Retrying
//! it would either keep the node down, or later discard what the node had written meanwhile.

use std::collections::{HashMap, HashSet};
use std::io;

use tessera_aggregate::StatusCache;
use tessera_model::disk::{Lineage, Snapshot, SnapshotStatus};
use tessera_model::ids::{NodeRef, SliceId, SliverId, SnapshotId};
use tessera_model::slice::Slice;
use tessera_model::sliver::Stage;
use tessera_runtime::{DiskDriver, DriverError};
use tracing::warn;

use super::context::Context;
use crate::planner::runtime_of;

#[derive(Default)]
pub(super) struct Disks {
    /// The disks that are known to match their records.
    applied: HashMap<SliverId, Lineage>,
    /// Nodes that must not boot, as their files are not the ones wanted.
    wrong: HashSet<SliverId>,
    statuses: HashMap<SnapshotId, SnapshotStatus>,
}

/// The reason for each snapshot that failed. An error means that the node's files are wrong.
pub(super) type Outcome = Result<HashMap<SnapshotId, String>, DriverError>;

impl Disks {
    /// Forgets what `slice` no longer has, and returns the disks that need a driver call.
    pub(super) fn due(&mut self, slice: &Slice) -> Vec<(SliverId, Lineage)> {
        let nodes = slice.nodes(Stage::Held);
        let wanted: HashMap<_, _> = nodes
            .filter_map(|(sliver, _)| Some((sliver.id, sliver.lineage()?)))
            .collect();
        let snapshots = wanted.values().flat_map(|disk| &disk.snapshots);
        let snapshots: HashSet<_> = snapshots.map(|snapshot| snapshot.id).collect();
        self.statuses.retain(|id, _| snapshots.contains(id));
        self.wrong.retain(|id| wanted.contains_key(id));
        self.applied
            .retain(|id, disk| wanted.get(id) == Some(&&*disk));
        let due = wanted
            .into_iter()
            .filter(|(id, _)| !self.applied.contains_key(id));
        due.map(|(id, disk)| (id, disk.clone())).collect()
    }

    /// Records a call's outcome. Returns whether every snapshot was taken, or why the node's files
    /// are wrong.
    pub(super) fn record(
        &mut self,
        node: SliverId,
        disk: Lineage,
        outcome: Outcome,
    ) -> Result<bool, DriverError> {
        if !outcome.as_ref().is_err_and(DriverError::is_unreachable) {
            for snapshot in &disk.snapshots {
                let failure = outcome.as_ref().ok().and_then(|it| it.get(&snapshot.id));
                let failure = failure.cloned().map(SnapshotStatus::Failed);
                let status = failure.unwrap_or_else(|| status_when_taken(snapshot));
                self.statuses.insert(snapshot.id, status);
            }
        }
        if outcome.as_ref().is_ok_and(HashMap::is_empty) {
            self.applied.insert(node, disk);
        } else {
            warn!(%node, ?outcome, "a disk is not as wanted");
        }
        match outcome {
            Ok(_) => self.wrong.remove(&node),
            Err(_) => self.wrong.insert(node),
        };
        outcome.map(|failures| failures.is_empty())
    }

    pub(super) fn is_wrong(&self, node: SliverId) -> bool {
        self.wrong.contains(&node)
    }

    pub(super) fn publish(&self, status_cache: &StatusCache, slice: SliceId) {
        if status_cache.with_report(slice, |report| report.snapshots != self.statuses) {
            status_cache.publish(slice, |report| report.snapshots.clone_from(&self.statuses));
        }
    }
}

/// The status of a snapshot that the driver has taken. One that is being saved as an image never
/// becomes ready: it cannot be reverted to, and it leaves the record when the image exists.
fn status_when_taken(snapshot: &Snapshot) -> SnapshotStatus {
    match snapshot.image {
        Some(_) => SnapshotStatus::Taking,
        None => SnapshotStatus::Ready,
    }
}

pub(super) async fn apply(
    context: &Context,
    slice: &Slice,
    at: NodeRef,
    disk: &Lineage,
) -> Outcome {
    let disks = &context.driver.runtime(runtime_of(slice, at.node)).disks;
    let failures = apply_or_abandon(context, &**disks, slice, at, disk).await?;
    let failures = failures.into_iter();
    let mut failures: HashMap<_, _> = failures.map(|(id, why)| (id, why.to_string())).collect();
    for snapshot in &disk.snapshots {
        if let Some(image) = &snapshot.image
            && !failures.contains_key(&snapshot.id)
            && let Err(error) = (context.records)
                .save_image(&**disks, slice, at, (snapshot, image))
                .await
        {
            failures.insert(snapshot.id, error.to_string());
        }
    }
    Ok(failures)
}

/// Applies `disk`. If its revert fails, this abandons the revert and applies the rest.
async fn apply_or_abandon(
    context: &Context,
    disks: &dyn DiskDriver,
    slice: &Slice,
    at: NodeRef,
    disk: &Lineage,
) -> Result<Vec<(SnapshotId, DriverError)>, DriverError> {
    let (kept, reason) = match disks.apply_disk(&disk.plan(at)).await {
        Err(error @ DriverError::NotReverted { kept, .. }) => (kept, error.to_string()),
        outcome => return outcome,
    };
    warn!(slice = %at.slice, node = %at.node, ?reason, "abandoning a revert");
    let generations = (disk.generation, kept);
    let abandoned = (context.records).abandon_revert(slice, at.node, generations, reason);
    abandoned.await.map_err(|error| DriverError::System {
        action: "record that a revert failed".to_owned(),
        source: io::Error::other(error),
    })?;
    let mut disk = disk.clone();
    disk.abandon_revert(kept);
    disks.apply_disk(&disk.plan(at)).await
}
