//! What it takes to run nodes somewhere.
//!
//! A driver is told the wanted state of one node or link at a time. Every call is idempotent and
//! starts from whatever it finds, so adopting nodes after a crash is the same as making them.

mod error;
pub mod local;
pub mod lxd;
mod refused;
mod skeleton;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use tessera_model::cluster::Cluster;
use tessera_model::disk::DiskPlan;
use tessera_model::ids::{NodeRef, SliceId, SliverId, SnapshotId};
use tessera_model::plan::{LinkPlan, NodePlan};
use tokio::sync::watch;
use uuid::Uuid;

/// Calls for different nodes and links come at once; calls for the same one never overlap,
/// but for [`Driver::halt`].
///
/// Within a slice, removals come first, then links, then nodes.
#[async_trait]
pub trait Driver: Send + Sync {
    /// What this driver cannot do on this machine, a sentence each, for the start-up notice.
    fn notices(&self) -> Vec<String>;

    /// The machines as they are now, and as they change. If they never do, there is no sender.
    fn cluster(&self) -> watch::Receiver<Arc<Cluster>>;

    /// Everything of which any trace exists, running or not, and on lost members too.
    async fn inventory(&self) -> Result<BTreeMap<SliceId, Found>, DriverError>;

    async fn apply_link(&self, link: &LinkPlan) -> Result<(), DriverError>;

    /// Boots, adopts, rewires, reboots, stops or freezes a node, as the plan requires.
    ///
    /// What the plan does not change is left alone. Success for a running node means that its
    /// accounts can be logged in to and that its interfaces carry packets.
    async fn apply_node(&self, node: &NodePlan) -> Result<(), DriverError>;

    /// Stops a running node's processes and packets now, even while another call is at work on it.
    /// Nothing is recorded, so [`Driver::freeze`] must follow once that call is over.
    async fn halt(&self, node: NodeRef) -> Result<(), DriverError>;

    /// What [`Driver::apply_node`] does for a frozen node. A plan to run undoes it.
    async fn freeze(&self, node: NodeRef) -> Result<(), DriverError>;

    /// Takes and deletes a node's snapshots, and for a new generation stops it and replaces its
    /// files. Returns the snapshots that could not be taken, which leave the node unharmed.
    async fn apply_disk(
        &self,
        disk: &DiskPlan,
    ) -> Result<Vec<(SnapshotId, DriverError)>, DriverError>;

    /// Copies a snapshot to the new folder `to`, as an image's `files`.
    async fn export_snapshot(
        &self,
        node: NodeRef,
        snapshot: SnapshotId,
        to: &Path,
    ) -> Result<(), DriverError>;

    /// Removes a link, and with it any interface still on it.
    async fn remove_link(&self, slice: SliceId, link: SliverId) -> Result<(), DriverError>;

    /// Removes a node and its files.
    async fn remove_node(&self, node: NodeRef) -> Result<(), DriverError>;

    /// Removes all that is left of a slice, nodes and links included.
    async fn remove_slice(&self, slice: SliceId) -> Result<(), DriverError>;

    /// Removes what the driver keeps for all slices. Called when none is left, for good.
    async fn dismantle(&self) -> Result<(), DriverError>;

    /// Waits until a running node ends without being told to. Safe to cancel.
    async fn next_exit(&self) -> NodeRef;
}

/// Keeps volumes, which belong to no slice. Calls are idempotent, and never overlap.
#[async_trait]
pub trait Storage: Send + Sync {
    /// The volumes whose storage exists.
    async fn volumes(&self) -> Result<BTreeSet<Uuid>, DriverError>;

    /// Makes empty storage that every account of a node can write to.
    async fn make_volume(&self, volume: VolumePlan) -> Result<(), DriverError>;

    async fn remove_volume(&self, volume: Uuid) -> Result<(), DriverError>;

    /// Returns once the volumes made and removed so far would stay so after a power cut.
    async fn flush_volumes(&self) -> Result<(), DriverError>;
}

#[derive(Clone, Copy, Debug)]
pub struct VolumePlan {
    pub uuid: Uuid,
    pub size_mib: u64,
}

#[derive(Debug, Default)]
pub struct Found {
    pub nodes: BTreeSet<SliverId>,
    pub links: BTreeSet<SliverId>,
}

/// Its text becomes the node's `error`, so it says what failed and, if known, how to mend it.
#[derive(Debug, thiserror::Error)]
pub enum DriverError {
    #[error("cannot {action}: {source}")]
    System { action: String, source: io::Error },
    #[error("{0}")]
    Unsupported(String),
    /// All of the call that could be done without that member has been done.
    #[error("the machine {member} is offline: {reason}")]
    MemberLost { member: String, reason: String },
    #[error("the cluster cannot be reached: {0}")]
    Unreachable(String),
}

impl DriverError {
    /// Whether a machine was not there to be asked, which is no fault of what was asked for.
    pub fn is_absence(&self) -> bool {
        matches!(self, Self::MemberLost { .. } | Self::Unreachable(_))
    }

    fn saved_elsewhere(image: &str) -> Self {
        Self::Unsupported(format!(
            "the image {image:?} was saved under the other driver, and runs only there: save it \
             again from a node here"
        ))
    }

    fn never_ran() -> Self {
        let text = "the node has never run, so it has no files to save: start it first";
        Self::Unsupported(text.to_owned())
    }
}
