//! The desired state of a node's disk and snapshots.
//!
//! Each revert gives the node a new *generation* of its disk, and each snapshot names the
//! generation that it captures. So the record alone determines the order of snapshots and reverts,
//! however many of them a crash has left undone. A revert that fails is abandoned, and the record
//! goes back to the generation that the node still has.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::ids::{NodeRef, SnapshotId};
use super::time::Timestamp;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lineage {
    pub generation: u64,
    /// The snapshot that this generation starts from. It is `None` for the first generation, which
    /// starts empty, and after a failed revert.
    pub origin: Option<SnapshotId>,
    /// Oldest first.
    pub snapshots: Vec<Snapshot>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed_revert: Option<Box<FailedRevert>>,
}

/// The last revert that was abandoned.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FailedRevert {
    pub reason: String,
    /// The node's `power_revision` at the time. The failure is reported until that changes.
    pub power_revision: u64,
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

    /// The snapshots that were ordered after this one.
    pub fn newer_than(&self, id: SnapshotId) -> impl Iterator<Item = &Snapshot> {
        self.snapshots.iter().filter(move |it| it.id > id)
    }

    /// Withdraws the pending revert, which has left the node with the files of generation `kept`.
    pub fn abandon_revert(&mut self, kept: u64) {
        (self.generation, self.origin) = (kept, None);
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
