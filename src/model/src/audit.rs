//! What the site remembers of its own past: who changed what, and how full it was.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::ledger::Usage;
use super::time::Timestamp;
use super::urn::Urn;

/// What one transaction did to one slice, or to things that are not slices.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AuditEntry {
    pub serial: u64,
    pub at: Timestamp,
    /// This and `actor` are `None` for what the server did by itself.
    pub request_id: Option<Uuid>,
    pub actor: Option<Urn>,
    pub on_behalf_of: Option<Urn>,
    pub from: Option<IpAddr>,
    pub api: String,
    pub call: String,
    pub slice: Option<Urn>,
    /// For people, as in `created volume 1b9d…`.
    pub changes: Vec<String>,
}

/// Finds a slice's entries without a scan.
#[derive(Debug, Serialize, Deserialize)]
pub struct SliceMention {
    pub slice: Urn,
    pub serial: u64,
}

/// A period in which the site's holdings changed. They stay at `held` until the next one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CapacitySample {
    pub serial: u64,
    /// When the period began.
    pub at: Timestamp,
    pub peak: Usage,
    pub held: Usage,
}
