//! Choosing a machine for each new node, at admission: a ticket must hold, and a manifest names
//! the machine before anything runs. The work grows with the machines, never with what they hold.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::draft::Draft;
use super::error::Obstacle;
use super::machines::{Machine, share};
use super::{Aggregate, Invalid, Result, Shortage};
use crate::model::cluster::{Cluster, Feature};
use crate::model::ledger::Load;
use crate::model::slice::Slice;
use crate::model::sliver::{Node, Part, Sliver, Stage, Tenure};

/// The slivers of a draft that are about to get their machines: for each, its place in the slice.
pub(super) struct Newcomers(Vec<usize>);

impl Newcomers {
    /// The reserved nodes among those that a request names. A node that exists never moves.
    pub(super) fn among(slice: &Slice, is_requested: impl Fn(&str) -> bool) -> Self {
        let is_new = |sliver: &Sliver| {
            matches!(sliver.tenure, Tenure::Reserved { .. })
                && sliver.is_node()
                && is_requested(sliver.name())
        };
        let places = slice.slivers.iter().enumerate();
        Self(
            places
                .filter(|(_, it)| is_new(it))
                .map(|(at, _)| at)
                .collect(),
        )
    }

    /// Says so if no machine can be chosen at all, which is not a want of room.
    pub(super) fn require_reachable(&self, cluster: &Cluster) -> Result<(), Shortage> {
        let outage = cluster.outage.clone().filter(|_| !self.0.is_empty());
        outage.map_or(Ok(()), |why| Err(Shortage::Outage(why)))
    }
}

impl Aggregate {
    /// A newcomer's `component` is the machine that it asks for, or empty.
    pub(super) fn place(
        &self,
        draft: &mut Draft<'_, '_>,
        cluster: &Cluster,
        Newcomers(mut newcomers): Newcomers,
    ) -> Result<()> {
        let mut machines = self.machines(draft.txn, cluster)?;
        let before = draft.before().map(Slice::loads).unwrap_or_default();
        let (drafted, slivers) = (draft.slice.loads(), &draft.slice.slivers);
        for machine in &mut machines {
            let name = &machine.name;
            machine.held = machine.held - share(&before, name) + share(&drafted, name);
        }
        let loads = newcomers.iter().filter_map(|at| slivers.get(*at)?.load());
        for (asked, load) in loads {
            if let Some(machine) = named(&mut machines, asked) {
                machine.held = machine.held - load;
            }
        }

        // Those with the least choice go first, so that the others do not take their room.
        newcomers.sort_by_key(|at| {
            let node = slivers.get(*at)?.terms.part.node()?;
            let is_free = node.component.is_empty() && volume_machine(cluster, node).is_none();
            Some((is_free, !node.exclusive, Reverse(node.size.memory_mib)))
        });
        for at in newcomers {
            let part = draft.slice.slivers.get_mut(at).map(|it| &mut it.terms.part);
            if let Some(Part::Node(node)) = part {
                let machine = choose(&mut machines, cluster, node)?;
                machine.held = machine.held + load_of(node);
                node.component.clone_from(&machine.name);
            }
        }
        check_volumes(cluster, &draft.slice)?;
        match self.require(Feature::LinksBetweenMembers) {
            Err(lack) if has_crossing_link(&draft.slice) => Err(lack.into()),
            _ => Ok(()),
        }
    }
}

fn choose<'m>(
    machines: &'m mut [Machine],
    cluster: &Cluster,
    node: &Node,
) -> Result<&'m mut Machine, Shortage> {
    let (load, name) = (load_of(node), || node.spec.name.clone());
    if !node.component.is_empty() {
        let machine = node.component.clone();
        return open(machines, &machine, load)
            .map_err(|obstacle| Shortage::Machine { machine, obstacle });
    }
    if let Some(machine) = volume_machine(cluster, node) {
        return open(machines, machine, load).map_err(|obstacle| Shortage::VolumeMachine {
            node: name(),
            machine: machine.to_owned(),
            obstacle,
        });
    }
    let fitting = machines.iter_mut().filter(|machine| {
        (machine.is_offered_whole || !node.exclusive) && machine.refuses(load).is_none()
    });
    let memory_mib = node.size.memory_mib;
    match fitting.min_by_key(|machine| rank(machine, load)) {
        Some(machine) => Ok(machine),
        None if node.exclusive => Err(Shortage::NoWholeMachine(name())),
        None => Err(Shortage::NoMachine {
            node: name(),
            memory_mib,
        }),
    }
}

/// The least full comes first, but one that could still be had whole is broken into last.
fn rank(machine: &Machine, node: Load) -> (bool, u64) {
    let millionths = |held: u64, most: u64| held.saturating_mul(1_000_000) / most.max(1);
    let after = machine.held + node;
    let fullness = millionths(after.memory_mib, machine.most_memory_mib)
        .saturating_add(millionths(after.nodes, machine.most_nodes));
    (
        machine.is_offered_whole && machine.held.nodes == 0,
        fullness,
    )
}

fn open<'m>(
    machines: &'m mut [Machine],
    name: &str,
    node: Load,
) -> Result<&'m mut Machine, Obstacle> {
    let machine = named(machines, name).ok_or(Obstacle::Gone)?;
    machine.refuses(node).map_or(Ok(machine), Err)
}

fn named<'m>(machines: &'m mut [Machine], name: &str) -> Option<&'m mut Machine> {
    let at = machines.binary_search_by(|machine| machine.name.as_str().cmp(name));
    machines.get_mut(at.ok()?)
}

fn load_of(node: &Node) -> Load {
    Load {
        nodes: 1,
        memory_mib: node.size.memory_mib,
        exclusive: node.exclusive.into(),
    }
}

/// The machine that a node must be on for the sake of its volumes.
fn volume_machine<'c>(cluster: &'c Cluster, node: &Node) -> Option<&'c str> {
    let mounts_one = node.disks.iter().any(|disk| disk.volume().is_some());
    cluster.volumes_on.as_deref().filter(|_| mounts_one)
}

fn check_volumes(cluster: &Cluster, slice: &Slice) -> Result<(), Invalid> {
    for (_, node) in slice.nodes(Stage::Wanted) {
        if let Some(machine) = volume_machine(cluster, node).filter(|it| *it != node.component) {
            let (node, machine) = (node.spec.name.clone(), machine.to_owned());
            return Err(Invalid::VolumeElsewhere { node, machine });
        }
    }
    Ok(())
}

fn has_crossing_link(slice: &Slice) -> bool {
    let nodes = slice.nodes(Stage::Wanted);
    let places: HashMap<_, _> = nodes
        .map(|(_, it)| (&it.spec.name, &it.component))
        .collect();
    slice.links(Stage::Wanted).any(|(_, link)| {
        let mut ends = link.members.iter().filter_map(|end| places.get(&end.node));
        ends.next()
            .is_some_and(|first| ends.any(|end| end != first))
    })
}
