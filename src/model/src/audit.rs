//! The audit trail, and the history of capacity use.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::ledger::Usage;
use super::time::Timestamp;
use super::urn::Urn;

/// What one transaction changed in one slice, or in records that belong to no slice.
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
    /// Descriptions for people to read, such as `created volume 1b9d…`.
    pub changes: Vec<String>,
}

/// An index of audit entries by slice.
#[derive(Debug, Serialize, Deserialize)]
pub struct SliceAuditIndex {
    pub slice: Urn,
    pub serial: u64,
}

/// A period in which the site's usage changed. Usage then stays at `held` until the next sample.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CapacitySample {
    pub serial: u64,
    /// When the period began.
    pub at: Timestamp,
    pub peak: Usage,
    pub held: Usage,
}
