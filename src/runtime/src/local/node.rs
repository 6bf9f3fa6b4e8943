//! One node's life cycle: booting, adopting, updating, freezing and stopping. Everything here
//! blocks.
//!
//! Each call starts from the node's record and from the kernel's state, so the first call after a
//! crash is like any other.

use std::collections::BTreeSet;
use std::path::PathBuf;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use tessera_guest::network::Applied;
use tessera_guest::protocol::Network;
use tessera_model::disk::DiskPlan;
use tessera_model::ids::{NodeRef, SliverId, SnapshotId};
use tessera_model::plan::{NodePlan, Size};
use tessera_network::fabric::{Fabric, PortDevice};

use super::disk::Disk;
use super::folder::Folder;
use super::helper::BootRequest;
use super::helper_processes::HelperProcesses;
use super::machine::Machine;
use super::process::{Identity, Process};
use super::unmount::DeferredUnmounts;
use super::wiring::Wiring;
use super::worker_pool::WorkerPool;
use super::{folder, mounting, ports, record, tree};
use crate::error::{Context, Result};
use crate::links::Connecting;
use crate::starts::Start;
use crate::{DriverError, node_network};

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
    #[serde(rename = "keeper")]
    holder: Identity,
    boot: u64,
    size: Size,
    /// Written once its ports exist.
    wiring: Wiring,
    /// Set before the network changes, and cleared once the agent has configured it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    network_pending: bool,
    /// Every port that may exist. Written before any is made.
    ports: BTreeSet<SliverId>,
    /// Set before freezing, and cleared after thawing.
    pub frozen: bool,
    /// A digest of the accounts and host names that the agent last accepted.
    pub configured: Option<String>,
    /// False for a node that the first release booted: see [`super::helper::legacy`].
    #[serde(default)]
    agent_configures_network: bool,
}

impl Running {
    /// Whether the node's agent must be sent its network.
    pub fn needs_network(&self) -> bool {
        let record = &self.record;
        record.agent_configures_network && (record.configured.is_none() || record.network_pending)
    }
}

impl<'a> Node<'a> {
    pub fn new(machine: &'a Machine, at: NodeRef) -> Self {
        Self {
            machine,
            at,
            dir: machine.folder.node(at),
        }
    }

    /// Does the host's part of running a node. The agent's part, [`Self::connect`] and
    /// [`Self::finish_start`] follow.
    pub fn run(
        &self,
        workers: &WorkerPool,
        start: &Start,
        plan: &NodePlan,
        boot: u64,
        network: &Network,
    ) -> Result<Running> {
        folder::make(&self.dir)?;
        let helpers = self.machine.helpers()?;
        self.disk()?.prepare(plan.size.disk_mib)?;

        let unfreezable = start.unfreezable.lock();
        start.check()?;
        let running = match self.running(&helpers)? {
            Some(running) if running.record.boot == boot => {
                self.update(&helpers, running, plan, network)
            }
            _ => {
                self.stop()?;
                self.boot(&helpers, workers, plan, boot)
            }
        }?;
        self.machine.uplinks.serve(&helpers, self.at)?;
        drop(unfreezable);

        start.check()?;
        mounting::apply(self.machine, &helpers, &running.init, plan)?;
        Ok(running)
    }

    /// Whether the node has been booted and not stopped since. It may have died.
    pub fn has_record(&self) -> bool {
        self.record_path().exists()
    }

    /// Whether the agent has yet to accept its first configuration of this boot.
    pub fn is_booting(&self) -> Result<bool> {
        Ok(self
            .read()?
            .is_some_and(|record| record.configured.is_none()))
    }

    /// Joins the ports that a node already has to their links, before anything else can fail. So it
    /// follows their changes even if it is `failed`, and it has carrier by the time it is thawed.
    pub fn adopt(&self, start: &Start, connecting: Connecting) -> Result<()> {
        let helpers = self.machine.helpers()?;
        match self.running(&helpers)? {
            Some(running) => self.connect(start, &running, connecting),
            None => {
                self.machine.links.disconnect(self.at);
                Ok(())
            }
        }
    }

    /// Joins the node's ports to their links, and waits until they pass frames.
    pub fn connect(&self, start: &Start, running: &Running, connecting: Connecting) -> Result<()> {
        let helpers = self.machine.helpers()?;
        let joined = connecting.ports.iter().try_for_each(|port| {
            start.check()?;
            let configured = match running.new_ports.contains(&port.id) {
                true => ports::configure_new(&helpers, port),
                false => ports::configure(&helpers, port),
            };
            configured.doing("join an interface to its link")
        });
        if let Err(halted) = start.check() {
            // A halt that came meanwhile may have been undone.
            return self.halt().and(Err(halted));
        }
        drop(connecting);
        joined?;
        ports::await_carrier(&helpers.fabric, running.record.ports.iter().copied())
    }

    /// Records that the agent has done its part, and watches for the node's exit.
    pub fn finish_start(
        &self,
        mut running: Running,
        wiring: Wiring,
        configured: String,
    ) -> Result<()> {
        let record = &mut running.record;
        self.disk()?.limit(record.size.disk_mib)?;
        let (ports, configured) = (wiring.ports(), Some(configured));
        let is_recorded =
            (&record.wiring, &record.ports, &record.configured) == (&wiring, &ports, &configured);
        if record.frozen || record.network_pending || !is_recorded {
            record.network_pending = false;
            (record.wiring, record.ports) = (wiring, ports);
            (record.frozen, record.configured) = (false, configured);
            self.write(record)?;
        }
        self.watch(&running)
    }

    /// Returns whether the node is running.
    pub fn freeze(&self) -> Result<bool> {
        let helpers = self.machine.live_helpers()?;
        let running = helpers
            .as_ref()
            .map(|helpers| self.running(helpers))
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
        let (Some(helpers), Some(record)) = (self.machine.live_helpers()?, self.read()?) else {
            return Ok(false);
        };
        self.machine.uplinks.disconnect(self.at);
        self.machine.cgroups.freeze(self.at, true)?;
        let ports = record.ports.iter().copied();
        helpers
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

    /// Ends the node, and removes everything of it except its files.
    pub fn stop(&self) -> Result<()> {
        let ports = self.kill()?;
        if !ports.is_empty()
            && let Some(helpers) = self.machine.live_helpers()?
        {
            helpers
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
        let mut unmounts = DeferredUnmounts::default();
        self.defer_unmount(&mut unmounts);
        self.stop()?;
        self.remove_files()
    }

    /// Call this before killing a node whose files will be removed.
    pub fn defer_unmount(&self, unmounts: &mut DeferredUnmounts) {
        if self.machine.fsync
            && !self.machine.pool.is_btrfs()
            && let Ok(Some(record)) = self.read()
            && let Ok(Some(init)) = find(&record)
        {
            unmounts.add(&init);
        }
    }

    /// Kills the node without waiting for it. Returns its ports, which the caller must delete.
    pub fn kill(&self) -> Result<BTreeSet<SliverId>> {
        self.machine.exits.forget(self.at);
        self.abort()
    }

    /// Like [`Self::kill`], but the exit is reported as if the node had died by itself.
    pub fn abort(&self) -> Result<BTreeSet<SliverId>> {
        self.machine.links.disconnect(self.at);
        self.machine.uplinks.disconnect(self.at);
        let Some(record) = self.read()? else {
            return Ok(BTreeSet::new());
        };
        if let Some(init) = find(&record)? {
            init.kill().doing("end the node")?;
        }
        // A process in a frozen version 1 cgroup cannot exit until it is thawed.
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

    fn running(&self, helpers: &HelperProcesses) -> Result<Option<Running>> {
        let record = self
            .read()?
            .filter(|record| record.holder == *helpers.holder());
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
        helpers: &HelperProcesses,
        workers: &WorkerPool,
        plan: &NodePlan,
        boot: u64,
    ) -> Result<Running> {
        let layers = self.machine.library.layers(&plan.image);
        let layers = layers.doing(format_args!("find the files of the image {:?}", plan.image))?;
        if layers.is_archive() {
            return Err(DriverError::saved_elsewhere(&plan.image));
        }
        let cgroups = self.machine.cgroups.make(self.at, plan.size)?;
        let request = BootRequest {
            at: self.at,
            layers,
            disk: self.disk()?.for_spawner()?,
            hostname: plan.hostname.clone(),
            memory_mib: plan.size.memory_mib,
            unified_cgroup: cgroups.unified.is_some(),
            volatile: !self.machine.fsync,
        };
        let pending = helpers.boot(workers, &request, &cgroups)?;
        let wanted = Wiring::of(plan);
        let record = Record {
            init: pending.init.identity().clone(),
            holder: helpers.holder().clone(),
            boot,
            size: plan.size,
            wiring: Wiring::default(),
            network_pending: true,
            ports: wanted.ports(),
            frozen: false,
            configured: None,
            agent_configures_network: true,
        };
        self.write(&record)?;
        pending.release()?;
        let created = ports::create(&helpers.fabric, &pending.init, &wanted, &record.ports);
        // If the node has failed to start, its own error says more.
        let init = pending.started()?;
        created.map(|()| Running {
            init,
            new_ports: wanted.ports(),
            record,
        })
    }

    fn update(
        &self,
        helpers: &HelperProcesses,
        mut running: Running,
        plan: &NodePlan,
        network: &Network,
    ) -> Result<Running> {
        let (fabric, record) = (&helpers.fabric, &mut running.record);
        if record.size != plan.size {
            self.machine.cgroups.resize(self.at, plan.size)?;
            record.size = plan.size;
            self.write(record)?;
        }
        if record.frozen {
            // The other ports already have their carrier, from `Self::adopt`.
            (fabric.set_carrier(record.wiring.uplink, true)).doing("restore the node's links")?;
            self.machine.cgroups.freeze(self.at, false)?;
        }
        // An interface also goes when its link is removed, or when the node's root deletes it.
        for id in record.wiring.ports() {
            if fabric.port(id).doing("look for an interface")?.is_none() {
                record.wiring.forget(id);
            }
        }
        let wanted = Wiring::of(plan);
        if record.wiring == wanted && record.ports == wanted.ports() {
            return Ok(running);
        }

        let legacy = (!record.agent_configures_network).then(|| applied(fabric, &record.wiring));
        let legacy = legacy.transpose().doing("look for an interface")?;
        let kept = record.wiring.reusable_ports(&wanted);
        record.ports.extend(wanted.ports());
        record.network_pending = true;
        self.write(record)?;
        let stale = record.ports.difference(&kept);
        let stale = stale.flat_map(|id| PortDevice::PAIR_ENDS.map(|part| part.of(*id)));
        fabric.delete_named(stale).doing("remove an interface")?;
        running.new_ports = &wanted.ports() - &kept;
        ports::create(fabric, &running.init, &wanted, &running.new_ports)?;
        if let Some(last) = legacy {
            helpers.rewire_legacy(&running.init, last, network.clone())?;
        }
        (record.ports, record.wiring) = (wanted.ports(), wanted);
        self.write(record)?;
        Ok(running)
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
        record_path(&self.machine.folder, self.at)
    }
}

pub fn record_path(folder: &Folder, at: NodeRef) -> PathBuf {
    folder.node(at).join("record")
}

/// Whether the process that a node's record names is alive.
pub fn is_running(folder: &Folder, at: NodeRef) -> Result<bool> {
    let record: Option<Record> = record::read(&record_path(folder, at))?;
    let init = record.as_ref().map(find).transpose()?.flatten();
    init.map_or(Ok(false), |init| init.is_alive().doing("look at the node"))
}

fn find(record: &Record) -> Result<Option<Process>> {
    Process::find(&record.init).doing("look for the node")
}

/// What the agent would have recorded, had it configured this wiring.
fn applied(fabric: &Fabric, wiring: &Wiring) -> std::io::Result<Applied> {
    let on_links = (wiring.interfaces.iter())
        .map(|(id, it)| (*id, node_network::interface(it.number, it.address, true)));
    let uplink = wiring.uplink.map(|id| (id, node_network::uplink()));
    let (mut interfaces, mut indices) = (Vec::new(), Vec::new());
    for (id, interface) in on_links.chain(uplink) {
        indices.push(fabric.port(id)?.ok_or(Errno::NODEV)?.peer);
        interfaces.push(interface);
    }
    let network = Network {
        interfaces,
        routes: wiring.routes.iter().map(node_network::route).collect(),
        forwarding: wiring.forwarding,
    };
    Ok((network, indices))
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_released_record_is_read_and_written_with_its_names() {
        let unshaped = json!({"capacity_kbit": null, "latency_us": 0, "loss": 0.0});
        let mut stored = json!({
            "init": {"pid": 8, "started": 5151, "host_boot": "b"},
            "keeper": {"pid": 7, "started": 5150, "host_boot": "b"},
            "boot": 1,
            "size": {"memory_mib": 1, "swap_mib": 2, "cpu_percent": 3, "processes": 4, "disk_mib": 5},
            "wiring": {
                "interfaces": {"3": {
                    "number": 1, "mac": [2, 0, 0, 0, 0, 3], "link": 4, "address": "10.10.1.1/24",
                    "outbound": unshaped, "inbound": unshaped, "carrier": true,
                }},
                "routes": [{"to": "10.10.2.0/24", "via": "10.10.1.2"}],
                "forwarding": false,
                "uplink": 2,
            },
            "ports": [2, 3],
            "frozen": false,
            "configured": "digest",
        });
        let record: Record = from_value(stored.clone()).unwrap();
        stored["agent_configures_network"] = false.into();
        assert_eq!(json!(record), stored);

        // Shaping that the release recorded is no reason to rewire the node.
        stored["wiring"]["interfaces"]["3"]["outbound"]["latency_us"] = 500.into();
        assert_eq!(from_value::<Record>(stored).unwrap().wiring, record.wiring);
    }
}
