//! The server's client for one member's switch.
//!
//! The engine changes an instance for one caller at a time. So edits to the ports are queued, and
//! the next caller to get the lock applies them all in one call.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tessera_model::ids::{NodeRef, SliverId};
use tessera_network::capabilities::Capabilities;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::time::{sleep, timeout};

use super::install;
use super::ports::{self, Edits, Owners};
use super::protocol::{PortList, SwitchRequest, announced_capabilities};
use crate::DriverError;
use crate::error::{Context, Result};
use crate::lxd::exec_mux::ExecMux;
use crate::lxd::exits::ExitWatcher;
use crate::lxd::instance::{Instance, Power};
use crate::lxd::project::Project;
use crate::lxd::short_digest;

const REPLY_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_REPLY: u64 = 1 << 20;
const RECHECK_DELAY: Duration = Duration::from_secs(1);

pub type Connection = BufReader<UnixStream>;

pub struct SwitchClient {
    pub project: Arc<Project>,
    pub member: String,
    name: String,
    exits: Arc<ExitWatcher>,
    /// Every port that the switch may have. `None` until the engine has been asked.
    owners: Mutex<Option<Owners>>,
    pending_edits: Mutex<Edits>,
    /// Held while the instance is started or changed.
    update_lock: tokio::sync::Mutex<()>,
    watched: Mutex<Weak<ExecMux>>,
    /// What the switch last announced, with the boot in which it did.
    capabilities: Mutex<Option<(u64, Arc<Capabilities>)>>,
}

impl SwitchClient {
    pub fn new(project: Arc<Project>, exits: Arc<ExitWatcher>, member: &str) -> Self {
        Self {
            name: Self::name(&project, member),
            project,
            member: member.to_owned(),
            exits,
            owners: Mutex::default(),
            pending_edits: Mutex::default(),
            update_lock: tokio::sync::Mutex::default(),
            watched: Mutex::default(),
            capabilities: Mutex::default(),
        }
    }

    /// The name of the switch's instance. It has a digest, because a member's name may not be valid
    /// for an instance. The digest covers the site, because a name must be unique on a network
    /// across projects. The name sorts before the nodes' names: the engine restores an evacuated
    /// member in that order, and a node cannot start without its ports.
    pub fn name(project: &Project, member: &str) -> String {
        let site = &project.settings.site;
        format!("link-switch-{}", short_digest(&format!("{site} {member}")))
    }

    pub async fn owners(&self) -> Result<Owners> {
        self.read_owners(Owners::clone).await
    }

    pub async fn ports_of(&self, node: NodeRef) -> Result<BTreeSet<SliverId>> {
        let of_node = |(port, owner): (&SliverId, &NodeRef)| (*owner == node).then_some(*port);
        self.read_owners(|all| all.iter().filter_map(of_node).collect())
            .await
    }

    /// Makes sure that the engine can give a node these ports, and take its others away.
    ///
    /// The engine removes a device from a running node only if it then finds the device on the
    /// member, and a node's root may have deleted or hidden it. So a port that is to be removed is
    /// first made again, as is one that is missing.
    pub async fn ensure_ports(
        self: &Arc<Self>,
        node: NodeRef,
        wanted: &[SliverId],
    ) -> Result<PortList> {
        self.ensure_running().await?;
        let port_list = || self.request::<PortList>(SwitchRequest::ListPorts(wanted.to_vec()));
        let (had, found) = (self.ports_of(node).await?, port_list().await?);
        let is_intact = |port: &SliverId| had.contains(port) && found.ports.contains_key(port);
        let ports = had.iter().chain(wanted).filter(|port| !is_intact(port));
        let edits = Edits::from_iter(ports.map(|port| (*port, Some(node))));
        if edits.is_empty() {
            return Ok(found);
        }
        let mut stale = edits.keys();
        if stale.any(|port| had.contains(port) || found.ports.contains_key(port)) {
            self.request::<()>(SwitchRequest::RemovePorts(edits.keys().copied().collect()))
                .await?;
        }
        self.edit(edits).await?;
        port_list().await
    }

    /// Removes all of a node's ports but these.
    pub async fn keep_only(&self, node: NodeRef, wanted: &[SliverId]) -> Result<()> {
        let mut ports = self.ports_of(node).await?;
        ports.retain(|port| !wanted.contains(port));
        if ports.is_empty() {
            return Ok(());
        }
        let edits = ports.iter().map(|port| (*port, None)).collect();
        self.request_if_running(SwitchRequest::RemovePorts(Vec::from_iter(ports)))
            .await?;
        self.edit(edits).await
    }

    /// Sends a request, and ignores a failure if the switch is not running.
    pub async fn request_if_running(&self, request: SwitchRequest) -> Result<()> {
        match self.request::<()>(request).await {
            Err(error) if self.is_running().await? => Err(error),
            _ => Ok(()),
        }
    }

    pub async fn request<T: DeserializeOwned>(&self, request: SwitchRequest) -> Result<T> {
        Ok(self.open_stream(request).await?.0)
    }

    /// Sends a request, and returns the reply and the connection, for the data that follows.
    pub async fn open_stream<T: DeserializeOwned>(
        &self,
        request: SwitchRequest,
    ) -> Result<(T, Connection)> {
        let open_stream = async {
            let mux = self.project.muxes.open(&self.name).await?;
            let remedy = format!(
                "stop the instance {}, and the server replaces it",
                self.name
            );
            let capabilities = self.capabilities(&mux).await?;
            let request = capabilities.encode(&request, "the switch", &remedy)?;
            let (line, connection) = exchange(&mux, &request).await?;
            let reply: std::result::Result<T, String> = serde_json::from_str(&line)?;
            io::Result::Ok((reply.map_err(io::Error::other)?, connection))
        };
        let action = format!("use the switch on {}", self.member);
        timeout(REPLY_TIMEOUT, open_stream)
            .await
            .doing(&action)?
            .doing(&action)
    }

    /// Asks once for each boot of the switch.
    async fn capabilities(&self, mux: &ExecMux) -> io::Result<Arc<Capabilities>> {
        let known = self.capabilities.lock().clone();
        if let Some((_, known)) = known.filter(|(boot, _)| *boot == mux.boot) {
            return Ok(known);
        }
        let request = serde_json::to_string(&SwitchRequest::Capabilities)? + "\n";
        let announced = Arc::new(announced_capabilities(&exchange(mux, &request).await?.0)?);
        *self.capabilities.lock() = Some((mux.boot, Arc::clone(&announced)));
        Ok(announced)
    }

    pub async fn remove(&self) -> Result<()> {
        let _guard = self.update_lock.lock().await;
        self.instance().remove().await
    }

    async fn read_owners<T>(&self, read: impl FnOnce(&Owners) -> T) -> Result<T> {
        if self.owners.lock().is_none() {
            let _guard = self.update_lock.lock().await;
            if self.owners.lock().is_none() {
                let found = self.instance().find().await?;
                let owners = found.map(|found| ports::owners(&found.devices));
                *self.owners.lock() = Some(owners.unwrap_or_default());
            }
        }
        Ok(read(self.owners.lock().get_or_insert_default()))
    }

    /// Edits that fail stay queued, so that none is left half done.
    async fn edit(&self, edits: Edits) -> Result<()> {
        self.pending_edits.lock().extend(&edits);
        let _guard = self.update_lock.lock().await;
        if !edits
            .keys()
            .any(|port| self.pending_edits.lock().contains_key(port))
        {
            return Ok(());
        }
        let instance = self.instance();
        let found = instance.find().await?;
        let batch = self.pending_edits.lock().clone();
        let made = batch
            .iter()
            .filter_map(|(port, owner)| Some((*port, (*owner)?)));
        self.owners.lock().get_or_insert_default().extend(made);
        let mut owners = Owners::new();
        if let Some(mut found) = found {
            ports::edit(&mut found.devices, &batch, &self.project.settings.site);
            instance.update(&found).await?;
            owners = ports::owners(&found.devices);
        }
        *self.owners.lock() = Some(owners);
        self.pending_edits
            .lock()
            .retain(|port, edit| batch.get(port) != Some(edit));
        Ok(())
    }

    /// Makes sure that the switch is running and watched.
    pub async fn ensure_running(self: &Arc<Self>) -> Result<()> {
        let is_watched = || {
            self.watched
                .lock()
                .upgrade()
                .is_some_and(|mux| mux.is_open())
        };
        if is_watched() {
            return Ok(());
        }
        let _guard = self.update_lock.lock().await;
        if !is_watched() {
            install::start(&self.instance(), &self.project, &self.member).await?;
            self.watch().await?;
        }
        Ok(())
    }

    /// Returns the number of the switch's boot.
    async fn watch(self: &Arc<Self>) -> Result<u64> {
        let mux = self.project.muxes.open(&self.name).await;
        let mux = mux.doing(format_args!("reach the switch on {}", self.member))?;
        let before = std::mem::replace(&mut *self.watched.lock(), Arc::downgrade(&mux));
        if !before.ptr_eq(&Arc::downgrade(&mux)) {
            self.watch_for_restart(Arc::clone(&mux));
        }
        Ok(mux.boot)
    }

    /// A switch that ends destroys its nodes' interfaces, so those nodes are reported for
    /// reconciling. When a member or the engine returns, all nodes are reconciled anyway.
    fn watch_for_restart(self: &Arc<Self>, mux: Arc<ExecMux>) {
        let switch = Arc::clone(self);
        tokio::spawn(async move {
            mux.closed().await;
            let owners = switch.owners.lock().clone().unwrap_or_default();
            while !owners.is_empty() {
                sleep(RECHECK_DELAY).await;
                let is_same_boot =
                    async { Ok(switch.is_running().await? && switch.watch().await? == mux.boot) };
                match switch
                    .project
                    .while_online(&switch.member, is_same_boot)
                    .await
                {
                    Err(DriverError::System { .. }) => continue,
                    Ok(false) => owners.values().for_each(|node| switch.exits.report(*node)),
                    Ok(true) | Err(_) => {}
                }
                return;
            }
        });
    }

    pub async fn is_running(&self) -> Result<bool> {
        let found = self.instance().find().await?;
        Ok(found.is_some_and(|found| found.power() == Power::Running))
    }

    fn instance(&self) -> Instance<'_> {
        Instance::new(&self.project, self.name.clone())
    }
}

/// Sends a line on a new connection, and reads the line that answers it.
async fn exchange(mux: &ExecMux, request: &str) -> io::Result<(String, Connection)> {
    let (mut connection, mut reply) = (BufReader::new(mux.connect()?), String::new());
    connection.write_all(request.as_bytes()).await?;
    (&mut connection)
        .take(MAX_REPLY)
        .read_line(&mut reply)
        .await?;
    Ok((reply, connection))
}
