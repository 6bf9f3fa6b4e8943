//! The machines that run nodes, as their driver last saw them.
//!
//! One machine is a cluster of one member, so the ledger and the reconciler know no other case.
//! Like all that is observed, none of this is stored.

use std::collections::BTreeMap;
use std::fmt;

/// The name of the only member of a site that runs its nodes on its own machine.
pub const LOCAL_MEMBER: &str = "local";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cluster {
    /// By name, which is also the member's name as a component.
    pub members: BTreeMap<String, Member>,
    /// Why the engine cannot be reached at all. The rest is then as it was last known.
    pub outage: Option<String>,
    /// What the driver cannot do here, each with the cause and the fix.
    pub lacks: BTreeMap<Feature, String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub health: Health,
    /// All that the machine has, used or not.
    pub memory_mib: u64,
    pub cores: u32,
    /// As `uname -m` names it.
    pub architecture: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    Online,
    /// It runs the nodes that it has, and takes no new ones, for this reason.
    Closed(String),
    /// It does not answer, and nothing is known of its nodes.
    Lost(String),
}

/// Something that a request may need and a driver may lack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    Volumes,
    ScratchDisks,
    Egress,
    SharedVlans,
    Shaping,
    Flooding,
}

impl Cluster {
    /// A site that is this one machine.
    pub fn of_one(member: Member) -> Self {
        Self {
            members: BTreeMap::from([(LOCAL_MEMBER.to_owned(), member)]),
            ..Self::default()
        }
    }
}

impl fmt::Display for Feature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Volumes => "volumes",
            Self::ScratchDisks => "scratch disks",
            Self::Egress => "egress",
            Self::SharedVlans => "shared VLANs",
            Self::Shaping => "links with a capacity, latency or loss",
            Self::Flooding => "links that flood every frame",
        })
    }
}
