//! Which member each node is on.
//!
//! The engine is slow to say that of an instance whose member is lost, and lists a slice's
//! instances only by listing all. So the driver takes stock once, and enters each node before it
//! makes it.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tessera_model::disk::DiskPlan;
use tessera_model::ids::{NodeRef, SliceId, SliverId};

#[derive(Default)]
pub struct Register(Mutex<BTreeMap<NodeRef, Entry>>);

#[derive(Default)]
struct Entry {
    /// `None` until it may have an instance.
    member: Option<String>,
    /// Snapshots that were ordered while it had none.
    early_disk: Option<DiskPlan>,
}

impl Register {
    /// Returns whether the node is new, and so has no instance.
    pub fn enter(&self, at: NodeRef, member: &str) -> bool {
        let mut entries = self.0.lock();
        let place = &mut entries.entry(at).or_default().member;
        place.replace(member.to_owned()).is_none()
    }

    pub fn strike(&self, at: NodeRef) {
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

    pub fn early_disk(&self, at: NodeRef) -> Option<DiskPlan> {
        self.0.lock().get(&at)?.early_disk.clone()
    }

    pub fn set_early_disk(&self, at: NodeRef, disk: Option<DiskPlan>) {
        self.0.lock().entry(at).or_default().early_disk = disk;
    }
}
