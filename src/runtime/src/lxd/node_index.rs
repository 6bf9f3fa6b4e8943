//! Remembers which member each node is on.
//!
//! The engine is slow to report that for an instance whose member is lost, and lists a slice's
//! instances only by listing all. So the driver takes an inventory once, and inserts each node
//! before it makes the instance.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tessera_model::disk::DiskPlan;
use tessera_model::ids::{NodeRef, SliceId, SliverId};

#[derive(Default)]
pub struct NodeIndex(Mutex<BTreeMap<NodeRef, Entry>>);

#[derive(Default)]
struct Entry {
    /// `None` until the node may have an instance.
    member: Option<String>,
    /// Snapshots that were requested while the node had no instance.
    pending_disk: Option<DiskPlan>,
}

impl NodeIndex {
    /// Returns whether the node is new, and so has no instance.
    pub fn insert(&self, at: NodeRef, member: &str) -> bool {
        let mut entries = self.0.lock();
        let place = &mut entries.entry(at).or_default().member;
        place.replace(member.to_owned()).is_none()
    }

    pub fn remove(&self, at: NodeRef) {
        self.0.lock().remove(&at);
    }

    pub fn member(&self, at: NodeRef) -> Option<String> {
        self.0.lock().get(&at)?.member.clone()
    }

    pub fn nodes(&self, slice: SliceId) -> Vec<NodeRef> {
        let at = |node| NodeRef {
            slice,
            node: SliverId(node),
        };
        let entries = self.0.lock();
        Vec::from_iter(entries.range(at(0)..=at(u64::MAX)).map(|(at, _)| *at))
    }

    pub fn pending_disk(&self, at: NodeRef) -> Option<DiskPlan> {
        self.0.lock().get(&at)?.pending_disk.clone()
    }

    pub fn set_pending_disk(&self, at: NodeRef, disk: Option<DiskPlan>) {
        self.0.lock().entry(at).or_default().pending_disk = disk;
    }
}
