//! Chooses a machine for each new node. This happens at admission, because a ticket guarantees its
//! resources and a manifest names the machine before anything runs. The cost grows with the number
//! of machines, and not with the number of nodes on them.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use tessera_model::cluster::{Cluster, Feature};
use tessera_model::ledger::Load;
use tessera_model::slice::Slice;
use tessera_model::sliver::{AllocationState, Node, Part, Sliver, Stage};

use super::Slices;
use crate::error::Obstacle;
use crate::site::draft::Draft;
use crate::site::machines::{Machine, share};
use crate::{Invalid, Result, Shortage};

/// The nodes of a draft that need a machine, as indexes into the slice's slivers.
pub(super) struct UnplacedNodes(Vec<usize>);

impl UnplacedNodes {
    /// The reserved nodes among those that a request names. A node that exists never moves.
    pub(super) fn among(slice: &Slice, is_requested: impl Fn(&str) -> bool) -> Self {
        let is_new = |sliver: &Sliver| {
            matches!(sliver.allocation, AllocationState::Reserved { .. })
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

    /// Reports an outage of the cluster as such, so that it is not mistaken for a lack of room.
    pub(super) fn require_reachable(&self, cluster: &Cluster) -> Result<(), Shortage> {
        let outage = cluster.outage.clone().filter(|_| !self.0.is_empty());
        outage.map_or(Ok(()), |why| Err(Shortage::Outage(why)))
    }
}

impl Slices {
    /// Assigns each new node a machine. On entry its `component` is the requested machine, or
    /// empty.
    pub(super) fn place(
        &self,
        draft: &mut Draft<'_, '_>,
        cluster: &Cluster,
        UnplacedNodes(mut unplaced): UnplacedNodes,
    ) -> Result<()> {
        let mut machines = self.site.machines(draft.txn, cluster)?;
        let before = draft.before().map(Slice::loads).unwrap_or_default();
        let (drafted, slivers) = (draft.slice.loads(), &draft.slice.slivers);
        for machine in &mut machines {
            let name = &machine.name;
            machine.held = machine.held - share(&before, name) + share(&drafted, name);
        }
        let loads = unplaced.iter().filter_map(|at| slivers.get(*at)?.load());
        for (asked, load) in loads {
            if let Some(machine) = named(&mut machines, asked) {
                machine.held = machine.held - load;
            }
        }

        let crossing = self.site.require(Feature::LinksBetweenMembers);
        let groups = match crossing {
            Ok(()) => Vec::new(),
            Err(_) => connected_groups(&draft.slice),
        };
        // The most constrained nodes go first, so that the others do not take their room.
        unplaced.sort_by_key(|at| {
            let node = slivers.get(*at)?.spec.part.node()?;
            let is_free = node.component.is_empty() && volume_machine(cluster, node).is_none();
            let size = Reverse(node.size.memory_mib);
            Some((is_free, !node.exclusive, groups.get(*at), size))
        });
        for at in unplaced {
            let beside = machine_of_group(&mut machines, &draft.slice, &groups, at);
            let part = draft.slice.slivers.get_mut(at).map(|it| &mut it.spec.part);
            if let Some(Part::Node(node)) = part {
                let machine = choose(&mut machines, cluster, node, beside.as_deref())?;
                machine.held = machine.held + load_of(node);
                node.component.clone_from(&machine.name);
            }
        }
        check_volumes(cluster, &draft.slice)?;
        match crossing {
            Err(lack) if has_crossing_link(cluster, &draft.slice) => Err(lack.into()),
            _ => Ok(()),
        }
    }
}

fn choose<'m>(
    machines: &'m mut [Machine],
    cluster: &Cluster,
    node: &Node,
    preferred: Option<&str>,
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
    let memory_mib = node.size.memory_mib;
    match best(machines, load, preferred) {
        Some(machine) => Ok(machine),
        None if node.exclusive => Err(Shortage::NoWholeMachine(name())),
        None => Err(Shortage::NoMachine {
            node: name(),
            memory_mib,
        }),
    }
}

fn best<'m>(
    machines: &'m mut [Machine],
    load: Load,
    preferred: Option<&str>,
) -> Option<&'m mut Machine> {
    let fitting = machines.iter_mut().filter(|it| it.refuses(load).is_none());
    fitting.min_by_key(|it| (preferred != Some(&it.name), rank(it, load)))
}

/// Ranks the least full machine first, but an empty one that an exclusive node could have last.
fn rank(machine: &Machine, node: Load) -> (bool, u64) {
    let millionths = |held: u64, most: u64| held.saturating_mul(1_000_000) / most.max(1);
    let after = machine.held + node;
    let fullness = millionths(after.memory_mib, machine.max_memory_mib)
        .saturating_add(millionths(after.nodes, machine.max_nodes));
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

/// Labels each of the slice's slivers with a number that is the same for connected nodes.
fn connected_groups(slice: &Slice) -> Vec<usize> {
    let nodes = (slice.slivers.iter().enumerate()).filter(|(_, sliver)| sliver.is_node());
    let places: HashMap<_, _> = nodes.map(|(at, sliver)| (sliver.name(), at)).collect();
    let mut groups = Vec::from_iter(0..slice.slivers.len());
    for (_, link) in slice.links(Stage::Wanted) {
        let ends = link.members.iter();
        let ends = ends.filter_map(|end| groups.get(*places.get(end.node.as_str())?));
        let mut joined = BTreeSet::from_iter(ends.copied());
        if let Some(first) = joined.pop_first().filter(|_| !joined.is_empty()) {
            let others = groups.iter_mut().filter(|it| joined.contains(it));
            others.for_each(|group| *group = first);
        }
    }
    groups
}

/// The machine that already has a node connected to the sliver `at`, or else the best machine with
/// room for all of the connected nodes.
fn machine_of_group(
    machines: &mut [Machine],
    slice: &Slice,
    groups: &[usize],
    at: usize,
) -> Option<String> {
    let own = groups.get(at)?;
    let slivers = slice.slivers.iter().zip(groups).filter(|it| it.1 == own);
    let mut whole = Load::default();
    for node in slivers.filter_map(|(sliver, _)| sliver.spec.part.node()) {
        if !node.component.is_empty() {
            return Some(node.component.clone());
        }
        whole = whole + load_of(node);
    }
    best(machines, whole, None).map(|machine| machine.name.clone())
}

/// Whether a link spans machines. A shared VLAN may, because it reaches other slices' nodes.
fn has_crossing_link(cluster: &Cluster, slice: &Slice) -> bool {
    let nodes = slice.nodes(Stage::Wanted);
    let places: HashMap<_, _> = nodes
        .map(|(_, it)| (&it.spec.name, &it.component))
        .collect();
    slice.links(Stage::Wanted).any(|(_, link)| {
        let mut ends = link.members.iter().filter_map(|end| places.get(&end.node));
        let first = ends.next();
        ends.any(|end| Some(end) != first)
            || link.shared_vlan.is_some() && cluster.members.len() > 1
    })
}
