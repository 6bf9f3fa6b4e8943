//! Chooses the sliver id and the device number of each interface, and checks MAC addresses.

use std::collections::{HashMap, HashSet};

use tessera_model::ids::SliverId;
use tessera_model::plan::Mac;
use tessera_model::slice::Slice;
use tessera_model::sliver::{Interface, Node, Stage};
use tessera_model::topology::{LinkSpec, NodeSpec, Topology};

use crate::site::draft::Draft;
use crate::{Invalid, Result};

/// The most links that one reply reports for a repeated MAC address.
const MAX_REPORTED_LINKS: usize = 100;

/// The MAC addresses that a request asks for.
pub(super) fn requested_macs(topology: &Topology) -> HashSet<Mac> {
    let interfaces = topology.nodes.iter().flat_map(|node| &node.interfaces);
    interfaces.filter_map(|interface| interface.mac).collect()
}

/// Changes `spec` so that the interfaces of a node that exists keep their devices and MAC
/// addresses, on which its programs may depend. Adds a warning for each request that is not met.
pub(super) fn keep_existing(spec: &mut NodeSpec, node: &Node, warnings: &mut Vec<String>) {
    let had: HashMap<_, _> = (node.interfaces())
        .map(|(spec, granted)| (&spec.name, (spec, granted)))
        .collect();
    // An interface that this change removes still has its device until the change is applied.
    let taken: HashSet<u16> = node.interfaces.iter().map(|it| it.number).collect();
    for asked in &mut spec.interfaces {
        let mut report = |what: String| {
            let (interface, node) = (&asked.name, &spec.name);
            warnings.push(format!("interface {interface:?} {what} (node {node:?})"));
        };
        let Some((before, granted)) = had.get(&asked.name) else {
            if let Some(number) = asked.number.take_if(|number| taken.contains(number)) {
                report(format!("cannot be eth{number}, which is in use"));
            }
            continue;
        };
        let (number, mac) = (granted.number, granted.mac(before));
        if asked.number.is_some_and(|asked| asked != number) {
            report(format!("exists, and stays eth{number}"));
        }
        if asked.mac.is_some_and(|asked| asked != mac) {
            report(format!("exists, and keeps the MAC address {mac}"));
        }
        (asked.number, asked.mac) = (before.number, before.mac);
    }
}

/// An interface that stays keeps its id. It gets the number that it asks for, or else the one that
/// was chosen for it before, or else the lowest that is unused.
///
/// If the `earlier` node `exists`, all its numbers are in use. A node that is only reserved uses
/// just those that it keeps.
pub(super) fn grant(
    draft: &mut Draft<'_, '_>,
    spec: &NodeSpec,
    earlier: Option<&Node>,
    exists: bool,
    requested_macs: &HashSet<Mac>,
) -> Result<Vec<Interface>> {
    let had: HashMap<_, _> = earlier
        .into_iter()
        .flat_map(Node::interfaces)
        .map(|(spec, granted)| (spec.name.as_str(), (spec, granted)))
        .collect();
    let pinned: HashSet<u16> = spec.interfaces.iter().filter_map(|it| it.number).collect();
    let settled = spec.interfaces.iter().map(|interface| {
        interface.number.or_else(|| {
            let (before, granted) = had.get(interface.name.as_str())?;
            let is_kept = before.number.is_none() && !pinned.contains(&granted.number);
            is_kept.then_some(granted.number)
        })
    });
    let settled: Vec<Option<u16>> = settled.collect();
    let mut taken: HashSet<u16> = settled.iter().flatten().copied().collect();
    if exists {
        taken.extend(had.values().map(|(_, granted)| granted.number));
    }
    let mut unused = (1..=u16::MAX).filter(|number| !taken.contains(number));
    let interfaces = spec
        .interfaces
        .iter()
        .zip(settled)
        .map(|(interface, number)| {
            let id = had.get(interface.name.as_str()).map(|(_, it)| it.id);
            let number = number.or_else(|| unused.next());
            Ok(Interface {
                id: id.map_or_else(|| new_id(draft, requested_macs), Ok)?,
                number: number.ok_or_else(|| Invalid::TooManyInterfaces(spec.name.clone()))?,
            })
        });
    interfaces.collect()
}

/// Warns of each link on which `slice` would have a MAC address twice, requested or generated.
pub(super) fn granted_mac_warnings(slice: &Slice) -> Vec<String> {
    let macs = slice.nodes(Stage::Wanted).flat_map(|(_, node)| {
        let name = node.spec.name.as_str();
        (node.interfaces()).map(move |(spec, it)| ((name, spec.name.as_str()), it.mac(spec)))
    });
    let links = slice.links(Stage::Wanted).map(|(_, link)| link);
    mac_warnings(links, &macs.collect())
}

/// Warns of each link on which a request asks for a MAC address twice, for a preview.
pub(super) fn requested_mac_warnings(topology: &Topology) -> Vec<String> {
    let interfaces = topology.interfaces().into_iter();
    let macs = interfaces.filter_map(|(end, (_, spec))| Some((end, spec.mac?)));
    mac_warnings(topology.links.iter(), &macs.collect())
}

/// A MAC address may repeat in a slice, as a router's often does, but not on one segment. The links
/// on one shared VLAN are one segment.
fn mac_warnings<'a>(
    links: impl Iterator<Item = &'a LinkSpec>,
    macs: &HashMap<(&'a str, &'a str), Mac>,
) -> Vec<String> {
    let mut on_vlans: HashMap<&str, HashSet<Mac>> = HashMap::new();
    let warnings = links.filter_map(|link| {
        let mut on_link = HashSet::new();
        let seen = match &link.shared_vlan {
            Some(vlan) => on_vlans.entry(vlan.as_str()).or_default(),
            None => &mut on_link,
        };
        let members = link.members.iter().filter_map(|it| macs.get(&it.end()));
        let repeated: Vec<_> = members.filter(|mac| !seen.insert(**mac)).collect();
        let (mac, link) = (repeated.first()?, &link.name);
        Some(format!(
            "the MAC address {mac} is used more than once on link {link:?}"
        ))
    });
    warnings.take(MAX_REPORTED_LINKS).collect()
}

/// An id from which no MAC address is derived that another interface asks for.
fn new_id(draft: &mut Draft<'_, '_>, requested_macs: &HashSet<Mac>) -> Result<SliverId> {
    loop {
        let id = draft.new_sliver_id()?;
        if !requested_macs.contains(&Mac::of(id)) {
            return Ok(id);
        }
    }
}
