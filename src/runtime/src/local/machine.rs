//! The driver's work on links, slices and what they share. Everything here blocks.

use std::path::Path;
use std::sync::Arc;
use std::thread::{self, Scope};
use std::{fs, io};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tessera_image::Library;
use tessera_model::ids::{SliceId, SliverId};
use tessera_model::plan::LinkPlan;
use tessera_network::packet::PacketSocket;
use tessera_network::pcap;

use super::backbone::Backbone;
use super::cgroup::Cgroups;
use super::error::{Context, Result};
use super::exits::Exits;
use super::folder::{self, Folder};
use super::ids::Ids;
use super::pool::Pool;
use super::process::Process;
use super::uplinks::Uplinks;
use super::{Settings, disk, helper, ports, priority, record};
use crate::DriverError;
use crate::links::{End, LinkTable, LinkUpdate, bridge_config};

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

/// Puts a link in the inventory. Only the first release reads the fields.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct LinkRecord {
    flood: bool,
    members: usize,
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
        let bridge = LinkRecord {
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
pub fn beside<'scope>(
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::golden::assert_format;

    #[test]
    fn a_link_record_has_its_released_names() {
        assert_format::<LinkRecord>(json!({"flood": true, "members": 2}));
    }
}
