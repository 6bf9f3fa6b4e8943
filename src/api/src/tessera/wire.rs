//! The bodies of Tessera's own JSON API, shared by the server and the commands.
//!
//! They are separate from the stored records, so that either can change without the other. A member
//! that is added needs a default, as a command may be talking to an older server.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use uuid::Uuid;

#[derive(Serialize, Deserialize)]
pub struct NodeTemplate {
    pub id: u64,
    pub name: String,
    pub owner: String,
    pub group: String,
    pub mode: String,
    pub image: Option<String>,
    pub package: Option<String>,
    pub start_script: Option<String>,
    pub attributes: std::collections::BTreeMap<String, String>,
}

/// An absent member is left unchanged. An empty image, package or script is removed, as is a null
/// attribute.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NodeTemplateChange {
    pub name: Option<String>,
    pub mode: Option<String>,
    pub image: Option<String>,
    pub package: Option<String>,
    pub start_script: Option<String>,
    pub attributes: std::collections::BTreeMap<String, Option<String>>,
}

#[derive(Deserialize)]
pub struct Problem {
    pub error: String,
}

#[derive(Serialize, Deserialize)]
pub struct Cluster {
    /// Why the cluster cannot be reached. `machines` then holds the last known state.
    pub outage: Option<String>,
    pub machines: Vec<Machine>,
}

#[derive(Serialize, Deserialize)]
pub struct Machine {
    pub name: String,
    /// `online`, `closed` to new nodes, or `offline`.
    pub status: String,
    pub reason: Option<String>,
    pub architecture: String,
    pub cores: u32,
    pub memory_mib: u64,
    /// Whether an exclusive node occupies the machine.
    pub exclusive: bool,
    pub held: Share,
    pub limits: Share,
}

#[derive(Serialize, Deserialize)]
pub struct Share {
    pub nodes: u64,
    pub memory_mib: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Site {
    pub authority: String,
    pub aggregate: Urn,
    pub hostname: String,
    pub url: String,
    /// The URL for clients on the server's own machine.
    pub local_url: String,
    /// The root certificate, as PEM.
    pub root: String,
    pub host_key: String,
    /// The gateway's port for `ssh -J`. The host names that it accepts end in `domain`.
    pub jump_port: Option<u16>,
    pub domain: String,
    pub slice_days: i64,
    /// Whether the caller is an administrator.
    pub is_admin: bool,
    /// Warnings about features that are unavailable on the site's machine.
    pub notices: Vec<String>,
    /// What this server can do that an older one cannot, such as [`START_OPTIONS`].
    #[serde(default)]
    pub features: Vec<String>,
}

/// The feature flag of a server that accepts every member of [`Start`].
pub const START_OPTIONS: &str = "start-options";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Start {
    /// The RSpec.
    pub base64: String,
    #[serde(default)]
    pub egress: bool,
    #[serde(default)]
    pub no_services: bool,
    /// Whether to add the caller's name to the slice's name if another user has taken it.
    #[serde(default)]
    pub rename_if_taken: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Started {
    pub slice: Slice,
    /// What was substituted or ignored.
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewUser {
    pub name: String,
    #[serde(default)]
    pub admin: bool,
    #[serde(default)]
    pub groups: Vec<String>,
    #[serde(default)]
    pub keys: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Renewal {
    #[serde(default)]
    pub keys: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    #[serde(default)]
    pub label: String,
}

#[derive(Serialize, Deserialize)]
pub struct Token {
    pub id: String,
    /// The secret, which is present only in the reply that creates the token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    pub user: String,
    pub label: String,
    pub created: Timestamp,
    pub last_used: Option<Timestamp>,
}

#[derive(Serialize, Deserialize)]
pub struct User {
    pub name: String,
    pub urn: Urn,
    pub uuid: Uuid,
    pub number: u64,
    pub admin: bool,
    pub groups: Vec<String>,
    pub certificate_expires: Timestamp,
    pub revoked: Option<Timestamp>,
}

#[derive(Serialize, Deserialize)]
pub struct Enrolment {
    pub user: User,
    pub identity: Identity,
    pub password: String,
}

/// A certificate chain and its private key, as PEM.
#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

/// A file's contents, as base64.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub base64: String,
}

#[derive(Serialize, Deserialize)]
pub struct Image {
    pub name: String,
    pub urn: Urn,
    pub default: bool,
    pub os: String,
    pub version: Option<String>,
    pub source: String,
    /// The image that this one was saved on top of.
    pub base: Option<String>,
    pub created: Timestamp,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewImage {
    pub name: String,
    /// The folder in the server's library that `tessera image import` has filled.
    pub staged: Uuid,
    pub source: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SavedImage {
    pub name: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewSnapshot {
    pub name: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    pub node: String,
    pub name: String,
    pub created: Timestamp,
    /// `taking`, `ready` or `failed`.
    pub status: String,
    pub error: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Trusted {
    /// `root` or `crl`.
    pub kind: String,
    pub fingerprint: String,
    pub authority: Option<Urn>,
    /// When a root expires, or a CRL is due to be replaced.
    pub until: Option<Timestamp>,
    pub note: String,
}

#[derive(Serialize, Deserialize)]
pub struct Inspection {
    pub accepted: bool,
    pub text: String,
    pub details: serde_json::Value,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Prolongation {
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

#[derive(Serialize, Deserialize)]
pub struct AuditEntry {
    pub serial: u64,
    pub at: Timestamp,
    pub request_id: Option<Uuid>,
    pub actor: Option<Urn>,
    pub on_behalf_of: Option<Urn>,
    pub from: Option<IpAddr>,
    pub api: String,
    pub call: String,
    pub slice: Option<Urn>,
    pub changes: Vec<String>,
}
