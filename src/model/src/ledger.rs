//! The ledger: how much of each resource is held, and by whom.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::urn::Urn;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    pub slices: u64,
    pub nodes: u64,
    /// Undeployed nodes, which keep only their files and their port. `nodes` does not count them.
    #[serde(skip_serializing_if = "is_zero")]
    pub parked: u64,
    pub links: u64,
    pub memory_mib: u64,
    /// The sizes of volumes and scratch disks.
    pub storage_mib: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Balance {
    pub scope: Scope,
    pub held: Usage,
}

/// The resources that are held or reserved on one member of the cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    pub nodes: u64,
    pub memory_mib: u64,
    /// How many of the nodes need the member to themselves.
    pub exclusive: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MemberBalance {
    pub member: String,
    pub held: Load,
}

/// The party that a limit applies to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    Site,
    /// A top-level authority with all its sub-authorities, in lower case.
    Authority(String),
    User(Urn),
    /// An owner of volumes who is not enrolled.
    Owner(Uuid),
    /// A user as the creator of slices at the built-in authority, whether or not they hold anything.
    Creator(Urn),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Slices,
    Nodes,
    Parked,
    Links,
    Memory,
    Storage,
}

impl Usage {
    pub fn of(&self, resource: Resource) -> u64 {
        match resource {
            Resource::Slices => self.slices,
            Resource::Nodes => self.nodes,
            Resource::Parked => self.parked,
            Resource::Links => self.links,
            Resource::Memory => self.memory_mib,
            Resource::Storage => self.storage_mib,
        }
    }

    /// The larger value of each resource.
    pub fn max(self, other: Self) -> Self {
        self.zip(other, u64::max)
    }

    fn zip(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            slices: with(self.slices, other.slices),
            nodes: with(self.nodes, other.nodes),
            parked: with(self.parked, other.parked),
            links: with(self.links, other.links),
            memory_mib: with(self.memory_mib, other.memory_mib),
            storage_mib: with(self.storage_mib, other.storage_mib),
        }
    }
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.zip(other, u64::saturating_add)
    }
}

impl Sub for Usage {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.zip(other, u64::saturating_sub)
    }
}

impl Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), Add::add)
    }
}

impl Load {
    /// False if an exclusive node shares the member with another node.
    pub fn is_possible(&self) -> bool {
        self.exclusive == 0 || self.nodes <= 1
    }

    fn zip(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            nodes: with(self.nodes, other.nodes),
            memory_mib: with(self.memory_mib, other.memory_mib),
            exclusive: with(self.exclusive, other.exclusive),
        }
    }
}

impl Add for Load {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.zip(other, u64::saturating_add)
    }
}

impl Sub for Load {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.zip(other, u64::saturating_sub)
    }
}

impl Scope {
    /// The scopes that are charged for what `owner` holds.
    pub fn charged_for(owner: &Urn) -> [Self; 3] {
        let top = owner.authority().split(':').next().unwrap_or_default();
        [
            Self::Site,
            Self::Authority(top.to_ascii_lowercase()),
            Self::User(owner.clone()),
        ]
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Site => f.write_str("site"),
            Self::Authority(name) => write!(f, "authority {name}"),
            Self::User(urn) => write!(f, "user {}", urn.key()),
            Self::Owner(uuid) => write!(f, "owner {uuid}"),
            Self::Creator(urn) => write!(f, "creator {}", urn.key()),
        }
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Slices => "slices",
            Self::Nodes => "nodes",
            Self::Parked => "undeployed VMs",
            Self::Links => "links",
            Self::Memory => "MiB of memory",
            Self::Storage => "MiB of storage",
        })
    }
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}
