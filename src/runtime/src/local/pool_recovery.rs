//! Recovers the pool after the disk beneath it was full.
//!
//! The pool's file is sparse, so a write to it can fail. btrfs then turns read-only, intact as of
//! its last commit, and stays so until every mount of it is gone. Each node holds a mount, and none
//! can write. So once the disk has room, all nodes are ended, and the reconciler boots them again.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;
use tessera_model::ids::NodeRef;
use tokio::sync::{Notify, RwLock};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{error, warn};

use super::machine::Machine;
use super::node::Node;
use crate::DriverError;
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

/// Adds the cause to a failure on a full disk, which the pool reports only as an I/O error.
pub fn explain(machine: &Machine, error: DriverError) -> DriverError {
    let is_full = || machine.pool.is_btrfs() && free_mib(machine).is_ok_and(|free| free == 0);
    match error {
        DriverError::System { action, source } if is_full() => {
            let full = io::Error::from(Errno::NOSPC);
            let source = io::Error::other(format!("{source}; under the storage pool: {full}"));
            DriverError::System { action, source }
        }
        error => error,
    }
}

fn free_mib(machine: &Machine) -> Result<u64> {
    let disk = rustix::fs::statvfs(machine.folder.path()).doing("measure the free space")?;
    Ok(disk.f_bavail.saturating_mul(disk.f_frsize) >> 20)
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
    if free_mib(machine)? < MIN_FREE_MIB {
        return Err(Errno::NOSPC).doing(format_args!(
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
