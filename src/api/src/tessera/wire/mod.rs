//! The bodies of Tessera's own JSON API, shared by the server and the commands.
//!
//! They are separate from the stored records, so that either can change without the other. A member
//! that is added needs a default, as a command may be talking to an older server.

mod images;
mod site;
mod slices;
mod templates;
mod trust;
mod users;

use serde::Deserialize;

pub use self::images::{Image, NewImage, NewSnapshot, SavedImage, Snapshot};
pub use self::site::{
    AuditEntry, CLUSTER_PROBE, Cluster, Machine, Probe, ProbeStatus, Resources, START_OPTIONS, Site,
};
pub use self::slices::{
    Interface, Link, LinkChange, LinkEnd, Node, Shaping, Shutdown, Slice, SliceRenewal, Start,
    Started,
};
pub use self::templates::{NodeTemplate, NodeTemplateChange};
pub use self::trust::{File, Inspection, TrustEntry};
pub use self::users::{Enrolment, Identity, NewToken, NewUser, Token, User, UserRenewal};

#[derive(Debug, Deserialize, thiserror::Error)]
#[error("{error}")]
pub struct Problem {
    pub error: String,
    /// The id under which the server's log has the call.
    pub request_id: Option<String>,
}
