//! Removes a whole slice, and at last what all slices share. Everything here blocks.

use std::collections::BTreeSet;
use std::thread;

use tessera_model::ids::{NodeRef, SliceId};

use super::error::{Context, Result};
use super::machine::{Machine, beside};
use super::node::Node;
use super::{folder, tree};

/// How many threads remove a slice's nodes. They mostly wait for the disk and the kernel.
const REMOVERS: usize = 16;

/// Takes each step for all nodes together, so that the kernel's waits overlap.
pub fn remove_slice(machine: &Machine, slice: SliceId) -> Result<()> {
    machine.links.remove_slice(slice);
    let found = machine.folder.found(slice)?;
    let nodes: Vec<_> = found
        .nodes
        .iter()
        .map(|&node| Node::new(machine, NodeRef { slice, node }))
        .collect();
    let mut ports = BTreeSet::new();
    for node in &nodes {
        ports.extend(node.kill()?);
    }
    // Only the nodes' records name their ports, so those are marked before the records go.
    let backbone = machine.live_backbone()?;
    let fabric = backbone.as_ref().map(|backbone| &backbone.fabric);
    let marked = fabric.map(|fabric| fabric.condemn(ports, found.links));
    let is_any_marked = marked.transpose().doing("remove a slice's links")? == Some(true);
    thread::scope(|scope| {
        let mut removers = Vec::new();
        for share in nodes.chunks(nodes.len().div_ceil(REMOVERS).max(1)) {
            let remove = move || share.iter().try_for_each(Node::remove_killed);
            removers.push(beside(scope, remove)?);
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
    machine.end_backbone()?;
    machine.pool.close()?;
    machine.cgroups.remove_outer()?;
    tree::remove(&machine.folder.path().join(folder::STAGE))?;
    tree::remove(&machine.folder.slices())
}
