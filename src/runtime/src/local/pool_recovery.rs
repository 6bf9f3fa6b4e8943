//! Recovers the pool after the disk beneath it was full.
//!
//! The pool's file is sparse, so a write to it can fail. btrfs then turns read-only, intact as of
//! its last commit, and stays so until every mount of it is gone. Each node holds a mount, and none
//! can write. So once the disk has room, all nodes are ended, and the reconciler boots them again.

use std::sync::Arc;
use std::time::Duration;

use tessera_model::ids::NodeRef;
use tokio::sync::{Notify, RwLock};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{error, warn};

use super::machine::Machine;
use super::node::Node;
use crate::error::{Context, Result};

/// The driver does not see nodes' own writes fail, so it also checks periodically.
const CHECK_INTERVAL: Duration = Duration::from_secs(30);
/// With less room than this, the pool would only fail again.
const MIN_FREE_MIB: u64 = 32;

/// Checks the pool whenever some work has `failed`, and periodically.
pub async fn watch(machine: &Arc<Machine>, in_use: &RwLock<()>, failed: &Notify) {
    loop {
        drop(timeout(CHECK_INTERVAL, failed.notified()).await);

        if machine.pool.is_read_only() {
            let (_exclusive, machine) = (in_use.write().await, Arc::clone(machine));
            drop(spawn_blocking(move || recover(&machine)).await);
        }
    }
}

/// An earlier server's nodes may hold a pool that failed while no server ran.
pub fn at_start(machine: &Machine) -> Result<()> {
    // A pool that cannot be opened at all is reported by whatever needs it.
    if machine.pool.existing().is_ok() {
        recover(machine);
        if let Err(error) = machine.register_disks() {
            warn!(%error, "cannot look for disks that a power cut has brought back");
        }
    }
    Ok(())
}

/// Does nothing to a healthy pool. No other work may be under way.
fn recover(machine: &Machine) {
    if machine.pool.is_read_only()
        && let Err(error) = end_all_mounts(machine)
    {
        error!(%error, "the storage pool is read-only, as a write to it failed");
    }
}

fn end_all_mounts(machine: &Machine) -> Result<()> {
    let disk = rustix::fs::statvfs(machine.folder.path()).doing("measure the free space")?;
    if disk.f_bavail.saturating_mul(disk.f_frsize) >> 20 < MIN_FREE_MIB {
        return Err(rustix::io::Errno::NOSPC).doing(format_args!(
            "repair it until {MIN_FREE_MIB} MiB are free in {}",
            machine.folder.path().display()
        ));
    }
    warn!("the storage pool is read-only, as a write to it failed; booting every node again");
    for (slice, found) in machine.folder.inventory()? {
        for node in found.nodes {
            Node::new(machine, NodeRef { slice, node }).abort()?;
        }
    }
    machine.end_helpers()?;
    machine.pool.release();
    Ok(())
}
