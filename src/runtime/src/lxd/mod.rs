//! Nodes as system containers of an LXD or Incus cluster.
//!
//! The *engine*, which is LXD or Incus, manages membership, instances, images and storage. No
//! program of Tessera's runs on a member outside an instance, and no file or socket is shared with
//! one: all goes through the engine's API. A node's init is the same in-node program as on the
//! local driver, so logins, services and `onegate` do not know the difference.

mod cluster_monitor;
mod engine;
mod exec_mux;
mod exits;
mod images;
mod instance;
mod members;
mod net;
mod node;
mod node_index;
mod project;
mod snapshots;
mod stats;
mod volumes;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use tessera_image::Library;
use tessera_model::cluster::{Cluster, ProbeOutcome};
use tessera_model::disk::DiskPlan;
use tessera_model::egress::Policy;
use tessera_model::ids::{NodeRef, SliceId, SliverId, SnapshotId};
use tessera_model::metrics::NodeCounters;
use tessera_model::plan::{LinkPlan, NodePlan, Run};
use tessera_model::status::Notice;
use tessera_node::{
    NetworkProbe, NodeConnector, NodeStream, PacketCapture, StatsSource, VolumeFolder, VolumeOpener,
};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

use self::cluster_monitor::ClusterMonitor;
pub use self::engine::Certificates;
use self::engine::{Address, Engine};
use self::exits::ExitWatcher;
use self::members::MissedHeartbeats;
use self::net::Network;
pub use self::net::reenter;
use self::node::Node;
use self::node_index::NodeIndex;
use self::project::Project;
use self::volumes::Volumes;
use super::error::Result;
use super::starts::{Start, Starts};
use super::{
    DiskDriver, DriverError, LinkDriver, NodeDriver, SiteDriver, SliceInventory, VolumeDriver,
    VolumePlan,
};

/// How many nodes one call removes or measures at once.
const MAX_CONCURRENT_NODES: usize = 16;

#[derive(Clone, Debug)]
pub struct Settings {
    pub endpoint: Endpoint,
    pub project: String,
    /// The storage pool for nodes' files.
    pub pool: String,
    /// The engine's network over which links cross between members.
    pub network: Option<String>,
    /// A pool that all members can mount at once, for volumes.
    pub shared_pool: Option<String>,
    pub egress: Policy,
    /// The label on everything that belongs to this site: 12 hexadecimal digits that never change.
    pub site: String,
    /// A folder with room for an image's archive.
    pub scratch: PathBuf,
    /// The owner of root's files in the library, if their owners are kept.
    pub id_shift: Option<u32>,
}

#[derive(Clone, Debug)]
pub enum Endpoint {
    Socket(PathBuf),
    Https {
        /// `HOST:PORT` of any of the members.
        addresses: Vec<String>,
        certificates: Certificates,
    },
}

pub struct LxdDriver {
    project: Arc<Project>,
    index: NodeIndex,
    starts: Starts,
    exits: Arc<ExitWatcher>,
    network: Network,
    volumes: Volumes,
    monitor: AbortOnDropHandle<()>,
    monitor_ended: CancellationToken,
}

impl LxdDriver {
    /// Succeeds even if the engine is out of reach, and then keeps trying.
    ///
    /// The future is boxed, so that the tasks that it starts are compiled in this crate alone.
    pub fn open(library: Library, settings: Settings) -> BoxFuture<'static, Result<Self>> {
        Box::pin(Self::start(library, settings))
    }

    async fn start(library: Library, settings: Settings) -> Result<Self> {
        let engine = Engine::new(settings.endpoint.addresses()?, settings.project.clone());
        let project = Arc::new(Project::new(engine, library, settings));
        let exits = Arc::new(ExitWatcher::new(Arc::clone(&project)));
        let monitor_ended = CancellationToken::new();
        let monitor = ClusterMonitor {
            _running: monitor_ended.clone().drop_guard(),
            project: Arc::clone(&project),
            exits: Arc::clone(&exits),
            missed_heartbeats: MissedHeartbeats::default(),
        };
        Ok(Self {
            monitor: monitor.start().await?,
            monitor_ended,
            network: Network::new(Arc::clone(&project), Arc::clone(&exits)),
            volumes: Volumes::new(Arc::clone(&project)),
            project,
            index: NodeIndex::default(),
            starts: Starts::default(),
            exits,
        })
    }

    /// `None` for a node that cannot have an instance.
    fn node(&self, at: NodeRef) -> Option<Node<'_>> {
        Some(Node::new(self, at, self.index.member(at)?))
    }
}

impl Endpoint {
    fn addresses(&self) -> Result<Vec<Address>> {
        match self {
            Self::Socket(path) => Ok(vec![Address::Socket(path.clone())]),
            Self::Https {
                addresses,
                certificates,
            } => {
                let tls = certificates.tls()?;
                let https = |address: &String| Address::Https(address.clone(), tls.clone());
                Ok(addresses.iter().map(https).collect())
            }
        }
    }
}

#[async_trait]
impl SiteDriver for LxdDriver {
    fn notices(&self) -> Vec<Notice> {
        let pool = &self.project.settings.pool;
        Vec::from_iter((self.project.server().pool_driver == "dir").then(|| {
            Notice::for_operator(format!(
                "disk limits hold in the pool {pool:?} only where its file system has project \
                 quotas: name a btrfs, ZFS, LVM or Ceph pool in lxd.pool"
            ))
        }))
    }

    fn cluster(&self) -> watch::Receiver<Arc<Cluster>> {
        self.project.cluster.subscribe()
    }

    async fn monitor(&self) {
        self.monitor_ended.cancelled().await;
    }

    async fn inventory(&self) -> Result<BTreeMap<SliceId, SliceInventory>> {
        let (project, server) = (&self.project, self.project.server());
        project.require_reachable()?;
        let listed = instance::list(project).await?;
        let mut found = BTreeMap::<_, SliceInventory>::new();
        let mut insert = |at: NodeRef, member: &str| {
            self.index.insert(at, member);
            found.entry(at.slice).or_default().nodes.insert(at.node);
        };
        for (at, member) in self.volumes.take_inventory().await? {
            insert(at, &member);
        }
        for listed in listed {
            let config = listed.config.filter(|config| !config.is_empty());
            if config.is_some_and(|config| !project.owns(&config)) {
                continue;
            }
            let member = match server.clustered {
                true => &listed.location,
                false => &server.name,
            };
            let wired = self.network.take_inventory(&listed.name, member).await?;
            for at in wired.into_iter().chain(instance::node_named(&listed.name)) {
                insert(at, member);
            }
        }
        Ok(found)
    }

    async fn remove_slice(&self, slice: SliceId) -> Result<()> {
        self.network.remove_slice(slice);
        let removals = stream::iter(self.index.nodes(slice)).map(|at| self.remove_node(at));
        let outcomes: Vec<_> = removals
            .buffer_unordered(MAX_CONCURRENT_NODES)
            .collect()
            .await;
        // A lost member is reported only if there is no other error.
        let failures = outcomes.into_iter().filter_map(Result::err);
        let worst = failures.min_by_key(|it| matches!(it, DriverError::MemberLost { .. }));
        worst.map_or(Ok(()), Err)
    }

    async fn dismantle(&self) -> Result<()> {
        self.network.dismantle().await?;
        self.project.images.remove_all().await?;
        // The monitor would make the project again.
        self.monitor.abort();
        self.project.delete_if_empty().await
    }
}

#[async_trait]
impl NodeDriver for LxdDriver {
    async fn apply_node(&self, plan: &NodePlan) -> Result<()> {
        let is_to_run = matches!(plan.run, Run::Running { .. });
        let is_new = is_to_run && self.index.insert(plan.at, &plan.member);
        let Some(node) = self.node(plan.at) else {
            return Ok(());
        };
        match plan.run {
            Run::Stopped | Run::Frozen { .. } => node.while_online(node.stop_or_freeze(plan)).await,
            Run::Running { boot } => {
                let node = &node;
                let run = async move |start: Arc<Start>| node.run(&start, plan, boot, is_new).await;
                // Each wrapper holds a copy of these large futures, which could overflow the stack.
                let (run, freeze) = (|start| Box::pin(run(start)), Box::pin(node.freeze()));
                node.while_online(self.starts.run(plan.at, run, freeze))
                    .await
            }
        }
    }

    async fn halt(&self, at: NodeRef) -> Result<()> {
        self.starts.interrupt(at);
        match self.node(at) {
            Some(node) => node.while_online(node.halt()).await.map(drop),
            None => Ok(()),
        }
    }

    async fn freeze(&self, at: NodeRef) -> Result<()> {
        match self.node(at) {
            Some(node) => node.while_online(node.freeze()).await,
            None => Ok(()),
        }
    }

    async fn remove_node(&self, at: NodeRef) -> Result<()> {
        self.exits.forget(at);
        if let Some(node) = self.node(at) {
            node.while_online(node.remove()).await?;
        }
        self.index.remove(at);
        Ok(())
    }

    async fn next_exit(&self) -> NodeRef {
        self.exits.next().await
    }
}

#[async_trait]
impl LinkDriver for LxdDriver {
    async fn apply_link(&self, link: &LinkPlan) -> Result<()> {
        self.network.apply_link(link).await
    }

    async fn remove_link(&self, slice: SliceId, link: SliverId) -> Result<()> {
        self.network.remove_link(slice, link);
        Ok(())
    }
}

#[async_trait]
impl DiskDriver for LxdDriver {
    async fn apply_disk(&self, disk: &DiskPlan) -> Result<Vec<(SnapshotId, DriverError)>> {
        let failures = match self.node(disk.at) {
            Some(node) => {
                (node.while_online(snapshots::apply(
                    &self.project,
                    &node.instance,
                    disk,
                    node.stop(),
                )))
                .await?
            }
            None => None,
        };
        let pending = failures.is_none().then(|| disk.clone());
        self.index.set_pending_disk(disk.at, pending);
        Ok(failures.unwrap_or_default())
    }

    async fn export_snapshot(&self, at: NodeRef, snapshot: SnapshotId, to: &Path) -> Result<()> {
        let has_run = self.index.pending_disk(at).is_none();
        let node = self.node(at).filter(|_| has_run);
        let node = node.ok_or_else(DriverError::never_ran)?;
        let name = format!("{}/{}", node.instance.name, snapshots::name(snapshot));
        node.while_online(self.project.images.save(&name, to)).await
    }
}

#[async_trait]
impl NodeConnector for LxdDriver {
    async fn connect(&self, at: NodeRef) -> io::Result<NodeStream> {
        let member = self.index.member(at).ok_or(io::ErrorKind::NotFound)?;
        let (project, name) = (&self.project, instance::name(at));
        // An exec that is already open works even if the engine is unreachable.
        if project.muxes.is_open(&name) {
            return Ok(Box::new(project.muxes.connect(&name).await?));
        }
        let opened = async { Ok(project.muxes.connect(&name).await) };
        let opened = project.while_online(&member, opened).await;
        Ok(Box::new(opened.map_err(io::Error::other)??))
    }
}

#[async_trait]
impl StatsSource for LxdDriver {
    /// Also leaves out a node whose member does not answer.
    async fn read(&self, nodes: Vec<NodeRef>) -> io::Result<HashMap<NodeRef, NodeCounters>> {
        let readings = stream::iter(nodes).map(|at| async move {
            let node = self.node(at)?;
            let reading = node.while_online(stats::read(&self.project, &node.instance));
            Some((at, reading.await.ok()??))
        });
        let readings: Vec<_> = readings
            .buffer_unordered(MAX_CONCURRENT_NODES)
            .collect()
            .await;
        Ok(readings.into_iter().flatten().collect())
    }
}

#[async_trait]
impl PacketCapture for LxdDriver {
    async fn tap(
        &self,
        slice: SliceId,
        link: SliverId,
    ) -> io::Result<Option<BoxStream<'static, Bytes>>> {
        self.network
            .tap(slice, link)
            .await
            .map_err(io::Error::other)
    }
}

#[async_trait]
impl NetworkProbe for LxdDriver {
    async fn probe(&self) -> BTreeMap<String, ProbeOutcome> {
        self.network.probe().await
    }
}

#[async_trait]
impl VolumeDriver for LxdDriver {
    async fn volumes(&self) -> Result<BTreeSet<Uuid>> {
        self.volumes.list().await
    }

    async fn make_volume(&self, volume: VolumePlan) -> Result<()> {
        self.volumes.make(volume).await
    }

    async fn remove_volume(&self, volume: Uuid) -> Result<()> {
        self.volumes.remove(volume).await
    }

    /// The engine answers only when a change is in its database.
    async fn flush_volumes(&self) -> Result<()> {
        Ok(())
    }
}

impl VolumeOpener for LxdDriver {
    fn open_volume(&self, _: Uuid) -> io::Result<VolumeFolder> {
        Err(io::Error::new(io::ErrorKind::Unsupported, project::NO_NFS))
    }
}

/// Twelve hex digits, for naming something whose own name is too long or has forbidden characters.
fn short_digest(text: &str) -> String {
    let [a, b, c, d, e, f, ..] = openssl::sha::sha256(text.as_bytes());
    format!("{:012x}", u64::from_be_bytes([0, 0, a, b, c, d, e, f]))
}
