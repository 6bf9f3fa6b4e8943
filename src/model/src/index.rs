//! Indexes: records that exist only to find other records without a scan.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::ids::{SliceId, SliverId};
use super::time::Timestamp;
use super::urn::Urn;
use super::volume::Claim;

#[derive(Debug, Serialize, Deserialize)]
pub struct SliceName {
    pub urn: Urn,
    pub slice: SliceId,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SliceOwner {
    pub owner: Urn,
    pub slice: SliceId,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SliverHolder {
    pub sliver: SliverId,
    pub slice: SliceId,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PortHolder {
    pub port: u16,
    pub slice: SliceId,
}

/// A user's membership of a slice of the built-in authority.
#[derive(Debug, Serialize, Deserialize)]
pub struct Membership {
    pub user: Urn,
    pub slice: Urn,
}

/// An entry in the expiry queue, which covers everything that can expire.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Deadline {
    pub at: Timestamp,
    pub due: Due,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Due {
    Slice(SliceId),
    Registration(Urn),
    /// The record of a pool's VM that was destroyed.
    Vm(String),
    #[serde(rename = "order")]
    OnDemandRequest(String),
    VolumeReservation(Claim),
}

impl fmt::Display for Due {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Vm(name) => write!(f, "vm {name}"),
            Self::OnDemandRequest(id) => write!(f, "order {id}"),
            Self::Slice(id) => write!(f, "slice {id}"),
            Self::Registration(urn) => write!(f, "registration {}", urn.key()),
            Self::VolumeReservation(it) => {
                write!(f, "volume {} {} {}", it.owner, it.name, it.machine)
            }
        }
    }
}
