//! A switch's ports, as the engine has them.
//!
//! A port is a `p2p` device of the switch: a veth pair whose other end is left on the member, for a
//! node to take as a `physical` device. The device's name holds its node's ids, so the switch's
//! settings are the only record. A pair is never given to a second node.

use std::collections::BTreeMap;

use tessera_model::ids::{NodeRef, SliverId};
use tessera_network::fabric::PortDevice;

use crate::lxd::engine::{Config, Devices, config};
use crate::lxd::short_digest;

/// The node of each port.
pub type Owners = BTreeMap<SliverId, NodeRef>;
/// Ports to make or remake for a node. `None` removes the port.
pub type Edits = BTreeMap<SliverId, Option<NodeRef>>;

pub fn owners(devices: &Devices) -> Owners {
    devices.keys().filter_map(|name| parse(name)).collect()
}

pub fn edit(devices: &mut Devices, edits: &Edits, site: &str) {
    devices.retain(|name, _| parse(name).is_none_or(|(port, _)| !edits.contains_key(&port)));
    for (&port, owner) in edits {
        if let Some(NodeRef { slice, node }) = owner {
            // A new device name makes the engine create the pair again, even if it believes that
            // the pair exists.
            let name = format!("port-{slice}-{node}-{port}-{:x}", fastrand::u32(..));
            devices.insert(name, switch_end(site, port));
        }
    }
}

/// The device by which a node takes a port's other end.
pub fn node_end(site: &str, port: SliverId, name: &str, mac: [u8; 6]) -> Config {
    config([
        ("type", "nic"),
        ("nictype", "physical"),
        ("parent", &on_member(site, port)),
        ("name", name),
        ("hwaddr", &colons(mac)),
    ])
}

/// The MAC address is given, so that the engine does not have to generate and store one.
fn switch_end(site: &str, port: SliverId) -> Config {
    let [_, _, _, a, b, c, d, e] = port.0.to_be_bytes();
    config([
        ("type", "nic"),
        ("nictype", "p2p"),
        ("host_name", &on_member(site, port)),
        ("name", &PortDevice::Port.of(port)),
        ("hwaddr", &colons([0x06, a, b, c, d, e])),
    ])
}

fn on_member(site: &str, port: SliverId) -> String {
    format!("ts{}", short_digest(&format!("{site} {port}")))
}

fn colons(mac: [u8; 6]) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

fn parse(name: &str) -> Option<(SliverId, NodeRef)> {
    let mut parts = name.strip_prefix("port-")?.split('-');
    let node = NodeRef {
        slice: parts.next()?.parse().ok()?,
        node: parts.next()?.parse().ok()?,
    };
    Some((parts.next()?.parse().ok()?, node))
}
