//! One node's stores in the pool.
//!
//! ```text
//! nodes/N/disk-G/files/   the node's writable layers; it boots from the highest G
//!                work/    overlayfs's scratch space, which must be in the same store
//!         scratch-K/      a scratch disk, laid out as a volume is
//!         snapshot-S/     a clone of a disk
//! ```
//!
//! A clone is created atomically, and the stores' names are the only state. So a revert is complete
//! once its generation exists, and the next call removes whatever a crash has left.
//!
//! A power cut can undo a removal in a btrfs pool but keep the later removal in the driver's
//! folder, which is another file system. So `nodes/N` names its slice, and is [`found`] without
//! that folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{XattrFlags, getxattr, setxattr};
use tessera_model::disk::DiskPlan;
use tessera_model::ids::{NodeRef, SliverId, SnapshotId};

use super::pool::{self, OpenPool, POOL};
use super::{folder, tree};
use crate::DriverError;
use crate::error::{Context, Result, if_present};

/// Extra quota while a node is set up, so that a node with a full disk can still boot.
const HEADROOM_MIB: u64 = 16;
const NODES: &str = "nodes";
const SLICE_ATTRIBUTE: &str = "user.tessera.slice";

pub struct Disk {
    pool: Arc<OpenPool>,
    at: NodeRef,
    /// The folder of the node's stores, from the top of the pool.
    home: String,
}

/// The nodes that have a disk in a btrfs pool.
pub fn found(pool: &OpenPool) -> Result<Vec<NodeRef>> {
    let place = |node: SliverId| {
        let (home, mut text) = (pool.path(format!("{NODES}/{node}")), [0; 20]);
        let length = getxattr(home, SLICE_ATTRIBUTE, &mut text).ok()?;
        let slice = str::from_utf8(&text[..length]).ok()?.parse().ok()?;
        Some(NodeRef { slice, node })
    };
    let nodes = folder::numbered(&pool.path(NODES))?;
    Ok(nodes.into_iter().filter_map(place).collect())
}

impl Disk {
    pub fn new(pool: Arc<OpenPool>, at: NodeRef) -> Self {
        let home = format!("{NODES}/{}", at.node);
        Self { pool, at, home }
    }

    /// Makes the disk if there is none, and gives it headroom until [`Self::limit`].
    pub fn prepare(&self, limit_mib: u64) -> Result<()> {
        self.make()?;
        self.limit(limit_mib.saturating_add(HEADROOM_MIB))
    }

    pub fn limit(&self, mib: u64) -> Result<()> {
        self.pool.limit_store(&self.path(&self.current()?), mib)
    }

    /// The folder of `files` and `work`, as the spawner sees it.
    pub fn for_spawner(&self) -> Result<String> {
        Ok(format!("{POOL}/{}/{}", self.home, self.current()?))
    }

    /// Removes overlayfs's work folder, which cannot be reused after a `volatile` mount.
    pub fn clear_scratch(&self) -> Result<()> {
        tree::remove(&self.path(&self.current()?).join(folder::WORK))
    }

    /// A scratch disk's store, from the top of the pool.
    pub fn scratch_disk(&self, number: u64) -> String {
        format!("{}/scratch-{number}", self.home)
    }

    /// Removes all scratch disks except those with these numbers.
    pub fn keep_scratch_disks(&self, numbers: &[u64]) -> Result<()> {
        for name in self.stores()? {
            let number = name.strip_prefix("scratch-").and_then(|it| it.parse().ok());
            if number.is_some_and(|number| !numbers.contains(&number)) {
                self.pool.remove_store(&self.path(&name))?;
            }
        }
        Ok(())
    }

    /// Returns the snapshots that failed. `stop` ends the node, if its files are to be replaced.
    pub fn apply(
        &self,
        plan: &DiskPlan,
        stop: impl FnOnce() -> Result<()>,
    ) -> Result<Vec<(SnapshotId, DriverError)>> {
        self.make()?;
        let wanted = disk(plan.generation);
        if let Some(origin) = plan.origin.filter(|_| !self.path(&wanted).exists()) {
            stop()?;
            let kept = self.generation()?;
            self.clone_store(&snapshot(origin), &wanted)
                .map_err(|source| DriverError::NotReverted { kept, source })?;
        }
        // The disk that a revert replaces still exists here, for a snapshot requested before the
        // revert.
        let take = |(&id, &generation)| {
            let taken = self.clone_store(&disk(generation), &snapshot(id));
            Some((id, taken.doing("take a snapshot").err()?))
        };
        let failures = plan.snapshots.iter().filter_map(take).collect();
        let kept = Vec::from_iter(plan.snapshots.keys().copied().map(snapshot).chain([wanted]));
        let is_stale = |name: &&String| !kept.contains(name) && !name.starts_with("scratch-");
        for name in self.stores()?.iter().filter(is_stale) {
            self.pool.remove_store(&self.path(name))?;
        }
        Ok(failures)
    }

    pub fn export(&self, id: SnapshotId, to: &Path) -> Result<()> {
        let files = self.path(&snapshot(id)).join(folder::FILES);
        if !files.exists() {
            return Err(DriverError::never_ran());
        }
        pool::copy_layers(&files, to).doing("copy the node's files")
    }

    pub fn remove(&self) -> Result<()> {
        for name in self.stores()? {
            self.pool.remove_store(&self.path(&name))?;
        }
        tree::remove(&self.pool.path(&self.home))
    }

    fn make(&self) -> Result<()> {
        let current = self.path(&self.current()?);
        if current.exists() {
            return Ok(());
        }
        let home = self.pool.path(&self.home);
        folder::make(&home)?;
        if self.pool.is_btrfs() {
            let slice = self.at.slice.to_string();
            setxattr(home, SLICE_ATTRIBUTE, slice.as_bytes(), XattrFlags::empty())
                .doing("mark the node's disk")?;
        }
        self.pool.make_store(&current)
    }

    /// Does nothing if `to` exists.
    fn clone_store(&self, from: &str, to: &str) -> std::io::Result<()> {
        let (from, to) = (self.path(from), self.path(to));
        if to.exists() {
            return Ok(());
        }
        self.pool.clone_store(&from, &to, folder::FILES)
    }

    fn current(&self) -> Result<String> {
        self.generation().map(disk)
    }

    fn generation(&self) -> Result<u64> {
        let stores = self.stores()?;
        let generations = stores
            .iter()
            .filter_map(|name| name.strip_prefix("disk-")?.parse::<u64>().ok());
        Ok(generations.max().unwrap_or(0))
    }

    fn stores(&self) -> Result<Vec<String>> {
        let list = || {
            let entries = if_present(fs::read_dir(self.pool.path(&self.home)))?;
            let names = entries.into_iter().flatten();
            names
                .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
                .collect::<std::io::Result<_>>()
        };
        list().doing("list the node's disks")
    }

    fn path(&self, store: &str) -> PathBuf {
        self.pool.path(Path::new(&self.home).join(store))
    }
}

fn disk(generation: u64) -> String {
    format!("disk-{generation}")
}

fn snapshot(id: SnapshotId) -> String {
    format!("snapshot-{id}")
}
