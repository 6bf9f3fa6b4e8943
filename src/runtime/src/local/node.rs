//! One node's life: boot, adoption, change, freezing and its end. Everything here blocks.
//!
//! Nothing about a node is kept in memory. Each call starts from its record and from what the
//! kernel says, so the first call after a crash is like any other.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tessera_model::disk::DiskPlan;
use tessera_model::ids::{NodeRef, SliverId, SnapshotId};
use tessera_model::plan::{NodePlan, Size};

use super::backbone::Backbone;
use super::crew::Crew;
use super::disk::Disk;
use super::error::{Context, Result};
use super::helper::Boot;
use super::machine::Machine;
use super::process::{Identity, Process};
use super::rewire::Rewiring;
use super::wiring::Wiring;
use super::{folder, mounting, ports, record, tree};
use crate::DriverError;
use crate::links::Connecting;

pub struct Node<'a> {
    machine: &'a Machine,
    at: NodeRef,
    dir: PathBuf,
}

pub struct Running {
    init: Process,
    pub record: Record,
    /// The ports that this call has made, which are on no bridge yet.
    new_ports: BTreeSet<SliverId>,
}

/// What has been applied since the node booted. It is written before the node can run.
#[derive(Serialize, Deserialize)]
pub struct Record {
    init: Identity,
    keeper: Identity,
    boot: u64,
    size: Size,
    /// Written after it is applied.
    wiring: Wiring,
    /// Every interface that may exist. Written before any is made.
    ports: BTreeSet<SliverId>,
    /// Set before freezing, and cleared after thawing.
    pub frozen: bool,
    /// A digest of what the guest last accepted.
    pub configured: Option<String>,
}

impl<'a> Node<'a> {
    pub fn new(machine: &'a Machine, at: NodeRef) -> Self {
        Self {
            machine,
            at,
            dir: machine.folder.node(at),
        }
    }

    /// Does all that a running node needs from outside. [`Self::settle`] follows the guest's part.
    pub fn run(
        &self,
        crew: &Crew,
        plan: &NodePlan,
        boot: u64,
        large_links: &BTreeSet<SliverId>,
    ) -> Result<Running> {
        folder::make(&self.dir)?;
        let backbone = self.machine.backbone()?;
        self.disk()?.prepare(plan.size.disk_mib)?;
        let running = match self.running(&backbone)? {
            Some(running) if running.record.boot == boot => {
                self.update(&backbone, running, plan, large_links)
            }
            _ => {
                self.stop()?;
                self.boot(&backbone, crew, plan, boot, large_links)
            }
        }?;
        self.machine.uplinks.serve(&backbone, self.at)?;
        mounting::apply(self.machine, &backbone, &running.init, plan)?;
        Ok(running)
    }

    /// Joins the node's ports to their links, and waits until they pass frames.
    pub fn connect(&self, running: &Running, connecting: Connecting) -> Result<()> {
        let helpers = self.machine.backbone()?;
        for port in &connecting.ports {
            let configured = match running.new_ports.contains(&port.id) {
                true => ports::configure_new(&helpers, port),
                false => ports::configure(&helpers, port),
            };
            configured.doing("join an interface to its link")?;
        }
        drop(connecting);
        ports::await_carrier(&helpers.fabric, running.record.ports.iter().copied())
    }

    /// Records that the guest has done its part, and watches for the node's end.
    pub fn settle(&self, mut running: Running, configured: String) -> Result<()> {
        let record = &mut running.record;
        self.disk()?.limit(record.size.disk_mib)?;
        if record.frozen || record.configured.as_ref() != Some(&configured) {
            (record.frozen, record.configured) = (false, Some(configured));
            self.write(record)?;
        }
        self.watch(&running)
    }

    /// Returns whether the node is running.
    pub fn freeze(&self) -> Result<bool> {
        let backbone = self.machine.live_backbone()?;
        let running = backbone
            .as_ref()
            .map(|backbone| self.running(backbone))
            .transpose()?;
        let Some(mut running) = running.flatten() else {
            return self.stop().map(|()| false);
        };
        running.record.frozen = true;
        self.write(&running.record)?;
        self.halt()?;
        self.watch(&running).map(|()| true)
    }

    /// Freezes the node and cuts its network, writing nothing. Returns whether it is running.
    pub fn halt(&self) -> Result<bool> {
        self.machine.links.disconnect(self.at);
        let (Some(backbone), Some(record)) = (self.machine.live_backbone()?, self.read()?) else {
            return Ok(false);
        };
        self.machine.uplinks.cut(self.at);
        self.machine.cgroups.freeze(self.at, true)?;
        let ports = record.ports.iter().copied();
        backbone
            .fabric
            .set_carrier(ports, false)
            .doing("cut the node's links")?;
        Ok(true)
    }

    /// The host's id for the node's init, if it runs.
    pub fn init_pid(&self) -> Result<Option<i32>> {
        let init = self.read()?.as_ref().map(find).transpose()?.flatten();
        Ok(init.map(|init| init.pid()))
    }

    /// Leaves nothing of the node but its files.
    pub fn stop(&self) -> Result<()> {
        let ports = self.kill()?;
        if !ports.is_empty()
            && let Some(backbone) = self.machine.live_backbone()?
        {
            backbone
                .fabric
                .delete(ports, [])
                .doing("remove the node's interfaces")?;
        }
        self.await_end()?;
        self.on_existing_disk(Disk::clear_scratch)?;
        record::remove(&self.record_path())
    }

    pub fn apply_disk(&self, plan: &DiskPlan) -> Result<Vec<(SnapshotId, DriverError)>> {
        folder::make(&self.dir)?;
        self.disk()?.apply(plan, || self.stop())
    }

    pub fn remove(&self) -> Result<()> {
        self.stop()?;
        self.remove_files()
    }

    /// Starts the node's end. Returns its ports, which are the caller's to delete.
    pub fn kill(&self) -> Result<BTreeSet<SliverId>> {
        self.machine.exits.forget(self.at);
        self.abort()
    }

    /// As [`Self::kill`], but the node's end is reported as if it had died.
    pub fn abort(&self) -> Result<BTreeSet<SliverId>> {
        self.machine.links.disconnect(self.at);
        self.machine.uplinks.cut(self.at);
        let Some(record) = self.read()? else {
            return Ok(BTreeSet::new());
        };
        if let Some(init) = find(&record)? {
            init.kill().doing("end the node")?;
        }
        // A process in a version 1 freezer cannot even die.
        self.machine.cgroups.freeze(self.at, false)?;
        Ok(record.ports)
    }

    pub fn remove_killed(&self) -> Result<()> {
        self.await_end()?;
        self.remove_files()
    }

    fn remove_files(&self) -> Result<()> {
        self.on_existing_disk(Disk::remove)?;
        tree::remove(&self.dir)
    }

    pub fn disk(&self) -> Result<Disk> {
        Ok(Disk::new(self.machine.pool.open()?, self.at))
    }

    fn on_existing_disk(&self, work: fn(&Disk) -> Result<()>) -> Result<()> {
        let pool = self.machine.pool.existing()?;
        pool.map_or(Ok(()), |pool| work(&Disk::new(pool, self.at)))
    }

    fn await_end(&self) -> Result<()> {
        if let Some(record) = self.read()?
            && let Some(init) = find(&record)?
        {
            init.wait().doing("wait for the node to end")?;
        }
        self.machine.cgroups.remove(self.at)
    }

    fn running(&self, backbone: &Backbone) -> Result<Option<Running>> {
        let record = self
            .read()?
            .filter(|record| record.keeper == *backbone.keeper());
        let Some(record) = record else {
            return Ok(None);
        };
        let Some(init) = find(&record)? else {
            return Ok(None);
        };
        Ok(init
            .is_alive()
            .doing("look at the node")?
            .then_some(Running {
                init,
                record,
                new_ports: BTreeSet::new(),
            }))
    }

    fn boot(
        &self,
        backbone: &Backbone,
        crew: &Crew,
        plan: &NodePlan,
        boot: u64,
        large_links: &BTreeSet<SliverId>,
    ) -> Result<Running> {
        let layers = self.machine.library.layers(&plan.image);
        let layers = layers.doing(format_args!("find the files of the image {:?}", plan.image))?;
        if layers.is_archive() {
            return Err(DriverError::saved_elsewhere(&plan.image));
        }
        let cgroups = self.machine.cgroups.make(self.at, plan.size)?;
        let order = Boot {
            at: self.at,
            layers,
            disk: self.disk()?.for_spawner()?,
            hostname: plan.hostname.clone(),
            memory_mib: plan.size.memory_mib,
            forwarding: plan.forwarding,
            unified_cgroup: cgroups.unified.is_some(),
        };
        let newborn = backbone.boot(crew, &order, &cgroups)?;
        let wanted = Wiring::of(plan);
        let mut record = Record {
            init: newborn.init.identity().clone(),
            keeper: backbone.keeper().clone(),
            boot,
            size: plan.size,
            wiring: Wiring {
                forwarding: plan.forwarding,
                ..Wiring::default()
            },
            ports: wanted.ports(),
            frozen: false,
            configured: None,
        };
        self.write(&record)?;
        let rewiring = Rewiring {
            fabric: &backbone.fabric,
            large_links,
            node: &newborn.release()?,
        };
        let wired = rewiring.raise_loopback();
        let wired = wired.and_then(|()| self.rewire(&rewiring, &mut record, wanted));
        let init = newborn.started()?;
        wired.map(|new_ports| Running {
            init,
            record,
            new_ports,
        })
    }

    fn update(
        &self,
        backbone: &Backbone,
        running: Running,
        plan: &NodePlan,
        large_links: &BTreeSet<SliverId>,
    ) -> Result<Running> {
        let Running {
            init,
            mut record,
            new_ports,
        } = running;
        if record.size != plan.size {
            self.machine.cgroups.resize(self.at, plan.size)?;
            record.size = plan.size;
            self.write(&record)?;
        }
        let wanted = Wiring::of(plan);
        // An interface also goes when its link is removed, or when the node's root deletes it.
        for id in record.wiring.ports() {
            if backbone
                .fabric
                .port(id)
                .doing("look for an interface")?
                .is_none()
            {
                record.wiring.forget(id);
            }
        }
        let settled = record.wiring == wanted && record.ports == wanted.ports();
        if settled && !record.frozen {
            return Ok(Running {
                init,
                record,
                new_ports,
            });
        }

        let forwarding = Some(wanted.forwarding).filter(|on| *on != record.wiring.forwarding);
        let network = backbone.open_network(&init, forwarding)?;
        let rewiring = Rewiring {
            fabric: &backbone.fabric,
            large_links,
            node: &network,
        };
        record.ports.extend(wanted.ports());
        self.write(&record)?;
        if record.frozen {
            let ports = record.wiring.uplink;
            backbone
                .fabric
                .set_carrier(ports, true)
                .doing("restore the node's links")?;
            self.machine.cgroups.freeze(self.at, false)?;
        }
        let new_ports = self.rewire(&rewiring, &mut record, wanted)?;
        Ok(Running {
            init,
            record,
            new_ports,
        })
    }

    /// Returns the ports that it made.
    fn rewire(
        &self,
        rewiring: &Rewiring,
        record: &mut Record,
        wanted: Wiring,
    ) -> Result<BTreeSet<SliverId>> {
        let new_ports = rewiring.run(&record.wiring, &wanted, &record.ports)?;
        record.ports = wanted.ports();
        record.wiring = wanted;
        self.write(record).map(|()| new_ports)
    }

    fn watch(&self, running: &Running) -> Result<()> {
        self.machine
            .exits
            .watch(self.at, &running.init)
            .doing("watch the node")
    }

    fn read(&self) -> Result<Option<Record>> {
        record::read(&self.record_path())
    }

    fn write(&self, record: &Record) -> Result<()> {
        record::append(&self.record_path(), record)
    }

    fn record_path(&self) -> PathBuf {
        self.dir.join("record")
    }
}

fn find(record: &Record) -> Result<Option<Process>> {
    Process::find(&record.init).doing("look for the node")
}
