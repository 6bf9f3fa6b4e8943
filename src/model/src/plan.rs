//! The plans that a driver carries out. A plan is complete: a driver chooses and looks up nothing.

use std::collections::BTreeMap;
use std::fmt;
use std::net::Ipv4Addr;
use std::sync::Arc;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::account::Login;
use super::ids::{NodeRef, SliceId, SliverId};
use super::topology::{Shaping, StartupService};
use super::volume::Mount;

/// The image that needs no download: the host's `/usr` and an `/etc` made for the node.
pub const BUILT_IN_IMAGE: &str = "host";

#[derive(Clone, Debug, PartialEq)]
pub struct NodePlan {
    pub at: NodeRef,
    pub runtime: RuntimeKind,
    /// The member of the cluster that the node is on. It does not change while the node exists.
    pub member: String,
    /// A legal host name.
    pub hostname: String,
    pub image: String,
    pub size: Size,
    pub run: Run,
    /// The experiment's interfaces that are wired now.
    pub interfaces: Vec<InterfacePlan>,
    pub routes: Vec<Route>,
    pub forwarding: bool,
    /// Whether the node has `eth0`, with a default route and name servers: see [`super::egress`].
    pub egress: bool,
    /// The node's `/etc/hosts`, without the loopback names. The first entry with a name wins.
    pub hosts: Vec<Arc<HostEntry>>,
    pub environment: BTreeMap<String, String>,
    /// Accounts to make, each with a home folder and `sudo`. The list only ever grows at its end.
    pub logins: Vec<Login>,
    pub services: Vec<StartupService>,
    /// These are mounted before the services start. A scratch disk that is no longer listed is
    /// removed.
    pub mounts: Vec<Mount>,
}

/// The technology that runs a node and keeps its disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RuntimeKind {
    Container,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Run {
    /// No process runs; the files stay.
    Stopped,
    /// A node that runs under another `boot` number is rebooted.
    Running { boot: u64 },
    /// A running node keeps its processes, frozen, and loses its network. Any other stays down.
    Frozen { boot: u64 },
}

/// A node's limits. Each is a cap, not a reservation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Size {
    pub memory_mib: u64,
    /// Swap that may be used beyond `memory_mib`.
    pub swap_mib: u64,
    /// 100 is one core; `None` is no cap.
    pub cpu_percent: Option<u32>,
    pub processes: u32,
    pub disk_mib: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct InterfacePlan {
    pub id: SliverId,
    /// The interface is `eth<number>` in the node. `eth0` is kept for egress.
    pub number: u16,
    pub mac: Mac,
    pub address: Option<Ipv4Net>,
    /// The link's plan says how the interface is shaped and whether it has carrier.
    pub link: SliverId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Route {
    pub to: Ipv4Net,
    pub via: Ipv4Addr,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostEntry {
    pub address: Ipv4Addr,
    pub names: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct LinkPlan {
    pub slice: SliceId,
    pub id: SliverId,
    /// Every end, including those of nodes that are stopped or on a lost member.
    pub ends: Vec<EndPlan>,
    /// False while the link is down.
    pub carrier: bool,
    /// Whether every frame goes to every end, as on a hub.
    pub flood: bool,
    pub shared_vlan: Option<String>,
}

/// One end of a link, and how its traffic is shaped.
#[derive(Clone, Debug, PartialEq)]
pub struct EndPlan {
    pub endpoint: Endpoint,
    /// Applies to what this end sends.
    pub outbound: Shaping,
    /// Applies to what this end receives.
    pub inbound: Shaping,
}

/// What is attached to an end of a link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Node {
        node: SliverId,
        interface: SliverId,
        /// The member of the cluster that the node is on.
        member: String,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// A locally administered address, unique because sliver ids are.
    pub fn of(interface: SliverId) -> Self {
        let [_, _, _, a, b, c, d, e] = interface.0.to_be_bytes();
        Self([0x02, a, b, c, d, e])
    }

    /// Reads twelve hex digits, with or without separators. An interface cannot have a multicast
    /// address or one of all zeros, so those are refused.
    pub fn parse(text: &str) -> Option<Self> {
        let digits = text.replace([':', '-', '.'], "");
        if digits.len() != 12 || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            return None;
        }
        let [_, _, octets @ ..] = u64::from_str_radix(&digits, 16).ok()?.to_be_bytes();
        (octets[0] & 1 == 0 && octets != [0; 6]).then_some(Self(octets))
    }
}

/// Twelve hex digits without colons, as manifests have them.
impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}
