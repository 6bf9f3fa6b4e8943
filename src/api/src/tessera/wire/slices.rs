//! Wire types for slices, and their nodes and links.

use serde::{Deserialize, Serialize};
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Start {
    /// The RSpec as a file, in any encoding. Give either this or `text`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base64: Option<String>,
    /// The RSpec as text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
    #[serde(default)]
    pub egress: bool,
    #[serde(default)]
    pub no_services: bool,
    /// Whether to add the caller's name to the slice's name if another user has taken it.
    #[serde(default)]
    pub rename_if_taken: bool,
    /// The name that the slice's was cut from, by which `rename_if_taken` tells two labs apart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub full_name: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Started {
    pub slice: Slice,
    /// What was substituted or ignored.
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SliceRenewal {
    pub until: Timestamp,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Shutdown {
    #[serde(default)]
    pub clear: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Slice {
    pub name: String,
    pub urn: Urn,
    pub owner: Urn,
    pub status: String,
    pub expires: Option<Timestamp>,
    /// Whether its nodes can reach outside hosts.
    pub egress: bool,
    pub nodes: Vec<Node>,
    pub links: Vec<Link>,
}

#[derive(Serialize, Deserialize)]
pub struct Node {
    pub id: String,
    pub status: String,
    /// Whether the node is up. This can be true while its status is still `changing`.
    pub booted: bool,
    /// How many start-up services it has.
    pub services: usize,
    pub services_running: bool,
    /// Why the node failed or, if it is ready, which start-up service failed.
    pub error: Option<String>,
    /// The machine that runs the node.
    #[serde(default)]
    pub machine: String,
    /// The gateway's SSH port for the node.
    pub port: u16,
    /// The node's host name at the gateway's jump port.
    pub hostname: String,
    pub interfaces: Vec<Interface>,
}

#[derive(Serialize, Deserialize)]
pub struct Interface {
    pub id: String,
    pub device: String,
    pub address: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Link {
    pub id: String,
    pub members: Vec<String>,
    /// The link's status, which has the same values as a node's.
    #[serde(default)]
    pub status: String,
    /// Why the link failed.
    pub error: Option<String>,
    pub down: bool,
    /// The shaping of each of `members`, in the same order.
    pub shaping: Vec<LinkEnd>,
}

#[derive(Serialize, Deserialize)]
pub struct LinkEnd {
    pub node: String,
    pub interface: String,
    pub outbound: Shaping,
    pub inbound: Shaping,
}

/// What happens to the frames in one direction of a link.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Shaping {
    pub capacity_kbit: Option<u64>,
    pub latency_us: u64,
    pub loss: f64,
}

/// An absent member is left unchanged.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LinkChange {
    pub from: Option<String>,
    pub to: Option<String>,
    pub capacity_kbit: Option<u64>,
    pub latency_us: Option<u64>,
    pub loss: Option<f64>,
    pub down: Option<bool>,
}
