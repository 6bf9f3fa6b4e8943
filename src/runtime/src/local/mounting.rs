//! Makes a running node's volumes and scratch disks match its plan.
//!
//! They are mounted in the same way just after a boot as at any later time. Each is recorded before
//! it is mounted, and mounting and unmounting both check first, so either can be repeated.

use std::path::Path;

use tessera_model::plan::NodePlan;
use tessera_model::volume::{Disk, Mount};

use super::disk::Disk as NodeDisk;
use super::helper::{BindMount, FolderIdentity};
use super::helper_processes::HelperProcesses;
use super::machine::Machine;
use super::pool::POOL;
use super::process::Process;
use super::{record, volumes};
use crate::error::{Context, Result};

pub fn apply(
    machine: &Machine,
    helpers: &HelperProcesses,
    init: &Process,
    plan: &NodePlan,
) -> Result<()> {
    let record_path = machine.folder.node(plan.at).join("mounts");
    let had: Vec<BindMount> = record::read(&record_path)?.unwrap_or_default();
    let node_disk = NodeDisk::new(machine.pool.open()?, plan.at);
    let bind_mounts = plan
        .mounts
        .iter()
        .map(|it| prepare(machine, &node_disk, it));
    let mut wanted = bind_mounts.collect::<Result<Vec<_>>>()?;
    // Sorting puts each folder before those inside it.
    wanted.sort_by(|a, b| a.path.cmp(&b.path));

    let would_be_hidden = |old: &BindMount| {
        let mut added = wanted.iter().filter(|new| !had.contains(new));
        added.any(|new| Path::new(&old.path).starts_with(&new.path))
    };
    for old in had.iter().rev() {
        if !wanted.contains(old) || would_be_hidden(old) {
            helpers.unmount(init, old.clone())?;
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
        .try_for_each(|bind_mount| helpers.mount(init, bind_mount))
}

fn prepare(machine: &Machine, node_disk: &NodeDisk, mount: &Mount) -> Result<BindMount> {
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
    let identity = FolderIdentity::of(&pool.path(&files))
        .doing(format_args!("find the storage for {:?}", mount.path))?;
    Ok(BindMount {
        source: format!("{POOL}/{files}"),
        identity,
        path: mount.path.clone(),
        read_only,
    })
}
