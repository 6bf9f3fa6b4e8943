//! What `tessera rspec check` prints: the network that a request would build.

use std::fmt;
use std::net::Ipv4Addr;

use serde::Serialize;
use tessera_model::addressing::{self, AddressError};
use tessera_model::topology::{LinkSpec, NodeSpec, Shaping, Topology};

use super::{Request, Version};

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    version: Version,
    nodes: Vec<Node>,
    links: Vec<Link>,
    /// The caller may add its own, such as substituted images.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
struct Node {
    id: String,
    interfaces: Vec<Interface>,
}

#[derive(Clone, Debug, Serialize)]
struct Interface {
    id: String,
    address: Option<Ipv4Addr>,
    prefix_length: Option<u8>,
    /// The device, if the request chooses it.
    #[serde(skip_serializing_if = "Option::is_none")]
    device: Option<String>,
    /// The MAC address, if the request chooses it.
    #[serde(skip_serializing_if = "Option::is_none")]
    mac_address: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
struct Link {
    id: String,
    /// The ids of the interfaces, which in 0.x are unique only within a node.
    members: Vec<String>,
    /// The same members, each with its node.
    ends: Vec<End>,
    #[serde(skip)]
    spec: LinkSpec,
}

#[derive(Clone, Debug, Serialize)]
struct End {
    node: String,
    interface: String,
}

impl Report {
    /// Assigns addresses as for a new slice.
    pub fn new(request: Request) -> Result<Self, AddressError> {
        let mut topology = request.topology;
        addressing::assign(&mut topology, &Topology::default())?;
        Ok(Self {
            version: request.version,
            nodes: topology.nodes.into_iter().map(Node::from).collect(),
            links: topology.links.into_iter().map(Link::from).collect(),
            warnings: request.warnings.iter().map(ToString::to_string).collect(),
        })
    }
}

impl From<NodeSpec> for Node {
    fn from(spec: NodeSpec) -> Self {
        let interfaces = spec.interfaces.into_iter().map(|interface| Interface {
            address: interface.fixed_address().map(|net| net.addr()),
            prefix_length: interface.fixed_address().map(|net| net.prefix_len()),
            device: interface.number.map(|number| format!("eth{number}")),
            mac_address: interface.mac.map(|mac| mac.to_string()),
            id: interface.name,
        });
        Self {
            id: spec.name,
            interfaces: interfaces.collect(),
        }
    }
}

impl From<LinkSpec> for Link {
    fn from(spec: LinkSpec) -> Self {
        let ends = spec.members.iter().map(|member| End {
            node: member.node.clone(),
            interface: member.interface.clone(),
        });
        Self {
            id: spec.name.clone(),
            members: spec.members.iter().map(|m| m.interface.clone()).collect(),
            ends: ends.collect(),
            spec,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = |n: usize, noun| format!("{n} {noun}{}", if n == 1 { "" } else { "s" });
        let (nodes, links) = (
            count(self.nodes.len(), "node"),
            count(self.links.len(), "link"),
        );
        write!(f, "RSpec version {}: {nodes}, {links}", self.version)?;
        for node in &self.nodes {
            write!(f, "\nnode {}", node.id)?;
            for interface in &node.interfaces {
                match interface.address.zip(interface.prefix_length) {
                    Some((address, length)) => {
                        write!(f, "\n  {}  {address}/{length}", interface.id)?
                    }
                    None => write!(f, "\n  {}  no address", interface.id)?,
                }
                for chosen in [&interface.device, &interface.mac_address]
                    .into_iter()
                    .flatten()
                {
                    write!(f, "  {chosen}")?;
                }
            }
        }
        for link in &self.links {
            write!(f, "\nlink {}", link.id)?;
            for member in &link.spec.members {
                write!(f, "\n  {} of {}", member.interface, member.node)?;
                write_shaping(f, "sends", member.outbound)?;
                write_shaping(f, "receives", member.inbound)?;
            }
        }
        self.warnings
            .iter()
            .try_for_each(|warning| write!(f, "\nwarning: {warning}"))
    }
}

fn write_shaping(f: &mut fmt::Formatter<'_>, verb: &str, shaping: Shaping) -> fmt::Result {
    let parts = [
        shaping.capacity_kbit.map(|kbit| format!("{kbit} kbit/s")),
        (shaping.latency_us > 0).then(|| format!("{} ms", shaping.latency_us as f64 / 1e3)),
        (shaping.loss > 0.0).then(|| format!("loss {}", shaping.loss)),
    ];
    let parts: Vec<String> = parts.into_iter().flatten().collect();
    if parts.is_empty() {
        Ok(())
    } else {
        write!(f, "; {verb} with {}", parts.join(", "))
    }
}
