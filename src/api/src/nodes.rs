//! The adapters' only access to running nodes and links. Each method takes a permit.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use tessera_aggregate::access::{Admin, CapturePermit, LoginPermit, NodePermit};
use tessera_model::cluster::ProbeOutcome;
use tessera_model::metrics::NodeCounters;
use tessera_node::{NetworkProbe, NodeConnector, NodeStream, PacketCapture, StatsSource};

use crate::json::Problem;

#[derive(Clone)]
pub struct Nodes {
    connector: Arc<dyn NodeConnector>,
    stats: Arc<dyn StatsSource>,
    capture: Arc<dyn PacketCapture>,
    probe: Arc<dyn NetworkProbe>,
}

impl Nodes {
    pub fn new(
        connector: Arc<dyn NodeConnector>,
        stats: Arc<dyn StatsSource>,
        capture: Arc<dyn PacketCapture>,
        probe: Arc<dyn NetworkProbe>,
    ) -> Self {
        Self {
            connector,
            stats,
            capture,
            probe,
        }
    }

    pub(crate) async fn connect(&self, permit: &LoginPermit) -> io::Result<NodeStream> {
        self.connector.connect(permit.node()).await
    }

    /// Returns the node's resource usage, or `None` if it is not running.
    pub(crate) async fn usage(&self, permit: &NodePermit) -> io::Result<Option<NodeCounters>> {
        Ok(self
            .stats
            .read(vec![permit.node()])
            .await?
            .remove(&permit.node()))
    }

    /// Streams the link's frames in pcap format, or returns `None` if the link is not built yet.
    pub(crate) async fn capture(
        &self,
        permit: &CapturePermit,
    ) -> io::Result<Option<BoxStream<'static, Bytes>>> {
        let (slice, link) = permit.link();
        self.capture.tap(slice, link).await
    }

    /// Sends test frames between the machines, and returns the outcome for each.
    pub(crate) async fn probe(&self, _: &Admin) -> BTreeMap<String, ProbeOutcome> {
        self.probe.probe().await
    }
}

/// Extracts the [`Nodes`], which only a running server has.
pub(crate) struct Running(pub Nodes);

impl<S: Sync> FromRequestParts<S> for Running {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Problem> {
        let nodes = request.extensions.get::<Nodes>().cloned();
        let why = "the server is not running: start it";
        nodes
            .map(Self)
            .ok_or_else(|| Problem(StatusCode::SERVICE_UNAVAILABLE, why.to_owned()))
    }
}
