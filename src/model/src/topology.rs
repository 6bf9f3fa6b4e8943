//! A network as its user requested it, independent of the request's format.

use std::collections::{BTreeMap, HashMap};

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::plan::Mac;

/// Names of nodes, and of links, are unique without regard to case. Every link member names an
/// interface of one of the nodes, and no interface is on two links.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Topology {
    pub nodes: Vec<NodeSpec>,
    pub links: Vec<LinkSpec>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeSpec {
    /// The user's name for the node.
    pub name: String,
    #[serde(rename = "wishes")]
    pub requirements: Requirements,
    pub interfaces: Vec<InterfaceSpec>,
    /// Run in this order when the node boots.
    pub services: Vec<StartupService>,
    /// Variables for every login and service.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub environment: BTreeMap<String, String>,
    pub mounts: Vec<MountSpec>,
}

/// The kind of node that was requested. The names are the user's, and may be another testbed's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Requirements {
    pub sliver_type: Option<String>,
    pub hardware_type: Option<String>,
    pub image: Option<String>,
    /// The machine to run on.
    pub component: Option<String>,
    pub exclusive: bool,
    pub cores: Option<u32>,
    pub memory_mib: Option<u64>,
    pub disk_mib: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceSpec {
    /// Unique within its node.
    pub name: String,
    pub address: Addressing,
    /// Asks to be `eth<number>` in the node. It is never 0, and is unique within its node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub number: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mac: Option<Mac>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Addressing {
    /// The aggregate chooses, if the interface is on a link.
    Automatic,
    /// The interface is to have no address.
    Unnumbered,
    Fixed(Ipv4Net),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StartupService {
    /// Fetches an archive and unpacks it.
    Install {
        url: String,
        path: String,
    },
    Execute {
        shell: String,
        command: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MountSpec {
    pub path: String,
    pub source: MountSource,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MountSource {
    /// Fresh storage that lasts as long as the node.
    Scratch {
        size_mib: u64,
        /// Identifies the disk when an update changes its mount point.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        name: Option<String>,
    },
    /// One of the owner's volumes.
    Volume { name: String, read_only: bool },
}

/// A point-to-point link or a LAN: they differ only in their number of members.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LinkSpec {
    pub name: String,
    pub members: Vec<LinkEnd>,
    /// Every frame goes to every member, as on a hub.
    pub flood: bool,
    /// Joins the links of this name in other slices.
    pub shared_vlan: Option<String>,
    /// No member has carrier, as if the cables were pulled.
    #[serde(default)]
    pub down: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LinkEnd {
    pub node: String,
    pub interface: String,
    /// What happens to frames that the node sends.
    pub outbound: Shaping,
    /// What happens to frames on their way to the node.
    pub inbound: Shaping,
}

/// The shaping of one direction of a link. The default has no limit, delay or loss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shaping {
    pub capacity_kbit: Option<u64>,
    pub latency_us: u64,
    /// The fraction of frames lost, from 0 to 1.
    pub loss: f64,
}

/// The index of a node in its topology, and of an interface in that node.
pub type InterfaceIndex = (usize, usize);

impl Topology {
    /// Every interface, by the names of its node and itself.
    pub fn interfaces(&self) -> HashMap<(&str, &str), (InterfaceIndex, &InterfaceSpec)> {
        let mut interfaces = HashMap::new();
        for (index, node) in self.nodes.iter().enumerate() {
            for (number, interface) in node.interfaces.iter().enumerate() {
                let names = (node.name.as_str(), interface.name.as_str());
                interfaces.insert(names, ((index, number), interface));
            }
        }
        interfaces
    }
}

impl LinkSpec {
    /// Makes one segment of two links. It keeps this one's name.
    pub fn absorb(&mut self, other: Self) {
        self.members.extend(other.members);
        self.flood |= other.flood;
        self.shared_vlan = self.shared_vlan.take().or(other.shared_vlan);
    }
}

impl LinkEnd {
    /// This member's key in [`Topology::interfaces`].
    pub fn end(&self) -> (&str, &str) {
        (&self.node, &self.interface)
    }
}

impl InterfaceSpec {
    /// An interface whose device and MAC address the aggregate chooses.
    pub fn new(name: String, address: Addressing) -> Self {
        Self {
            name,
            address,
            number: None,
            mac: None,
        }
    }

    pub fn fixed_address(&self) -> Option<Ipv4Net> {
        match self.address {
            Addressing::Fixed(address) => Some(address),
            Addressing::Automatic | Addressing::Unnumbered => None,
        }
    }
}

#[cfg(test)]
impl Topology {
    /// Nodes `n0`, `n1`... and links `l0`, `l1`..., each listing its nodes by number. An
    /// interface is named after its link.
    pub fn with_links(nodes: usize, links: &[impl AsRef<[usize]>]) -> Self {
        let node = |number| NodeSpec {
            name: format!("n{number}"),
            ..NodeSpec::default()
        };
        let mut topology = Self {
            nodes: (0..nodes).map(node).collect(),
            links: Vec::new(),
        };
        for (number, members) in links.iter().enumerate() {
            let mut link = LinkSpec {
                name: format!("l{number}"),
                ..LinkSpec::default()
            };
            for &member in members.as_ref() {
                let node = &mut topology.nodes[member];
                node.interfaces
                    .push(InterfaceSpec::new(link.name.clone(), Addressing::Automatic));
                link.members.push(LinkEnd {
                    node: node.name.clone(),
                    interface: link.name.clone(),
                    ..LinkEnd::default()
                });
            }
            topology.links.push(link);
        }
        topology
    }

    pub fn with_address(mut self, (node, interface): InterfaceIndex, address: &str) -> Self {
        self.nodes[node].interfaces[interface].address =
            Addressing::Fixed(address.parse().unwrap());
        self
    }
}
