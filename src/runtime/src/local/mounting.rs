//! Bringing a running node's volumes and scratch disks to what its plan says.
//!
//! They are mounted the same way just after a boot as at any later time. Each is on record before
//! it is mounted, and mounting and unmounting both look first, so either can be done again.

use std::path::Path;

use tessera_model::plan::NodePlan;
use tessera_model::volume::{Disk, Mount};

use super::backbone::Backbone;
use super::disk::Disk as NodeDisk;
use super::error::{Context, Result};
use super::helper::{Identity, Share};
use super::machine::Machine;
use super::pool::POOL;
use super::process::Process;
use super::{record, volumes};

pub fn apply(
    machine: &Machine,
    backbone: &Backbone,
    init: &Process,
    plan: &NodePlan,
) -> Result<()> {
    let record_path = machine.folder.node(plan.at).join("mounts");
    let had: Vec<Share> = record::read(&record_path)?.unwrap_or_default();
    let node_disk = NodeDisk::new(machine.pool.open()?, plan.at);
    let shares = plan
        .mounts
        .iter()
        .map(|it| prepare(machine, &node_disk, it));
    let mut wanted = shares.collect::<Result<Vec<_>>>()?;
    // Outer folders first.
    wanted.sort_by(|a, b| a.path.cmp(&b.path));

    let would_be_hidden = |old: &Share| {
        let mut added = wanted.iter().filter(|new| !had.contains(new));
        added.any(|new| Path::new(&old.path).starts_with(&new.path))
    };
    for old in had.iter().rev() {
        if !wanted.contains(old) || would_be_hidden(old) {
            backbone.unmount(init, old.clone())?;
        }
    }
    if had != wanted {
        record::write(&record_path, &wanted)?;
    }
    let scratch = plan.mounts.iter().filter_map(|mount| match mount.disk {
        Disk::Scratch { number, .. } => Some(number),
        Disk::Volume { .. } => None,
    });
    node_disk.keep_scratch_disks(&scratch.collect::<Vec<_>>())?;
    wanted
        .into_iter()
        .try_for_each(|share| backbone.mount(init, share))
}

fn prepare(machine: &Machine, node_disk: &NodeDisk, mount: &Mount) -> Result<Share> {
    let pool = machine.pool.open()?;
    let (store, read_only) = match mount.disk {
        Disk::Volume { uuid, read_only } => (volumes::store(uuid), read_only),
        Disk::Scratch { number, size_mib } => {
            let store = node_disk.scratch_disk(number);
            volumes::make_shared(&pool, &store, size_mib, machine.ids)?;
            (store, false)
        }
    };
    let files = volumes::files(&store);
    let identity = Identity::of(&pool.path(&files))
        .doing(format_args!("find the storage for {:?}", mount.path))?;
    Ok(Share {
        source: format!("{POOL}/{files}"),
        identity,
        path: mount.path.clone(),
        read_only,
    })
}
