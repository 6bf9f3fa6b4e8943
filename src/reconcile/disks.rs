//! A slice's snapshots and reverts, which come before its nodes in each pass.

use std::collections::HashMap;

use tokio::task::block_in_place;
use tracing::warn;

use super::Shared;
use crate::model::disk::{Lineage, Snapshot, SnapshotStatus};
use crate::model::ids::{NodeRef, SliverId, SnapshotId};
use crate::model::slice::Slice;
use crate::model::sliver::{Node, Stage};

/// The disks that are known to be as their records want them.
#[derive(Default)]
pub(super) struct Disks(HashMap<SliverId, Lineage>);

#[derive(Default)]
pub(super) struct Progress {
    /// Nodes that the driver was called for, and may have stopped.
    pub(super) touched: Vec<SliverId>,
    /// Nodes that must not boot, as their files are not the ones wanted.
    pub(super) failed: Vec<(SliverId, String)>,
    /// Whether anything failed, a snapshot included.
    pub(super) unfinished: bool,
}

impl Disks {
    pub(super) async fn apply(&mut self, shared: &Shared, slice: &Slice) -> Progress {
        let (mut progress, mut statuses) = (Progress::default(), HashMap::new());
        let known = std::mem::take(&mut self.0);
        for (sliver, node) in slice.nodes(Stage::Held) {
            let Some(disk) = sliver.lineage() else {
                continue;
            };
            let at = NodeRef {
                slice: slice.id,
                node: sliver.id,
            };
            let failures = if known.get(&at.node) == Some(disk) {
                Ok(HashMap::new())
            } else {
                progress.touched.push(at.node);
                apply_one(shared, slice, at, node, disk).await
            };
            match failures {
                Ok(failures) if failures.is_empty() => {
                    statuses.extend(disk.snapshots.iter().map(|it| (it.id, done(it))));
                    self.0.insert(at.node, disk.clone());
                }
                failures => {
                    warn!(slice = %slice.id, node = %at.node, ?failures, "a disk is not as wanted");
                    let failures = failures.map_err(|why| progress.failed.push((at.node, why)));
                    let mut failures = failures.unwrap_or_default();
                    for snapshot in &disk.snapshots {
                        let failure = failures.remove(&snapshot.id).map(SnapshotStatus::Failed);
                        statuses.insert(snapshot.id, failure.unwrap_or_else(|| done(snapshot)));
                    }
                    progress.unfinished = true;
                }
            }
        }
        let board = shared.aggregate.board();
        if board.with_report(slice.id, |report| report.snapshots != statuses) {
            board.post(slice.id, |report| report.snapshots = statuses);
        }
        progress
    }
}

/// One that has become an image is no longer in the record, and was never there to revert to.
fn done(snapshot: &Snapshot) -> SnapshotStatus {
    match snapshot.image {
        Some(_) => SnapshotStatus::Taking,
        None => SnapshotStatus::Ready,
    }
}

/// Returns why each snapshot that failed did.
async fn apply_one(
    shared: &Shared,
    slice: &Slice,
    at: NodeRef,
    node: &Node,
    disk: &Lineage,
) -> Result<HashMap<SnapshotId, String>, String> {
    let _turn = shared.calls.acquire().await;
    let failures = shared.driver.apply_disk(&disk.plan(at)).await;
    let failures = failures.map_err(|error| error.to_string())?.into_iter();
    let mut failures: HashMap<_, _> = failures.map(|(id, why)| (id, why.to_string())).collect();
    for snapshot in &disk.snapshots {
        if let Some(image) = &snapshot.image
            && !failures.contains_key(&snapshot.id)
            && let Err(error) = save(shared, slice, at, node, (snapshot, image)).await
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
    node: &Node,
    (snapshot, image): (&Snapshot, &str),
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let Shared {
        aggregate, driver, ..
    } = shared;
    let staged = block_in_place(|| aggregate.library().stage())?;
    driver
        .export_snapshot(at, snapshot.id, &staged.files())
        .await?;
    block_in_place(|| staged.seal(Some(&node.image)))?;
    let from = (node.spec.name.as_str(), node.image.as_str());
    let finished = aggregate.finish_saving(slice, from, (snapshot, image), staged.id());
    Ok(finished.await?)
}
