//! Bringing the pool back after the disk beneath it was full.
//!
//! The pool's file is sparse, so a write to it can fail. btrfs then turns read-only, intact as of
//! its last commit, and stays so until every mount of it is gone. Each node holds one, and none
//! can write. So once the disk has room, all are ended, and the reconciler boots them again.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tessera_model::ids::NodeRef;
use tokio::sync::{Notify, RwLock};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{error, warn};

use super::error::{Context, Result};
use super::machine::Machine;
use super::node::Node;

/// Nodes' own writes fail without the driver hearing of it, so it also looks unasked.
const LOOK_EVERY: Duration = Duration::from_secs(30);
/// With less room than this, the pool would only fail again.
const ROOM_MIB: u64 = 32;

/// Looks at the pool whenever some work has `failed`, and now and then.
pub async fn watch(machine: Weak<Machine>, in_use: Arc<RwLock<()>>, failed: Arc<Notify>) {
    loop {
        drop(timeout(LOOK_EVERY, failed.notified()).await);
        let Some(machine) = machine.upgrade() else {
            return;
        };
        if machine.pool.is_read_only() {
            let _alone = in_use.write().await;
            drop(spawn_blocking(move || attempt(&machine)).await);
        }
    }
}

/// An earlier server's nodes may hold a pool that failed while no server ran.
pub fn at_start(machine: &Machine) -> Result<()> {
    // A pool that cannot be opened at all is reported by whatever needs it.
    if machine.pool.existing().is_ok() {
        attempt(machine);
        if let Err(error) = machine.enter_disks() {
            warn!(%error, "cannot look for disks that a power cut has brought back");
        }
    }
    Ok(())
}

/// Does nothing to a pool that is sound. Nothing else may be under way.
fn attempt(machine: &Machine) {
    if machine.pool.is_read_only()
        && let Err(error) = end_all_mounts(machine)
    {
        error!(%error, "the storage pool is read-only, as a write to it failed");
    }
}

fn end_all_mounts(machine: &Machine) -> Result<()> {
    let disk = rustix::fs::statvfs(machine.folder.path()).doing("measure the free space")?;
    if disk.f_bavail.saturating_mul(disk.f_frsize) >> 20 < ROOM_MIB {
        return Err(rustix::io::Errno::NOSPC).doing(format_args!(
            "mend it until {ROOM_MIB} MiB are free in {}",
            machine.folder.path().display()
        ));
    }
    warn!("the storage pool is read-only, as a write to it failed; booting every node again");
    for (slice, found) in machine.folder.inventory()? {
        for node in found.nodes {
            Node::new(machine, NodeRef { slice, node }).abort()?;
        }
    }
    machine.end_backbone()?;
    machine.pool.let_go();
    Ok(())
}
