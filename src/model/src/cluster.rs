//! The machines that run nodes, as their driver last saw them.
//!
//! One machine is a cluster of one member, so the ledger and the reconciler know no other case.
//! Like all that is observed, none of this is stored.

use std::collections::{BTreeMap, BTreeSet};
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
    /// The only member whose nodes can mount volumes, where there is no shared pool.
    pub volumes_on: Option<String>,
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
    Egress,
    Nfs,
    LinksBetweenMembers,
}

impl Cluster {
    /// A site that is this one machine.
    pub fn of_one(member: Member) -> Self {
        Self {
            members: BTreeMap::from([(LOCAL_MEMBER.to_owned(), member)]),
            ..Self::default()
        }
    }

    /// Why nothing can be done on a member, if that is so.
    pub fn loss(&self, name: &str) -> Option<String> {
        match self.members.get(name).map(|member| &member.health) {
            Some(Health::Online | Health::Closed(_)) => None,
            Some(Health::Lost(why)) => Some(format!("the machine {name} is offline: {why}")),
            None => Some(format!("the machine {name} is not in the cluster")),
        }
    }

    /// The members that have been lost since `earlier`, or have come back.
    pub fn lost_or_back(&self, earlier: &Self) -> BTreeSet<String> {
        let names = self.members.keys().chain(earlier.members.keys());
        let changed =
            names.filter(|name| self.loss(name).is_some() != earlier.loss(name).is_some());
        changed.cloned().collect()
    }
}

impl fmt::Display for Feature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Egress => "egress",
            Self::Nfs => "NFS",
            Self::LinksBetweenMembers => "a link between machines",
        })
    }
}
