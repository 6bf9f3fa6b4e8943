//! One node's life cycle as an instance.
//!
//! What has been applied is kept in the instance's own settings, so each call starts by reading
//! them, and the first after a crash is like any other. A new node costs three calls: make, start,
//! and the exec that reaches its agent.

use std::sync::Arc;

use tessera_guest::protocol;
use tessera_model::ids::NodeRef;
use tessera_model::plan::{NodePlan, Run, Size};
use tessera_node::{self as guest, client};

use super::LxdDriver;
use super::engine::{Config, Devices, config};
use super::exec_mux::ExecMux;
use super::images::Uploaded;
use super::instance::{self, HOST_USR, Instance, Power, ROOT, Record};
use super::snapshots::{self, GENERATION};
use super::volumes::{self, MOUNT};
use crate::denied_syscalls::{CALLS, IOCTLS, SOCKETS};
use crate::error::{Context, Result};
use crate::node_network;
use crate::starts::Start;

/// The plan's number for the boot. It is written before the start, while the instance is stopped.
const BOOT: &str = "user.tessera.boot";

pub struct Node<'a> {
    driver: &'a LxdDriver,
    at: NodeRef,
    member: String,
    pub instance: Instance<'a>,
}

impl<'a> Node<'a> {
    pub fn new(driver: &'a LxdDriver, at: NodeRef, member: String) -> Self {
        Self {
            driver,
            at,
            member,
            instance: Instance::new(&driver.project, instance::name(at)),
        }
    }

    /// Abandons `work` when the node's member is lost, or the engine is unreachable.
    pub async fn while_online<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.driver.project.while_online(&self.member, work).await
    }

    pub async fn run(&self, start: &Start, plan: &NodePlan, boot: u64, is_new: bool) -> Result<()> {
        let LxdDriver {
            project, network, ..
        } = self.driver;
        let devices = network.attach(plan).await?;
        start.check()?;
        let init = format!("{} container", guest::PATH);
        let mut settings = instance::base_config(project, &init, &plan.hostname);
        settings.extend(project.slice_labels(self.at.slice));
        settings.extend(limits(plan.size, project.server().has_swap_sizes));
        settings.insert("security.syscalls.deny".to_owned(), deny_rules());
        settings.insert(BOOT.to_owned(), boot.to_string());
        let mut mounted = Devices::new();
        let found = match is_new {
            true => None,
            false => self.instance.find().await?,
        };
        match found {
            None => self.create(plan, settings, devices).await?,
            Some(found) => match self.reconfigure(found, plan, settings, devices).await {
                Ok(devices) => mounted = devices,
                Err(error) => {
                    // A node that still runs must follow its links' plans even if it is `failed`.
                    start.check()?;
                    drop(network.connect(plan).await);
                    return Err(error);
                }
            },
        }

        let configured = start.unless_halted(self.configure(plan)).await;
        start.check()?;
        // The node's ports must follow their links' plans even if its agent does not answer.
        let connected = network.connect(plan).await;
        let mux = configured?;
        connected?;
        self.mount(plan, mounted).await?;
        if !plan.mounts.is_empty() {
            let agent = mux.connect().doing("reach the node's init")?;
            let open = async {
                let opened = client::open_folders(agent, &plan.mounts).await;
                opened.doing("open a disk to the node's accounts")
            };
            start.unless_halted(open).await?;
        }
        self.driver.exits.watch(self.at, &self.member, Some(mux));
        Ok(())
    }

    /// Sends the agent the node's network and accounts, and returns the exec that reaches it.
    async fn configure(&self, plan: &NodePlan) -> Result<Arc<ExecMux>> {
        let network = node_network::describe(plan, &self.driver.network.links).await?;
        let mux = self.driver.project.muxes.open(&self.instance.name).await;
        let mux = mux.doing("reach the node's init")?;
        let connect = || mux.connect().doing("reach the node's init");
        let (wired, configured) = tokio::join!(
            client::wire(connect()?, network),
            client::configure(connect()?, client::Configuration::of(plan))
        );
        wired.doing("set up the node's network")?;
        configured.doing("set up the node's accounts")?;
        Ok(mux)
    }

    /// Stops or freezes the node. It also removes mounts that the plan no longer has, because the
    /// engine deletes no volume that an instance refers to.
    pub async fn stop_or_freeze(&self, plan: &NodePlan) -> Result<()> {
        match plan.run {
            Run::Stopped => self.stop().await?,
            _ => self.freeze().await?,
        }
        let wanted = volumes::device_names(&plan.mounts);
        let keep =
            |name: &String, _: &mut Config| !name.starts_with(MOUNT) || wanted.contains(name);
        self.change_devices(|devices| devices.retain(keep)).await?;
        self.driver.volumes.keep_only(self.at, &plan.mounts).await
    }

    pub async fn stop(&self) -> Result<()> {
        self.driver.network.links.disconnect(self.at);
        self.driver.exits.forget(self.at);
        match self.instance.find().await? {
            Some(found) if found.power() != Power::Stopped => self.instance.stop().await,
            _ => Ok(()),
        }
    }

    /// Freezes the node and cuts its network. Returns whether it is running.
    pub async fn halt(&self) -> Result<bool> {
        let disconnect = self.driver.network.disconnect(self.at, &self.member);
        let (frozen, disconnect) = tokio::join!(self.freeze_processes(), disconnect);
        disconnect.and(frozen)
    }

    pub async fn freeze(&self) -> Result<()> {
        self.driver.exits.forget(self.at);
        if self.halt().await? {
            self.driver.exits.watch(self.at, &self.member, None);
        }
        Ok(())
    }

    pub async fn remove(&self) -> Result<()> {
        self.driver.exits.forget(self.at);
        self.instance.remove().await?;
        self.driver.network.release(self.at, &self.member).await?;
        self.driver.volumes.keep_only(self.at, &[]).await
    }

    async fn freeze_processes(&self) -> Result<bool> {
        match self.instance.find().await?.map(|found| found.power()) {
            None | Some(Power::Stopped) => Ok(false),
            Some(Power::Frozen) => Ok(true),
            Some(Power::Running | Power::Transitioning) => {
                self.instance.freeze().await.map(|()| true)
            }
        }
    }

    /// Mounts are made in a running node, so that none is hidden by one that its init makes.
    async fn mount(&self, plan: &NodePlan, mounted: Devices) -> Result<()> {
        let volumes = &self.driver.volumes;
        volumes.prepare(plan).await?;
        let wanted = volumes.devices(plan).await?;
        if wanted != mounted {
            let replace = |devices: &mut Devices| {
                devices.retain(|name, _| !name.starts_with(MOUNT));
                devices.extend(wanted);
            };
            self.change_devices(replace).await?;
        }
        volumes.keep_only(self.at, &plan.mounts).await
    }

    async fn change_devices(&self, change: impl FnOnce(&mut Devices)) -> Result<()> {
        let Some(mut found) = self.instance.find().await? else {
            return Ok(());
        };
        let before = found.devices.clone();
        change(&mut found.devices);
        if found.devices == before {
            return Ok(());
        }
        self.instance.update(&found).await
    }

    async fn create(&self, plan: &NodePlan, mut settings: Config, devices: Devices) -> Result<()> {
        let (project, index) = (&self.driver.project, &self.driver.index);
        let Uploaded {
            fingerprint,
            on_host,
            has_own_guest,
        } = project.images.get(&plan.image).await?;
        let pending_disk = index.pending_disk(self.at);
        settings.retain(|_, value| !value.is_empty());
        if let Some(disk) = &pending_disk {
            settings.insert(GENERATION.to_owned(), disk.generation.to_string());
        }
        let devices = self.with_disks(devices, plan.size, on_host);
        (self.instance)
            .create(&self.member, &fingerprint, &settings, &devices)
            .await?;
        // These snapshots were requested before the node first ran, so the new instance has their
        // contents.
        let pending = pending_disk.map(|disk| disk.snapshots).unwrap_or_default();
        for id in pending.keys() {
            snapshots::take(project, &self.instance, *id).await?;
        }
        index.set_pending_disk(self.at, None);
        if has_own_guest {
            self.instance.update_guest().await?;
        }
        self.instance.start().await
    }

    /// Returns the devices of the mounts that the node still has.
    async fn reconfigure(
        &self,
        mut found: Record,
        plan: &NodePlan,
        settings: Config,
        mut devices: Devices,
    ) -> Result<Devices> {
        let is_this_boot = found.config.get(BOOT) == settings.get(BOOT);
        let power = found.power();
        let keeps_running = is_this_boot && matches!(power, Power::Running | Power::Frozen);
        if !keeps_running {
            self.driver.exits.forget(self.at);
        }
        if !keeps_running && power != Power::Stopped {
            self.instance.stop().await?;
            // A stop changes the engine's own settings, which are sent back with the rest.
            found = self.instance.find().await?.unwrap_or(found);
        } else if power == Power::Frozen {
            self.instance.thaw().await?;
        }
        let mut mounted = found.devices.clone();
        mounted.retain(|name, _| keeps_running && name.starts_with(MOUNT));
        devices.extend(mounted.clone());
        let devices = self.with_disks(devices, plan.size, found.devices.contains_key(HOST_USR));
        if found.adopt(settings, devices) {
            self.instance.update(&found).await?;
        }
        if !keeps_running {
            self.instance.update_guest().await?;
            self.instance.start().await?;
        }
        Ok(mounted)
    }

    fn with_disks(&self, mut devices: Devices, size: Size, on_host: bool) -> Devices {
        let mut root = instance::root_disk(&self.driver.project);
        root.insert("size".to_owned(), format!("{}MiB", size.disk_mib));
        devices.insert(ROOT.to_owned(), root);
        if on_host {
            let usr = [
                ("type", "disk"),
                ("source", "/usr"),
                ("path", protocol::HOST_USR),
                ("readonly", "true"),
            ];
            devices.insert(HOST_USR.to_owned(), config(usr));
        }
        devices
    }
}

/// The denied system calls, as lines of an LXC seccomp policy. Arguments are masked, because the
/// kernel reads only their low 32 bits.
fn deny_rules() -> String {
    let refuse = |call: &str, condition: &str| format!("{call} errno {}{condition}\n", libc::EPERM);
    let with_argument = |call, index: u8, value: i32| {
        let condition = format!(" [{index},{value},SCMP_CMP_MASKED_EQ,{}]", u32::MAX);
        refuse(call, &condition)
    };
    let calls = CALLS
        .iter()
        .map(|(name, _)| name.trim_start_matches("SYS_"));
    (calls.map(|call| refuse(call, "")))
        .chain(SOCKETS.map(|family| with_argument("socket", 0, family)))
        .chain(IOCTLS.map(|request| with_argument("ioctl", 1, request)))
        .collect()
}

/// LXD can only allow or forbid swap. Incus needs a size, and reads `true` as no swap.
fn limits(size: Size, has_swap_sizes: bool) -> Config {
    let swap = match size.swap_mib {
        0 => false.to_string(),
        mib if has_swap_sizes => format!("{mib}MiB"),
        _ => true.to_string(),
    };
    let allowance = size.cpu_percent.map(|percent| format!("{percent}ms/100ms"));
    config([
        ("limits.memory", format!("{}MiB", size.memory_mib)),
        ("limits.memory.swap", swap),
        ("limits.cpu.allowance", allowance.unwrap_or_default()),
        ("limits.processes", size.processes.to_string()),
    ])
}
