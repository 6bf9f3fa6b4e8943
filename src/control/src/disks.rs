//! A slice's snapshots and reverts, which come before its nodes in each pass.

use std::collections::{HashMap, HashSet};

use tessera_aggregate::StatusCache;
use tessera_model::disk::{Lineage, Snapshot, SnapshotStatus};
use tessera_model::ids::{NodeRef, SliceId, SliverId, SnapshotId};
use tessera_model::slice::Slice;
use tessera_model::sliver::Stage;
use tessera_runtime::DriverError;
use tokio::task::block_in_place;
use tracing::warn;

use super::Shared;
use crate::planner::runtime_of;

#[derive(Default)]
pub(super) struct Disks {
    /// Those that are known to be as their records want them.
    applied: HashMap<SliverId, Lineage>,
    /// Nodes that must not boot, as their files are not the ones wanted.
    wrong: HashSet<SliverId>,
    statuses: HashMap<SnapshotId, SnapshotStatus>,
}

/// Why each snapshot that failed did.
pub(super) type Outcome = Result<HashMap<SnapshotId, String>, DriverError>;

impl Disks {
    /// Forgets what `slice` no longer has, and gives the disks that need the driver.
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

    /// Says whether every snapshot was taken, or why the node's files are wrong.
    pub(super) fn record(
        &mut self,
        node: SliverId,
        disk: Lineage,
        outcome: Outcome,
    ) -> Result<bool, DriverError> {
        if !outcome.as_ref().is_err_and(DriverError::is_absence) {
            for snapshot in &disk.snapshots {
                let failure = outcome.as_ref().ok().and_then(|it| it.get(&snapshot.id));
                let failure = failure.cloned().map(SnapshotStatus::Failed);
                let status = failure.unwrap_or_else(|| done(snapshot));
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

    pub(super) fn post(&self, status_cache: &StatusCache, slice: SliceId) {
        if status_cache.with_report(slice, |report| report.snapshots != self.statuses) {
            status_cache.post(slice, |report| report.snapshots.clone_from(&self.statuses));
        }
    }
}

/// One that has become an image is no longer in the record, and was never there to revert to.
fn done(snapshot: &Snapshot) -> SnapshotStatus {
    match snapshot.image {
        Some(_) => SnapshotStatus::Taking,
        None => SnapshotStatus::Ready,
    }
}

pub(super) async fn apply(shared: &Shared, slice: &Slice, at: NodeRef, disk: &Lineage) -> Outcome {
    let disks = &shared.driver.runtime(runtime_of(slice, at.node)).disks;
    let failures = disks.apply_disk(&disk.plan(at)).await?.into_iter();
    let mut failures: HashMap<_, _> = failures.map(|(id, why)| (id, why.to_string())).collect();
    for snapshot in &disk.snapshots {
        if let Some(image) = &snapshot.image
            && !failures.contains_key(&snapshot.id)
            && let Err(error) = save(shared, slice, at, (snapshot, image)).await
        {
            failures.insert(snapshot.id, error.to_string());
        }
    }
    Ok(failures)
}

async fn save(
    shared: &Shared,
    slice: &Slice,
    at: NodeRef,
    (snapshot, image): (&Snapshot, &str),
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let Shared {
        aggregate, driver, ..
    } = shared;
    let found = slice.nodes(Stage::Held).find(|(it, _)| it.id == at.node);
    let (_, node) = found.ok_or("the node is not in its slice")?;
    let staged = block_in_place(|| aggregate.library().stage())?;
    (driver.runtime(runtime_of(slice, at.node)).disks)
        .export_snapshot(at, snapshot.id, &staged.files())
        .await?;
    block_in_place(|| staged.seal(Some(&node.image)))?;
    let from = (node.spec.name.as_str(), node.image.as_str());
    let finished = aggregate.finish_saving(slice, from, (snapshot, image), staged.id());
    Ok(finished.await?)
}
