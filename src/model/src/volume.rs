//! Storage apart from a node's own files: volumes, who uses them, and how they are searched.
//!
//! A [`Volume`] is a record of its own, as it outlives every node. A scratch disk lasts as long as
//! its node, so it is only a [`Mount`] in that node's record.
//!
//! ```text
//! Creating ---> Ready <---> Lost          any state ---> Deleting ---> gone
//!     '-------> Failed
//! ```

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::ids::{NodeRef, SliverId};
use super::ledger::{Scope, Usage};
use super::time::Timestamp;
use super::urn::Urn;

pub const MAX_NAME: usize = 256;
pub const MAX_MOUNTS: usize = 16;

#[derive(Clone, Serialize, Deserialize)]
pub struct Volume {
    pub uuid: Uuid,
    pub owner: Uuid,
    /// The enrolled user that `owner` stands for. An administrator may name other owners.
    pub user: Option<Urn>,
    pub name: String,
    pub size_mib: u64,
    pub networks: Vec<Uuid>,
    pub labels: BTreeMap<String, String>,
    pub created: Timestamp,
    pub state: State,
    /// The id of the volume's server. In Triton that is a separate VM; here it is only an id.
    pub server: Uuid,
    pub key: Key,
    pub references: References,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Creating,
    Ready,
    /// The storage could not be created, for the given reason.
    Failed(String),
    /// The storage was created and has since disappeared. It is never replaced by empty storage.
    Lost,
    Deleting,
}

/// A [`State`] as the APIs report it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Creating,
    Ready,
    Failed,
    Deleting,
}

/// The secret that grants NFS access to the volume. It has no `Debug`, so it stays out of logs.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Key(pub [u8; 16]);

/// The users of a volume, grouped by how each reference was made.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct References {
    /// Derived from slices' records.
    pub mounted: BTreeSet<NodeRef>,
    /// Machines that the owner says use it.
    pub added: BTreeSet<Uuid>,
    /// Machines that have a [`Reservation`] for its name.
    pub reserved: BTreeSet<Uuid>,
}

/// A machine's claim on a volume name. It applies to any volume that has the name before it
/// expires.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reservation {
    pub uuid: Uuid,
    pub claim: Claim,
    pub job: Uuid,
    pub created: Timestamp,
    pub expires: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub owner: Uuid,
    pub name: String,
    pub machine: Uuid,
}

/// An index of each owner's volumes by name.
#[derive(Serialize, Deserialize)]
pub struct VolumeName {
    pub owner: Uuid,
    pub name: String,
    pub volume: Uuid,
}

/// An index of the volumes that are waiting for the reconciler.
#[derive(Serialize, Deserialize)]
pub struct PendingVolume(pub Uuid);

/// A granted mount. Drivers receive it in this form.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mount {
    pub path: String,
    pub disk: Disk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Disk {
    /// A disk that is created and removed with the mount. No number is used twice.
    Scratch {
        number: u64,
        size_mib: u64,
    },
    Volume {
        uuid: Uuid,
        read_only: bool,
    },
}

/// A condition in a search for volumes.
#[derive(Clone, Debug, PartialEq)]
pub enum Predicate {
    All(Vec<Predicate>),
    Any(Vec<Predicate>),
    Not(Box<Predicate>),
    Uuid(Uuid),
    Owner(Uuid),
    Server(Uuid),
    Network(Uuid),
    Phase(Phase),
    Size(Ordering, u64),
    /// The name is `text`, with anything before or after it where that side is open.
    Name {
        open_start: bool,
        text: String,
        open_end: bool,
    },
    ReferencedBy(Uuid),
    Unreferenced,
}

impl Volume {
    /// Whether the volume's name is unavailable to its owner's other volumes.
    pub fn holds_name(&self) -> bool {
        matches!(self.state, State::Creating | State::Ready)
    }

    /// What an NFS client mounts. It is as secret as the key.
    pub fn export_path(&self) -> String {
        format!("/{}/{}", self.uuid, self.key.hex())
    }

    pub fn usage(&self) -> Usage {
        Usage {
            storage_mib: self.size_mib,
            ..Usage::default()
        }
    }

    /// The scopes that are charged for it.
    pub fn scopes(&self) -> Vec<Scope> {
        match &self.user {
            Some(user) => Scope::charged_for(user).into(),
            None => vec![Scope::Site, Scope::Owner(self.owner)],
        }
    }
}

impl State {
    pub fn phase(&self) -> Phase {
        match self {
            Self::Creating => Phase::Creating,
            Self::Ready => Phase::Ready,
            Self::Failed(_) | Self::Lost => Phase::Failed,
            Self::Deleting => Phase::Deleting,
        }
    }

    pub fn error(&self) -> Option<&str> {
        match self {
            Self::Failed(reason) => Some(reason),
            Self::Lost => Some("its storage is missing from the server's data folder"),
            Self::Creating | Self::Ready | Self::Deleting => None,
        }
    }
}

impl Key {
    pub fn hex(self) -> String {
        format!("{:032x}", u128::from_be_bytes(self.0))
    }
}

impl References {
    pub fn machines(&self) -> BTreeSet<Uuid> {
        let nodes = self.mounted.iter().map(|at| node_uuid(at.node));
        nodes
            .chain(self.added.union(&self.reserved).copied())
            .collect()
    }

    pub fn is_empty(&self) -> bool {
        self.mounted.is_empty() && self.added.is_empty() && self.reserved.is_empty()
    }
}

impl Disk {
    pub fn volume(self) -> Option<Uuid> {
        match self {
            Self::Volume { uuid, .. } => Some(uuid),
            Self::Scratch { .. } => None,
        }
    }

    /// The storage that is charged to the node. A volume is charged to its owner instead.
    pub fn charge_mib(self) -> u64 {
        match self {
            Self::Scratch { size_mib, .. } => size_mib,
            Self::Volume { .. } => 0,
        }
    }
}

impl Predicate {
    pub fn holds_for(&self, volume: &Volume) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.holds_for(volume)),
            Self::Any(parts) => parts.iter().any(|part| part.holds_for(volume)),
            Self::Not(part) => !part.holds_for(volume),
            Self::Uuid(uuid) => volume.uuid == *uuid,
            Self::Owner(owner) => volume.owner == *owner,
            Self::Server(server) => volume.server == *server,
            Self::Network(network) => volume.networks.contains(network),
            Self::Phase(phase) => volume.state.phase() == *phase,
            Self::Size(order, size_mib) => volume.size_mib.cmp(size_mib) == *order,
            Self::Name {
                open_start,
                text,
                open_end,
            } => match (open_start, open_end) {
                (false, false) => volume.name == *text,
                (false, true) => volume.name.starts_with(text),
                (true, false) => volume.name.ends_with(text),
                (true, true) => volume.name.contains(text),
            },
            Self::ReferencedBy(machine) => volume.references.machines().contains(machine),
            Self::Unreferenced => volume.references.is_empty(),
        }
    }
}

pub fn is_name(name: &str) -> bool {
    (2..=MAX_NAME).contains(&name.len())
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(is_name_character)
}

pub fn is_name_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || "_.-".contains(c)
}

/// The UUID under which a node references a volume. It ends in the sliver's number, in hex.
pub fn node_uuid(node: SliverId) -> Uuid {
    const VERSION_8: u64 = 0x8000;
    const STANDARD_VARIANT: u64 = 1 << 63;
    Uuid::from_u64_pair(VERSION_8, STANDARD_VARIANT | node.0)
}
