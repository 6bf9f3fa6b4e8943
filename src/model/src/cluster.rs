//! The machines that run nodes, as their driver last saw them.
//!
//! A single machine is a cluster of one member, so the ledger and the reconciler need no special
//! case. This is observed state, so none of it is stored.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

/// The name of the only member of a site that runs its nodes on its own machine.
pub const LOCAL_MEMBER: &str = "local";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cluster {
    /// The members by name, which is also each one's component name.
    pub members: BTreeMap<String, Member>,
    /// Why the engine is unreachable, if it is. The other fields then hold their last known values.
    pub outage: Option<String>,
    /// The features that the driver lacks here, each with the cause and the fix.
    pub unsupported: BTreeMap<Feature, String>,
    /// The only member whose nodes can mount volumes, where there is no shared pool.
    pub volumes_on: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub health: Health,
    /// The machine's total memory, whether in use or not.
    pub memory_mib: u64,
    pub cores: u32,
    /// The architecture, as `uname -m` prints it.
    pub architecture: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    Online,
    /// The member runs its existing nodes but accepts no new ones, for the given reason.
    Closed(String),
    /// The member does not answer, so the state of its nodes is unknown.
    Lost(String),
}

/// Something that a request may need and a driver may lack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    Egress,
    Nfs,
    LinksBetweenMembers,
    /// Reverting a node to a snapshot that is not its newest.
    RevertToOlderSnapshot,
}

/// The result of sending test frames between one member and the others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ProbeOutcome {
    Passed,
    /// Frames were lost. The text gives the likely cause and its fix.
    Failed(String),
    /// No frames could be sent, for the given reason.
    Untested(String),
}

impl Cluster {
    /// The cluster of a site that runs on a single machine.
    pub fn of_one(member: Member) -> Self {
        Self {
            members: BTreeMap::from([(LOCAL_MEMBER.to_owned(), member)]),
            ..Self::default()
        }
    }

    /// Why the member is unavailable, or `None` if it is available.
    pub fn offline_reason(&self, name: &str) -> Option<String> {
        match self.members.get(name).map(|member| &member.health) {
            Some(Health::Online | Health::Closed(_)) => None,
            Some(Health::Lost(why)) => Some(format!("the machine {name} is offline: {why}")),
            None => Some(format!("the machine {name} is not in the cluster")),
        }
    }

    /// The members that have gone offline or come back since `earlier`.
    pub fn changed_availability(&self, earlier: &Self) -> BTreeSet<String> {
        let names = self.members.keys().chain(earlier.members.keys());
        let changed = names.filter(|name| {
            self.offline_reason(name).is_some() != earlier.offline_reason(name).is_some()
        });
        changed.cloned().collect()
    }
}

impl fmt::Display for Feature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Egress => "egress",
            Self::Nfs => "NFS",
            Self::LinksBetweenMembers => "a link between machines",
            Self::RevertToOlderSnapshot => "a revert to an older snapshot",
        })
    }
}
