//! Nodes on this machine, made of namespaces, an overlay and cgroups.
//!
//! The kernel's side of the work is ordinary blocking code ([`machine`], [`node`]), run on a
//! bounded number of threads. Only waits on a node's agent are asynchronous, since a node can
//! prolong them. What cannot be done inside the server is done by [`helper`] processes.

mod cgroup;
mod channel;
mod disk;
mod exits;
mod folder;
mod helper;
mod helper_processes;
mod ids;
mod machine;
mod mounting;
mod mounts;
mod neighbours;
mod node;
mod orphans;
mod owner;
mod pool;
mod pool_recovery;
mod ports;
mod priority;
mod process;
mod record;
mod stats;
mod sys;
mod teardown;
mod tree;
mod unmount;
mod uplinks;
mod volumes;
mod wiring;
mod worker_pool;

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::stream::BoxStream;
use tessera_guest::protocol::Network;
use tessera_image::Library;
use tessera_model::cluster::{Cluster, Health, Member, ProbeOutcome};
use tessera_model::disk::DiskPlan;
use tessera_model::egress::Policy;
use tessera_model::ids::{NodeRef, SliceId, SliverId, SnapshotId};
use tessera_model::metrics::NodeCounters;
use tessera_model::plan::{LinkPlan, NodePlan, Run};
use tessera_model::status::Notice;
use tessera_network::fabric::MAX_PORTS;
use tessera_node::{NodeConnector, NodeStream, PacketCapture, client as guest};
use tessera_support::kernel::NeighbourTable;
use tokio::net::UnixStream;
use tokio::runtime::Handle;
use tokio::sync::{Notify, RwLock, Semaphore, oneshot, watch};
use tokio::time::timeout;

use self::cgroup::Cgroups;
pub use self::helper::reenter;
use self::machine::Machine;
use self::node::{Node, Running};
pub use self::orphans::{Orphans, deleted_name};
use self::wiring::Wiring;
use self::worker_pool::{SharedWorkerPool, WorkerPool};
use crate::error::{Context, Result};
use crate::starts::{Start, Starts};
use crate::{
    DiskDriver, DriverError, LinkDriver, NodeDriver, SiteDriver, SliceInventory, node_network,
};

/// How many calls work in the kernel at once. More would only queue for its locks.
const MAX_THREADS: usize = 16;
const BOOTING_AGENT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Settings {
    /// The most memory that all nodes together may use.
    pub memory_mib: u64,
    /// When the server is root: the host's id for a node's root, and the first of the node's 65,536
    /// ids. Nodes' files keep these ids, so it must not change while any node exists.
    pub first_id: u32,
    /// Where the nodes that have egress may connect to.
    pub egress: Policy,
    /// Whether to keep nodes' files in a pool with quotas, where the machine can.
    pub quotas: bool,
    /// The size of that pool. By default, half of the space that is free when it is made.
    pub pool_mib: Option<u64>,
    /// Whether `fsync` on a node's own files reaches the disk.
    pub fsync: bool,
}

pub struct LocalDriver {
    machine: Arc<Machine>,
    threads: Arc<Semaphore>,
    worker_pool: SharedWorkerPool,
    starts: Starts,
    /// Ordinary work holds this for reading. Dismantling and pool recovery hold it for writing.
    in_use: Arc<RwLock<()>>,
    failed: Notify,
}

impl Default for Settings {
    /// Three quarters of the machine's memory, and ids above those that `useradd` and systemd give.
    fn default() -> Self {
        Self {
            memory_mib: this_machine().memory_mib / 4 * 3,
            first_id: 0x7e55_0000,
            egress: Policy::default(),
            quotas: true,
            pool_mib: None,
            fsync: true,
        }
    }
}

impl Settings {
    /// The host's id for a node's root, if nodes have more ids than the server's own.
    pub fn id_shift(&self) -> Result<Option<u32>> {
        let ids = ids::Ids::available(self.first_id)?;
        Ok((ids != ids::Ids::Single).then(|| ids.root()))
    }
}

/// Whether the first release has left nodes in a service's cgroup, where they keep systemd from
/// starting that service.
pub fn has_nodes_in_service(dir: &Path) -> bool {
    Cgroups::open(dir).is_ok_and(|cgroups| cgroups.outer_in_service().is_some())
}

/// Moves those nodes to a scope of their own, while they run. No server may have the folder open.
/// Returns whether it moved any, which it does not for a copied folder.
pub fn move_nodes_out_of_service(dir: &Path, settings: &Settings) -> Result<bool> {
    owner::forget_if_copied(&folder::Folder::open(dir)?)?;
    let cgroups = Cgroups::open(dir)?;
    let Some(old) = cgroups.outer_in_service() else {
        return Ok(false);
    };
    let launcher = helper::Launcher {
        ids: ids::Ids::available(settings.first_id)?,
        folder: dir,
        cgroups: &cgroups,
    };
    launcher.with_scope(|| cgroups.move_to_scope_from(&old, settings.memory_mib))?;
    Ok(true)
}

pub fn this_machine() -> Member {
    let system = rustix::system::sysinfo();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Member {
        health: Health::Online,
        memory_mib: (system.totalram as u64).saturating_mul(system.mem_unit.into()) >> 20,
        cores: cores.try_into().unwrap_or(u32::MAX),
        architecture: rustix::system::uname()
            .machine()
            .to_string_lossy()
            .into_owned(),
    }
}

impl LocalDriver {
    /// Starts no process. The first link or node starts the helpers, and removing the last slice
    /// ends them.
    pub async fn open(dir: &Path, library: Library, settings: Settings) -> Result<Self> {
        let dir = dir.to_owned();
        let machine = blocking(move || Machine::open(&dir, library, &settings)).await?;
        let driver = Self {
            machine: Arc::new(machine),
            threads: Arc::new(Semaphore::new(MAX_THREADS)),
            worker_pool: SharedWorkerPool::default(),
            starts: Starts::default(),
            in_use: Arc::default(),
            failed: Notify::new(),
        };
        driver.work_exclusively(pool_recovery::at_start).await?;
        Ok(driver)
    }

    async fn work<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Machine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let thread_slot = Arc::clone(&self.threads).acquire_owned().await;
        let in_use = Arc::clone(&self.in_use).read_owned().await;
        let machine = Arc::clone(&self.machine);
        blocking(move || {
            let _held = (thread_slot, in_use);
            priority::lower();
            work(&machine).map_err(|error| pool_recovery::explain(&machine, error))
        })
        .await
        .inspect_err(|_| self.failed.notify_one())
    }

    /// Like [`Self::work`], while nothing else is under way.
    async fn work_exclusively(&self, work: fn(&Machine) -> Result<()>) -> Result<()> {
        let exclusive = Arc::clone(&self.in_use).write_owned().await;
        let machine = Arc::clone(&self.machine);
        blocking(move || {
            let _held = exclusive;
            work(&machine)
        })
        .await
    }

    async fn dismantle_if_idle(&self) -> Result<()> {
        self.work_exclusively(|machine| {
            if machine.folder.has_slices()? {
                Ok(())
            } else {
                teardown::dismantle(machine)
            }
        })
        .await
    }

    async fn run(
        &self,
        workers: Arc<WorkerPool>,
        start: Arc<Start>,
        plan: &NodePlan,
        boot: u64,
    ) -> Result<()> {
        let at = plan.at;
        let links = &self.machine.links;
        if !links.is_connected(at) && Node::new(&self.machine, at).has_record() {
            let (connecting, start) = (links.connect(plan).await?, Arc::clone(&start));
            self.work(move |machine| Node::new(machine, at).adopt(&start, connecting))
                .await?;
        }
        let network = node_network::describe(plan, links).await?;
        let (owned, start_state) = (plan.clone(), Arc::clone(&start));
        let (running, network, digest, changed) = self
            .work(move |machine| {
                let running =
                    Node::new(machine, at).run(&workers, &start_state, &owned, boot, &network)?;
                // This is done here so that it cannot hold up the threads that serve calls.
                let digest = configuration_digest(&owned)?;
                let is_changed = running.record.configured.as_ref() != Some(&digest);
                Ok((
                    running,
                    network,
                    digest,
                    is_changed.then(|| guest::Configuration::of(&owned)),
                ))
            })
            .await?;
        let configure = self.configure(plan, &running, network, changed);
        let configured = start.unless_halted(configure).await;
        start.check()?;
        // The node's ports must follow their links' plans even if its agent does not answer.
        let (connecting, wiring) = (links.connect(plan).await?, Wiring::of(plan));
        self.work(move |machine| {
            let node = Node::new(machine, at);
            node.connect(&start, &running, connecting)?;
            configured.and_then(|()| node.finish_start(running, wiring, digest))
        })
        .await
    }

    /// Sends a running node's agent whatever has changed since it was last configured.
    async fn configure(
        &self,
        plan: &NodePlan,
        running: &Running,
        network: Network,
        changed: Option<guest::Configuration>,
    ) -> Result<()> {
        if running.record.frozen && !self.machine.cgroups.can_freeze(plan.at) {
            let thawed = guest::freeze(self.agent(plan.at).await?, false).await;
            thawed.doing("thaw the node")?;
        }
        if running.needs_network() {
            let wired = guest::wire(self.agent(plan.at).await?, network).await;
            wired.doing("set up the node's network")?;
        }
        if let Some(configuration) = changed {
            let configured = guest::configure(self.agent(plan.at).await?, configuration).await;
            configured.doing("set up the node's accounts")?;
        }
        Ok(())
    }

    /// If there is no freezer cgroup, asks the node's agent to stop its processes with signals.
    async fn freeze_by_signal(&self, at: NodeRef, is_running: bool) -> Result<()> {
        if !is_running || self.machine.cgroups.can_freeze(at) {
            return Ok(());
        }
        // An agent answers nothing else during its first `Configure`, but then the node has no other
        // process to stop. A harmless request finds that out, as a late freeze could outlast a thaw.
        if Node::new(&self.machine, at).is_booting()? {
            let probe = guest::services(self.agent(at).await?);
            if timeout(BOOTING_AGENT_TIMEOUT, probe).await.is_err() {
                return Ok(());
            }
        }
        let frozen = guest::freeze(self.agent(at).await?, true).await;
        frozen.doing("freeze the node")
    }

    async fn agent(&self, at: NodeRef) -> Result<NodeStream> {
        self.connect(at).await.doing("reach the node's init")
    }
}

#[async_trait]
impl SiteDriver for LocalDriver {
    fn notices(&self) -> Vec<Notice> {
        self.machine.notices()
    }

    fn neighbour_limit(&self) -> Option<u64> {
        NeighbourTable::IPV4.limit()
    }

    fn cluster(&self) -> watch::Receiver<Arc<Cluster>> {
        watch::channel(Arc::new(Cluster::of_one(this_machine()))).1
    }

    async fn monitor(&self) {
        tokio::select! {
            () = pool_recovery::watch(&self.machine, &self.in_use, &self.failed) => {}
            () = neighbours::log_overflows() => {}
        }
    }

    async fn inventory(&self) -> Result<BTreeMap<SliceId, SliceInventory>> {
        self.work(|machine| machine.folder.inventory()).await
    }

    /// Removing the last slice also ends the helpers, so a server without slices can simply be
    /// killed.
    async fn remove_slice(&self, slice: SliceId) -> Result<()> {
        let others = self.work(move |machine| {
            teardown::remove_slice(machine, slice)?;
            machine.folder.has_slices()
        });
        if others.await? {
            return Ok(());
        }
        self.dismantle_if_idle().await
    }

    async fn dismantle(&self) -> Result<()> {
        self.work_exclusively(teardown::dismantle).await
    }
}

#[async_trait]
impl NodeDriver for LocalDriver {
    async fn apply_node(&self, plan: &NodePlan) -> Result<()> {
        let at = plan.at;
        match plan.run {
            Run::Stopped => {
                self.work(move |machine| Node::new(machine, at).stop())
                    .await
            }
            Run::Running { boot } => {
                let workers = self.worker_pool.get();
                let run =
                    |start| workers.throttle(self.run(Arc::clone(&workers), start, plan, boot));
                let freeze = self.work(move |machine| Node::new(machine, at).freeze().map(drop));
                self.starts.run(at, run, freeze).await
            }
            Run::Frozen { .. } => self.freeze(at).await,
        }
    }

    /// Does not wait for a thread slot, because stuck calls may hold all of them.
    async fn halt(&self, at: NodeRef) -> Result<()> {
        let machine = Arc::clone(&self.machine);
        let start = self.starts.interrupt(at).unwrap_or_default();
        let is_running = blocking(move || match start.unfreezable.try_lock() {
            Some(_held) => Node::new(&machine, at).halt(),
            // The interrupted call freezes the node as soon as that step is over.
            None => Ok(false),
        })
        .await?;
        self.freeze_by_signal(at, is_running).await
    }

    async fn freeze(&self, at: NodeRef) -> Result<()> {
        let is_running = self
            .work(move |machine| Node::new(machine, at).freeze())
            .await?;
        self.freeze_by_signal(at, is_running).await
    }

    async fn remove_node(&self, node: NodeRef) -> Result<()> {
        self.work(move |machine| Node::new(machine, node).remove())
            .await
    }

    async fn next_exit(&self) -> NodeRef {
        self.machine.exits.next().await
    }
}

#[async_trait]
impl LinkDriver for LocalDriver {
    async fn apply_link(&self, link: &LinkPlan) -> Result<()> {
        if link.ends.len() > MAX_PORTS {
            return Err(DriverError::Unsupported(format!(
                "a link can have {} members, and this one has {}: split it, and join the parts \
                 with a router",
                MAX_PORTS,
                link.ends.len()
            )));
        }
        let (update, link) = (self.machine.links.update(link).await, link.clone());
        self.work(move |machine| {
            machine.make_bridge(&link)?;
            machine.configure_ends(update)
        })
        .await
    }

    async fn remove_link(&self, slice: SliceId, link: SliverId) -> Result<()> {
        self.work(move |machine| machine.remove_link(slice, link))
            .await
    }
}

#[async_trait]
impl DiskDriver for LocalDriver {
    async fn apply_disk(&self, disk: &DiskPlan) -> Result<Vec<(SnapshotId, DriverError)>> {
        let disk = disk.clone();
        self.work(move |machine| Node::new(machine, disk.at).apply_disk(&disk))
            .await
    }

    async fn export_snapshot(&self, node: NodeRef, snapshot: SnapshotId, to: &Path) -> Result<()> {
        let to = to.to_owned();
        self.work(move |machine| Node::new(machine, node).disk()?.export(snapshot, &to))
            .await
    }
}

#[async_trait]
impl tessera_node::StatsSource for LocalDriver {
    async fn read(&self, nodes: Vec<NodeRef>) -> io::Result<HashMap<NodeRef, NodeCounters>> {
        let readings = self.work(move |machine| stats::read(machine, &nodes)).await;
        readings.map_err(io::Error::other)
    }
}

#[async_trait]
impl NodeConnector for LocalDriver {
    async fn connect(&self, node: NodeRef) -> io::Result<NodeStream> {
        Ok(Box::new(
            UnixStream::connect(self.machine.folder.agent_socket(node)).await?,
        ))
    }
}

#[async_trait]
impl PacketCapture for LocalDriver {
    async fn tap(
        &self,
        _: SliceId,
        link: SliverId,
    ) -> io::Result<Option<BoxStream<'static, Bytes>>> {
        let frames = self.work(move |machine| machine.tap(link)).await;
        frames.map_err(io::Error::other)
    }
}

#[async_trait]
impl tessera_node::NetworkProbe for LocalDriver {
    /// No link leaves this machine.
    async fn probe(&self) -> BTreeMap<String, ProbeOutcome> {
        BTreeMap::new()
    }
}

/// Runs `work` on a new thread. Tokio's threads also serve API calls, so their priority must not be
/// lowered.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, outcome) = oneshot::channel();
    let runtime = Handle::current();
    let thread = std::thread::Builder::new().name("tessera-driver".into());
    let run = move || {
        let _runtime = runtime.enter();
        sender.send(work()).ok();
    };
    thread.spawn(run).doing("start a thread")?;
    let panicked = |_| io::Error::other("its thread panicked");
    (outcome.await.map_err(panicked)).doing("finish the driver's work")?
}

/// A digest of the accounts and host names that the agent is sent, so that they are sent only after
/// a change.
fn configuration_digest(plan: &NodePlan) -> Result<String> {
    let bytes = (&plan.hostname, plan.egress, &plan.logins, &plan.environment);
    let mut bytes = serde_json::to_vec(&bytes).doing("describe the node")?;
    for entry in &plan.hosts {
        bytes.extend_from_slice(&entry.address.octets());
        for name in &entry.names {
            bytes.extend_from_slice(name.as_bytes());
            bytes.push(b' ');
        }
        bytes.push(b'\n');
    }
    Ok(BASE64_STANDARD.encode(openssl::sha::sha256(&bytes)))
}
