//! Takes, deletes and reverts to snapshots of a node's files.
//!
//! These operations change only the node's record. A snapshot captures the files at some moment
//! between the call and its becoming ready, so a user must wait for that before changing them.

use std::sync::Arc;
use std::time::Duration;

use tessera_model::cluster::Feature;
use tessera_model::disk::{Lineage, Snapshot, SnapshotStatus};
use tessera_model::ids::{SliceId, SnapshotId};
use tessera_model::image::MAX_LAYERS;
use tessera_model::slice::{Action, Selection, Slice};
use tessera_model::sliver::{Held, Sliver};
use tessera_trust::Control;
use tokio::time::timeout;

use super::Slices;
use super::power::check_ready_for_orders;
use crate::access::{Admin, Permit};
use crate::catalog::images::{check_new_name, depth};
use crate::limits::MAX_SNAPSHOT_NAME;
use crate::site::draft::{Draft, Effect, require_node};
use crate::{Conflict, Invalid, Missing, Result, Shortage};

/// A snapshot and its status at one moment.
pub struct SnapshotInfo {
    /// The name of its node.
    pub node: String,
    pub snapshot: Snapshot,
    pub status: SnapshotStatus,
}

impl Slices {
    /// Orders a snapshot of the node named `node`, running or not. Without a name it gets one.
    pub async fn take_snapshot(
        &self,
        permit: &Permit<Control>,
        node: &str,
        name: Option<&str>,
    ) -> Result<Snapshot> {
        let take = |draft: &mut Draft<'_, '_>| self.add_snapshot(draft, node, name, None);
        Ok(self.site.change(permit, Effect::Real, take).await?.1)
    }

    pub async fn delete_snapshot(
        &self,
        permit: &Permit<Control>,
        node: &str,
        name: &str,
    ) -> Result<Arc<Slice>> {
        let delete = |draft: &mut Draft<'_, '_>| drop_snapshot(draft, node, name);
        Ok(self.site.change(permit, Effect::Real, delete).await?.0)
    }

    /// Reverts a node's files to a snapshot, and keeps all of its snapshots. A started node is
    /// rebooted and a stopped one stays stopped. Either is in transition until the revert is done.
    /// If the revert fails, the node carries on with the files that it has and reports the reason.
    pub async fn revert(
        &self,
        permit: &Permit<Control>,
        node: &str,
        name: &str,
    ) -> Result<Arc<Slice>> {
        let revert = |draft: &mut Draft<'_, '_>| self.revert_to(draft, node, name);
        Ok(self.site.change(permit, Effect::Real, revert).await?.0)
    }

    /// The snapshots of all of a slice's nodes, oldest first for each.
    pub(crate) fn snapshots_of(&self, slice: &Slice) -> Vec<SnapshotInfo> {
        let info = slice.slivers.iter().flat_map(|sliver| {
            let snapshots = sliver
                .lineage()
                .into_iter()
                .flat_map(|disk| &disk.snapshots);
            snapshots.map(|snapshot| SnapshotInfo {
                node: sliver.name().to_owned(),
                snapshot: snapshot.clone(),
                status: self.snapshot_status(slice.id, snapshot.id),
            })
        });
        info.collect()
    }

    /// Returns the slice's snapshots once none is being taken, or after `max_wait`.
    pub async fn wait_for_snapshots<P>(
        &self,
        permit: &Permit<P>,
        max_wait: Duration,
    ) -> Result<Vec<SnapshotInfo>> {
        let look = || self.slice(permit).map(|slice| self.snapshots_of(&slice));
        let is_taking = |info: &SnapshotInfo| info.status == SnapshotStatus::Taking;
        if let Some(mut changes) = self.site.status_cache.watch(self.slice(permit)?.id) {
            let wait = async {
                while look().is_ok_and(|all| all.iter().any(is_taking))
                    && changes.changed().await.is_ok()
                {}
            };
            let wait = timeout(max_wait, wait);
            self.site.stopping.run_until_cancelled(wait).await;
        }
        look()
    }

    pub(crate) fn add_snapshot(
        &self,
        draft: &mut Draft<'_, '_>,
        node: &str,
        name: Option<&str>,
        image: Option<&str>,
    ) -> Result<Snapshot> {
        self.idle_node(&draft.slice, node)?;
        let id = SnapshotId(draft.txn.next("snapshot")?);
        let name = name.map_or_else(|| format!("snapshot-{id}"), str::to_owned);
        // Clients resolve dots in a path, which would turn a call on the snapshot into one on its node.
        let is_unusable = name.contains(char::is_control) || matches!(name.as_str(), "." | "..");
        if !(1..=MAX_SNAPSHOT_NAME).contains(&name.len()) || is_unusable {
            return Err(Invalid::SnapshotName(name).into());
        }
        let disk = lineage_mut(&mut draft.slice, node)?;
        if disk.snapshot(&name).is_some() {
            return Err(Conflict::SnapshotExists(name).into());
        }
        let limit = draft.settings.limits.snapshots_per_node;
        if image.is_none() && disk.snapshots.len() >= limit {
            return Err(Shortage::Snapshots { limit }.into());
        }
        let snapshot = Snapshot {
            id,
            name,
            created: draft.now,
            generation: disk.generation,
            image: image.map(str::to_owned),
        };
        disk.snapshots.push(snapshot.clone());
        Ok(snapshot)
    }

    pub(crate) fn revert_to(
        &self,
        draft: &mut Draft<'_, '_>,
        node: &str,
        name: &str,
    ) -> Result<()> {
        let slice = &mut draft.slice;
        let (id, revision) = (slice.id, slice.revision + 1);
        let sliver = self.idle_node(slice, node)?;
        let started = sliver.is_started().then_some(sliver.id);
        let origin = find(lineage_mut(slice, node)?, node, name)?.id;
        if self.snapshot_status(id, origin) != SnapshotStatus::Ready {
            return Err(Conflict::SnapshotNotReady(name.to_owned()).into());
        }
        self.check_newer_snapshots(lineage_mut(slice, node)?, origin, name)?;
        if let Some(sliver) = started {
            slice.apply_action(Action::Restart, &Selection::Only([sliver].into()));
        }
        held_mut(slice, node)?.power_revision = revision;
        let disk = lineage_mut(slice, node)?;
        (disk.generation, disk.origin) = (revision, Some(origin));
        Ok(())
    }

    /// Refuses a revert that the storage could do only by destroying newer snapshots.
    fn check_newer_snapshots(
        &self,
        disk: &Lineage,
        origin: SnapshotId,
        name: &str,
    ) -> Result<(), Conflict> {
        let newer = Vec::from_iter(disk.newer_than(origin).map(|it| it.name.clone()));
        let cluster = self.site.cluster();
        match cluster.unsupported.get(&Feature::RevertToOlderSnapshot) {
            Some(why) if !newer.is_empty() => Err(Conflict::NewerSnapshots {
                name: name.to_owned(),
                newer,
                why: why.clone(),
            }),
            _ => Ok(()),
        }
    }

    fn snapshot_status(&self, slice: SliceId, id: SnapshotId) -> SnapshotStatus {
        let reported = self
            .site
            .status_cache
            .with_report(slice, |report| report.snapshots.get(&id).cloned());
        reported.unwrap_or(SnapshotStatus::Taking)
    }

    /// A node that is not in the middle of starting, stopping or reverting.
    fn idle_node<'s>(&self, slice: &'s Slice, node: &str) -> Result<&'s Sliver> {
        let sliver = require_node(slice, node)?;
        let settled = self
            .site
            .status_cache
            .with_report(slice.id, |report| report.applied_revision);
        check_ready_for_orders(sliver, settled)?;
        Ok(sliver)
    }

    /// Orders a node's files to be saved as an image. The returned snapshot shows the progress, and
    /// is deleted once the image exists.
    pub async fn save_image(
        &self,
        _: &Admin,
        permit: &Permit<Control>,
        node: &str,
        name: &str,
    ) -> Result<Snapshot> {
        let save = |draft: &mut Draft<'_, '_>| {
            check_new_name(draft.txn, name)?;
            let label = format!("image-{name}");
            let snapshot = self.add_snapshot(draft, node, Some(&label), Some(name))?;
            if let Some(node) = require_node(&draft.slice, node)?.spec.part.node()
                && depth(draft.txn, &node.image)? >= MAX_LAYERS
            {
                return Err(Invalid::ImageDepth(node.image.clone()).into());
            }
            Ok(snapshot)
        };
        Ok(self.site.change(permit, Effect::Real, save).await?.1)
    }
}

pub(crate) fn drop_snapshot(draft: &mut Draft<'_, '_>, node: &str, name: &str) -> Result<()> {
    let disk = lineage_mut(&mut draft.slice, node)?;
    let id = find(disk, node, name)?.id;
    disk.snapshots.retain(|snapshot| snapshot.id != id);
    Ok(())
}

fn held_mut<'s>(slice: &'s mut Slice, node: &str) -> Result<&'s mut Held> {
    let id = require_node(slice, node)?.id;
    let sliver = slice.slivers.iter_mut().find(|sliver| sliver.id == id);
    let held = sliver.and_then(Sliver::held_mut);
    Ok(held.ok_or_else(|| Missing::Node(node.to_owned()))?)
}

pub(crate) fn lineage_mut<'s>(slice: &'s mut Slice, node: &str) -> Result<&'s mut Lineage> {
    Ok(held_mut(slice, node)?.lineage.get_or_insert_default())
}

fn find<'d>(disk: &'d Lineage, node: &str, name: &str) -> Result<&'d Snapshot, Missing> {
    disk.snapshot(name).ok_or_else(|| Missing::Snapshot {
        node: node.to_owned(),
        name: name.to_owned(),
    })
}
