//! Writes volume records and their indexes, with no permission check.
//!
//! This is apart from the operations on volumes because saving a slice and revoking a user also
//! change volumes, in the same transaction.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tessera_model::ids::NodeRef;
use tessera_model::slice::Slice;
use tessera_model::sliver::Stage;
use tessera_model::urn::Urn;
use tessera_model::volume::{Key, PendingVolume, State, Volume, VolumeName};
use tessera_store::{Record, Txn};
use uuid::Uuid;

use crate::{Error, Result};

pub(crate) fn save(
    txn: &mut Txn<'_>,
    before: Option<&Volume>,
    volume: Volume,
) -> Result<Arc<Volume>> {
    if let Some(before) = before {
        unindex(txn, before);
    }
    txn.put(name_entry(&volume))?;
    if matches!(volume.state, State::Creating | State::Deleting) {
        txn.put(PendingVolume(volume.uuid))?;
    }
    Ok(txn.put(volume)?)
}

/// Saves a changed copy of `before`.
pub(crate) fn amend(
    txn: &mut Txn<'_>,
    before: &Volume,
    change: impl FnOnce(&mut Volume),
) -> Result<()> {
    let mut volume = before.clone();
    change(&mut volume);
    save(txn, Some(before), volume).map(drop)
}

/// Gives each of a user's volumes a new NFS path, which invalidates the old one.
pub(crate) fn rotate_keys(txn: &mut Txn<'_>, user: &Urn) -> Result<()> {
    for volume in txn.scan::<Volume>("")? {
        if volume.user.as_ref() == Some(user) {
            let key = new_key()?;
            amend(txn, &volume, |volume| volume.key = key)?;
        }
    }
    Ok(())
}

/// Updates volumes' references for the difference between the mounts of two versions of a slice.
pub(super) fn track_mounts(
    txn: &mut Txn<'_>,
    before: Option<&Slice>,
    after: Option<&Slice>,
) -> Result<()> {
    let [old, new] = [before, after].map(|slice| slice.map(mounting_nodes).unwrap_or_default());
    for uuid in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
        let [old, new] = [&old, &new].map(|mounting_nodes| mounting_nodes.get(uuid));
        if old != new
            && let Some(volume) = txn.get::<Volume>(&uuid.to_string())?
        {
            amend(txn, &volume, |volume| {
                let mounted = &mut volume.references.mounted;
                mounted.retain(|at| old.is_none_or(|old| !old.contains(at)));
                mounted.extend(new.into_iter().flatten());
            })?;
        }
    }
    Ok(())
}

pub(crate) fn new_key() -> Result<Key> {
    let mut key = Key(Default::default());
    openssl::rand::rand_bytes(&mut key.0).map_err(Error::internal)?;
    Ok(key)
}

pub(crate) fn unindex(txn: &mut Txn<'_>, volume: &Volume) {
    txn.delete::<VolumeName>(&name_entry(volume).key());
    txn.delete::<PendingVolume>(&volume.key());
}

fn name_entry(volume: &Volume) -> VolumeName {
    VolumeName {
        owner: volume.owner,
        name: volume.name.clone(),
        volume: volume.uuid,
    }
}

/// For each volume, the nodes that mount it or have a pending change to do so.
fn mounting_nodes(slice: &Slice) -> BTreeMap<Uuid, BTreeSet<NodeRef>> {
    let mut mounting_nodes = BTreeMap::<_, BTreeSet<_>>::new();
    for (sliver, node) in slice.nodes(Stage::Held).chain(slice.nodes(Stage::Wanted)) {
        for uuid in node.disks.iter().filter_map(|disk| disk.volume()) {
            mounting_nodes.entry(uuid).or_default().insert(NodeRef {
                slice: slice.id,
                node: sliver.id,
            });
        }
    }
    mounting_nodes
}
