//! What the reconciler needs from the aggregate and from the SSH gateway.
//!
//! These are traits so that the reconciler can be tested with paused time, which rules out a store
//! with threads of its own and real sockets.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use tessera_aggregate::{Privileged, StatusCache};
use tessera_gateway::Gateway;
use tessera_model::disk::Snapshot;
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::slice::Slice;
use tessera_model::sliver::Stage;
use tessera_model::time::Timestamp;
use tessera_node::NodeStream;
use tessera_runtime::DiskDriver;
use tessera_support::blocking;

use crate::facts::{self, ManifestCache};
use crate::onegate;

pub(super) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The slices' records, and the status cache that the reconciler reports to.
#[async_trait]
pub(super) trait Records: Send + Sync {
    fn status_cache(&self) -> &StatusCache;

    fn now(&self) -> Timestamp;

    /// The slice's record, once that is on disk. `None` means that the slice is deleted.
    async fn durable_slice(&self, slice: SliceId) -> tessera_aggregate::Result<Option<Arc<Slice>>>;

    /// Unlike [`Self::durable_slice`], this does not wait for the disk.
    fn is_shut_down(&self, slice: SliceId) -> bool;

    fn has_egress(&self, slice: &Slice) -> bool;

    /// Copies a node's snapshot into the image library, under the given name.
    async fn save_image(
        &self,
        disks: &dyn DiskDriver,
        slice: &Slice,
        at: NodeRef,
        image: (&Snapshot, &str),
    ) -> Result<(), BoxError>;

    /// Withdraws a node's revert from the record, and returns once that is on disk. `generations`
    /// are the one that failed and the one that the node keeps.
    async fn abandon_revert(
        &self,
        slice: &Slice,
        node: SliverId,
        generations: (u64, u64),
        reason: String,
    ) -> Result<(), BoxError>;

    /// Answers a node's `geni-get`. An error is text for the user to read.
    async fn fact(&self, at: NodeRef, key: &str, cache: &ManifestCache) -> Result<String, String>;

    /// Answers a node's `onegate`. An error is text for the user to read.
    async fn onegate(&self, at: NodeRef, arguments: Vec<String>) -> Result<String, String>;
}

/// Accepts and refuses logins to nodes.
#[async_trait]
pub(super) trait LoginGateway: Send + Sync {
    fn open_port(&self, port: u16, node: NodeRef) -> io::Result<()>;

    /// Closes the node's port and all its connections.
    async fn disconnect(&self, node: NodeRef);

    /// Serves a connection that came to port 22 inside the node.
    fn accept_login(&self, node: NodeRef, stream: NodeStream, from: SocketAddr);
}

pub(super) struct AggregateRecords(pub(super) Arc<Privileged>);

#[async_trait]
impl Records for AggregateRecords {
    fn status_cache(&self) -> &StatusCache {
        self.0.status_cache()
    }

    fn now(&self) -> Timestamp {
        self.0.site.exact_now()
    }

    async fn durable_slice(&self, slice: SliceId) -> tessera_aggregate::Result<Option<Arc<Slice>>> {
        self.0.durable_slice(slice).await
    }

    fn is_shut_down(&self, slice: SliceId) -> bool {
        matches!(self.0.current(slice), Ok(Some(slice)) if slice.shutdown.is_some())
    }

    fn has_egress(&self, slice: &Slice) -> bool {
        self.0.slices.has_egress(slice)
    }

    async fn save_image(
        &self,
        disks: &dyn DiskDriver,
        slice: &Slice,
        at: NodeRef,
        (snapshot, name): (&Snapshot, &str),
    ) -> Result<(), BoxError> {
        let found = slice.nodes(Stage::Held).find(|(it, _)| it.id == at.node);
        let (_, node) = found.ok_or("the node is not in its slice")?;
        let staged = blocking(|| self.0.library().stage())?;
        let files = staged.files();
        disks.export_snapshot(at, snapshot.id, &files).await?;
        blocking(|| staged.seal(Some(&node.image)))?;
        let from = (node.spec.name.as_str(), node.image.as_str());
        let finished = (self.0).finish_saving(slice, from, (snapshot, name), staged.id());
        Ok(finished.await?)
    }

    async fn abandon_revert(
        &self,
        slice: &Slice,
        node: SliverId,
        generations: (u64, u64),
        reason: String,
    ) -> Result<(), BoxError> {
        Ok((self.0.abandon_revert(slice, node, generations, reason)).await?)
    }

    async fn fact(&self, at: NodeRef, key: &str, cache: &ManifestCache) -> Result<String, String> {
        facts::get(&self.0, at, key, cache).await
    }

    async fn onegate(&self, at: NodeRef, arguments: Vec<String>) -> Result<String, String> {
        onegate::answer(&self.0, at, arguments).await
    }
}

#[async_trait]
impl LoginGateway for Gateway {
    fn open_port(&self, port: u16, node: NodeRef) -> io::Result<()> {
        self.open(port, node)
    }

    async fn disconnect(&self, node: NodeRef) {
        self.close(node).await;
    }

    fn accept_login(&self, node: NodeRef, stream: NodeStream, from: SocketAddr) {
        self.admit_inside(node, stream, from);
    }
}
