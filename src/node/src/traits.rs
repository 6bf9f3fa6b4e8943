//! What a runtime offers to the gateways and the APIs. None of these traits can change a node.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use tessera_model::cluster::ProbeOutcome;
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::metrics::NodeCounters;
use uuid::Uuid;

use crate::NodeStream;

/// Opens connections to running nodes.
#[async_trait]
pub trait NodeConnector: Send + Sync {
    /// Opens a new connection to the node's agent.
    async fn connect(&self, node: NodeRef) -> io::Result<NodeStream>;
}

/// Captures the frames that links carry.
#[async_trait]
pub trait PacketCapture: Send + Sync {
    /// A link's frames from now on, as a little-endian pcap file that ends when the link is
    /// deleted. `None` if the link does not exist.
    async fn tap(
        &self,
        slice: SliceId,
        link: SliverId,
    ) -> io::Result<Option<BoxStream<'static, Bytes>>>;
}

/// Tests the network that links cross between machines.
#[async_trait]
pub trait NetworkProbe: Send + Sync {
    /// Sends test frames between the machines that are online, and returns the outcome for each.
    /// The result is empty if no link can cross between machines.
    async fn probe(&self) -> BTreeMap<String, ProbeOutcome>;
}

/// Opens volumes' folders.
pub trait VolumeOpener: Send + Sync {
    /// This call blocks.
    fn open_volume(&self, volume: Uuid) -> io::Result<VolumeFolder>;
}

/// A volume's top folder. Its content is as untrusted as a node.
pub struct VolumeFolder {
    /// An `O_PATH` descriptor, which can be opened whatever the folder's mode.
    pub folder: OwnedFd,
    /// A random number that changes whenever the volume's file system is mounted again, and at each
    /// start of the server. Data that was not synced before then may be lost.
    pub mount_id: u64,
    /// The host ids that a node's user and group ids map to, from 0 up. `None` if a node has only
    /// one id.
    pub ids: Option<Range<u32>>,
}

/// Measures running nodes.
#[async_trait]
pub trait StatsSource: Send + Sync {
    /// Leaves out the nodes that are not running.
    async fn read(&self, nodes: Vec<NodeRef>) -> io::Result<HashMap<NodeRef, NodeCounters>>;
}
