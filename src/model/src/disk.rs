//! A node's snapshots, as wanted state.
//!
//! Each revert gives the node a new *generation* of its disk, and each snapshot says which
//! generation it is of. So the record alone fixes the order of taking and reverting, however much
//! of it a crash has left undone.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::ids::{NodeRef, SnapshotId};
use super::time::Timestamp;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lineage {
    pub generation: u64,
    /// The snapshot that this generation starts from. The first starts empty.
    pub origin: Option<SnapshotId>,
    /// Oldest first.
    pub snapshots: Vec<Snapshot>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub id: SnapshotId,
    pub name: String,
    pub created: Timestamp,
    pub generation: u64,
    /// The image that it is to become, after which it is dropped.
    pub image: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SnapshotStatus {
    Taking,
    Ready,
    /// It is tried again until it is deleted.
    Failed(String),
}

/// What a driver is told of a node's disk.
#[derive(Clone, Debug, PartialEq)]
pub struct DiskPlan {
    pub at: NodeRef,
    pub generation: u64,
    pub origin: Option<SnapshotId>,
    /// The snapshots to have, each with the generation that it is of.
    pub snapshots: BTreeMap<SnapshotId, u64>,
}

impl Lineage {
    pub fn snapshot(&self, name: &str) -> Option<&Snapshot> {
        self.snapshots.iter().find(|snapshot| snapshot.name == name)
    }

    pub fn plan(&self, at: NodeRef) -> DiskPlan {
        let snapshots = self.snapshots.iter();
        DiskPlan {
            at,
            generation: self.generation,
            origin: self.origin,
            snapshots: snapshots.map(|it| (it.id, it.generation)).collect(),
        }
    }
}
