//! The jobs of a driver, a trait for each.
//!
//! Calls for different nodes and links come concurrently. Calls for the same one never overlap,
//! except for [`NodeDriver::halt`]. Within a slice, removals come first, then disks, then links,
//! then nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use tessera_model::cluster::Cluster;
use tessera_model::disk::DiskPlan;
use tessera_model::ids::{NodeRef, SliceId, SliverId, SnapshotId};
use tessera_model::plan::{LinkPlan, NodePlan};
use tessera_model::status::Notice;
use tokio::sync::watch;
use uuid::Uuid;

use crate::error::DriverError;

/// The site's machines as a whole, and whatever any runtime has made on them.
#[async_trait]
pub trait SiteDriver: Send + Sync {
    /// What the driver cannot do on these machines now.
    fn notices(&self) -> Vec<Notice>;

    /// How many IPv4 neighbours all nodes together can know, if the driver can tell.
    fn neighbour_limit(&self) -> Option<u64> {
        None
    }

    /// The machines as they are now, and as they change. If they never do, there is no sender.
    fn cluster(&self) -> watch::Receiver<Arc<Cluster>>;

    /// Watches the machines for faults, as one of the supervised tasks. It returns only if it has failed.
    async fn monitor(&self);

    /// Everything of which any trace exists, running or not, and on lost members too.
    async fn inventory(&self) -> Result<BTreeMap<SliceId, SliceInventory>, DriverError>;

    /// Removes all that is left of a slice, nodes and links included.
    async fn remove_slice(&self, slice: SliceId) -> Result<(), DriverError>;

    /// Removes what all slices share. It is the last call, made when no slice is left.
    async fn dismantle(&self) -> Result<(), DriverError>;
}

/// Runs the nodes of one runtime. A call that takes no plan does nothing to another runtime's node.
#[async_trait]
pub trait NodeDriver: Send + Sync {
    /// Boots, adopts, rewires, reboots, stops or freezes a node, as the plan requires.
    ///
    /// What the plan does not change is left alone. Success for a running node means that its
    /// accounts can be logged in to, and that its interfaces carry packets as their links' plans
    /// say.
    async fn apply_node(&self, node: &NodePlan) -> Result<(), DriverError>;

    /// Stops a running node's processes and packets now, even while another call is at work on it.
    ///
    /// An [`Self::apply_node`] that is making the node run ends promptly with
    /// [`DriverError::Halted`]. Nothing is recorded, so [`Self::freeze`] must follow once any other
    /// call is over.
    async fn halt(&self, node: NodeRef) -> Result<(), DriverError>;

    /// What [`Self::apply_node`] does for a frozen node. A plan to run undoes it.
    async fn freeze(&self, node: NodeRef) -> Result<(), DriverError>;

    /// Removes a node and its files.
    async fn remove_node(&self, node: NodeRef) -> Result<(), DriverError>;

    /// Waits until a running node ends without being told to. Safe to cancel.
    async fn next_exit(&self) -> NodeRef;
}

/// Wires links, which the nodes of every runtime share.
#[async_trait]
pub trait LinkDriver: Send + Sync {
    /// Makes or changes a link, and puts its shaping and carrier in force at each running end.
    ///
    /// It asks nothing of any node. An end whose node is not running gets the same settings from
    /// [`NodeDriver::apply_node`], so a link must be applied before its nodes in each process.
    async fn apply_link(&self, link: &LinkPlan) -> Result<(), DriverError>;

    /// Removes a link, and with it any interface still on it.
    async fn remove_link(&self, slice: SliceId, link: SliverId) -> Result<(), DriverError>;
}

/// Keeps the disks of one runtime's nodes.
#[async_trait]
pub trait DiskDriver: Send + Sync {
    /// Takes and deletes a node's snapshots, and for a new generation stops it and replaces its
    /// files. Returns the snapshots that could not be taken or deleted, which leave the node
    /// unharmed. After any error but [`DriverError::NotReverted`], the call must be repeated
    /// before the node is started.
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
}

/// Keeps volumes, which belong to no slice. Its calls never overlap.
#[async_trait]
pub trait VolumeDriver: Send + Sync {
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

/// What exists of one slice on the machines.
#[derive(Debug, Default)]
pub struct SliceInventory {
    pub nodes: BTreeSet<SliverId>,
    pub links: BTreeSet<SliverId>,
}
