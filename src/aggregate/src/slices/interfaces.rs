//! Chooses the sliver id and the device number of each interface.

use std::collections::{HashMap, HashSet};

use tessera_model::ids::SliverId;
use tessera_model::plan::Mac;
use tessera_model::sliver::{Interface, Node};
use tessera_model::topology::{NodeSpec, Topology};

use crate::catalog::substitutions::Substitutions;
use crate::site::draft::Draft;
use crate::{Invalid, Result};

/// The MAC addresses that a request asks for.
pub(super) fn requested_macs(topology: &Topology) -> HashSet<Mac> {
    let interfaces = topology.nodes.iter().flat_map(|node| &node.interfaces);
    interfaces.filter_map(|interface| interface.mac).collect()
}

/// Changes `spec` so that the interfaces of a node that exists keep their devices and MAC
/// addresses, on which its programs may depend.
pub(super) fn keep_existing(spec: &mut NodeSpec, node: &Node, substitutions: &mut Substitutions) {
    let had: HashMap<_, _> = (node.interfaces())
        .map(|(spec, granted)| (&spec.name, (spec, granted)))
        .collect();
    let taken: HashSet<u16> = node.interfaces.iter().map(|it| it.number).collect();
    for asked in &mut spec.interfaces {
        let mut report = |what: String| {
            substitutions.add(&spec.name, [format!("interface {:?} {what}", asked.name)]);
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
/// it had, or else the lowest that is unused.
pub(super) fn grant(
    draft: &mut Draft<'_, '_>,
    spec: &NodeSpec,
    earlier: Option<&Node>,
    requested_macs: &HashSet<Mac>,
) -> Result<Vec<Interface>> {
    let had: HashMap<&str, Interface> = earlier
        .into_iter()
        .flat_map(Node::interfaces)
        .map(|(spec, granted)| (spec.name.as_str(), granted))
        .collect();
    let pinned: HashSet<u16> = spec.interfaces.iter().filter_map(|it| it.number).collect();
    let mut taken = pinned.clone();
    taken.extend(had.values().map(|interface| interface.number));
    let mut unused = (1..=u16::MAX).filter(|number| !taken.contains(number));
    let interfaces = spec.interfaces.iter().map(|interface| {
        let had = had.get(interface.name.as_str());
        let kept = had.map(|it| it.number).filter(|it| !pinned.contains(it));
        let number = interface.number.or(kept).or_else(|| unused.next());
        Ok(Interface {
            id: had.map_or_else(|| new_id(draft, requested_macs), |had| Ok(had.id))?,
            number: number.ok_or_else(|| Invalid::TooManyInterfaces(spec.name.clone()))?,
        })
    });
    interfaces.collect()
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
