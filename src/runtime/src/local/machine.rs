//! The state that all of this machine's nodes share, and the work on links. Everything here blocks.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, Scope};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tessera_image::Library;
use tessera_model::ids::{SliceId, SliverId};
use tessera_model::plan::LinkPlan;
use tessera_model::status::Notice;
use tessera_network::packet::PacketSocket;
use tessera_network::pcap;

use super::cgroup::Cgroups;
use super::exits::ExitWatcher;
use super::folder::{self, Folder};
use super::helper_processes::HelperProcesses;
use super::ids::Ids;
use super::pool::Pool;
use super::process::Process;
use super::uplinks::Uplinks;
use super::{Settings, disk, helper, owner, ports, priority, record};
use crate::DriverError;
use crate::error::{Context, Result};
use crate::links::{End, LinkTable, LinkUpdate, bridge_config};

pub struct Machine {
    pub folder: Folder,
    pub cgroups: Cgroups,
    pub exits: ExitWatcher,
    pub links: LinkTable,
    pub ids: Ids,
    pub uplinks: Uplinks,
    pub pool: Pool,
    pub library: Library,
    pub fsync: bool,
    memory_mib: u64,
    /// The helpers are adopted or started when they are first needed.
    helpers: Mutex<Option<Arc<HelperProcesses>>>,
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
        if helper::is_visible_to_nodes(folder.path()) {
            return Err(DriverError::Unsupported(format!(
                "nodes could read {}, as they are shown the host's programs: choose a data \
                 folder elsewhere, such as under /var/lib",
                folder.path().display()
            )));
        }
        owner::forget_if_copied(&folder)?;
        let ids = Ids::available(settings.first_id)?;
        Ok(Self {
            pool: Pool::new(folder.path(), ids, settings),
            cgroups: Cgroups::open(folder.path())?,
            folder,
            exits: ExitWatcher::new(),
            links: LinkTable::default(),
            uplinks: Uplinks::new(settings.egress.clone()),
            ids,
            library,
            fsync: settings.fsync,
            memory_mib: settings.memory_mib,
            helpers: Mutex::new(None),
        })
    }

    /// Makes a folder for every node that has a disk, so that the inventory misses none.
    pub fn register_disks(&self) -> Result<()> {
        let Some(pool) = self.pool.existing()? else {
            return Ok(());
        };
        let mut nodes = disk::found(&pool)?.into_iter();
        nodes.try_for_each(|at| folder::make(&self.folder.node(at)))
    }

    /// Returns the helpers, which are started if needed. The caller must have made its slice's
    /// folder.
    pub fn helpers(&self) -> Result<Arc<HelperProcesses>> {
        let mut held = self.helpers.lock();
        if let Some(helpers) = self.reconnect(&mut held)? {
            return Ok(helpers);
        }
        let helpers = self.join(None)?;
        Ok(Arc::clone(held.insert(Arc::new(helpers))))
    }

    /// Returns the helpers, or `None` if the holder has ended, and with it every link and running
    /// node.
    pub fn live_helpers(&self) -> Result<Option<Arc<HelperProcesses>>> {
        self.reconnect(&mut self.helpers.lock())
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
        let fabric = &self.helpers()?.fabric;
        (fabric.apply_bridge(&bridge_config(plan))).doing("make a link's bridge")
    }

    /// Configures the port of each end that an update has changed.
    pub fn configure_ends(&self, update: LinkUpdate) -> Result<()> {
        let helpers = self.helpers()?;
        let mut unused = Vec::new();
        let configure = |end: &End| {
            unused.extend(ports::join(&helpers, &end.port)?);
            // The node may have been halted meanwhile.
            if !self.links.is_connected(end.node) {
                helpers.fabric.set_carrier([end.port.id], false)?;
            }
            io::Result::Ok(())
        };
        // One end that fails must not keep the others from their settings.
        let mut outcomes = Vec::from_iter(update.changed.iter().map(configure));
        outcomes.push(helpers.fabric.delete_named(unused));
        (outcomes.into_iter().collect::<io::Result<()>>()).doing("change a link")?;
        let changed = update.changed.iter().map(|end| end.port.id);
        ports::await_carrier(&helpers.fabric, changed)?;
        update.finish();
        Ok(())
    }

    pub fn tap(&self, link: SliverId) -> Result<Option<BoxStream<'static, Bytes>>> {
        let Some(helpers) = self.live_helpers()? else {
            return Ok(None);
        };
        let Some(bridge) = helpers.fabric.bridge(link).doing("look for a link")? else {
            return Ok(None);
        };
        let socket = PacketSocket::on_bridge(helpers.packet_socket()?, bridge.index);
        socket.and_then(pcap::stream).map(Some).doing("tap a link")
    }

    pub fn remove_link(&self, slice: SliceId, link: SliverId) -> Result<()> {
        if let Some(helpers) = self.live_helpers()? {
            helpers
                .fabric
                .delete_with_ports(link)
                .doing("remove a link's bridge")?;
        }
        self.links.remove_link(slice, link);
        record::remove(&self.folder.link(slice, link))
    }

    /// Ends the helpers, and with them every link and running node.
    pub fn end_helpers(&self) -> Result<()> {
        self.uplinks.close();
        *self.helpers.lock() = None;
        HelperProcesses::end(self.folder.path())
    }

    pub fn notices(&self) -> Vec<Notice> {
        let first = match self.ids {
            Ids::Single => Some(Notice::for_labs(
                "Without root, a node's root and all its accounts are your own user on this \
                 machine, and the host's programs cannot be changed in a node. Disk limits are \
                 not enforced either: to fix both, run Tessera as root.",
            )),
            Ids::Range { .. } => self.pool.notice().map(Notice::for_operator),
        };
        first.into_iter().chain(self.cgroups.notices()).collect()
    }

    fn reconnect(
        &self,
        held: &mut Option<Arc<HelperProcesses>>,
    ) -> Result<Option<Arc<HelperProcesses>>> {
        if !held
            .as_deref()
            .map_or(Ok(false), HelperProcesses::is_alive)?
        {
            *held = None;
            let live_holder = || HelperProcesses::live_holder(self.folder.path());
            match live_holder()?.map(|holder| self.join(Some(holder))) {
                // The holder has ended meanwhile, as it does after SIGTERM once no node is left.
                Some(Err(_)) if live_holder()?.is_none() => {}
                joined => *held = joined.transpose()?.map(Arc::new),
            }
        }
        Ok(held.clone())
    }

    /// Starts a spawner for this holder, or for a new one. Making the pool mostly waits for the
    /// disk, so the helpers start meanwhile.
    fn join(&self, holder: Option<Process>) -> Result<HelperProcesses> {
        priority::restore(None).doing("give the helpers their priority")?;
        // Nodes must be adopted even on a full disk, and then count as the first release's do.
        owner::claim(&self.folder).ok();
        let launcher = helper::Launcher {
            ids: self.ids,
            folder: self.folder.path(),
            cgroups: &self.cgroups,
        };
        thread::scope(|scope| {
            let pool = spawn_scoped(scope, || self.pool.open().map(drop))?;
            folder::make(&self.folder.path().join(folder::STAGE))?;
            let holder = holder.map_or_else(|| HelperProcesses::start_holder(&launcher), Ok)?;
            HelperProcesses::join(holder, &launcher, || {
                self.cgroups.make_outer(self.memory_mib)?;
                pool()
            })
        })
    }
}

/// Starts `work` on a thread of its own, and returns a function that waits for it.
pub fn spawn_scoped<'scope>(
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
