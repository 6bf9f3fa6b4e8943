//! A slice as the built-in Slice Authority knows it: a name, its members and a lifetime.
//!
//! A registration is separate from the slice's resources here, as it is for any other authority.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::time::Timestamp;
use super::urn::Urn;

pub const MAX_SLICE_NAME: usize = 19;
const MAX_DESCRIPTION: usize = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Registration {
    pub urn: Urn,
    pub uuid: Uuid,
    /// The slice's certificate chain, as PEM.
    pub certificate: String,
    pub creator: Urn,
    /// Everyone who may have the slice's credential, the creator included.
    pub members: Vec<Urn>,
    pub created: Timestamp,
    pub expires: Timestamp,
    #[serde(default)]
    pub description: Description,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Description(String);

#[derive(Debug, thiserror::Error)]
#[error("shorten it to {MAX_DESCRIPTION} bytes")]
pub struct LongDescription;

impl Description {
    pub fn new(text: &str) -> Result<Self, LongDescription> {
        let fits = text.len() <= MAX_DESCRIPTION;
        fits.then(|| Self(text.to_owned())).ok_or(LongDescription)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

pub fn is_slice_name(name: &str) -> bool {
    (1..=MAX_SLICE_NAME).contains(&name.len())
        && !name.starts_with('-')
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
}
