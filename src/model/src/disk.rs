//! The desired state of a node's disk and snapshots.
//!
//! Each revert gives the node a new *generation* of its disk, and each snapshot names the
//! generation that it captures. So the record alone determines the order of snapshots and reverts,
//! however many of them a crash has left undone.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::ids::{NodeRef, SnapshotId};
use super::time::Timestamp;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lineage {
    pub generation: u64,
    /// The snapshot that this generation starts from. The first generation starts empty.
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
    /// The name of the image to save from this snapshot. The snapshot is dropped afterwards.
    pub image: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SnapshotStatus {
    Taking,
    Ready,
    /// Taking the snapshot failed. It is retried until the snapshot is deleted.
    Failed(String),
}

/// The state that a driver must bring a node's disk to.
#[derive(Clone, Debug, PartialEq)]
pub struct DiskPlan {
    pub at: NodeRef,
    pub generation: u64,
    pub origin: Option<SnapshotId>,
    /// The snapshots that must exist, each with the generation that it captures.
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
