//! The call conflicts with the current state.

use tessera_model::time::{Timestamp, format};
use tessera_model::urn::Urn;
use uuid::Uuid;

use crate::Phase;

#[derive(Debug, thiserror::Error)]
pub enum Conflict {
    #[error("there is already a request {0:?}: choose another id")]
    OrderExists(String),
    #[error("the slice already has a sliver here: update it, or delete it first")]
    SliverExists,
    #[error("the slice already has a ticket: redeem or release it first")]
    TicketOutstanding,
    #[error("the slice already has a node or link named {0:?}: rename it in the request")]
    NameTaken(String),
    #[error("{0:?} is still starting or stopping: wait for that to end")]
    InTransition(String),
    #[error("{0:?} is only reserved: provision it first")]
    NotProvisioned(String),
    #[error("{0:?} is already provisioned: leave it out of the call")]
    AlreadyProvisioned(String),
    #[error("{0:?} has an update pending: provision or cancel that first")]
    ChangePending(String),
    #[error("{name:?} {phase}, and can only be {}: leave it out of the call, or ask for best effort", .phase.orders())]
    WrongPhase { name: String, phase: Phase },
    #[error("{name:?} {phase}: change its users once it is ready")]
    NotReady { name: String, phase: Phase },
    #[error("you already have this key: send another")]
    KeyExists,
    #[error("node {0:?} takes no logins, as it is stopped or its slice is shut down")]
    TakesNoLogins(String),
    #[error("the link {0:?} is stopped: start it first")]
    LinkStopped(String),
    #[error("the volume {0:?} already exists: choose another name")]
    VolumeExists(String),
    #[error("the volume {0:?} is still being created: wait until it is ready")]
    VolumeNotReady(String),
    #[error(
        "the volume {name:?} is used by {users:?}: delete those machines, or their references, first"
    )]
    VolumeInUse { name: String, users: Vec<Uuid> },
    #[error("the node already has a mount at {0:?}: choose another folder")]
    MountPoint(String),
    #[error("the node already has a snapshot {0:?}: delete it, or choose another name")]
    SnapshotExists(String),
    #[error("the snapshot {0:?} is not ready: wait for it")]
    SnapshotNotReady(String),
    #[error("{why}: to revert to {name:?}, delete {newer:?} first")]
    NewerSnapshots {
        name: String,
        newer: Vec<String>,
        why: String,
    },
    #[error("the image {0:?} already exists: remove it, or choose another name")]
    ImageExists(String),
    #[error("the image {image:?} is in use by {user}: delete that first")]
    ImageInUse { image: String, user: String },
    #[error("the slice {0} already exists: choose another name")]
    SliceExists(Box<Urn>),
    #[error(
        "the slice {0} is already up: choose another name for this lab, or first delete that slice and all its files with `tessera down {0}`"
    )]
    SliceIsUp(String),
    #[error(
        "the slice {0} already exists, and you are not a member: ask one of its members to add you, or choose another name"
    )]
    SliceOfOthers(Box<Urn>),
    #[error("the name {0} is kept for a service or a pool's VM: choose another")]
    NameReserved(String),
    #[error(
        "{0} is shut down, and keeps its name until an administrator clears that: choose another"
    )]
    NameShutDown(Box<Urn>),
    #[error("the slice lasts until {}, and its credential may be in use elsewhere until then: it cannot be removed sooner", format(*.0))]
    SliceLive(Timestamp),
    #[error("A package with the given UUID already exists")]
    PackageExists,
    #[error("Packages cannot be deleted")]
    PackageNotDeletable,
    #[error("the user {0:?} already exists: choose another name, or use `tessera user renew`")]
    UserExists(String),
}
