//! Wire types for trusted roots and credentials.

use serde::{Deserialize, Serialize};
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;

/// A file's contents, as base64.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub base64: String,
}

#[derive(Serialize, Deserialize)]
pub struct TrustEntry {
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
