//! The driver's work on links, slices and what they share. Everything here blocks.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, Scope};
use std::{fs, io};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use tessera_image::Library;
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::plan::LinkPlan;
use tessera_network::fabric::Bridge;
use tessera_network::packet::PacketSocket;
use tessera_network::pcap;

use super::backbone::Backbone;
use super::cgroup::Cgroups;
use super::error::{Context, Result};
use super::exits::Exits;
use super::folder::{self, Folder};
use super::ids::Ids;
use super::node::Node;
use super::pool::Pool;
use super::process::Process;
use super::uplinks::Uplinks;
use super::{Settings, disk, helper, ports, priority, record, tree};
use crate::DriverError;
use crate::links::{End, LinkTable, LinkUpdate, bridge_config};

/// How many threads remove a slice's nodes. They mostly wait for the disk and the kernel.
const REMOVERS: usize = 16;

pub struct Machine {
    pub folder: Folder,
    pub cgroups: Cgroups,
    pub exits: Exits,
    pub links: LinkTable,
    pub ids: Ids,
    pub uplinks: Uplinks,
    pub pool: Pool,
    pub library: Library,
    memory_mib: u64,
    /// Joined or started when first needed.
    backbone: Mutex<Option<Arc<Backbone>>>,
}

impl Machine {
    pub fn open(dir: &Path, library: Library, settings: &Settings) -> Result<Self> {
        let folder = Folder::open(dir)?;
        if helper::shows(folder.path()) {
            return Err(DriverError::Unsupported(format!(
                "nodes could read {}, as they are shown the host's programs: choose a data \
                 folder elsewhere, such as under /var/lib",
                folder.path().display()
            )));
        }
        let ids = Ids::available(settings.first_id)?;
        Ok(Self {
            pool: Pool::new(folder.path(), ids, settings),
            cgroups: Cgroups::open(folder.path())?,
            folder,
            exits: Exits::new(),
            links: LinkTable::default(),
            uplinks: Uplinks::new(settings.egress.clone()),
            ids,
            library,
            memory_mib: settings.memory_mib,
            backbone: Mutex::new(None),
        })
    }

    pub fn node(&self, at: NodeRef) -> Node<'_> {
        Node::new(self, at)
    }

    /// Enters in the folder every node that has a disk, so that the inventory misses none.
    pub fn enter_disks(&self) -> Result<()> {
        let Some(pool) = self.pool.existing()? else {
            return Ok(());
        };
        let mut nodes = disk::found(&pool)?.into_iter();
        nodes.try_for_each(|at| folder::make(&self.folder.node(at)))
    }

    /// The backbone, started if there is none. The caller has made its slice's folder.
    pub fn backbone(&self) -> Result<Arc<Backbone>> {
        let mut held = self.backbone.lock();
        if let Some(backbone) = self.revive(&mut held)? {
            return Ok(backbone);
        }
        let backbone = self.join(|| Backbone::start_keeper(self.folder.path(), self.ids))?;
        Ok(Arc::clone(held.insert(Arc::new(backbone))))
    }

    /// The backbone, unless its keeper is gone, and every link and running node with it.
    pub fn live_backbone(&self) -> Result<Option<Arc<Backbone>>> {
        self.revive(&mut self.backbone.lock())
    }

    pub fn make_bridge(&self, plan: &LinkPlan) -> Result<()> {
        let bridge = Bridge {
            flood: plan.flood,
            members: plan.ends.len(),
        };
        let path = self.folder.link(plan.slice, plan.id);
        if record::read(&path)? != Some(bridge) {
            folder::make(&self.folder.links(plan.slice))?;
            record::write(&path, &bridge)?;
        }
        let fabric = &self.backbone()?.fabric;
        (fabric.apply_bridge(&bridge_config(plan))).doing("make a link's bridge")
    }

    /// Gives the ends that an update has changed their settings.
    pub fn configure_ends(&self, update: LinkUpdate) -> Result<()> {
        let helpers = self.backbone()?;
        let configure = |end: &End| {
            ports::configure(&helpers, &end.port)?;
            // The node may have been halted meanwhile.
            if !self.links.is_connected(end.node) {
                helpers.fabric.set_carrier([end.port.id], false)?;
            }
            io::Result::Ok(())
        };
        // One end that fails must not keep the others from their settings.
        let outcomes = Vec::from_iter(update.changed.iter().map(configure));
        (outcomes.into_iter().collect::<io::Result<()>>()).doing("change a link")?;
        let changed = update.changed.iter().map(|end| end.port.id);
        ports::await_carrier(&helpers.fabric, changed)?;
        update.finish();
        Ok(())
    }

    pub fn tap(&self, link: SliverId) -> Result<Option<BoxStream<'static, Bytes>>> {
        let Some(backbone) = self.live_backbone()? else {
            return Ok(None);
        };
        let Some(bridge) = backbone.fabric.bridge(link).doing("look for a link")? else {
            return Ok(None);
        };
        let socket = PacketSocket::on_bridge(backbone.packet_socket()?, bridge.index);
        socket.and_then(pcap::stream).map(Some).doing("tap a link")
    }

    pub fn remove_link(&self, slice: SliceId, link: SliverId) -> Result<()> {
        if let Some(backbone) = self.live_backbone()? {
            backbone
                .fabric
                .delete_with_ports(link)
                .doing("remove a link's bridge")?;
        }
        self.links.remove_link(slice, link);
        record::remove(&self.folder.link(slice, link))
    }

    /// Takes each step for all nodes together, so that the kernel's waits overlap.
    pub fn remove_slice(&self, slice: SliceId) -> Result<()> {
        self.links.remove_slice(slice);
        let found = self.folder.found(slice)?;
        let nodes: Vec<_> = found
            .nodes
            .iter()
            .map(|&node| self.node(NodeRef { slice, node }))
            .collect();
        let mut ports = BTreeSet::new();
        for node in &nodes {
            ports.extend(node.kill()?);
        }
        // Only the nodes' records name their ports, so those are marked before the records go.
        let backbone = self.live_backbone()?;
        let fabric = backbone.as_ref().map(|backbone| &backbone.fabric);
        let marked = fabric.map(|fabric| fabric.condemn(ports, found.links));
        let is_any_marked = marked.transpose().doing("remove a slice's links")? == Some(true);
        thread::scope(|scope| {
            let mut removers = Vec::new();
            for share in nodes.chunks(nodes.len().div_ceil(REMOVERS).max(1)) {
                let remove = move || share.iter().try_for_each(Node::remove_killed);
                removers.push(beside(scope, remove)?);
            }
            if let Some(fabric) = fabric.filter(|_| is_any_marked) {
                fabric.sweep().doing("remove a slice's links")?;
            }
            removers.into_iter().try_for_each(|finish| finish())
        })?;
        tree::remove(&self.folder.slice(slice))
    }

    /// Removes what slices share. Nothing else may be under way.
    pub fn dismantle(&self) -> Result<()> {
        for slice in self.folder.inventory()?.into_keys() {
            self.remove_slice(slice)?;
        }
        self.end_backbone()?;
        self.pool.close()?;
        self.cgroups.remove_outer()?;
        tree::remove(&self.folder.path().join(folder::STAGE))?;
        tree::remove(&self.folder.slices())
    }

    /// Ends the helpers, and with them every link and running node.
    pub fn end_backbone(&self) -> Result<()> {
        self.uplinks.close();
        *self.backbone.lock() = None;
        Backbone::end(self.folder.path())
    }

    pub fn notices(&self) -> Vec<String> {
        let mut notices = Vec::new();
        if self.ids == Ids::Single {
            notices.push(
                "Without root, a node's root and all its accounts are your own user on this \
                 machine, and the host's programs cannot be changed in a node."
                    .to_owned(),
            );
        }
        notices.extend(self.cgroups.notices());
        notices.extend(self.pool.notice());
        let neighbours = fs::read_to_string("/proc/sys/net/ipv4/neigh/default/gc_thresh3");
        if let Some(limit @ ..4096) = neighbours
            .ok()
            .and_then(|text| text.trim().parse::<u64>().ok())
        {
            notices.push(format!(
                "All nodes together can know {limit} neighbours at once: for large experiments, \
                 raise the sysctl net.ipv4.neigh.default.gc_thresh3."
            ));
        }
        notices
    }

    fn revive(&self, held: &mut Option<Arc<Backbone>>) -> Result<Option<Arc<Backbone>>> {
        if !held.as_deref().map_or(Ok(false), Backbone::is_intact)? {
            *held = None;
            if let Some(keeper) = Backbone::live_keeper(self.folder.path())? {
                *held = Some(Arc::new(self.join(|| Ok(keeper))?));
            }
        }
        Ok(held.clone())
    }

    /// Making the pool mostly waits for the disk, so the helpers start meanwhile.
    fn join(&self, keeper: impl FnOnce() -> Result<Process>) -> Result<Backbone> {
        priority::restore(None).doing("give the helpers their priority")?;
        thread::scope(|scope| {
            let pool = beside(scope, || self.pool.open().map(drop))?;
            folder::make(&self.folder.path().join(folder::STAGE))?;
            self.cgroups.make_outer(self.memory_mib)?;
            Backbone::join(keeper()?, self.folder.path(), self.ids, pool)
        })
    }
}

/// Starts `work` on a thread of its own, and returns the way to wait for it.
fn beside<'scope>(
    scope: &'scope Scope<'scope, '_>,
    work: impl FnOnce() -> Result<()> + Send + 'scope,
) -> Result<impl FnOnce() -> Result<()>> {
    let thread = thread::Builder::new().spawn_scoped(scope, work);
    let thread = thread.doing("start a thread")?;
    Ok(move || {
        let panicked = |_| io::Error::other("its thread panicked");
        (thread.join().map_err(panicked)).doing("finish the driver's work")?
    })
}
