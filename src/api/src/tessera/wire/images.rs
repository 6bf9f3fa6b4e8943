//! Wire types for images and snapshots.

use serde::{Deserialize, Serialize};
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use uuid::Uuid;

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
