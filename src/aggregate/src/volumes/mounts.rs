//! Volumes and scratch disks in nodes.
//!
//! A node's record lists its mounts. A volume's references are derived from those whenever a slice
//! is saved, so they end with the node, however it ends.

use std::collections::BTreeSet;

use tessera_model::ids::SliverId;
use tessera_model::sliver::{Node, Sliver};
use tessera_model::topology::{MountSource, MountSpec};
use tessera_model::urn::Urn;
use tessera_model::user::User;
use tessera_model::volume::{Disk, MAX_MOUNTS, MAX_NAME, State, Volume};
use tessera_store::{Txn, View};
use uuid::Uuid;

use super::named;
use crate::site::draft::{Changes, Draft};
use crate::site::slices::slice_numbered;
use crate::{Conflict, Invalid, Missing, Result, Shortage};

impl Changes<'_, '_> {
    /// Unmounts a volume from every node that mounts it.
    pub(super) fn unmount_everywhere(&mut self, volume: &Volume) -> Result<()> {
        let mounted = volume.references.mounted.iter();
        for id in mounted.map(|at| at.slice).collect::<BTreeSet<_>>() {
            let Some(slice) = slice_numbered(self.txn, id)? else {
                continue;
            };
            self.edit(&slice.urn, &slice.owner, |draft| {
                for node in draft.slice.slivers.iter_mut().flat_map(Sliver::nodes_mut) {
                    let specs = std::mem::take(&mut node.spec.mounts).into_iter();
                    (node.spec.mounts, node.disks) = specs
                        .zip(std::mem::take(&mut node.disks))
                        .filter(|(_, disk)| disk.volume() != Some(volume.uuid))
                        .unzip();
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}

impl Draft<'_, '_> {
    /// Adds an empty disk at an absolute `path` to a node, and to any change promised to it.
    /// Saving the draft charges it to the slice's owner.
    pub(crate) fn add_scratch(&mut self, node: SliverId, path: &str, size_mib: u64) -> Result<()> {
        let number = self.txn.next("disk")?;
        let mut slivers = self.slice.slivers.iter_mut();
        let sliver = slivers.find(|sliver| sliver.id == node && sliver.is_node());
        for node in sliver.ok_or(Invalid::Subject)?.nodes_mut() {
            if node.spec.mounts.iter().any(|mount| mount.path == path) {
                return Err(Conflict::MountPoint(path.to_owned()).into());
            }
            if node.disks.len() >= MAX_MOUNTS {
                let (what, limit) = ("mounts on a node", MAX_MOUNTS);
                return Err(Shortage::Count { what, limit }.into());
            }
            node.spec.mounts.push(MountSpec {
                path: path.to_owned(),
                source: MountSource::Scratch {
                    size_mib,
                    name: None,
                },
            });
            node.disks.push(Disk::Scratch { number, size_mib });
        }
        Ok(())
    }
}

/// The disk for each mount that `user` asks for.
///
/// An existing mount stays, whoever made it. A new mount must be of one of the user's own volumes,
/// because membership of a slice gives no access to other members' volumes. A blockstore is matched
/// by its name, or by its mount point if the name is not unique.
pub(crate) fn grant_mounts(
    txn: &mut Txn<'_>,
    user: &Urn,
    wanted: &[MountSpec],
    earlier: Option<&Node>,
) -> Result<Vec<Disk>> {
    let earlier = earlier.into_iter();
    let earlier = Vec::from_iter(earlier.flat_map(|node| node.spec.mounts.iter().zip(&node.disks)));
    let same_name = |spec: &MountSpec| {
        let name = blockstore_name(spec)?;
        let has_name = |other: &MountSpec| blockstore_name(other) == Some(name);
        only(wanted.iter().filter(|other| has_name(other)))?;
        only(earlier.iter().filter(|(other, _)| has_name(other)))
    };
    let claimed = Vec::from_iter(wanted.iter().filter_map(same_name));
    let grant = |spec: &MountSpec| {
        let mut unclaimed = earlier.iter().filter(|had| !claimed.contains(had));
        let had = same_name(spec).or_else(|| unclaimed.find(|(had, _)| had.path == spec.path));
        Ok(match (&spec.source, had.copied()) {
            (_, Some((had, disk))) if had == spec => *disk,
            (&MountSource::Scratch { size_mib, .. }, Some((_, &Disk::Scratch { number, .. }))) => {
                Disk::Scratch { number, size_mib }
            }
            (&MountSource::Scratch { size_mib, .. }, _) => Disk::Scratch {
                number: txn.next("disk")?,
                size_mib,
            },
            (MountSource::Volume { name, read_only }, _) => Disk::Volume {
                uuid: mountable(txn, user, name)?,
                read_only: *read_only,
            },
        })
    };
    wanted.iter().map(grant).collect()
}

fn mountable(view: &View<'_>, user: &Urn, name: &str) -> Result<Uuid> {
    let owner = view.get::<User>(&user.key())?;
    let volume = owner.map(|owner| named(view, owner.uuid, name));
    match volume.transpose()?.flatten() {
        Some(volume) if volume.state == State::Ready => Ok(volume.uuid),
        Some(_) => Err(Conflict::VolumeNotReady(name.to_owned()).into()),
        None => Err(Missing::Volume(name.chars().take(MAX_NAME).collect()).into()),
    }
}

fn blockstore_name(mount: &MountSpec) -> Option<&str> {
    match &mount.source {
        MountSource::Scratch { name, .. } => name.as_deref(),
        MountSource::Volume { .. } => None,
    }
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}
