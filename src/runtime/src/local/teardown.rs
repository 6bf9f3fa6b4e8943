//! Removes a whole slice, or what all slices share. Everything here blocks.

use std::collections::BTreeSet;
use std::thread;

use tessera_model::ids::{NodeRef, SliceId};

use super::machine::{Machine, spawn_scoped};
use super::node::Node;
use super::unmount::DeferredUnmounts;
use super::{folder, owner, tree};
use crate::error::{Context, Result};

/// How many threads remove a slice's nodes. They mostly wait for the disk and the kernel.
const REMOVAL_THREADS: usize = 16;

/// Takes each step for all nodes together, so that the kernel's waits overlap.
pub fn remove_slice(machine: &Machine, slice: SliceId) -> Result<()> {
    machine.links.remove_slice(slice);
    let found = machine.folder.found(slice)?;
    let nodes: Vec<_> = found
        .nodes
        .iter()
        .map(|&node| Node::new(machine, NodeRef { slice, node }))
        .collect();
    let (mut ports, mut unmounts) = (BTreeSet::new(), DeferredUnmounts::default());
    for node in &nodes {
        node.defer_unmount(&mut unmounts);
        ports.extend(node.kill()?);
    }
    // Only the nodes' records name their ports, so the ports are marked before the records are
    // removed.
    let helpers = machine.live_helpers()?;
    let fabric = helpers.as_ref().map(|helpers| &helpers.fabric);
    let marked = fabric.map(|fabric| fabric.mark_for_deletion(ports, found.links));
    let is_any_marked = marked.transpose().doing("remove a slice's links")? == Some(true);
    thread::scope(|scope| {
        let mut removers = Vec::new();
        for batch in nodes.chunks(nodes.len().div_ceil(REMOVAL_THREADS).max(1)) {
            let remove = move || batch.iter().try_for_each(Node::remove_killed);
            removers.push(spawn_scoped(scope, remove)?);
        }
        if let Some(fabric) = fabric.filter(|_| is_any_marked) {
            fabric.sweep().doing("remove a slice's links")?;
        }
        removers.into_iter().try_for_each(|finish| finish())
    })?;
    tree::remove(&machine.folder.slice(slice))
}

/// Removes what slices share. Nothing else may be under way.
pub fn dismantle(machine: &Machine) -> Result<()> {
    for slice in machine.folder.inventory()?.into_keys() {
        remove_slice(machine, slice)?;
    }
    machine.end_helpers()?;
    machine.pool.close()?;
    machine.cgroups.remove_outer()?;
    owner::release(&machine.folder)?;
    tree::remove(&machine.folder.path().join(folder::STAGE))?;
    tree::remove(&machine.folder.slices())
}
