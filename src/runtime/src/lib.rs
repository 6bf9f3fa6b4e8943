//! Runs nodes, wires their links and keeps their disks, on this machine or on an LXD cluster.
//!
//! The reconciler holds a [`Driver`], and gives it the wanted state of one node or link at a time.
//! Every call is idempotent and starts from whatever it finds, so adopting nodes after a crash is
//! the same as making them.

mod denied_syscalls;
mod driver;
mod error;
#[cfg(test)]
mod golden;
mod links;
pub mod local;
pub mod lxd;
mod node_network;
mod skeleton;
mod starts;
mod traits;

pub use self::driver::{Driver, Runtime};
pub use self::error::DriverError;
pub use self::traits::{
    DiskDriver, LinkDriver, NodeDriver, SiteDriver, SliceInventory, VolumeDriver, VolumePlan,
};
