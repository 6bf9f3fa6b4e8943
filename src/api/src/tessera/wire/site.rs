//! Wire types for the site, its machines and its audit trail.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use uuid::Uuid;

#[derive(Serialize, Deserialize)]
pub struct Site {
    pub authority: String,
    pub aggregate: Urn,
    pub hostname: String,
    pub url: String,
    /// The URL for clients on the server's own machine.
    pub local_url: String,
    /// The addresses on which HTTPS and the SSH gateway listen. An older server leaves them out.
    pub listen: Option<SocketAddr>,
    pub gateway_listen: Option<IpAddr>,
    /// The root certificate, as PEM.
    pub root: String,
    pub host_key: String,
    /// All the gateway's keys, of which `host_key` is the first. An older server leaves it out.
    #[serde(default)]
    pub host_keys: Vec<String>,
    /// The gateway's port for `ssh -J`. The host names that it accepts end in `domain`.
    pub jump_port: Option<u16>,
    pub domain: String,
    pub slice_days: i64,
    /// Whether the caller is an administrator.
    pub is_admin: bool,
    /// Warnings about features that are unavailable on the site's machine.
    pub notices: Vec<String>,
    /// Those of the notices that change how every lab behaves.
    #[serde(default)]
    pub lab_notices: Vec<String>,
    /// What this server can do that an older one cannot, such as [`START_OPTIONS`].
    #[serde(default)]
    pub features: Vec<String>,
}

/// The feature flag of a server that accepts every member of [`Start`](super::Start).
pub const START_OPTIONS: &str = "start-options";
/// The feature flag of a server that has `POST /cluster/probe`.
pub const CLUSTER_PROBE: &str = "cluster-probe";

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
    pub held: Resources,
    pub limits: Resources,
}

/// The result of sending test frames between one machine and the others.
#[derive(Serialize, Deserialize)]
pub struct Probe {
    pub machine: String,
    pub status: ProbeStatus,
    /// Why the machine failed or was not tested.
    pub reason: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProbeStatus {
    Passed,
    Failed,
    Untested,
}

#[derive(Serialize, Deserialize)]
pub struct Resources {
    pub nodes: u64,
    pub memory_mib: u64,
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
